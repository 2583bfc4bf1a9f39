"""The chain of a single server with endless room, whose rows repeat from level to level.

The server rests until some customers have gathered, and then serves until none is left. Between
one service start and the next the chain falls by at most one level. So the flow up across each
cut between levels equals the flow down, which gives each level from those below it without a
subtraction or a truncation. Summed over all the levels beyond those stored, the same equations
give the mass and the moments of that tail, however heavy it is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from chains.laws import TimeLaw
from chains.limits import require
from chains.progress import progress
from solvers.timed.weights import EPSILON, poisson_tails

IDLE, BUSY = 0, 1
_SMALLEST = np.finfo(float).tiny
_BLOCK = 128
_PRODUCTS_A_STEP = 200  # what counts as one step against the limit


@dataclass(frozen=True)
class Levels:
    """Times are for one rest and what follows it, in units of the mean time between arrivals.

    Attributes
    ----------
    gathered
        ``gathered(count, order)`` is the table of tails, as from `poisson_tails`, of the number
        of customers who arrive in one rest.
    """

    arrival_rate: float
    service: TimeLaw
    gathered: Callable[[int, int], np.ndarray]

    @property
    def load(self) -> float:
        return self.arrival_rate * self.service.mean()

    @property
    def error(self) -> float:
        """An estimate: the weights miss the load by their rounding, and 1 - load magnifies that."""
        implied = poisson_tails(self.service, self.arrival_rate, _BLOCK)[1][1, 0]
        return float(6 * EPSILON + 4 * abs(implied - self.load)) / (1 - self.load)

    def times(self, count: int) -> np.ndarray:
        """Return the idle time and the busy time at each level below `count`, as two rows."""
        what = f"the steady state on {count:,} levels"
        require(what, states=count, memory=200 * count)
        idle = self.gathered(count + 1, 0)[0, 1:]
        probs, tails = poisson_tails(self.service, self.arrival_rate, max(count, _BLOCK) + 1, 0)
        more_than = tails[0, 1:]
        within_block = _renewals(probs[0], more_than[:_BLOCK])
        lifts = more_than[: max(np.count_nonzero(more_than >= _SMALLEST), 1)][::-1].copy()
        reach = len(lifts) - 1
        require(what, steps=count * reach / _PRODUCTS_A_STEP)
        # Services that start at each level: one if the rest reached it, and `busy` more.
        starts, busy = np.concatenate([np.zeros(reach + 1), idle[:-1]]), np.zeros(count)
        with progress("balancing", count, unit="level") as advance:
            for begin in range(0, count, _BLOCK):
                end = min(begin + _BLOCK, count)
                used = min(reach, end)
                lifted = np.correlate(
                    starts[begin + reach - used : end + reach], lifts[-used - 1 :]
                )
                block = np.convolve(lifted, within_block)[: end - begin]
                busy[begin:end] = np.where(block >= _SMALLEST, block, 0.0)
                starts[begin + reach : end + reach] += busy[begin:end]
                advance(end - begin)
        return np.array([idle, busy])

    def beyond(self, times: np.ndarray, order: int) -> np.ndarray:
        """Return the sums of C(k - n, r) times the idle and the busy time at the levels k >= n.

        `times` holds the n levels below them, and r runs up to `order`.
        """
        count = times.shape[1]
        gathered = self.gathered(count + 1, order + 1)[1:]
        arriving = poisson_tails(self.service, self.arrival_rate, count + 1, order + 1)[1][1:]
        starts, entering = times[BUSY, 1:] + times[IDLE, :-1], gathered[:, count - 1]
        busy = np.full(order + 1, math.inf)
        for r in range(order + 1):
            if math.isinf(arriving[r, 0] + entering[r]):
                break
            from_below = starts @ arriving[r, count - 1 : 0 : -1]
            from_within = (busy[:r] + entering[:r]) @ arriving[r:0:-1, 0]
            busy[r] = (from_below + from_within + self.load * entering[r]) / (1 - self.load)
        return np.array([gathered[:, count], busy])

    def descent_moment(self, levels: int, order: int) -> float:
        """Return a moment of the time that the busy chain takes to fall by so many `levels`.

        A fall by one level is a service, and a fall by one for each arrival during it. The
        series of its moments is solved from that equation, a term at a time.
        """
        if self.load >= 1 or math.isinf(self.service.moment(order)):
            return math.inf
        unit = np.float64(self.service.mean())
        service = [self.service.moment(k) / unit**k / math.factorial(k) for k in range(order + 1)]
        fall = np.zeros(order + 1)
        fall[1] = 1 / (1 - self.load)
        for k in range(2, order + 1):
            exponent = self.load * fall + np.eye(1, order + 1, 1)[0]
            fall[k] = _composed(service[: k + 1], exponent)[k] / (1 - self.load)
        several = _composed([float(math.comb(levels, k)) for k in range(order + 1)], fall)
        return float(several[order] * math.factorial(order) * unit**order)


def _renewals(falls: float, more_than: np.ndarray) -> np.ndarray:
    """The busy time at each level that one unit of flow across the first cut gives rise to."""
    times = np.zeros(len(more_than))
    times[0] = 1 / falls
    for level in range(1, len(times)):
        times[level] = times[:level] @ more_than[level:0:-1] / falls
    return times


def _composed(outer: Sequence[float], inner: np.ndarray) -> np.ndarray:
    """The power series outer(inner(x)), to as many terms as `inner` has."""
    result = np.zeros(len(inner))
    for coefficient in reversed(outer):
        result = np.convolve(result, inner)[: len(inner)]
        result[0] += coefficient
    return result
