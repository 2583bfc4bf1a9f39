"""Visits, rewards until absorption, and conditional passage times."""

import math
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from chains import (
    CTMC,
    DTMC,
    ChainError,
    Erlang,
    Pareto,
    TimedChain,
    Timer,
    ToleranceNotMet,
    TooLarge,
    Uniform,
)
from solvers import accumulated_reward, expected_visits, first_passage

P = np.array([[0.85, 0.1, 0.05], [0.2, 0.6, 0.2], [0, 0, 1]])
HEALTH = DTMC(P, states=["well", "ill", "dead"])
COST = np.array([100.0, -1000, 0])


def line(size, up, down):
    """A walk between two absorbing ends."""
    inner = np.ones(size - 2)
    steps = [np.append(0, up * inner), np.append(down * inner, 0)]
    return CTMC(sparse.diags_array(steps, offsets=[1, -1]))


def race(law):
    """A timer that leads to 2 races a move to 3, which is open only after a move from 0 to 1."""
    rates = [[0, 1, 0, 0], [0, 0, 0, 2], [0] * 4, [0] * 4]
    return TimedChain(rates, {0: Timer("a", law, then=2), 1: Timer("a", law, then=2)})


def test_visits_by_name():
    visits = expected_visits(HEALTH, "well")
    assert dict(visits.items()) == pytest.approx({"well": 10, "ill": 2.5, "dead": math.inf})
    assert visits.to_pandas()["ill"] == visits["ill"] == np.asarray(visits)[1]
    assert "'ill'   2.5" in repr(pickle.loads(pickle.dumps(visits)))
    until = pd.Series({"dead": False, "well": False, "ill": True})
    assert_allclose(expected_visits(HEALTH, "well", until), [1 / 0.15, 0, math.inf])
    assert_allclose(expected_visits(HEALTH, "ill", "ill"), 0)
    assert_allclose(expected_visits(HEALTH, "ill", list(HEALTH.states), discount=0.1), 0)
    assert_allclose(expected_visits(HEALTH, "dead"), [0, 0, math.inf])


@pytest.mark.parametrize("seed", range(6))
def test_random_stiff_chains_against_exact_arithmetic(seed):
    rng, size = np.random.default_rng(seed), 7
    rates = 10.0 ** rng.uniform(-40, 5, (size, size)) * (rng.random((size, size)) < 0.5)
    rates[np.arange(size - 1), np.arange(1, size)] += 1e-30
    np.fill_diagonal(rates, 0)
    start, discount = rng.dirichlet(np.ones(size)), [0, 1e-20][seed % 2]
    with mpmath.workdps(400):
        system = -mpmath.matrix(rates[:-1, :-1].tolist())
        for i in range(size - 1):
            system[i, i] = mpmath.fsum([*rates[i], discount])
        want = [float(x) for x in mpmath.lu_solve(system.T, mpmath.matrix(start[:-1].tolist()))]
    method = ["auto", "auto", "multifrontal"][seed % 3]
    visits = expected_visits(CTMC(rates), start, size - 1, discount=discount, method=method)
    assert_allclose(visits, [*want, 0], rtol=1e-14)


@pytest.mark.parametrize("method", ["auto", "dense"])
def test_huge_and_tiny_times_keep_their_digits_together(method):
    rates = np.zeros((5, 5))
    rates[0, [1, 3]], rates[1, 2], rates[2, [1, 4]], rates[3, 4] = (1, 1e-200), 1, (1, 1e-200), 1
    visits = expected_visits(CTMC(rates), 0, method=method)
    assert_allclose(visits, [1, 1e200, 1e200, 1e-200, math.inf], rtol=1e-14)


def test_times_past_the_range_of_doubles_are_refused():
    queue = CTMC(sparse.diags_array([1.0, 1e10], offsets=[1, -1], shape=(40, 40)))
    with pytest.raises(TooLarge, match="give a discount"):
        expected_visits(queue, 0, until=39)


def test_iteration_is_within_its_error():
    walk = sparse.diags_array([1.0, 1.1], offsets=[1, -1], shape=(15, 15))
    chain = CTMC(sparse.kronsum(walk, walk))
    direct, found = (expected_visits(chain, 0, 224, method=m) for m in ("direct", "iterative"))
    assert abs(found.values - direct.values).sum() <= found.report.error * direct.values.sum()
    assert found.report.error < 1e-8
    assert direct.values.sum() == pytest.approx(first_passage(chain, 224)[0].mean, rel=1e-13)


@pytest.mark.parametrize("discount", [0, 0.03])
def test_rewards_of_a_dtmc(discount):
    step = P / (1 + discount)
    terms = [np.linalg.matrix_power(step, k)[0] @ COST for k in range(700)]
    times = [20, math.inf, 0, 1] + [10**30] * bool(discount)
    got = accumulated_reward(HEALTH, "well", COST, times, discount=discount)
    want = [math.fsum(terms[: min(t, 700)]) for t in times]
    assert_allclose(got, want, rtol=1e-12)
    assert np.abs(got - want).max() <= got.report.error + 1e-11 < 1e-4
    stopped = accumulated_reward(HEALTH, "well", COST, 3, until="ill", discount=discount)
    assert stopped == pytest.approx(100 * (1 + step[0, 0] + step[0, 0] ** 2))


