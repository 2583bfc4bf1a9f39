"""Series, sums of atoms and inversion, against functions that are known exactly."""

import math

import numpy as np
import pytest
from scipy import stats

from builders.closed_forms.numerics.atoms import partial_sums
from builders.closed_forms.numerics.joint import circle, complement_table
from builders.closed_forms.numerics.transforms import lst, moment_of, residual_lst
from chains import Deterministic, Discrete, Gamma, LogNormal, Pareto, Uniform
from chains.laws import as_law
from chains.numerics.breakpoints import all_sums, usable_span
from chains.numerics.inversion import Inverter
from chains.numerics.piecewise import Piecewise
from chains.numerics.series import power_sum


def assert_inverts(transform, law, times, want, tol=1e-8):
    values, errors = Inverter(transform, law)(np.array(times), tol)
    assert errors.max() <= tol
    assert (np.abs(values[:, 0] - want) <= errors).all()


def test_a_smooth_function_with_a_singular_origin():
    law, times = Gamma(0.3, 2), [1e-9, 0.01, 1.0, 40.0]
    assert_inverts(law.lst, law, times, stats.gamma(0.3, scale=0.5).cdf(times), tol=1e-11)


def test_on_and_beside_kinks():
    law, times = Uniform(0.5, 1.5), [0.4999999, 0.5, 0.5001, 1.0, 1.5 - 1e-11, 1.5, 1.6]
    assert_inverts(law.lst, law, times, law.cdf(times))


def test_a_jump_has_happened_at_its_own_time_even_if_rounded_down():
    law = Deterministic(0.1)
    times = [0.3 - 1e-10, 0.3, 3 * 0.1, 0.3 + 1e-10, 0.35]
    steps = [2, 3, 3, 3, 3]
    assert_inverts(lambda s: 1 / (2 / law.lst(s) - 1), law, times, 1 - 0.5 ** np.array(steps))


def test_a_staircase_is_not_mistaken_for_its_smooth_trend():
    law, times = Deterministic(1), np.array([200.2, 200.5, 201.0])
    counted = lambda s: law.lst(s) / law.lst_complement(s) / 1e4  # noqa: E731
    assert_inverts(counted, law, times, np.floor(times) / 1e4)


def test_moments_from_a_transform():
    law = Gamma(2.5, 2)
    assert moment_of(lambda s: lst(law, s) ** 3, 4) == pytest.approx(Gamma(7.5, 2).moment(4))
    assert moment_of(lambda s: residual_lst(Pareto(2.5, 1), s), 1) == pytest.approx(1.5)
    assert moment_of(lambda s: residual_lst(Pareto(2.5, 1), s), 2) == math.inf


@pytest.mark.parametrize("count", [0, 1, 2, 13])
def test_power_sum(count):
    assert power_sum(3.0, 2.0, count) == 3**count - 2**count


def test_sums_of_atoms():
    assert usable_span(np.array([0.3, 0.45, 1.2])) == pytest.approx(0.15)
    assert usable_span(np.array([1, math.sqrt(2)])) is None
    assert all_sums(np.array([0.3, 0.5]), 1.05) == pytest.approx([0, 0.3, 0.5, 0.6, 0.8, 0.9, 1])
    orders, values, probs = partial_sums(Discrete([0.1, 0.2], [0.5, 0.5]), 0.3)
    assert orders.tolist() == [1, 1, 2, 2, 3]
    assert values == pytest.approx([0.1, 0.2, 0.2, 0.3, 0.3])
    assert probs.tolist() == [0.5, 0.5, 0.25, 0.5, 0.125]


@pytest.mark.parametrize("law", [LogNormal(0, 1.5), Pareto(1.5, 1), Discrete([1, 3], [0.5, 0.5])])
def test_the_table_of_transforms_equals_the_transform(law):
    s, shifts = 1 + 0.7j * np.arange(30), 2 * circle(8)
    want = law.lst_complement(s[:, None] + shifts)
    assert np.abs(complement_table(law, s, shifts) - want).max() < 1e-14


def test_the_factorised_transform_of_a_table_equals_the_plain_one():
    law, s = Discrete(np.sqrt(np.arange(1, 21)), np.full(20, 0.05)), 2 + 0.9j * np.arange(50)
    assert np.abs(lst(law, s) - law.lst(s)).max() < 1e-14
    assert np.abs(residual_lst(law, s) * s * law.mean() - law.lst_complement(s)).max() < 1e-14


def test_panels_follow_a_root():
    table = Piecewise.fit(lambda x, tol: (np.sqrt(x), 0 * x), np.array([0.0, 2.0]), 1e-10)
    x = np.geomspace(1e-30, 2, 50)
    assert np.abs(table(x)[:, 0] - np.sqrt(x)).max() <= table.error <= 1e-10


def test_a_density_by_its_quadrature_has_the_same_transform():
    law, s = as_law(stats.triang(0.3), "law"), 3 + 1j * np.arange(500.0, 520)
    assert lst(law, s) == pytest.approx(law.lst(s), abs=1e-14)
