"""The steady state of the slotted vacation queue, with the residual vacation summed out.

Long vacations make too many states to store. But the residual only counts down, so the states
of a level can be added up. What is left is the balance of flows across each cut between levels,

    service_prob * p(k + 1, busy) = arrival_prob * (p(k, busy) + p(k, vacation)),

which needs no truncation. Summed against powers of k it gives the moments, heavy tails or not.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from builders.results import SteadyState
from chains.distribution import Distribution, described
from chains.errors import ToleranceNotMet
from chains.laws import Counting, Law
from chains.limits import require
from chains.report import Report, checked_tol
from chains.states import ColumnStates

_BLOCK = 256
# Arithmetic on subnormal numbers is very slow; a scale or a floor keeps clear of them.
_SCALE, _FLOOR = 2.0**500, 1e-300
_MOMENTS = 4
_HEAVY_TAIL_LEVELS = 2**14
_METHOD = "cut recursion"
_REASON = "the residual vacation is summed out"


class LongVacationSteadyState(Distribution):
    """The fields of `DiscreteVacationSteadyState`, over the states (customers, busy)."""

    def __init__(self, model: Any, tol: float | None) -> None:
        self._up, self._down, self._vacation = (
            model.arrival_prob,
            model.service_prob,
            model.vacation,
        )
        self._load, self._spare = model.load, (self._down - self._up) / self._down
        aim, typical = checked_tol(tol), self._up * self._vacation.mean() + 30 / self._spare
        count = 64 + math.ceil(typical)
        while True:
            require(repr(model), states=2 * count, memory=100 * count)
            levels = self._levels(count)
            beyond = self._beyond(levels)
            if beyond <= aim / 2 or count > max(_HEAVY_TAIL_LEVELS, 64 * typical):
                break
            count *= 2
        rounding = 1e-14 + (1e-15 + 1e-16 / self._down) / self._spare
        if tol is not None and beyond + rounding > tol:
            raise ToleranceNotMet(
                f"rounding and the tail of {self._vacation!r} leave an error of "
                f"{beyond + rounding:.1e} at level {count:,}: ask for that tol, or leave it out"
            )
        self._exact = Report(_METHOD, 2 * count - 1, rounding, False, _REASON)
        possible = np.arange(2 * count) != 1  # nobody is served in an empty queue
        customers, busy = np.divmod(np.flatnonzero(possible), 2)
        states = ColumnStates({"customers": customers, "busy": busy == 1})
        report = Report(_METHOD, len(states), beyond + rounding, False, _REASON)
        super().__init__(levels.T.ravel()[possible], states, report)

        self.utilization, self.throughput = self._load, self._up
        self.mean_queue_length = self.queue_length.mean()
        self.mean_waiting_time = self.waiting_time.mean()
        self.mean_response_time = self.response_time.mean()
        # A cycle holds one first arrival, and that is the only way out of level 0.
        self.mean_cycle = 1 / (self._up * levels[0, 0])
        self.mean_idle_period = self._spare * self.mean_cycle
        self.mean_busy_period = self._load * self.mean_cycle

    @cached_property
    def queue_length(self) -> Law:
        """The law of the number in the system."""
        in_vacation = self._over_ages(np.zeros(2), np.array([0, self._up]))[0]
        series = _filtered([1], [self._spare, -self._load], in_vacation)
        return self._law(self._counts, series)

    @property
    def at_departures(self) -> Law:
        """The law of the number that a departure leaves behind, which the cuts make the same."""
        return self.queue_length

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the slots until the customer is first in line and the server is busy."""
        return self._law(self._waits, self._wait_series)

    @cached_property
    def response_time(self) -> Law:
        """The law of the slots up to the customer's departure."""
        series = _filtered([self._down] * 2, [self._down, self._down - 1], self._wait_series)
        return self._law(self._responses, series)

    def prob(self, event: Any = None, /, **fields: Any) -> float:
        """Return the probability of the states that have the given fields."""
        if event is None and list(fields) == ["busy"] and isinstance(fields["busy"], bool):
            return float(self._load if fields["busy"] else self._spare)
        return super().prob(event, **fields)

    def expect(self, f: Any) -> float:
        """Return the mean of `f`. That of ``"customers"`` counts the levels beyond those stored."""
        return self.mean_queue_length if self._is_level(f) else super().expect(f)

    def marginal(self, field: Any = None) -> Any:
        """Return the law of a field, of a function of the state, or of the state itself."""
        return self.queue_length if self._is_level(field) else super().marginal(field)

    def _is_level(self, f: Any) -> bool:
        if callable(f):
            return all(f(state) == state.customers for state in self.states)
        return isinstance(f, str) and f == "customers"

    def __repr__(self) -> str:
        rows = [(name, getattr(self, name)) for name in SteadyState._shown]
        return described("SteadyState", self.report, rows)

    def _levels(self, count: int) -> np.ndarray:
        """The probabilities of each level on vacation (row 0) and busy (row 1)."""
        # A vacation in which more than k arrive spends 1 / arrival_prob slots at level k.
        more = _more_arrivals(self._vacation, self._up, count)
        away = self._spare * more / (self._up * self._vacation.mean())
        return np.array([away, _filtered([0, self._load], [1, -self._load], away)])

    def _counts(self, count: int) -> np.ndarray:
        return np.asarray(self._levels(count).sum(axis=0))

    def _responses(self, count: int) -> np.ndarray:
        return self._served(self._waits(count))

    def _beyond(self, levels: np.ndarray) -> float:
        """The probability above the last level, by the cuts that lie there."""
        falls = levels[0, -1] / levels[0, -2] if levels[0, -1] else 0.0
        if falls >= 1:
            return 1.0
        away = 3 * levels[0, -1] / (1 - falls)  # 3 covers a power law as well as a geometric one
        away = max(away, self._spare - levels[0].sum() - 1e-13)
        return float((away + self._load * levels[:, -1].sum()) / self._spare)

    def _served(self, slots: np.ndarray) -> np.ndarray:
        """The law of `slots` plus one service."""
        return _filtered([0, self._down], [1, self._down - 1], slots)

    def _waits(self, count: int) -> np.ndarray:
        """Horner's rule over the age of the vacation: each slot may bring one more service."""
        if math.isfinite(self.mean_waiting_time):  # a search asks for ever longer tables
            count = max(count, min(16 * count, int(2 * self.mean_waiting_time)))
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
        return Counting(table, self._exact, moments)


