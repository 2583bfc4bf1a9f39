"""Means and laws that are read from a truncated result, with the cut's share of their error."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, Protocol

import numpy as np

from builders.rules.space import StateSpace
from builders.rules.truncation.budget import COMFORTABLE, Budget
from builders.rules.truncation.driver import A, Answer, Question, grow
from builders.rules.truncation.tail import Forecast, Tail
from chains.errors import ToleranceNotMet
from chains.laws import Tabulated
from chains.laws.base import Array
from chains.laws.results import require_resolved
from chains.report import Report, Tolerance

Values = Callable[[StateSpace], np.ndarray]  # a number for each state
Weights = Callable[[Any], np.ndarray]  # from an answer: a probability for each state

_QUANTILE_TARGET, _QUANTILE_CEILING = 1e-4, 0.1  # as shares of the probability beyond it


class Result(Protocol):
    report: Report


class Truncation(Generic[A]):
    """The cut behind a result. A measure that hangs on what lies past it makes it grow.

    The result's states and probabilities stay as they are. If growing is forbidden by `max_level`
    or would cost too much, its report is raised to cover the measure, or the measure is refused.
    """

    def __init__(self, question: Question[A], answer: A) -> None:
        self.question, self.answer = question, answer

    def mean(self, result: Result, values_of: Values) -> float:
        """Return the mean of a function of the state, within the error of the `result`."""
        seen: dict[StateSpace, np.ndarray] = {}

        def values_in(space: StateSpace) -> np.ndarray:
            return seen[space] if space in seen else seen.setdefault(space, values_of(space))

        def forecast(answer: A, tail: Tail) -> Forecast:
            values = values_in(answer.space)
            return tail.forecast_of_mean(answer.space, values, float(answer.mass @ values))

        self.cover(result, forecast, "this mean")
        return float(self.answer.mass @ values_in(self.answer.space))

    def law(
        self, result: Result, values_of: Values, weights_of: Weights | None = None
    ) -> Tabulated:
        """Return the law of a function of the state, at any time or under other weights."""
        return TruncatedLaw(_Source(self, result, values_of, weights_of))

    def cover(self, result: Result, forecast: Callable[[A, Tail], Forecast], what: str) -> None:
        """Make the report of `result` hold for the measure whose error `forecast` gives."""
        answer, report, given = self.answer, result.report, self.question.tolerance
        if not answer.space.is_cut:
            return
        error = forecast(answer, answer.tail).error
        is_enough = error <= given.ceiling and Budget(answer.space).share >= 0.6 * COMFORTABLE
        if error > report.error and self.question.max_level is None and not is_enough:
            # What the report leaves to the truncation is small, so the solver's part comes on top.
            target = report.error + answer.report.error
            self.deepen(forecast, Tolerance(target, max(target, given.ceiling), False), what)
            error = forecast(self.answer, self.answer.tail).error * self.answer.space.is_cut
        if error > report.error:
            result.report = raised(report, error, given, what)

    def deepen(self, forecast: Callable[[A, Tail], Forecast], goal: Tolerance, what: str) -> None:
        try:
            self.answer = grow(self.question, forecast, goal, self.answer)[0]
        except ToleranceNotMet as refusal:
            raise ToleranceNotMet(
                f"{what} depends on states beyond the truncation: {refusal}"
            ) from None
        except OverflowError:
            raise ToleranceNotMet(
                f"{what} depends on levels at which a function overflows, and may be infinite: "
                "cap the function, or pass max_level to accept a truncation"
            ) from None


def raised(report: Report, error: float, tolerance: Tolerance | None, what: str) -> Report:
    """Return a report that covers a measure with a larger `error`, if that is still an answer."""
    if error >= 1 > report.error or math.isinf(error):  # no tolerance would help
        raise ToleranceNotMet(
            f"{what} depends on states beyond the truncation, and may be infinite: solve with a "
            "larger max_level, or without one"
        )
    if tolerance is not None and tolerance.explicit:
        tolerance.check(error, what, "raise max_level")
    return replace(report, error=min(error, 1.0), proven=False)


class _WithTail(Tabulated):
    """The law on one truncation, with the size of its values in the tail."""

    def __init__(
        self, space: StateSpace, tail: Tail, values: Array, weights: Array, mass: Array
    ) -> None:
        seen = slice(None) if weights is mass else weights > 0
        super().__init__(values[seen], weights[seen])
        upper = space.levels > space.max_level / 2
        # Events, such as departures, may be more frequent up there than on average.
        excess = max(weights[upper].sum() / mass[upper].sum(), 1.0) if mass[upper].any() else 1.0
        self.tail = Tail(tail.levels, excess * tail.placed, excess * tail.unplaced)
        self.far = tail.extended(space, values)
        self.is_open = space.is_cut and bool(self.far[-1] > self.far[0])

    def forecast(self, order: int, central: bool = False) -> Forecast:
        """The error of a moment, or of the variance; order 0 is for any probability."""
        size, shift = (self.var(), abs(self.mean())) if central else (abs(self.moment(order)), 0)
        with np.errstate(over="ignore", invalid="ignore"):
            harm = ((self.far + shift) ** order + size * (order > 0)) / max(size, 1.0)
        return self.tail.forecast(np.nan_to_num(harm, nan=math.inf, posinf=math.inf))


class _Source:
    """How to tabulate a law again on a larger truncation."""

    def __init__(
        self, truncation: Truncation, result: Result, values_of: Values, weights_of: Weights | None
    ) -> None:
        self.truncation, self.result = truncation, result
        self._values_of, self._weights_of = values_of, weights_of

    def table(self, answer: Answer | None = None, tail: Tail | None = None) -> _WithTail:
        answer = answer or self.truncation.answer
        weights = answer.mass if self._weights_of is None else self._weights_of(answer)
        values = self._values_of(answer.space).astype(float)
        return _WithTail(answer.space, tail or answer.tail, values, weights, answer.mass)


class TruncatedLaw(Tabulated):
    """A table whose moments and quantiles come from as large a truncation as they need.

    A pickled copy cannot grow. It still knows its tail, and refuses what depends on that.
    """

    def __init__(self, source: _Source) -> None:
        self._source: _Source | None = source
        self._table = source.table()
        self._floor = source.truncation.answer.report.error  # the solver's absolute error
        super().__init__(self._table.values, self._table.probs, source.result.report)

    def var(self) -> float:
        """The variance."""
        return self._covering(2, central=True).var()

    def ppf(self, q: Any) -> Any:
        """The least x with P(X <= x) >= q."""
        return self._with_end(super().ppf(q), np.equal(q, 1))

    def isf(self, q: Any) -> Any:
        """The least x with P(X > x) <= q."""
        return self._with_end(super().isf(q), np.equal(q, 0))

    def _with_end(self, points: Any, asks_for_end: Array) -> Any:
        if self._table.is_open and asks_for_end.any():
            raise ToleranceNotMet(
                "the greatest value of this law lies beyond the truncation, and may be infinite: "
                "ask for a quantile with some probability above it"
            )
        return points

    def _moment(self, n: int) -> float:
        return self._covering(n).moment(n)

    def _ppf(self, q: Array) -> Array:
        return self._resolving(float((1 - q).min())).ppf(q)

    def _isf(self, q: Array) -> Array:
        return self._resolving(float(q.min())).isf(q)

    def _covering(self, order: int, central: bool = False) -> _WithTail:
        assert self.report is not None
        what, source = "the variance" if central else f"moment {order}", self._source
        if (error := self._table.forecast(order, central).error) <= self.report.error:
            return self._table
        if source is None:
            self.report = raised(self.report, error, None, what)
            return self._table
        source.truncation.cover(
            source.result, lambda *solved: source.table(*solved).forecast(order, central), what
        )
        self._table, self.report = source.table(), source.result.report
        return self._table

    def _resolving(self, beyond: float) -> _WithTail:
        """A table in which the probability `beyond` a quantile stands clear of every error."""
        source = self._source
        if source is not None:
            truncation = source.truncation
            question, answer = truncation.question, truncation.answer
            if _QUANTILE_CEILING * beyond < self._floor and (exact := question.with_digits(answer)):
                truncation.question, truncation.answer = exact, exact.solve(answer.space)
                self._table, self._floor = source.table(), 0.0
            require_resolved(np.array([beyond]), self._floor)
            goal = Tolerance(_QUANTILE_TARGET * beyond, _QUANTILE_CEILING * beyond, False)
            if question.max_level is None and self._table.tail.probability > goal.target:
                truncation.deepen(
                    lambda *solved: source.table(*solved).forecast(0), goal, "this quantile"
                )
                self._table = source.table()
        require_resolved(np.array([beyond]), self._floor + self._table.tail.probability)
        return self._table

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_source": None}
