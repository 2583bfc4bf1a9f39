"""The steady state of a single server with endless room, with no truncation."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from builders.measures.waiting import WaitingSteadyState
from builders.models.levels import BUSY, IDLE, Levels
from builders.rules.graph import Edges
from builders.rules.space import explore
from builders.rules.steady import Solved
from chains.distribution import Distribution
from chains.errors import ToleranceNotMet
from chains.laws import Counting, Law
from chains.limits import require
from chains.report import Report
from chains.states import ColumnStates
from solvers.timed.weights import WEIGHT_ERROR

_NEGLIGIBLE = 1e-17
_FIRST_LEVELS = 256
# A tail that is still there after so many levels, or more at a load near 1, is summed instead.
_LEVELS_BEFORE_SUMMING = 2**13
_MOST_LEVELS = 2**16
_NO_FLOWS = Edges(np.empty(0, int), np.empty(0, int), np.empty(0))


class EndlessSteadyState(WaitingSteadyState):
    """A steady state whose top level stands for itself and for all the levels above it.

    The queue measures, `prob` and `expect` take those levels into account one by one.
    """

    def __init__(self, model: Any, levels: Levels, least: int, tol: float | None) -> None:
        slack = 1 - levels.load
        require(f"{model!r}, at a load of 1 - {slack:.1e},", states=1 / slack + least)
        most = least + min(max(_LEVELS_BEFORE_SUMMING, round(50 / slack)), _MOST_LEVELS)
        count = min(least + _FIRST_LEVELS + round(40 / slack), most)
        while True:
            times = levels.times(count)
            beyond = levels.beyond(times, 1)
            total = times.sum() + beyond[:, 0].sum()
            left = beyond[:, 0].sum() / total
            if left <= _NEGLIGIBLE or count == most:
                break
            growth = 1.5 * math.log(_NEGLIGIBLE) / math.log(min(left, 0.1))  # were it geometric
            count = min(round(max(growth, 3) * count), most)
        self._levels, self._total, self._top = levels, total, count
        self._times = self._longest = times
        self._beyond, self._left = beyond, left

        space = explore(model, [model.start], count)
        probabilities = np.column_stack([times, beyond[:, 0]])[space.serving, space.customers]
        reason = f"the rows repeat, and level {count:,} sums all those from there on"
        error = WEIGHT_ERROR * (2 + math.sqrt(least)) + levels.error
        report = Report("embedded chain, cut recursion", len(space), error, False, reason)
        distribution = Distribution(probabilities / total, space.states, report)
        super().__init__(Solved(space, distribution, _NO_FLOWS, tol))

    @cached_property
    def queue_length(self) -> Law:
        """The law of the number in the system."""
        return Counting(self._table, self.report, self._moment, self._more_than)

    @cached_property
    def at_departures(self) -> Law:
        """The law of the number that a departure leaves behind, which the cuts make the same."""
        return self.queue_length

    @cached_property
    def mean_queue_length(self) -> float:
        """The mean number in the system."""
        return self._moment(1)

    @cached_property
    def mean_waiting_time(self) -> float:
        """The mean time in the system but not in service."""
        above = self._beyond[:, 1].sum() / self._total
        return float(self.probabilities @ self._space.waiting + above) / self.throughput

    @cached_property
    def throughput(self) -> float:
        """Departures in a unit of time: everyone who arrives."""
        return self._levels.arrival_rate

    @cached_property
    def mean_cycle(self) -> float:
        """The mean time from one start of the server to the next."""
        # A cycle holds one arrival to the empty queue.
        return float(self._total / self._times[IDLE, 0]) / self._levels.arrival_rate

    def prob(self, event: Any = None, /, **fields: Any) -> float:
        """Return the probability of the states that have the given fields, at any level."""
        customers = fields.get("customers")
        if customers is None:
            if callable(event) and self._left > _NEGLIGIBLE:
                chosen = self.states.matching(**fields)
                self._added_above(event, self._space.serving[chosen])  # 0, or it raises
            return super().prob(event, **fields)
        listed = isinstance(customers, list | set | frozenset | range | np.ndarray)
        wanted = np.array(list(customers) if listed else [customers])
        if wanted.dtype.kind not in "iuf" or wanted.max(initial=0) < self._top:
            return super().prob(event, **fields)
        count = int(wanted[self.queue_length.pmf(wanted) > 0].max(initial=0)) + 1
        level, busy = np.divmod(np.arange(2 * count), 2)
        states = ColumnStates({"customers": level, "busy": busy == BUSY}, type(self.states[0]))
        probabilities = self._reaching(count).T.ravel() / self._total
        return Distribution(probabilities, states, self.report).prob(event, **fields)

    def expect(self, f: Any) -> float:
        """Return the mean of `f`. Over a heavy tail it must be at most quadratic in the level."""
        if isinstance(f, str) and f == "customers":
            return self.mean_queue_length
        if callable(f) and self._left > _NEGLIGIBLE:
            return super().expect(f) + self._added_above(f, self._space.serving)
        return super().expect(f)

    def marginal(self, field: Any = None) -> Any:
        """Return the law of a field, of a function of the state, or of the state itself."""
        if isinstance(field, str) and field == "customers":
            return self.queue_length
        if callable(field) and self._left > _NEGLIGIBLE:
            far = [self._state(self._top * 2**k, BUSY) for k in range(40)]
            if all(field(state) == state.customers for state in (*self.states, *far)):
                return self.queue_length
            if len(set(map(field, far))) > 1:
                raise self._too_heavy("this marginal")
        return super().marginal(field)

    def _reaching(self, count: int) -> np.ndarray:
        longest = self._longest
        if longest.shape[1] < count:
            longest = self._longest = self._levels.times(count)
        return longest[:, :count]

    def _table(self, count: int) -> np.ndarray:
        return self._reaching(count).sum(axis=0) / self._total

    def _more_than(self, count: int) -> np.ndarray:
        times = self._reaching(count)
        terms = np.append(times.sum(axis=0)[1:], self._levels.beyond(times, 0).sum())
        return np.minimum(np.cumsum(terms[::-1])[::-1] / self._total, 1.0)  # 1 may round upwards

    def _tail_sums(self, order: int) -> np.ndarray:
        known = order < self._beyond.shape[1]
        tail = self._beyond[:, : order + 1] if known else self._levels.beyond(self._times, order)
        return tail / self._total

    def _moment(self, order: int) -> float:
        powers = [(self._top + step) ** order for step in range(order + 1)]
        stored = self._table(self._top) @ np.arange(self._top, dtype=float) ** order
        return float(stored + self._tail_sums(order).sum(axis=0) @ _differences(powers))

    def _added_above(self, f: Callable[[Any], Any], servers: np.ndarray) -> float:
        """What the levels above the top add to the mean of `f`, by Newton's series there."""
        added, tail = 0.0, self._tail_sums(2)
        for busy in np.unique(servers[tail[servers, 0] > 0]):
            series = _newton_series(lambda k, busy=busy: f(self._state(k, busy)), self._top)
            if series is None:
                raise self._too_heavy("the mean of this function")
            terms = series[1:] * tail[busy, 1 : len(series)]
            added += terms[-1] if np.isinf(terms).any() else terms.sum()
        return float(added)

    def _state(self, customers: int, busy: int) -> Any:
        return self.states[0]._replace(customers=customers, busy=bool(busy))

    def _too_heavy(self, what: str) -> ToleranceNotMet:
        return ToleranceNotMet(
            f"the levels from {self._top:,} on hold the probability {self._left:.1e}, and {what} "
            "cannot be summed over them: use queue_length, or pass max_level to accept a truncation"
        )


def _differences(values: list[int]) -> np.ndarray:
    """The forward differences of every order at the first value, from exact integers."""
    exact = np.array(values, dtype=object)
    return np.array([np.diff(exact, r)[0] for r in range(len(values))], dtype=float)


def _newton_series(f: Callable[..., Any], start: int) -> np.ndarray | None:
    """The c with f(start + k) = sum(c[r] * C(k, r)), if f looks at most quadratic from there."""
    # The fit is on the first points, which lie far apart: else rounding would pass for curvature.
    steps = np.concatenate([[0], start * 4 ** np.arange(12), np.arange(1, 8)])
    values = np.array([f(start + k) for k in steps.tolist()], dtype=float)
    binomials = np.column_stack([np.ones(len(steps)), steps, steps * (steps - 1.0) / 2])
    for terms in range(1, 4):
        series = np.linalg.solve(binomials[:terms, :terms], values[:terms])
        if np.allclose(binomials[:, :terms] @ series, values, rtol=1e-9, atol=1e-15):
            return series
    return None
