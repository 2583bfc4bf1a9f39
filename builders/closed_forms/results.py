"""The results of the closed forms, with the same fields as those of the chains."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar, overload

import numpy as np

from builders.closed_forms.numerics.accuracy import rounding_report
from builders.closed_forms.numerics.laws import LazyMoments
from chains.distribution import Distribution, described
from chains.errors import ChainError, NoClosedForm
from chains.laws import Counting, Law, Tabulated
from chains.laws.base import Array
from chains.laws.estimated import EstimatedTable
from chains.limits import require
from chains.report import GRID_TOL, Report, Tolerance
from chains.states import ColumnStates
from chains.typing import FieldLike, Floats, Number, Numbers

_LEFT_OUT = 1e-12  # the tail of an infinite table, where its states must be listed

Counts: TypeAlias = Number | Iterable[Number] | None
Value = TypeVar("Value")  # a float at one time, and an array at several


class FormulaSteadyState:
    """The long-run measures of a queue, by formula. Laws are computed when first asked for.

    Attributes
    ----------
    throughput, utilization, mean_waiting_time, mean_idle_period : float
    report : Report
        The error of the means. Each law has its own report; that of `queue_length` covers `prob`.
    """

    throughput: float
    utilization: float
    mean_waiting_time: float
    mean_idle_period: float
    mean_busy_period: float
    _mean_service: float
    _most_customers: float = math.inf

    def __init__(self, method: str, error: float, tol: float | None) -> None:
        self.report = rounding_report(method, error, tol)
        self._inversion_tol = Tolerance.of(tol, GRID_TOL).target
        self._longest_table = np.empty((2, 0))

    def _joint(self, count: int) -> Array:
        """P(k customers) with the server idle, and with it busy, for k below ``count``."""
        raise NotImplementedError

    def _queue_moment(self, n: int) -> float:
        """A moment of a queue length that has no upper limit."""
        raise NotImplementedError

    @property
    def waiting_time(self) -> Law:
        """The law of the time until service begins."""
        raise NotImplementedError

    @property
    def response_time(self) -> Law:
        """The law of the time in the system."""
        raise NotImplementedError

    @property
    def mean_response_time(self) -> float:
        """The mean time from arrival to departure."""
        return self.mean_waiting_time + self._mean_service

    @property
    def mean_queue_length(self) -> float:
        """The mean number in the system, by Little's law."""
        return self.throughput * self.mean_response_time

    @property
    def mean_cycle(self) -> float:
        """The mean length of an idle period and a busy period together."""
        return self.mean_idle_period + self.mean_busy_period

    @cached_property
    def queue_length(self) -> Law:
        """The law of the number in the system at an arbitrary time."""
        if math.isfinite(self._most_customers):
            return law_of_counts(self._totals(int(self._most_customers) + 1), self._table_report)
        if math.isfinite(self.mean_queue_length):
            require("a table of the queue length", states=self.mean_queue_length)
        return Counting(self._totals, self._table_report, LazyMoments(self._queue_moment))

    @cached_property
    def at_departures(self) -> Law:
        """The law of the number that a departure leaves behind."""
        # Departures leave what arrivals find, and arrivals at a constant rate find time averages.
        return self.queue_length

    @property
    def at_arrivals(self) -> Law:
        """The law of the number that an admitted arrival finds."""
        return self.at_departures  # each level is crossed as often upwards as downwards

    @overload
    def service_level(self, x: Number) -> float: ...
    @overload
    def service_level(self, x: Numbers) -> Floats: ...
    def service_level(self, x: Number | Numbers) -> float | Floats:
        """The share of all arrivals that start service within `x`, a time or several."""
        return self.waiting_time.cdf(x) * (1 - getattr(self, "blocking_probability", 0.0))

    def prob(self, *, customers: Counts = None, busy: bool | None = None) -> float:
        """The probability of this many customers and this state of the server."""
        rows = _server_rows(busy)
        if customers is None:
            return 1.0 if busy is None else self._server_probs[rows[0]]
        counts = _counts(customers)
        counts = counts[self.queue_length.pmf(counts) > 0].astype(int)
        return float(self._table(counts.max(initial=0) + 1)[rows][:, counts].sum())

    def marginal(self, field: FieldLike | None = None) -> Law | Any:
        """The law of ``"customers"``, of ``"busy"``, or of a function of the state with both."""
        if isinstance(field, str):
            _check_field(field)
            busy = Tabulated([0, 1], self._server_probs, self.report)
            return self.queue_length if field == "customers" else busy
        report = replace(self._table_report, error=self._table_report.error + _LEFT_OUT)
        table = self._table(int(self.queue_length.isf(_LEFT_OUT)) + 1)
        return _distribution(table, report).marginal(field)

    @property
    def _server_probs(self) -> tuple[float, float]:
        return 1 - self.utilization, self.utilization

    @property
    def _table_report(self) -> Report:
        return self.report

    def _totals(self, count: int) -> Array:
        return self._table(count).sum(axis=0)

    def _table(self, count: int) -> Array:
        if self._longest_table.shape[1] < count:
            length = self._most_customers + 1 if math.isfinite(self._most_customers) else count
            self._longest_table = self._joint(int(length))
        return self._longest_table[:, :count]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what was computed on demand: laws hold functions that cannot be pickled."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __repr__(self) -> str:
        names = ["mean_queue_length", "mean_waiting_time", "mean_response_time", "utilization"]
        names += ["throughput", "mean_idle_period", "mean_busy_period"]
        return described("Steady state", self.report, [(n, getattr(self, n)) for n in names])


