"""Transients of timed chains, against results that use no mesh of time."""

import json
import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import chains
from chains import (
    Deterministic,
    Discrete,
    Empirical,
    Erlang,
    Gamma,
    Geometric,
    HyperExponential,
    LogNormal,
    Pareto,
    TimedChain,
    Timer,
    ToleranceNotMet,
    TooLarge,
    Uniform,
    Weibull,
)
from solvers import transient
from solvers.mrgp.renewal import refinement
from solvers.mrgp.renewal.projection import projected_transient
from support.delay_series import series_transient
from support.overflow_queues import OVERFLOW, chain_of, n_policy, solved, vacation_mm1, with_setup

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())
QUEUES = {"NPolicyMG1": n_policy, "VacationMM1": vacation_mm1}


def assert_covered(found, report, exact, tol=1e-8, slack=0.0):
    """The error of every set of states is within the report's, and that is within `tol`."""
    difference = np.reshape(found - exact, (len(found), -1))
    worst = max(np.maximum(sign * difference, 0).sum(axis=1).max() for sign in (1, -1))
    assert found.min() >= 0
    assert worst <= report.error + slack
    assert report.error <= tol


def counter(law, most):
    """Counts the rings of a timer that starts itself again."""
    return chain_of({}, {k: Timer("tick", law, k + 1) for k in range(most)})


def reference_groups():
    groups = defaultdict(list)
    for case in REFERENCE:
        if case["model"] in QUEUES and "t" in case["args"]:
            start = case["args"]["m"], case["args"].get("start_busy", True)
            groups[case["model"], json.dumps(case["params"]), case["quantity"], start].append(case)
    return list(groups.items())


def as_argument(value):
    if not isinstance(value, dict):
        return value
    return getattr(chains, value.pop("kind").capitalize())(**value)


@pytest.mark.parametrize(("group", "cases"), reference_groups())
def test_the_reported_error_covers_the_reference_values(group, cases):
    model, parameters, quantity, start = group
    arguments = {name: as_argument(value) for name, value in json.loads(parameters).items()}
    if quantity == "busy_period_cdf":
        arguments["stop_when_empty"] = True
    chain = QUEUES[model](**arguments)
    found, report = solved(chain, start, [case["args"]["t"] for case in cases])
    assert report.error <= 1e-8
    for row, case in zip(found, cases, strict=True):
        state = case["args"].get("k", 0), case["args"].get("busy", False)
        error = abs(row[chain.states.index(state)] - case["value"])
        assert error <= report.error + case["abs_tol"]


