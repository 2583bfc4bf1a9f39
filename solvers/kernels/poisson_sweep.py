"""The compiled loop behind the delay until partial sums cross a threshold."""

import math

import numpy as np

from chains.jit import kernel
from chains.laws.base import Array


@kernel
def poisson_sweep(
    points: Array, visits: Array, fits: Array, rate: float, times: Array
) -> tuple[Array, Array]:
    """Follow the sums at each point x through a Poisson stream, for a time t - x.

    Entry i of the state at t is the sum over x <= t of ``visits`` times the probability that the
    times that come during t - x, and i more, fit. Returns the first two entries at each of the
    sorted times, and the whole state at the last.
    """
    state, heads = np.zeros(len(fits)), np.empty((2, len(times)))
    now, j = 0.0, 0
    for k in range(len(times)):
        while j < len(points) and points[j] <= times[k]:
            _advance(state, rate * (points[j] - now))
            for i in range(len(state)):
                state[i] += visits[j] * fits[i, j]
            now, j = points[j], j + 1
        _advance(state, rate * (times[k] - now))
        now = times[k]
        heads[0, k], heads[1, k] = state[0], state[1]
    return heads, state


@kernel
def _advance(state: Array, mean: float) -> None:
    """Let a Poisson number of times come."""
    if mean <= 0:
        return
    count = min(len(state), int(mean + 10 * math.sqrt(mean)) + 20)
    weights = np.empty(count)
    for n in range(count):
        weights[n] = math.exp(n * math.log(mean) - mean - math.lgamma(n + 1))
        if n > mean and weights[n] < 1e-20:
            count = n
            break
    # The chance of no event is kept as its distance from 1, or its rounding would pile up.
    weights[0] = math.expm1(-mean)
    for i in range(len(state)):
        change = 0.0
        for n in range(min(count, len(state) - i)):
            change += weights[n] * state[i + n]
        state[i] += change
