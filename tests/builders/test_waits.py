import math
import pickle

import numpy as np
import pytest

from builders import MG1, FiniteSourceMG1, NPolicyMG1, VacationMM1
from chains import Discrete, Empirical, Exponential, Gamma, LogNormal, Pareto, Uniform

POINTS = np.array([0, 0.5, 1, 1.001, 2, 2.7])
TWO_VALUES = Discrete([0.5, 2], [2 / 3, 1 / 3])


@pytest.mark.parametrize(
    "model",
    [
        MG1(0.7, 1.0),
        MG1(0.7, LogNormal(-1.125, 1.5)),
        MG1(1.3, Uniform(0.5, 1.5), capacity=5),
        NPolicyMG1(0.7, TWO_VALUES, 3),
        NPolicyMG1(0.7, Gamma(0.5, 0.5), 2),
        VacationMM1(0.6, 1.0, 2.0),
        FiniteSourceMG1(10, 0.1, 1.0),
        FiniteSourceMG1(6, 0.2, Pareto(2.5, 0.6)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("name", ["waiting_time", "response_time"])
def test_the_laws_equal_the_closed_form_within_their_errors(model, name):
    s = model.stationary()
    got, want = getattr(s, name), getattr(model.closed_form.stationary(), name)
    assert got.cdf(POINTS) == pytest.approx(want.cdf(POINTS), abs=1e-8)
    assert got.report.error <= 1e-8
    assert getattr(pickle.loads(pickle.dumps(s)), name).cdf(1) == got.cdf(1)
    assert got.mean() == pytest.approx(getattr(s, f"mean_{name}"), rel=1e-11)
    assert got.moment(2) == pytest.approx(want.moment(2), rel=1e-10)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_exponential_case_in_any_unit(unit):
    law = MG1(0.8 / unit, Exponential(1 / unit)).stationary().response_time
    x = np.array([1e-9, 1, 30, 1e300 / 1e6])
    assert law.sf(x * unit) == pytest.approx(np.exp(-0.2 * x), abs=law.report.error)
    assert law.ppf(0.9) == pytest.approx(5 * math.log(10) * unit, rel=1e-6)


def test_jumps_count_from_their_own_point_on():
    law = NPolicyMG1(5, 0.1, 4).stationary().waiting_time
    assert law.pmf([0.3, 0.2, 0.31]) == pytest.approx([0.125, 0, 0])
    assert law.cdf(0.3) - law.cdf(0.3 - 1e-10) == pytest.approx(0.125, abs=1e-7)


def test_values_on_no_common_step():
    values = [0.3, math.sqrt(2), math.pi / 4]
    law = MG1(0.5, Empirical(values)).stationary().waiting_time
    # Below the shortest service the wait has the cdf (1 - load) exp(rate x).
    assert law.cdf(0.2) == pytest.approx((1 - 0.5 * np.mean(values)) * math.exp(0.1), abs=1e-8)


def test_an_infinite_moment_is_inf():
    law = MG1(0.5, Pareto(2.5, 0.6)).stationary().waiting_time
    assert math.isfinite(law.mean())
    assert law.var() == math.inf
