"""The D-policy over time, against other models, its own steady state and simulation."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from builders import MG1, DPolicyMG1, NPolicyMG1, compare
from chains import (
    ChainError,
    Discrete,
    Empirical,
    Exponential,
    Gamma,
    InvalidModel,
    Pareto,
    TooLarge,
    Uniform,
)
from solvers.renewal import content, sums
from solvers.renewal.discretise import interpolate_in_triangles

MODEL = DPolicyMG1(0.5, Exponential(1), 2)
ROOT = math.sqrt(2)
TWO_VALUES = Discrete([0.6, ROOT], [0.5, 0.5])


@pytest.mark.parametrize(
    ("ours", "twin"),
    [
        (DPolicyMG1(0.7, 1.0, 2.5), NPolicyMG1(0.7, 1.0, 3)),
        (DPolicyMG1(15, 0.1, 0.3), NPolicyMG1(15, 0.1, 4)),
        (DPolicyMG1(0.7, Gamma(0.4, 0.4), 0), MG1(0.7, Gamma(0.4, 0.4))),
        (DPolicyMG1(0.7, Uniform(1, 1.4), 2.9), NPolicyMG1(0.7, Uniform(1, 1.4), 3)),
    ],
    ids=repr,
)
def test_where_the_count_decides_it_is_the_n_policy(ours, twin):
    times = ours.service.mean() * np.array([6.3, 0, 0.01, 1, 3])
    got, want = ours.transient(times), twin.closed_form.transient(times)
    assert got.report.error <= 1e-6
    assert_allclose(got.utilization, want.utilization, rtol=0, atol=got.report.error + 1e-8)


def empty_by_takacs(rate, t, shortfall):
    """P(M/G/1 is empty at t) = E max(1 - arrived work / t, 0), from E max(t - n services, 0)."""
    return sum(stats.poisson.pmf(n, rate * t) * shortfall(n, t) for n in range(60)) / t


def gamma_shortfall(shape, delay=0.0):
    def shortfall(n, t):
        a, room = n * shape, t - n * delay
        return room * stats.gamma.cdf(room, a) - a * stats.gamma.cdf(room, a + 1) if n else t

    return shortfall


def two_values_shortfall(n, t):
    k = np.arange(n + 1)
    return stats.binom.pmf(k, n, 0.5) @ np.maximum(t - k * ROOT - (n - k) * 0.6, 0)


@pytest.mark.parametrize(
    ("service", "shortfall", "times"),
    [
        (TWO_VALUES, two_values_shortfall, [ROOT, ROOT + 0.6, 1.2001]),
        (stats.gamma(0.3, ROOT / 3), gamma_shortfall(0.3, ROOT / 3), [ROOT / 3, ROOT]),
        (Gamma(0.2, 1), gamma_shortfall(0.2), [1e-7, 3]),
    ],
    ids=["atoms", "shifted pole", "pole"],
)
def test_with_no_threshold_the_corners_follow_takacs(service, shortfall, times):
    got = DPolicyMG1(1.3, service, 0).transient(times)
    want = [1 - empty_by_takacs(1.3, t, shortfall) for t in times]
    assert got.report.error <= 1e-6
    assert_allclose(got.utilization, want, rtol=0, atol=got.report.error)


def test_the_corners_of_the_work_off_the_lattice():
    # From a sum over all the paths: given the services, the idle time has an Erlang law.
    now = DPolicyMG1(0.8, TWO_VALUES, 1).transient(ROOT + 0.6)
    x = [0.6, ROOT - 0.6, 1.2, ROOT, ROOT + 0.6]
    assert now.utilization == pytest.approx(0.573806410, abs=now.report.error)
    assert_allclose(
        now.work.cdf(x),
        [0.53320095, 0.58328806, 0.69985714, 0.75623366, 0.87102287],
        rtol=0,
        atol=1e-6,
    )
    assert now.work.report.error <= 1e-6


def test_before_the_server_starts_the_work_is_compound_poisson():
    k, x = np.arange(1, 30), np.array([[1e-3], [0.4]])
    want = np.exp(-0.75) + stats.gamma.cdf(x, k) @ stats.poisson.pmf(k, 0.75)
    law = MODEL.transient(1.5).work
    assert_allclose(law.cdf(x[:, 0]), want, rtol=0, atol=1e-6)
    assert law.pmf(0) == pytest.approx(math.exp(-0.75), abs=1e-6)


def test_the_corners_of_the_work_with_constant_service():
    # Before time 1, one job has come and has been served for more than 1 - x, or none has come.
    x = np.array([0.3, 0.5, 0.501, 0.9, 1.0])
    want = math.exp(-0.35) * (1 + 0.7 * np.maximum(x - 0.5, 0))
    assert_allclose(DPolicyMG1(0.7, 1, 0).transient(0.5).work.cdf(x), want, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "service", [Exponential(1), Discrete([0, 1, 2], [0.3, 0.4, 0.3])], ids=repr
)
def test_it_tends_to_the_steady_state(service):
    model, x = DPolicyMG1(0.3, service, 2), [0, 1, 2, 2.001, 5, 1e300]
    late, steady = model.transient(100).work, model.stationary().work
    assert_allclose(late.cdf(x), steady.cdf(x), rtol=0, atol=1e-6)
    assert [late.mean(), late.var()] == pytest.approx([steady.mean(), steady.var()], rel=1e-6)


@pytest.mark.parametrize(
    "model",
    [DPolicyMG1(1.5, Discrete([0.5, 2], [2 / 3, 1 / 3]), 2), DPolicyMG1(0.3, Gamma(2, 1), 3)],
    ids=repr,
)
def test_simulation_agrees(model):
    table = compare(model, t=[6, 2.5], simulate={"runs": 4000}, seed=1)
    assert table.agree
    assert any("work" in row["measure"] and row["simulation"] is not None for row in table)
    assert table.simulation.mean_work.covers(table.chain.mean_work, 0.9999)


def test_sums_too_many_to_list_get_an_honest_error(monkeypatch):
    model = DPolicyMG1(0.7, Empirical([*np.random.default_rng(2).uniform(0.5, 1.5, 9), 1]), 2)
    exact = model.transient(3, tol=1e-5)
    monkeypatch.setattr(sums, "_MOST_SUMS", 200)
    rough = model.transient(3, tol=1e-5)
    assert rough.utilization == pytest.approx(exact.utilization, abs=1e-5)


def test_a_tie_among_unrounded_samples_is_placed_exactly(monkeypatch):
    model, x = DPolicyMG1(0.9, Empirical([*[1] * 9, 0.7 * ROOT, ROOT, math.e / 2]), 3), [1, 3]
    exact = model.transient(2)
    monkeypatch.setattr(sums, "_MOST_SUMS", 10)
    monkeypatch.setattr(sums, "_FINE_GRID", 2**13)
    split = model.transient(2, tol=1e-6)
    assert split.utilization == pytest.approx(exact.utilization, abs=1e-6)
    assert_allclose(split.work.cdf(x), exact.work.cdf(x), rtol=0, atol=1e-6)
    assert_allclose(split.work.pmf(x), exact.work.pmf(x), rtol=0, atol=1e-6)


def test_a_shifted_pole_whose_sums_begin_at_the_threshold():
    # Three services are surely above D, and two are below it with a known chance.
    now, k = DPolicyMG1(2, stats.gamma(0.2, 0.5), 1.5).transient(0.5), np.arange(1, 3)
    idle = math.exp(-1) + stats.poisson.pmf(k, 1) @ stats.gamma.cdf(1.5 - 0.5 * k, 0.2 * k)
    assert now.report.error <= 1e-6
    assert now.utilization == pytest.approx(1 - idle, abs=now.report.error)


@pytest.mark.parametrize("D", [3, 3.002])
def test_a_narrow_density_whose_sums_begin_at_the_threshold(D):
    # The server that starts cannot empty the system so soon.
    now, k = DPolicyMG1(2, stats.expon(1, 0.003), D).transient(1.5, tol=1e-6), np.arange(1, 4)
    idle = math.exp(-3) + stats.poisson.pmf(k, 3) @ stats.gamma.cdf(D - k, k, scale=0.003)
    assert now.utilization == pytest.approx(1 - idle, abs=now.report.error)


def test_a_service_with_no_mean():
    now = DPolicyMG1(0.3, Pareto(0.8, 1), 3).transient(2)
    assert now.mean_work == now.work.var() == math.inf
    assert now.work.sf(1e6) == pytest.approx(0.6 * 1e6**-0.8, abs=1e-6)


def test_a_coarse_grid_gives_the_far_tail_that_a_fine_one_does(monkeypatch):
    model = DPolicyMG1(0.7, Pareto(0.7, 0.5), 1)
    fine = model.transient(8).work.sf(100)
    monkeypatch.setattr(content, "_FAR_CELLS", 64)
    coarse = model.transient(8).work
    assert coarse.sf(100) == pytest.approx(fine, abs=1e-6)
    assert coarse.report.error <= 1e-6


def test_a_trajectory_is_a_sequence_of_snapshots():
    later = pickle.loads(pickle.dumps(MODEL.transient([5, 0])))
    assert later.utilization == pytest.approx([0.4050487552489, 0], abs=later.report.error)
    assert later.work[1].cdf(0) == later[1].work.cdf(9) == 1
    assert later[:1].mean_work == later[0].work.mean()
    assert "t=5" in repr(later) and "mean_work" in repr(later[0])
    assert len(MODEL.transient([])) == 0


def test_refusals_say_why():
    with pytest.raises(ChainError, match=r"simulate\(t\)"):
        _ = MODEL.transient(1).mean_queue_length
    with pytest.raises(TooLarge, match=r"stationary\(\)"):
        MODEL.transient(1e9)
    with pytest.raises(ChainError, match="t=-1"):
        MODEL.transient([1, -1])

    class Varied(DPolicyMG1):
        def moves(self, s):
            return ()

    with pytest.raises(InvalidModel, match="defines moves, which would be ignored"):
        Varied(0.5, 1, 2)


@pytest.mark.parametrize("size", [4, 8])
def test_triangles_are_never_read_across_their_sides(size):
    def bent(t, x):
        return t * x**2 + np.abs(x - size) + np.abs(t - size) + np.abs(x + t - 2 * size)

    table = bent(np.arange(3 * size)[:, None] + 0.5, np.arange(3 * size + 1))
    x = np.linspace(0, 2 * size, 41)
    for t in np.linspace(0, 2 * size, 23):
        assert_allclose(interpolate_in_triangles(table, 0, t, x, size), bent(t, x), atol=1e-9)
