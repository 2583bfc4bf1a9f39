"""The wait in the slotted queue with vacations, by a recursion over the age of the vacation.

A customer who comes during a vacation waits for the rest of it, and for the work that has come
since it began. The same recursion on generating functions gives the moments, heavy tails or not.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from builders.results import SteadyState
from builders.rules.solved import Solved
from chains.laws import Counting, Law
from chains.limits import require

_FLOOR = 1e-300  # keeps clear of subnormal numbers, on which arithmetic is very slow
_MOMENTS = 4


class DiscreteVacationSteadyState(SteadyState):
    """The steady state of `DiscreteVacationQueue`. Times run from the end of the arrival slot.

    Examples
    --------
    >>> from queuechains import DiscreteVacationQueue
    >>> steady = DiscreteVacationQueue(arrival_prob=0.2, service_prob=0.5, vacation=3).stationary()
    >>> round(steady.utilization, 6), round(steady.throughput, 6)
    (0.4, 0.2)
    """

    def __init__(self, solved: Solved) -> None:
        super().__init__(solved)
        self._up, self._down = self.model.arrival_prob, self.model.service_prob
        self._vacation, self._spare = self.model.vacation, (self._down - self._up) / self._down

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the slots until the customer is first in line and the server is busy."""
        return self._law(self._waits, self._wait_series)

    @cached_property
    def response_time(self) -> Law:
        """The law of the slots up to the customer's departure."""
        series = _filtered([self._down] * 2, [self._down, self._down - 1], self._wait_series)
        return self._law(self._responses, series)

    def _responses(self, count: int) -> np.ndarray:
        return self._served(self._waits(count))

    def _served(self, slots: np.ndarray) -> np.ndarray:
        """The law of `slots` plus one service."""
        return _filtered([0, self._down], [1, self._down - 1], slots)

    def _waits(self, count: int) -> np.ndarray:
        """Horner's rule over the age of the vacation: each slot may bring one more service."""
        if math.isfinite(mean := self.waiting_time.mean()):  # a search asks for ever longer tables
            count = max(count, min(16 * count, int(2 * mean)))
        ages = int(min(self._vacation.support()[1], _slots_for(count, self._up)))
        require(f"the waiting time up to {count:,} slots", steps=ages * count / 4)
        lengths = self._vacation.pmf(np.arange(1, ages + count + 1))
        lasting = np.cumsum(lengths[::-1])[::-1] + self._vacation.sf(ages + count)
        sums = np.zeros((2, count))  # the work ahead; and that plus the rest of the vacation
        for age in reversed(range(np.count_nonzero(lasting[:ages] > 1e-300))):
            sums = (1 - self._up) * sums + self._up * self._served(sums + _FLOOR)
            sums[0, 0] += lasting[age]
            sums[1] += lengths[age : age + count]
        sums[sums < 1e16 * ages * _FLOOR] = 0.0
        ahead, away = sums * (self._spare / self._vacation.mean())
        return away + _filtered([0, self._up], [1, self._down - self._up - 1], ahead)

    @cached_property
    def _wait_series(self) -> np.ndarray:
        """The recursion of `_waits`, on generating functions at z = 1 + x."""
        x = np.eye(1, _MOMENTS + 1, 1)[0]
        work = _filtered([self._up], [self._down, self._down - 1], x)
        ahead, away = self._over_ages(x, work)
        net = self._down - self._up
        return away + _filtered([self._up] * 2, [net, net - 1], ahead)

    def _over_ages(self, rest: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The series of E[(1 + past)^age; away], and of that times (1 + rest)^(slots left).

        Terms that need a moment of the vacation which is infinite are left out.
        """
        power = np.eye(1, _MOMENTS + 1)[0]
        mixed, sums, falling = power, np.zeros((2, _MOMENTS + 1)), np.array([0.0, 1.0])
        raw = np.array([self._vacation.moment(n) for n in range(self._finite_orders + 2)])
        for order in range(self._finite_orders + 1):
            choices = falling @ raw[: order + 2] / math.factorial(order + 1)  # E C(V, order + 1)
            sums += choices * np.array([power, mixed])
            power = _filtered(past, [1], power)
            mixed = power + _filtered(rest, [1], mixed)
            falling = np.convolve(falling, [-order - 1, 1])
        ahead, away = sums * (self._spare / self._vacation.mean())
        return ahead, away

    @cached_property
    def _finite_orders(self) -> int:
        return sum(math.isfinite(self._vacation.moment(n + 1)) for n in range(1, _MOMENTS + 1))

    def _law(self, table: Any, series: np.ndarray) -> Law:
        """Turn the series of a generating function at 1 into moments."""
        from scipy.special import factorial, stirling2

        orders = np.arange(_MOMENTS + 1)
        moments = {
            n: float(stirling2(n, orders) @ (series * factorial(orders)))
            if n <= self._finite_orders
            else math.inf
            for n in range(1, _MOMENTS + 1)
        }
        return Counting(table, self.report, moments)


def _filtered(numerator: Any, denominator: Any, series: np.ndarray) -> np.ndarray:
    """The power series times numerator / denominator."""
    from scipy.signal import lfilter

    return np.asarray(lfilter(numerator, denominator, series))


def _slots_for(count: int, up: float) -> float:
    """So many slots bring more than `count` arrivals, all but surely."""
    return (count + 12 * math.sqrt(count) + 80) / up
