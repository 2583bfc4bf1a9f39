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
from chains.numerics.convolution import resized
from chains.numerics.poisson import poisson_window
from solvers.mg1_type.lumped import LumpedSeries
from solvers.mg1_type.process import Jumps, Process
from solvers.mg1_type.steady import SteadyLevels
from solvers.renewal.sums import PartialSums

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

    def table(self, count: int, order: int) -> tuple[Array, Array]:
        """A `LevelTable` by the number of customers, with the server idle and with it busy."""
        queue, cut = self._queue, max(count, len(self._early))
        # The fresh services make an ordinary queue, on top of those who came during the first N.
        rows, beyond = self._ordinary.table(cut - 1, order)
        ordinary = LumpedSeries.of(rows[:, :1, None], 1, cut, beyond[:, :1, None])
        arrived = LumpedSeries.of(self._arrived[:, None, None], 0, cut, np.zeros((order + 1, 1, 1)))
        later = arrived @ ordinary
        idle, early = ((1 - queue.load) * resized(x, cut) for x in (self._waiting, self._early))
        busy = queue.idle.probabilities((later.terms(cut)[:, 0, 0] + early - idle)[1:])
        terms = np.column_stack([idle, np.append(0.0, busy)])[:, None]
        joint = LumpedSeries.of(terms, 0, cut, np.pad(later.tail, ((0, 0), (0, 0), (1, 0))))
        joint = joint.recut(count, order)
        return joint.terms(count)[:, 0], joint.tail[:, 0]

    @cached_property
    def _ordinary(self) -> SteadyLevels:
        """The queue with no threshold: state 0 is empty, and state 1 the phase of the levels."""

        def jump(source: int, rise: int, weight: float) -> Jumps:
            return Jumps(np.array([source]), np.array([1]), np.array([rise]), np.array([weight]))

        rate = self._queue.rate
        process = Process(
            boundary=1,
            below=np.array([0]),
            start=jump(0, 0, 1.0),
            moves=jump(0, 0, rate),
            timer_of=np.array([-1, 0]),
            non_preempting=jump(1, 1, rate),
            expiries=jump(1, -1, 1.0),
            laws=(self._queue.service,),
        )
        return SteadyLevels(process)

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
