"""Horizons of about 1e9 steps, on every kind of chain that needs its own route."""

import numpy as np
import pytest
from scipy import fft, sparse

from chains import CTMC, DTMC, ToleranceNotMet, TooLarge, limits
from solvers import accumulated_reward, transient
from support.matrices import birth_death, independent, mm1


def worst_set(found, exact):
    """The largest error in the probability of a set of states."""
    errors = found - exact
    return max(errors.clip(min=0).sum(axis=-1).max(), -errors.clip(max=0).sum(axis=-1).min())


def check(result, exact, method):
    assert method in repr(result.report)
    assert result.probabilities.min() >= 0
    assert worst_set(result.probabilities, exact) <= min(result.report.error, 1e-12)
    assert result.report.error < 1e-10


def ring_walk(size, stay):
    steps = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    return DTMC((steps + steps.T) * (1 - stay) / 2 + stay * sparse.eye_array(size))


def test_a_small_stiff_chain_has_a_proven_bound():
    result = transient(CTMC([[0, 1000, 0], [1000, 0, 0.001], [0, 0, 0]]), 0, 2000)
    assert result[2] == pytest.approx(0.63212037, rel=1e-7)
    assert result.report.proven and result.report.error < 1e-12


def test_a_chain_that_mixes_quickly_stops_at_its_limit():
    chain = CTMC(mm1(10_000, 5e5, 1e6))
    result = transient(chain, 0, [1e-6, 1000])
    exact = [transient(chain, 0, 1e-6).probabilities, 0.5 ** np.arange(1, 10_001)]
    check(result, np.array(exact), "settled")
    assert accumulated_reward(chain, 0, np.arange(10_000), 1000) == pytest.approx(
        1000 - 4e-6,  # the mean falls short of its limit by an area of load / (1 - load)**3 / rate
        rel=1e-12,
    )


def test_an_absorbing_chain_stops_when_it_is_absorbed():
    up, down = np.full(9999, 1.0), np.full(9999, 3.0)
    up[0] = 0
    check(transient(CTMC(birth_death(up, down)), 50, 1e9), np.eye(1, 10_000)[0], "settled")


def test_diffusion_that_has_not_mixed():
    size, t = 10_000, 2e7
    angles = np.pi * np.arange(size) / (2 * size)
    exact = fft.dct(np.exp(-4 * t * np.sin(angles) ** 2) * np.cos(angles), 3) / size
    check(transient(CTMC(mm1(size, 1, 1)), 0, t), exact, "implicit")


@pytest.mark.parametrize(
    "slow",
    [mm1(40, 0.09, 0.1), birth_death(np.full(39, 0.04), np.zeros(39))],
    ids=["queue", "absorbing"],
)
def test_two_time_scales_on_a_grid(slow):
    fast, times = mm1(40, 1e6, 1.2e6), np.array([0, 1e-4, 0.3, 100.1, 200.2, 300.3, 500])
    parts = [transient(CTMC(part), 0, times, tol=1e-13).probabilities for part in (fast, slow)]
    exact = np.einsum("ti,tj->tij", *parts).reshape(len(times), -1)
    chain = CTMC(independent(fast, slow))
    check(transient(chain, 0, times), exact, "implicit")

    earned = accumulated_reward(chain, 0, np.tile(np.arange(40), 40), times[2:])
    alone = accumulated_reward(CTMC(slow), 0, np.arange(40), times[2:])
    np.testing.assert_allclose(earned, alone, rtol=1e-10)


@pytest.mark.parametrize("stay", [0.5, 0.0], ids=["lazy", "periodic"])
def test_very_many_steps_of_a_large_dtmc(stay):
    size, steps = 3000, np.array([10**6, 10**6 + 1, 10**8, 10**8 + 1])
    halves = np.pi * np.arange(size) / size
    sign = np.where(stay + (1 - stay) * np.cos(2 * halves) < 0, -1, 1)
    gaps = np.where(sign > 0, 2 * (1 - stay) * np.sin(halves) ** 2, 2 * np.cos(halves) ** 2)
    with np.errstate(divide="ignore"):
        modes = np.exp(np.outer(steps, np.log1p(-gaps.clip(max=1)))) * sign ** (steps[:, None] % 2)
    chain = ring_walk(size, stay)
    check(transient(chain, 0, steps), fft.ifft(modes).real, "implicit")
    at_odd_states = accumulated_reward(chain, 0, np.arange(size) % 2, 10**7 + 1)
    assert at_odd_states == pytest.approx(5e6, abs=1e-4)


def test_a_long_cycle_is_not_smoothed_away():
    size = 3001
    cycle = DTMC(sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size))
    assert transient(cycle, 0, 10**12)[10**12 % size] == pytest.approx(1, abs=1e-12)


def test_a_nearly_periodic_chain_is_refused_rather_than_damped(monkeypatch):
    monkeypatch.setattr("solvers.transients.pade._MOST_WAITS", 3)
    with limits(steps=1e5), pytest.raises(TooLarge, match="step by step"):
        transient(ring_walk(2600, 1e-12), 0, 10**10)


def test_a_tol_out_of_reach_says_what_can_be_had():
    with pytest.raises(ToleranceNotMet, match="ask for tol="):
        transient(CTMC(mm1(3000, 1, 1)), 0, 1e6, tol=1e-15)
