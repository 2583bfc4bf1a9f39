"""Distributions at given times: known answers, input, limits, threads and processes."""

import math
import multiprocessing
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
from scipy import sparse, special, stats

from chains import (
    CTMC,
    DTMC,
    ChainError,
    Distribution,
    Exponential,
    TimedChain,
    Timer,
    ToleranceNotMet,
    TooLarge,
    limits,
)
from solvers import accumulated_reward, expected_reward, transient
from solvers.transients import steppers
from support.matrices import birth_death, generator, mm1, shuffled, tandem, uniformised

FLIP = CTMC([[-3, 3], [1, -1]], states=["up", "down"])
SWAP = DTMC([[0, 1], [1, 0]])


def births(size):
    return birth_death(np.ones(size - 1), np.zeros(size - 1))


def test_one_time_gives_a_distribution():
    result = transient(FLIP, "up", 0.5)
    assert isinstance(result, Distribution)
    assert result["up"] == pytest.approx(0.25 + 0.75 * math.exp(-2), abs=result.report.error)
    assert result.report.proven and result.report.error < 1e-12


@pytest.mark.parametrize("times", [[20, 0, 21, 0.5, 20], [1e9, 0, 1e-9, 3, 1e9, 1e4 + 0.1]])
def test_times_come_back_in_the_order_given(times):
    result = transient(FLIP, "up", times)
    assert result.times.tolist() == times
    expected = 0.25 + 0.75 * np.exp(-4 * np.array(times))
    assert np.abs(result.probabilities[:, 0] - expected).max() <= result.report.error < 1e-12


def test_time_zero_and_no_times():
    start = np.array([0.3, 0.7])
    assert transient(FLIP, start, 0).probabilities.tolist() == [0.3, 0.7]
    assert transient(FLIP, start, []).probabilities.shape == (0, 2)
    assert accumulated_reward(FLIP, start, [1, 2], 0) == 0


@pytest.mark.parametrize("chain", [CTMC([[0]]), DTMC([[1]]), CTMC(sparse.csr_array((5000, 5000)))])
def test_a_chain_without_moves_stays(chain):
    assert transient(chain, 0, [1, 1000]).probabilities[:, 0] == pytest.approx(1, abs=1e-12)


def test_single_server_queue_against_bessel_functions():
    load, t, k = 0.9, 200.0, np.arange(1500)
    terms = special.ive(k, 2 * t * load**0.5) * np.exp(-t * (1 - load**0.5) ** 2) * load ** (-k / 2)
    empty = terms[0] + terms[1] + (1 - load) * terms[2:].sum()
    assert transient(CTMC(mm1(2000)), 0, t)[0] == pytest.approx(empty, rel=1e-12)


def test_small_probabilities_keep_their_digits_where_that_is_cheap():
    found = transient(CTMC(births(100)), 0, 0.1).probabilities[:-1]
    np.testing.assert_allclose(found, stats.poisson.pmf(np.arange(99), 0.1), rtol=1e-12)


def test_a_tighter_tol_gives_digits_further_out():
    chain, exact = CTMC(births(20_000)), stats.poisson.pmf(np.arange(20_000), 2000)

    def smallest_right(tol):
        found = transient(chain, 0, 2000, tol).probabilities
        return exact[(exact > 0) & (np.abs(found - exact) <= 1e-6 * exact)].min()

    assert smallest_right(1e-11) < 1e-4 * smallest_right(1e-6) < 1e-16


def test_a_tol_below_the_rounding_of_doubles_is_met_in_extended_precision():
    if np.finfo(np.longdouble).eps > 1e-18:
        pytest.skip("no extended precision here")
    chain = CTMC(mm1(600))
    precise, usual = transient(chain, 0, 100, tol=1e-15), transient(chain, 0, 100)
    assert precise.report.error <= 1e-15
    assert np.abs(precise.probabilities - usual.probabilities).sum() <= usual.report.error