class _AtTimes(Generic[Value]):
    """Measures of ``tables[..., busy, customers]``."""

    def __init__(self, tables: Array, report: Report) -> None:
        self._tables, self.report = tables, report

    def prob(self, *, customers: Counts = None, busy: bool | None = None) -> Value:
        """The probability of this many customers and this state of the server."""
        chosen = self._tables[..., _server_rows(busy), :].sum(axis=-2)
        if customers is not None:
            chosen = chosen[..., np.isin(np.arange(chosen.shape[-1]), _counts(customers))]
        return _plain(np.minimum(chosen.sum(axis=-1), 1.0))  # a sum can pass 1 by its error

    @property
    def mean_queue_length(self) -> Value:
        """The mean number in the system."""
        return _plain(self._tables.sum(axis=-2) @ np.arange(self._tables.shape[-1]))

    @property
    def utilization(self) -> Value:
        """The probability that the server is busy."""
        return self.prob(busy=True)


class FormulaSnapshot(_AtTimes[float]):
    """A queue at one time."""

    def __init__(self, time: float, table: Array, report: Report) -> None:
        super().__init__(table, report)
        self.time = time

    @cached_property
    def queue_length(self) -> Law:
        """The law of the number in the system."""
        counts = self._tables.sum(axis=0)
        return EstimatedTable(np.arange(len(counts)), counts, self.report)

    def marginal(self, field: FieldLike | None = None) -> Law | Any:
        """The law of ``"customers"``, of ``"busy"``, or of a function of the state with both."""
        if isinstance(field, str):
            _check_field(field)
        law = _distribution(self._tables, self.report).marginal(field)
        return (
            EstimatedTable(law.values, law.probs, self.report)
            if isinstance(law, Tabulated)
            else law
        )

    def __repr__(self) -> str:
        rows = [("mean_queue_length", self.mean_queue_length), ("utilization", self.utilization)]
        return described(f"Queue at t={self.time:g}", self.report, rows)


class FormulaTrajectory(_AtTimes[Array]):
    """A queue at several times. Its measures are arrays over `times`, and ``[i]`` is a Snapshot."""

    def __init__(self, times: Array, tables: Array, report: Report) -> None:
        super().__init__(tables, report)
        self.times = times

    @property
    def queue_length(self) -> list[Law]:
        """The law of the number in the system at each time."""
        return [snapshot.queue_length for snapshot in self]

    def __len__(self) -> int:
        return len(self.times)

    @overload
    def __getitem__(self, position: int) -> FormulaSnapshot: ...
    @overload
    def __getitem__(self, position: slice) -> FormulaTrajectory: ...
    def __getitem__(self, position: int | slice) -> FormulaSnapshot | FormulaTrajectory:
        if isinstance(position, slice):
            return FormulaTrajectory(self.times[position], self._tables[position], self.report)
        return FormulaSnapshot(float(self.times[position]), self._tables[position], self.report)

    def __iter__(self) -> Iterator[FormulaSnapshot]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        shown = np.unique(np.linspace(0, len(self) - 1, min(len(self), 6)).astype(int))
        means = self.mean_queue_length
        rows = [(f"mean_queue_length at t={self.times[i]:g}", means[i]) for i in shown]
        return described(f"Queue at {len(self):,} times", self.report, rows)


def law_of_counts(probs: Array, report: Report, first: int = 0) -> Law:
    """The law with these probabilities on ``first, first + 1, ...``."""
    return Tabulated(first + np.arange(len(probs)), probs, report)


def no_formula(what: str, call: str) -> NoClosedForm:
    """The error for something that only the chain gives."""
    return NoClosedForm(f"no closed form is known for {what}: use the chain, with model.{call}")


def _distribution(table: Array, report: Report) -> Distribution:
    customers, busy = np.divmod(np.arange(table.size), 2)
    states = ColumnStates({"customers": customers, "busy": busy == 1})
    return Distribution(table.T.ravel(), states, report)


def _check_field(field: str) -> None:
    if field not in ("customers", "busy"):
        raise no_formula(f"the law of the field {field!r}", "stationary() or transient(t)")


def _plain(values: Array) -> Any:
    return values if np.ndim(values) else float(values)


def _server_rows(busy: bool | None) -> list[int]:
    if busy is None:
        return [0, 1]
    if not np.isscalar(busy) or busy not in (0, 1):
        raise ChainError(f"busy={busy!r} must be True, False or left out")
    return [1 if busy else 0]


def _counts(customers: Any) -> Array:
    """The distinct values of a number of customers, or of a collection of them."""
    try:
        return np.unique(np.array(list(customers) if np.iterable(customers) else customers, float))
    except (TypeError, ValueError):
        raise ChainError(f"customers={customers!r} must be a number or a list of them") from None