def random_chain(laws, seed, size=6):
    """Moves go anywhere, keeping or dropping the timer; rings branch; the last state absorbs."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0, 0.7, (size, size)) * (rng.random((size, size)) < 0.4)
    rates[-1] = 0
    np.fill_diagonal(rates, 0)
    timers = {}
    for state in range(size - 2):
        then = dict(zip(rng.choice(size, 2, replace=False).tolist(), [0.3, 0.7], strict=True))
        timers[state] = Timer(state % len(laws), laws[state % len(laws)], then)
    return TimedChain(rates, timers)


@pytest.mark.parametrize(
    "laws",
    [
        [1.0],
        [1.0, 1.0],
        [1.0, math.sqrt(2)],
        [1.0, Uniform(0.5, 1.7)],
        [1.0, Gamma(0.5, 0.7)],
        [Gamma(0.5, 0.7), Gamma(2.5, 2)],
        [Discrete([0, 0.7, 1], [0.5, 0.2, 0.3])],
        [Empirical([0.4142, math.pi / 4, 1, math.e / 2]), Uniform(0.5, 1), 1.0],
    ],
    ids=str,
)
def test_mixed_laws_on_and_beside_their_jumps(laws):
    chain, times = random_chain(laws, seed=5), [3.3, 0, 2, 2 - 1e-9, 2 + 1e-6, 1.5]
    assert_covered(*solved(chain, 0, times), series_transient(chain, np.eye(6)[0], times))


spans = st.floats(0.5, 1.5)
series_laws = st.one_of(
    spans.map(Deterministic),
    spans.map(lambda x: Gamma(0.5, x)),
    spans.map(lambda x: Uniform(x, 1.6)),
    spans.map(lambda x: Discrete([0, x, 2], [0.2, 0.5, 0.3])),
)


@settings(max_examples=15)
@given(
    st.lists(series_laws, min_size=1, max_size=2),
    st.integers(0, 1000),
    st.floats(0, 3),
    st.sampled_from([1e-3, 1e-8, 1e-11]),
)
def test_the_reported_error_covers_the_true_error(laws, seed, t, tol):
    chain = random_chain(laws, seed)
    assert_covered(*solved(chain, 0, [t], tol), series_transient(chain, np.eye(6)[0], [t]), tol)


@pytest.mark.parametrize(
    "law",
    [
        LogNormal(-1, 1.5),
        Weibull(0.6, 0.7),
        Pareto(0.8, 0.4),
        Gamma(0.05, 0.05),
        stats.beta(0.5, 0.5, scale=2),
        stats.triang(0.3, scale=2),
        stats.poisson(1),
        Geometric(0.6),
    ],
    ids=["lognormal", "weibull", "pareto", "gamma", "arcsine", "triangle", "poisson", "geometric"],
)
def test_a_timer_races_a_move_and_then_a_constant_runs(law):
    timers = {0: Timer("race", law, 1), 1: Timer("delay", 0.5, "won")}
    chain, times = chain_of({(0, "lost"): 0.3}, timers), np.array([0.5, 0.5001, 1.1, 2.5, 6.5])
    found, report = solved(chain, 0, times)
    law = chain.timer_laws[0]
    assert_covered(found[:, 0], report, law.sf(times) * np.exp(-0.3 * times))
    exact = []
    for x in times - 0.5:
        nodes, weights = law.quadrature(1.0, upto=x, breaks=[x])
        exact.append(weights[nodes <= x] @ np.exp(-0.3 * nodes[nodes <= x]))
    assert_covered(found[:, chain.states.index("won")], report, exact, slack=1e-12)


@pytest.mark.parametrize("shape", [0.3, 2.5, 900.5])
def test_long_busy_periods_with_gamma_service(shape):
    """Takács: the busy period ends at service k with weight Poisson(k - 1 arrivals) / k."""
    times, k = np.array([1e-6, 0.9, 1, 7.5, 25]), np.arange(1, 400)[:, None]
    weights = stats.nbinom.pmf(k - 1, k * shape, shape / (shape + 0.6)) / k
    exact = (weights * special.gammainc(k * shape + k - 1, (shape + 0.6) * times)).sum(axis=0)
    chain = n_policy(0.6, Gamma(shape, shape), 1, levels=50, stop_when_empty=True)
    found, report = solved(chain, (1, True), times)
    assert_covered(found[:, chain.states.index((0, False))], report, exact, slack=found[-1, -1])


def test_a_ring_at_t_has_happened_by_t_up_to_rounding():
    times = [0.3, 0.1 + 0.2, 0.3 - 1e-12, 0.3 + 1e-12, 0.7, sum([0.1] * 100), 0.0]
    found, report = solved(counter(0.1, 101), 0, times)
    assert_covered(found, report, np.eye(102)[[3, 3, 2, 3, 7, 100, 0]])


def sums_below(samples, terms, t):
    """P(a sum of `terms` samples <= t), by meeting in the middle."""
    halves = [np.zeros(1), np.zeros(1)]
    for k in range(terms):
        sums = np.add.outer(halves[k % 2], samples).ravel()
        halves[k % 2] = np.sort(sums[sums <= t * (1 + 1e-13)])
    pairs = np.searchsorted(halves[0], t * (1 + 1e-13) - halves[1], side="right").sum()
    return pairs / len(samples) ** terms


@pytest.mark.parametrize(("count", "t"), [(20, 3.3), (120, 2.1)])
def test_many_arbitrary_samples(count, t):
    samples = np.random.default_rng(count).uniform(0.6, 1.4, count)
    at_least = np.array([sums_below(samples, k, t) for k in range(8)])
    assert_covered(*solved(counter(Empirical(samples), 7), 0, [t]), -np.diff(at_least, append=0))


def test_a_comb_of_jumps_finer_than_the_first_mesh_is_not_smoothed_away():
    hundredths = np.random.default_rng(4).integers(20, 180, 200)
    pmf, total, at_least = np.bincount(hundredths) / 200, np.ones(1), []
    for _ in range(41):
        at_least.append(total.sum())
        total = np.convolve(total, pmf)[:1501]
    found, report = solved(counter(Empirical(hundredths / 100), 40), 0, [15.0], tol=1e-4)
    assert_covered(found, report, -np.diff(at_least, append=0), tol=1e-4)


def test_a_refusal_says_what_can_be_had(monkeypatch):
    monkeypatch.setattr(refinement, "SPARE_WORK", 0)
    monkeypatch.setattr(refinement, "GROWTH", 8)
    samples = np.random.default_rng(6).uniform(0.6, 1.4, 20)
    chain = counter(Empirical(samples), 9)
    with pytest.raises(ToleranceNotMet, match=r"t=5\.5.*too many jumps.*round") as refusal:
        solved(chain, 0, [0.5, 5.5])
    offered = float(re.search(r"ask for tol=(\S+)", str(refusal.value))[1])
    at_least = np.array([sums_below(samples, k, 5.5) for k in range(10)])
    assert_covered(*solved(chain, 0, [5.5], offered), -np.diff(at_least, append=0), offered)


def test_a_tolerance_below_rounding_is_refused():
    with pytest.raises(ToleranceNotMet, match="rounding"):
        solved(n_policy(0.8, 1.0, 2, levels=4), (1, True), [3.5], tol=1e-15)


def test_phase_type_laws_are_expanded_exactly_and_agree_with_the_panels():
    chain = random_chain([Erlang(3, 2.0), HyperExponential([0.4, 0.6], [0.5, 6])], seed=7)
    times = np.array([0, 0.4, 12.0])
    exact, report = solved(chain, 0, times)
    assert report.proven
    assert_covered(
        *projected_transient(chain, np.eye(6)[0], times, 1e-8), exact, slack=report.error
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e-100])
def test_the_unit_of_time_changes_nothing(unit):
    def distribution(u):
        chain = with_setup(0.7 / u, 0.1 * u, Gamma(0.5, 1 / u), levels=4)
        return solved(chain, (3, True), [0.3 * u, 0.77 * u])

    assert_covered(*distribution(unit), distribution(1.0)[0])


def test_many_times_agree_with_one_and_need_no_more_panels():
    chain, times = vacation_mm1(0.5, 1.0, 2.0, levels=8), np.linspace(9, 0, 5000)
    (many, report), (one, alone) = (solved(chain, (0, False), t) for t in (times, times[[0, 77]]))
    assert report.reason == alone.reason
    assert_covered(many[[0, 77]], report, one)


def test_a_rare_absorbing_state_is_right_far_below_the_tolerance():
    chain = n_policy(0.5, Gamma(2.5, 2.5), 1, levels=12)
    overflow = chain.states.index(OVERFLOW)
    exact = series_transient(chain, np.eye(len(chain))[0], [2.0])[0, overflow]
    assert 1e-12 < exact < 1e-9
    assert solved(chain, (1, True), [2.0])[0][0, overflow] == pytest.approx(exact, abs=1e-8 / 1e4)


@pytest.mark.parametrize("arrival_rate", [0.8, 60.0])
def test_a_large_chain_is_solved_near_its_start_only_if_that_is_enough(arrival_rate):
    chain, start = n_policy(arrival_rate, 1.0, 1, levels=400), np.eye(1, 402)[0]
    found, report = solved(chain, (1, True), [2.5])
    assert ("nearest" in report.reason) == (arrival_rate < 1)
    assert_covered(
        found, report, refinement.renewal_transient(chain, start, np.array([2.5]), 1e-8)[0]
    )


def test_timers_that_never_ring_or_are_never_reached():
    timers = {
        0: Timer("late", Uniform(50, 60), 1),
        1: Timer("later", 1e9, 0),
        2: Timer("", 1e-9, 2),
    }
    result = transient(chain_of({(0, 1): 0.5}, timers), 0, 3.0)
    assert result[0] == pytest.approx(math.exp(-1.5), abs=result.report.error)


@pytest.mark.parametrize("t", [1e9, 1e300])
def test_an_absurd_horizon_is_refused(t):
    with pytest.raises(TooLarge, match="steps"):
        solved(n_policy(0.8, 1.0, 3), (1, True), [1.0, t])


def test_a_long_constant_over_fast_moves():
    """A switch flips over a hundred times between rings, which are counted."""
    moves = {((k, side), (k, 1 - side)): 50.0 + 150 * side for k in range(3) for side in (0, 1)}
    timers = {(k, side): Timer("slow", 1.5, (min(k + 1, 2), side)) for (k, side), _ in moves}
    chain = chain_of(moves, timers)
    exact = np.zeros((2, 6))
    for row, k in enumerate([1, 2]):
        exact[row, [chain.states.index((k, side)) for side in (0, 1)]] = 0.8, 0.2
    assert_covered(*solved(chain, (0, 0), [2.9, 3.0]), exact)