def test_a_state_with_very_many_moves_does_not_spoil_the_bound():
    size = 20_000
    hub = sparse.lil_array((size, size))
    hub[0, 1:], hub[1:, 0] = 1 / (size - 1), 1.0
    result = transient(CTMC(hub), 0, 300)
    assert abs(result[0] - 0.5) <= result.report.error < 1e-12


def test_steps_are_counted_exactly():
    steps = [10**12 + 1, 10**12, 2.0, 10**20 + 1]
    assert transient(SWAP, 0, steps).probabilities[:, 1] == pytest.approx([1, 0, 0, 1], abs=1e-15)


def test_a_tiny_exit_probability_keeps_its_digits():
    chain = DTMC([[1, 1e-17], [0, 1]])
    found = transient(chain, 0, [3, 10**6, 10**17]).probabilities[:, 1]
    np.testing.assert_allclose(found, -np.expm1([-3e-17, -1e-11, -1]), rtol=1e-13)


def test_shuffled_states_give_the_same_answer():
    rates = tandem(70)
    mixed, order = shuffled(rates)
    start = int(np.flatnonzero(order == 0)[0])
    expected = transient(CTMC(rates), 0, [5, 70]).probabilities[:, order]
    found = transient(CTMC(mixed), start, [5, 70]).probabilities
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert expected_reward(CTMC(mixed), start, order, 70) == pytest.approx(expected[1] @ order)


@pytest.mark.parametrize("tol", [None, 1e-14])
@pytest.mark.parametrize("times", [[3.5, 0, 0.01], [2, 4000.3]])
def test_rewards_in_continuous_time(times, tol):
    Q, reward = generator(tandem(2, 1, 1.25, 1.5)).toarray(), np.arange(4.0) - 0.5
    bordered = np.block([[Q, reward[:, None]], [np.zeros((1, 5))]])
    with mpmath.workdps(30):
        exact = np.array(
            [mpmath.expm(mpmath.matrix(bordered) * t).tolist()[0] for t in times], float
        )
    means = expected_reward(CTMC(Q), 0, reward, times, tol)
    np.testing.assert_allclose(means, exact[:, :4] @ reward, rtol=1e-12)
    earned = accumulated_reward(CTMC(Q), 0, reward, times, tol)
    np.testing.assert_allclose(earned, exact[:, 4], rtol=1e-12)
    assert earned.report.proven and type(earned + 1) is np.ndarray


def test_a_dtmc_earns_at_the_steps_before_the_last():
    assert accumulated_reward(SWAP, 0, [1, 0], [0, 1, 2, 3]).tolist() == [0, 1, 1, 2]
    earned = accumulated_reward(SWAP, 0, {0: 1}, 10**12 + 1)
    assert isinstance(earned, float) and earned == pytest.approx(5 * 10**11 + 1, abs=0.01)


def test_a_short_time_earns_in_proportion():
    earned = accumulated_reward(FLIP, "up", lambda state: state == "down", 1e-30)
    assert earned == pytest.approx(1.5e-60, rel=1e-12, abs=0)
    assert accumulated_reward(CTMC([[0, 1e-200], [0, 0]]), 0, [2, 0], 1e-200) == 2e-200


@pytest.mark.parametrize("t", [1, [1, 2]])
def test_a_reward_keeps_its_report_between_processes(t):
    earned = accumulated_reward(FLIP, "up", [1, 0], t)
    copy = pickle.loads(pickle.dumps(earned))
    assert np.array_equal(copy, earned) and copy.report == earned.report


def test_means_need_no_room_for_distributions():
    chain, times = CTMC(births(20_000)), np.linspace(0, 50, 5000)
    with limits(memory=5e7):
        with pytest.raises(TooLarge, match="expected_reward"):
            transient(chain, 0, times)
        means = expected_reward(chain, 0, np.arange(20_000), times)
    np.testing.assert_allclose(means, times, rtol=1e-12)


