"""The law of the number of customers, from the chain embedded at departures.

The N customers who wait for the start have services that sum past D only with the last of them,
so those services depend on N. The j-th of them, for j < N, leaves at a time x that is a point of
the idle chain. It leaves behind the K who came after it, and the arrivals during x. From the
N-th departure on the services are fresh, and each row of the chain repeats the one before.
"""

import math
from functools import cached_property

import numpy as np

from builders.models.d_policy.accumulation import Accumulation
from builders.models.d_policy.problem import Problem
from builders.models.grids.measures import convolve, renewal
from chains.laws.base import Array
from chains.laws.poisson import log_poisson

_DIRECT_PRODUCTS = 1e9  # direct sums keep the digits of the far tail, and are worth this much work
_BLOCK = 4096


class Customers:
    """The number in the system, which has the same law at departures as at any time."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        refined = problem.measure(self._per_arrival, table=True)
        # A set of states draws on three of the laws, and on at most half of the error of each.
        error = 1.5 * refined.errors.max() + problem.rounding
        if problem.scattered:
            error += problem.mean_error
        problem.accept(error, "the law of the queue length")
        self.report = problem.report(error, refined.level)
        self._early, self._arrived, self._waiting, self._starting = problem.probabilities(
            refined.values
        )

    @cached_property
    def at_start(self) -> Array:
        """The probabilities that the server starts with 0, 1, 2, ... customers."""
        return np.trim_zeros(self._starting, "b")

    @cached_property
    def idle(self) -> Array:
        """The probabilities of an idle server with 0, 1, 2, ... customers."""
        return (1 - self._problem.load) * np.trim_zeros(self._waiting, "b")

    def table(self, count: int) -> Array:
        """The probabilities of 0, ..., count - 1 customers."""
        problem = self._problem
        more = problem.service.poisson_weights(problem.rate, count)[1]
        # As many departures fall across the cut above k as there are services that leap it.
        leaps = convolve(more, self._arrived, count, _DIRECT_PRODUCTS)
        later = convolve(leaps, renewal(more, count, _DIRECT_PRODUCTS), count, _DIRECT_PRODUCTS)
        probs = np.append(self._arrived.sum() * self._waiting[0], later[:-1])
        probs[: len(self._early)] += self._early[:count]
        return problem.probabilities((1 - problem.load) * probs)

    def _per_arrival(self, idle: Accumulation) -> Array:
        """Four laws on 0, 1, 2, ..., the first three as shares of the arrivals up to the start.

        They count what the departures before the N-th leave behind; the arrivals before each of
        the first N services; the customers that an arrival finds waiting; and N itself.
        """
        from_empty, fits = idle.fits
        means = self._problem.rate * idle.points
        width = len(fits) + _reach(means.max(initial=0.0))[1]
        early, arrived, waiting, starting = laws = np.zeros((4, width))
        arrived[0] = 1.0
        waiting[: len(fits)], starting[1 : len(fits)] = from_empty, -np.diff(from_empty)
        start = 0
        while start < len(means):
            stop = min(start + _BLOCK, int(np.searchsorted(means, means[start] + 32)))
            counts, weights = _poisson_rows(means[start:stop], idle.visits[start:stop])
            arrived[counts] += weights.sum(axis=0)
            behind = -np.diff(fits[:, start:stop], axis=0)  # row i: i + 1 came after
            rows = np.flatnonzero(np.abs(behind).max(axis=1) > 1e-16)
            left = np.add.outer(rows + 1, counts).ravel()
            early += np.bincount(left, (behind[rows] @ weights).ravel(), width)
            start = stop
        laws[:3] /= idle.mean_arrivals
        return laws


def _reach(mean: float) -> tuple[int, int]:
    """The counts between which a Poisson law holds all its mass."""
    spread = 10 * math.sqrt(mean)
    return max(int(mean - spread), 0), int(mean + spread) + 30


def _poisson_rows(means: Array, weights: Array) -> tuple[Array, Array]:
    """The counts that matter, and a weighted Poisson law on them for each of the sorted means."""
    counts = np.arange(_reach(means[0])[0], _reach(means[-1])[1])
    first = weights * np.exp(log_poisson(counts[0], means))
    return counts, np.cumprod(np.column_stack([first, means[:, None] / counts[1:]]), axis=1)
