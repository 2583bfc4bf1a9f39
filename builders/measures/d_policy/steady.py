"""The steady state of the D-policy queue. Each field is computed when it is first asked for."""

from functools import cached_property
from typing import overload

import numpy as np

from builders.measures.d_policy.queue_length import QueueLength
from builders.measures.d_policy.times import RESPONSE, WAIT, WORK, Workload
from builders.results import STEADY_MEASURES
from chains.distribution import Distribution, described
from chains.laws import Law
from chains.laws.base import Array
from chains.laws.estimated import EstimatedTable
from chains.levels import LevelStates
from chains.states import ColumnStates
from chains.tail import Tail
from chains.typing import Floats, Number, Numbers


class DPolicySteadyState(Distribution):
    """The long-run laws and means of `DPolicyMG1`.

    As a `Distribution` it is over the states (customers, busy).
    The error in `report` is the one to which every field is refined; a law's own report may give
    a smaller one.

    Examples
    --------
    >>> from queuechains import DPolicyMG1
    >>> steady = DPolicyMG1(arrival_rate=0.5, service=1, D=2.5).stationary()
    >>> round(steady.mean_idle_period, 6), round(steady.mean_cycle, 6)
    (6.0, 12.0)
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
        """The mean number in the system, by Little's law."""
        return self._queue.rate * self.mean_response_time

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
        law: Law = self.marginal("customers")
        law.report = self._customers.report
        return law

    @property
    def at_departures(self) -> Law:
        """The law of the number that a departure leaves behind, which is `queue_length`."""
        return self.queue_length

    @property
    def at_arrivals(self) -> Law:
        """The law of the number that an arrival finds, which is `queue_length`."""
        return self.queue_length

    @overload
    def service_level(self, x: Number) -> float: ...
    @overload
    def service_level(self, x: Numbers) -> Floats: ...
    def service_level(self, x: Number | Numbers) -> float | Floats:
        """Return the share of the arrivals who start service within `x`, a time or several."""
        return self.waiting_time.cdf(x)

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

    @cached_property
    def _tail(self) -> Tail:  # type: ignore[override]
        phases = ColumnStates({"customers": np.zeros(2, int), "busy": np.array([False, True])})
        none = np.zeros(0, int)
        states = LevelStates(phases.take(none), phases, (1, 0), (none, np.zeros(2), 1.0))
        return Tail(states, np.zeros(0), self._table)

    def _table(self, count: int, order: int) -> tuple[Array, Array]:
        if count != 1 or order > 1:
            return self._customers.table(count, order)
        # The means give this much, without the table that a large D makes costly.
        empty, load = self._queue.prob_empty, self._queue.load
        waiting = empty * self._queue.idle.moments(1)[0, 1]
        beyond = np.array(
            [
                [empty * (self._queue.idle.mean_count - 1), load],
                [waiting, self.mean_queue_length - waiting],
            ]
        )
        beyond[1] -= beyond[0]
        return np.array([[empty, 0.0]]), beyond[: order + 1]

    @cached_property
    def _customers(self) -> QueueLength:
        return QueueLength(self._queue)

    def __repr__(self) -> str:
        rows = [(name, getattr(self, name)) for name in STEADY_MEASURES]
        return described("SteadyState", self.report, rows)