def test_rewards_of_a_ctmc():
    queue = CTMC([[0, 1.5, 0, 0], [3, 0, 1.5, 0], [0, 3, 0, 1.5], [0, 0, 3, 0]])
    served = np.array([0, 3.0, 3, 3])
    assert accumulated_reward(queue, 0, served, until=[3]) == pytest.approx(8)
    system = queue.matrix.toarray()[:3, :3] - 0.2 * np.eye(3)
    want = np.linalg.solve(system, (linalg.expm(2.5 * system) - np.eye(3)) @ served[:3])[0]
    got = accumulated_reward(queue, 0, served, 2.5, until=3, discount=0.2)
    assert got == pytest.approx(want, rel=1e-11)
    assert accumulated_reward(queue, 0, np.ones(4), discount=1e-200) == pytest.approx(1e200)


def test_endless_rewards():
    # From 0 the chain ends in the class {1, 2} or in 3, and it never reaches 4.
    rates = np.zeros((5, 5))
    rates[0, [1, 3]], rates[1, 2], rates[2, 1] = (1, 1e-300), 1, 3
    chain = CTMC(rates)
    assert accumulated_reward(chain, 0, [2, 0, 0, 0, 9]) == 2
    assert accumulated_reward(chain, 0, [2, 0, 0, -1, 9]) == -math.inf
    assert accumulated_reward(chain, 0, [0, 1, -2, 1, -9]) == math.inf
    with pytest.raises(ChainError, match="earn for ever from 1 and lose for ever from 3"):
        accumulated_reward(chain, 0, [0, 1, 0, -1, 0])
    with pytest.raises(ChainError, match="cancel in the long run"):
        accumulated_reward(chain, 0, [0, 1, -3, 0, 0])


@pytest.mark.parametrize("discount", [-0.1, math.nan, math.inf, "3%", True])
def test_a_bad_discount_is_refused(discount):
    with pytest.raises(ChainError, match="not a valid discount rate"):
        accumulated_reward(HEALTH, "well", COST, 5, discount=discount)


@pytest.mark.parametrize("law", [Uniform(0.5, 2), Erlang(2, 1), Pareto(0.5, 1)], ids=repr)
def test_timed_chains(law):
    def alive(rate):  # the mean of the integral of exp(-rate * t) while the timer runs
        return law.lst_complement(rate) / rate

    for d in 0, 0.3:
        visits = expected_visits(race(law), 0, until=[2, 3], discount=d)
        assert_allclose(visits, [alive(1 + d), alive(1 + d) - alive(2 + d), 0, 0], rtol=1e-12)
    assert accumulated_reward(race(law), 0, [5, 0, 0, 0]) == pytest.approx(5 * alive(1))
    nodes, weights = law.quadrature(scale=0.5, upto=100)
    weights = weights * (2 * np.exp(-nodes) - np.exp(-2 * nodes))
    rung = first_passage(race(law), 2)[0]
    assert rung.conditional_mean == pytest.approx(weights @ nodes / weights.sum(), rel=1e-11)


def test_a_timer_with_an_infinite_mean():
    timers = {0: Timer("a", Pareto(0.5, 1), then={1: 0.5, 3: 0.5}), 1: Timer("b", 2.0, then=2)}
    chain = TimedChain(np.zeros((4, 4)), timers)
    assert_allclose(expected_visits(chain, 0, until=[2, 3]), [math.inf, 1, 0, 0])
    assert accumulated_reward(chain, 0, {1: 3}) == pytest.approx(3)
    assert accumulated_reward(chain, 0, {0: -1}) == -math.inf
    assert_allclose(first_passage(chain, 2).conditional_mean, [math.inf, 2, 0, math.nan])


def test_passage_by_name():
    chain = DTMC([[0.5, 0.25, 0.25], [0, 1, 0], [0, 0, 1]], states=["on", "won", "lost"])
    win = pickle.loads(pickle.dumps(first_passage(chain, "won")))
    assert (win["on"].probability, win["on"].mean, win["on"].conditional_mean) == (0.5, math.inf, 2)
    frame = win.to_pandas()
    assert_allclose(frame.loc[["won", "lost"]], [[1, 0, 0], [0, math.inf, math.nan]])
    assert list(frame) == ["probability", "mean", "conditional_mean"]
    assert first_passage(HEALTH, "dead")["well"].conditional_mean == pytest.approx(12.5)
    with pytest.raises(ChainError, match="not a state"):
        win["drawn"]


def test_conditional_means_of_slow_and_of_rare_endings():
    slow = CTMC([[0, 1, 1e-200, 0], [1, 0, 0, 1e-200], [0] * 4, [0] * 4])
    assert_allclose(first_passage(slow, 2).conditional_mean[:2], 1e200, rtol=1e-14)
    rare = CTMC([[0, 1e-250, 0, 1], [0, 0, 1e-250, 2], [0] * 4, [0] * 4])
    assert_allclose(first_passage(rare, 2).conditional_mean[:2], [1.5, 0.5], rtol=1e-14)


@pytest.mark.parametrize(("last", "down", "method"), [(120, 10**9, "auto"), (30, 2, "iterative")])
def test_conditional_means_of_unlikely_passages(last, down, method):
    """The length of the game for a gambler who wins against the odds."""

    def term(k):
        return k * Fraction(down**k + 1, down**k - 1) / (down - 1)

    win = first_passage(line(last + 1, 1.0, float(down)), last, method)
    want = [float(term(last) - term(k)) for k in range(1, last + 1)]
    assert_allclose(win.conditional_mean[1:], want, rtol=max(1e-13, win.report.error))
    assert win.report.error < 1e-7


def test_a_conditional_mean_that_would_underflow_is_refused():
    passage = first_passage(CTMC([[0, 1e-135, 1e96], [0, 0, 0], [0, 0, 0]]), 1)
    with pytest.raises(ToleranceNotMet, match="smaller unit of time"):
        _ = passage.conditional_mean
