"""The steady state of the D-policy queue. Each field is computed when it is first asked for."""

from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from builders.models.d_policy.customers import Customers
from builders.models.d_policy.moments import moment
from builders.models.d_policy.problem import Problem
from builders.models.d_policy.start import Start
from builders.models.d_policy.work import Work
from builders.models.grids.measures import SLACK
from chains.distribution import Distribution, described
from chains.laws import Computed, Counting, Law, Tabulated
from chains.laws.base import Array, fill_where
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

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.report = problem.report(problem.allowed)

    @property
    def utilization(self) -> float:
        """The probability that the server is busy."""
        return self._problem.load

    @property
    def throughput(self) -> float:
        """Departures in a unit of time."""
        return self._problem.rate

    @property
    def mean_idle_period(self) -> float:
        """The mean time from emptying to the start of the server."""
        return self._problem.mean_arrivals / self._problem.rate

    @property
    def mean_busy_period(self) -> float:
        """The mean time for which the server works once it has started."""
        return self._problem.load * self.mean_cycle

    @property
    def mean_cycle(self) -> float:
        """The mean time from one start of the server to the next."""
        return 1 / (self._problem.rate * self._problem.prob_empty)

    @cached_property
    def mean_queue_length(self) -> float:
        """The mean number in the system."""
        return moment(self._problem, "queue_length", 1)

    @cached_property
    def mean_waiting_time(self) -> float:
        """The mean time in the system but not in service."""
        return moment(self._problem, "waiting_time", 1)

    @cached_property
    def mean_response_time(self) -> float:
        """The mean time in the system."""
        return moment(self._problem, "response_time", 1)

    @cached_property
    def queue_length(self) -> Law:
        """The law of the number in the system."""
        moments = partial(moment, self._problem, "queue_length")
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
        return Tabulated(held, probs[held], report, {1: self._problem.mean_arrivals})

    @cached_property
    def work(self) -> Law:
        """The law of the unfinished work."""
        return _Time(self._problem, "work", self._found).law()

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time from arrival to the start of service, first come first served."""
        return _Time(self._problem, "waiting_time", self._found, self._start).law()

    @cached_property
    def response_time(self) -> Law:
        """The law of the time in the system, first come first served."""
        served = Work(self._problem, served=True)
        return _Time(self._problem, "response_time", served, self._start).law()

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
        last = self.queue_length.isf(max(self._problem.tol / 100, 1e-12))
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
        return np.column_stack([idle, self._problem.probabilities(busy)])

    @cached_property
    def _customers(self) -> Customers:
        return Customers(self._problem)

    @cached_property
    def _found(self) -> Work:
        return Work(self._problem, served=False)

    @cached_property
    def _start(self) -> Start:
        return Start(self._problem)

    def __repr__(self) -> str:
        return described("SteadyState", self.report, [(n, getattr(self, n)) for n in _SHOWN])


def _is_flag(value: Any) -> bool:
    return value is None or (isinstance(value, Real | np.bool_) and value in (0, 1))


class _Time:
    """The law of an amount of work, or of that and the wait for the ``start``."""

    def __init__(self, problem: Problem, name: str, work: Work, start: Start | None = None) -> None:
        self._problem, self._name, self._work, self._start = problem, name, work, start
        self._served = name == "response_time"

    def law(self) -> Law:
        problem = self._problem
        low = problem.service.support()[0] if self._served else 0.0
        moments, report = partial(moment, problem, self._name), problem.report(problem.allowed)
        return Computed(self.cdf, moments, report, self.sf, atoms=self.pmf, support=(low, np.inf))

    def pmf(self, x: Array) -> Array:
        problem = self._problem
        probs, limit = self._work.pmf(x), problem.D * (1 + SLACK)
        if self._start is not None:  # only the customer who starts the server does not wait for it
            probs *= x > limit if self._served else problem.service.sf(limit - x)
        return problem.probabilities(probs)

    def cdf(self, x: Array) -> Array:
        return fill_where(1 - self.sf(x), x == 0, self.pmf, x)

    def sf(self, x: Array) -> Array:
        values = fill_where(np.empty_like(x), x > 0, self._positive_sf, x)
        return fill_where(values, x == 0, lambda x: 1 - self.pmf(x), x)

    def _positive_sf(self, x: Array) -> Array:
        problem = self._problem
        if problem.service.discrete:  # an atom that x misses only by rounding counts
            x = np.minimum(x, 1e300) * (1 + SLACK)
        values, errors = self._work.sf(x)
        if self._start is not None:
            values, errors = np.add((values, errors), self._start.sf(x, self._served))
        worst = errors.argmax()
        error = errors[worst] + problem.rounding + problem.hidden_atoms
        problem.accept(error, f"the cdf of the {self._name.replace('_', ' ')} at {x[worst]:g}")
        return problem.probabilities(values)
