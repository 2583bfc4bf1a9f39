"""The law of the number of customers, from the chain embedded at departures.

The N customers who wait for the start have services that sum past D only with the last of them,
so those services depend on N. The j-th of them, for j < N, leaves at a time x that is a partial
sum within D. It leaves behind the K who came after it, and the arrivals during x. From the
N-th departure on the services are fresh, and each row of the chain repeats the one before.
"""

from functools import cached_property

import numpy as np

from builders.measures.d_policy.times import Workload
from chains.laws.base import Array
from chains.laws.poisson import log_poisson
from chains.numerics.convolution import convolve, renewal
from chains.numerics.poisson import poisson_window
from solvers.renewal.sums import PartialSums

_DIRECT_PRODUCTS = 1e9  # direct sums keep the digits of the far tail, and are worth this much work
_BLOCK, _FLOOR = 4096, 1e-30


class QueueLength:
    """The number in the system, which has the same law at departures as at any time."""

    def __init__(self, queue: Workload) -> None:
        self._queue, idle = queue, queue.idle
        refined = idle.measure(self._per_arrival, table=True)
        # A set of states draws on three of the laws, and on at most half of the error of each.
        error = 1.5 * refined.errors.max() + (idle.mean_error if idle.unlisted else idle.rounding)
        idle.check(error, "the law of the queue length")
        self.report = idle.report(error, refined.level)
        laws = idle.probabilities(refined.values)
        self._early, self._arrived, self._waiting, self._starting = laws

    @cached_property
    def at_start(self) -> Array:
        """The probabilities that the server starts with 0, 1, 2, ... customers."""
        return np.trim_zeros(self._starting, "b")

    @cached_property
    def idle(self) -> Array:
        """The probabilities of an idle server with 0, 1, 2, ... customers."""
        return (1 - self._queue.load) * np.trim_zeros(self._waiting, "b")

    def table(self, count: int) -> Array:
        """The probabilities of 0, ..., count - 1 customers."""
        queue = self._queue
        more = queue.service.poisson_weights(queue.rate, count)[1]
        # As many departures fall across the cut above k as there are services that leap it.
        leaps = convolve(more, self._arrived, count, _DIRECT_PRODUCTS)
        later = convolve(leaps, renewal(more, count, _DIRECT_PRODUCTS), count, _DIRECT_PRODUCTS)
        probs = np.append(self._arrived.sum() * self._waiting[0], later[:-1])
        probs[: len(self._early)] += self._early[:count]
        return queue.idle.probabilities((1 - queue.load) * probs)

    def _per_arrival(self, idle: PartialSums) -> Array:
        """Four laws on 0, 1, 2, ..., the first three as shares of the arrivals up to the start.

        They count what the departures before the N-th leave behind; the arrivals before each of
        the first N services; the customers that an arrival finds waiting; and N itself.
        """
        from_empty, fits = idle.fits
        means = self._queue.rate * idle.points
        width = len(fits) + int(poisson_window(means.max(initial=0.0), _FLOOR)[1])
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
        laws[:3] /= idle.mean_count
        return laws


def _poisson_rows(means: Array, weights: Array) -> tuple[Array, Array]:
    """The counts that matter, and a weighted Poisson law on them for each of the sorted means."""
    low, high = poisson_window(means[[0, -1]], _FLOOR)
    counts = np.arange(low[0], high[1])
    first = weights * np.exp(log_poisson(counts[0], means))
    return counts, np.cumprod(np.column_stack([first, means[:, None] / counts[1:]]), axis=1)
