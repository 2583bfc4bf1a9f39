"""The steady state of the D-policy queue. Each field is computed when it is first asked for."""

from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from builders.measures.d_policy.queue_length import QueueLength
from builders.measures.d_policy.times import QUEUE, RESPONSE, WAIT, WORK, Workload
from chains.distribution import Distribution, described
from chains.laws import Counting, Law, Tabulated
from chains.laws.base import Array
from chains.laws.estimated import EstimatedTable
from chains.states import ColumnStates

_SHOWN = (
    "mean_queue_length",
    "mean_waiting_time",
    "mean_response_time",
    "utilization",
    "throughput",
    "mean_cycle",
)


class DPolicySteadyState(Distribution):
    """The long-run laws and means of `DPolicyMG1`.

    As a `Distribution` it is over the states (customers, busy), listed as far as they matter.
    The error in `report` is the one to which every field is refined; a law's own report may give
    a smaller one.
    """

    def __init__(self, queue: Workload) -> None:
        self._queue, self.report = queue, queue.report

    @property
    def utilization(self) -> float:
        """The probability that the server is busy."""
        return self._queue.load

    @property
    def throughput(self) -> float:
        """Departures in a unit of time."""
        return self._queue.rate

    @property
    def mean_idle_period(self) -> float:
        """The mean time from emptying to the start of the server."""
        return self._queue.idle.mean_count / self._queue.rate

    @property
    def mean_busy_period(self) -> float:
        """The mean time for which the server works once it has started."""
        return self._queue.load * self.mean_cycle

    @property
    def mean_cycle(self) -> float:
        """The mean time from one start of the server to the next."""
        return 1 / (self._queue.rate * self._queue.prob_empty)

    @cached_property
    def mean_queue_length(self) -> float:
        """The mean number in the system."""
        return self._queue.moment(QUEUE, 1)

    @cached_property
    def mean_waiting_time(self) -> float:
        """The mean time in the system but not in service."""
        return self._queue.moment(WAIT, 1)

    @cached_property
    def mean_response_time(self) -> float:
        """The mean time in the system."""
        return self._queue.moment(RESPONSE, 1)

    @cached_property
    def queue_length(self) -> Law:
        """The law of the number in the system."""
        moments = partial(self._queue.moment, QUEUE)
        return Counting(self._customers.table, self._customers.report, moments)

    @property
    def at_departures(self) -> Law:
        """The law of the number that a departure leaves behind, which is `queue_length`."""
        return self.queue_length

    @cached_property
    def customers_at_start(self) -> Law:
        """The law of the number of customers with which the server starts."""
        probs, report = self._customers.at_start, self._customers.report
        held = np.flatnonzero(probs)
        return EstimatedTable(held, probs[held], report, {1: self._queue.idle.mean_count})

    @cached_property
    def work(self) -> Law:
        """The law of the unfinished work."""
        return self._queue.law(WORK)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time from arrival to the start of service, first come first served."""
        return self._queue.law(WAIT)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time in the system, first come first served."""
        return self._queue.law(RESPONSE)

    def prob(self, event: Any = None, /, **fields: Any) -> float:
        """Return the probability of so many ``customers``, of a ``busy`` server, or of both."""
        count: Any = fields.get("customers")
        busy = fields.get("busy")
        listed = isinstance(count, list | set | frozenset | range | np.ndarray)
        simple = (listed or isinstance(count, Real | None)) and _is_flag(busy)
        if event is not None or not simple or fields.keys() - {"customers", "busy"}:
            return super().prob(event, **fields)
        if count is None:
            return 1.0 if busy is None else self.utilization if busy else 1 - self.utilization
        probs = self._by_server(np.unique(list(count) if listed else count))
        return float((probs if busy is None else probs[:, int(busy)]).sum())

    def marginal(self, field: Any = None) -> Any:
        """Return the law of a field, or of a function of the state."""
        return self.queue_length if field == "customers" else super().marginal(field)

    def expect(self, f: Any) -> float:
        """Return the mean of `f`: a function of the state, a field name, a mapping or an array."""
        is_count = isinstance(f, str) and f == "customers"
        return self.mean_queue_length if is_count else super().expect(f)

    @cached_property
    def probabilities(self) -> Array:  # type: ignore[override]
        """The probability of each of `states`."""
        last = self.queue_length.isf(max(self._queue.idle.tolerance.target / 100, 1e-12))
        return self._by_server(np.arange(last + 1)).ravel()

    @cached_property
    def states(self) -> ColumnStates:  # type: ignore[override]
        """The pairs (customers, busy), up to where the tail is well below the tolerance."""
        customers, busy = np.divmod(np.arange(len(self.probabilities)), 2)
        return ColumnStates({"customers": customers, "busy": busy == 1})

    def _by_server(self, counts: Array) -> Array:
        """For each count, its probability with the server idle and with the server busy."""
        waiting = self._customers.idle
        idle = Tabulated(np.arange(len(waiting)), waiting).pmf(counts)
        busy = np.where(counts > 0, self.queue_length.pmf(counts) - idle, 0.0)
        return np.column_stack([idle, self._queue.idle.probabilities(busy)])

    @cached_property
    def _customers(self) -> QueueLength:
        return QueueLength(self._queue)

    def __repr__(self) -> str:
        return described("SteadyState", self.report, [(n, getattr(self, n)) for n in _SHOWN])


def _is_flag(value: Any) -> bool:
    return value is None or (isinstance(value, Real | np.bool_) and value in (0, 1))