def test_a_timed_chain_goes_to_its_own_solver():
    chain = TimedChain([[0, 0], [1, 0]], {0: Timer("work", Exponential(3), then=1)})
    up = 0.25 + 0.75 * math.exp(-2)
    assert transient(chain, 0, 0.5)[0] == pytest.approx(up, abs=1e-8)
    assert expected_reward(chain, 0, [2, 0], [0.5])[0] == pytest.approx(2 * up, abs=1e-8)
    with pytest.raises(ChainError, match="DTMC or a CTMC"):
        accumulated_reward(chain, 0, [1, 0], 1)


@pytest.mark.parametrize(
    ("chain", "t", "words"),
    [
        (FLIP, -1.0, "t=-1.0"),
        (FLIP, [1, math.nan], "nan"),
        (FLIP, math.inf, "stationary"),
        (FLIP, "1", "'1'"),
        (FLIP, None, "None"),
        (FLIP, [[1, 2]], "shape"),
        (FLIP, [[1], [1, 2]], "number"),
        (SWAP, 1.5, "whole number"),
        (np.eye(2), 1, "DTMC or CTMC"),
    ],
)
def test_bad_input_is_named(chain, t, words):
    with pytest.raises(ChainError, match=words):
        transient(chain, np.array([1.0, 0.0]), t)


def test_an_impossible_tol_is_refused():
    with pytest.raises(ToleranceNotMet, match="tol"):
        transient(FLIP, "up", 0.5, tol=1e-25)


@pytest.mark.parametrize("t", [1e300, 10**400, range(10**12)])
@pytest.mark.parametrize("chain", [FLIP, SWAP, CTMC(mm1(10_000, 1e10, 1e10))])
def test_an_endless_horizon_is_refused(chain, t):
    with pytest.raises(TooLarge, match="limit"):
        transient(chain, chain.states[0], t)


def test_the_limit_on_steps_can_be_lowered_and_raised():
    with limits(steps=100), pytest.raises(TooLarge, match="steps"):
        transient(CTMC(mm1(3000)), 0, 1000)
    with limits(steps=1e20):
        assert transient(FLIP, "up", 1e50)["up"] == pytest.approx(0.25, abs=1e-13)


def test_the_callers_arrays_are_left_alone():
    start, times = np.array([0.5, 0.5], np.float32), np.array([2, 1], np.uint8)
    start.flags.writeable = times.flags.writeable = False
    result = transient(FLIP, start, times)
    assert not np.shares_memory(result.times, times)
    assert result[1]["up"] == pytest.approx(0.25 + 0.25 * math.exp(-4))


def spread_out():
    chain = DTMC(uniformised(tandem(80)))
    start = np.full(6400, 1 / 6400)
    return np.vstack(
        [transient(chain, start, [30, 90]).probabilities, transient(CTMC(tandem(80)), start, 20)]
    )


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_and_child_processes_change_no_bit(monkeypatch):
    alone = spread_out()
    monkeypatch.setattr(steppers, "_WORK_WORTH_THREADS", 1000)
    with ThreadPoolExecutor(2) as pool:
        assert all(np.array_equal(alone, p) for p in pool.map(lambda _: spread_out(), range(2)))
    with limits(threads=3):
        assert np.array_equal(alone, spread_out())
        if "fork" in multiprocessing.get_all_start_methods():
            context = multiprocessing.get_context("fork")
            child = context.Process(target=lambda: sys.exit(int((alone != spread_out()).any())))
            child.start()
            child.join(60)
            assert child.exitcode == 0


def test_the_report_of_a_reward_covers_its_value():
    earned = accumulated_reward(CTMC([[-3, 3], [1, -1]]), 0, [1e6, 0], 50.0, tol=1e-6)
    assert abs(earned - 1e6 * (12.5 + 0.75 / 4)) <= earned.report.error <= 50