def _filtered(numerator: Any, denominator: Any, series: np.ndarray) -> np.ndarray:
    """The power series times numerator / denominator."""
    from scipy.signal import lfilter

    return np.asarray(lfilter(numerator, denominator, series))


def _slots_for(count: int, up: float) -> float:
    """So many slots bring more than `count` arrivals, all but surely."""
    return (count + 12 * math.sqrt(count) + 80) / up


def _more_arrivals(vacation: Any, up: float, count: int) -> np.ndarray:
    """The probability that a vacation brings more than k arrivals, for k below `count`."""
    from scipy.stats import binom

    longest = _slots_for(count, up)
    lengths, probs = vacation.atoms(longest)
    blocks, first = np.unique(lengths // _BLOCK, return_index=True)
    within = binom.pmf(np.arange(_BLOCK), np.arange(_BLOCK)[:, None], up)
    arrivals = np.zeros(count + 1)  # the last entry takes all the rest
    arrivals[count] = vacation.sf(longest)
    for block, members in zip(blocks, np.split(np.arange(len(probs)), first[1:]), strict=False):
        slots = int(block * _BLOCK)
        fewest, before = _binomial(slots, up)
        rest = probs[members] @ within[(lengths[members] - slots).astype(int)]
        part = np.convolve(before * _SCALE, rest * _SCALE) / _SCALE**2
        np.add.at(arrivals, np.minimum(fewest + np.arange(len(part)), count), part)
    return np.cumsum(arrivals[::-1])[::-1][1:]


def _binomial(slots: int, up: float) -> tuple[int, np.ndarray]:
    """The fewest arrivals in `slots` that matter, and the law from there, by ratios to the mode."""
    mode, spread = int(slots * up), int(40 * math.sqrt(slots * up)) + 200
    more, fewer = np.arange(mode, min(mode + spread, slots)), np.arange(mode, 0, -1)[:spread]
    odds = up / (1 - up)
    above = np.cumprod((slots - more) / (more + 1) * odds)
    below = np.cumprod(fewer / (slots - fewer + 1) / odds)
    terms = np.concatenate([below[::-1], [1.0], above])
    return mode - len(fewer), terms / terms.sum()
