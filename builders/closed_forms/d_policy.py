"""The M/G/1 queue with D-policy.

Equation numbers are those of Park and Chae, "Analysis of unfinished work and queue waiting time
for the M/G/1 queue with D-policy". The server starts when the work is strictly above D.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from builders.closed_forms.base import Formulas
from builders.closed_forms.busy_periods import busy_period
from builders.closed_forms.numerics.accuracy import as_probabilities, demand
from builders.closed_forms.numerics.atoms import atoms_of
from builders.closed_forms.numerics.joint import poisson_reach
from builders.closed_forms.numerics.laws import Cdf, checked_law
from builders.closed_forms.numerics.transforms import Transform, exp, expm1, lst, moment_of
from builders.closed_forms.pollaczek import OrdinaryQueue, convolved
from builders.closed_forms.renewals import renewals
from builders.closed_forms.results import FormulaSteadyState
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.laws.estimated import EstimatedTable
from chains.laws.poisson import log_poisson
from chains.limits import require
from chains.numerics.atoms import AT_ZERO, Atoms
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import Series
from chains.report import GRID_TOL, Report, Tolerance


@dataclass(frozen=True)
class DPolicyFormulas(Formulas):
    """The closed forms of `DPolicyMG1`."""

    arrival_rate: float
    service: TimeLaw
    D: float

    _name = "the D-policy queue"

    def stationary(self, *, tol: float | None = None) -> DPolicySteadyState:
        """The steady state, by Theorems 3.1 and 3.2."""
        return DPolicySteadyState(OrdinaryQueue(self.arrival_rate, self.service), self.D, tol)

    def _busy_period(self, customers: int, tol: float | None) -> Law:
        """The time to empty once the server is at work, on services drawn afresh."""
        return busy_period(self.arrival_rate, self.service, customers, tol)


class DPolicySteadyState(FormulaSteadyState):
    """The steady state of the D-policy queue.

    The work is that of M/G/1 plus an independent Y, the work met while the server is idle. A
    customer's time is the work that it finds, with its own service for the response time, and if
    the server is idle, the time until enough others have come.
    """

    def __init__(self, queue: OrdinaryQueue, D: float, tol: float | None) -> None:
        self._queue, self._D = queue, D
        goal = Tolerance.of(tol, GRID_TOL).target
        self._renewals = gathered = renewals(queue.service, D, goal)
        demand(gathered.error, goal, "the renewal function at D")
        super().__init__(
            "Park and Chae's Theorems 3.1 and 3.2", queue.rounding + gathered.error, tol
        )
        rate, spare = queue.arrival_rate, 1 - queue.load
        self._mean_service = queue.service.mean()
        self._empty = spare / gathered.count  # (2.21)
        self.throughput, self.utilization = rate, queue.load
        self._mean_work = queue.mean_wait + gathered.work / gathered.count  # Corollary 3.1
        self.mean_waiting_time = self._mean_work + self._empty * gathered.pairs / rate  # (3.12)
        self.mean_idle_period = gathered.count / rate
        self.mean_busy_period = gathered.count * self._mean_service / spare

    @cached_property
    def customers_at_start(self) -> Law:
        """The law of the number present when the server starts: equation (2.12)."""
        within, error = self._renewals.within_threshold()
        demand(error, self._inversion_tol, "the number of customers at the start")
        probs = as_probabilities(-np.diff(within, prepend=1.0, append=0.0), error)
        count, pairs = self._renewals.count, self._renewals.pairs
        report = Report("Park and Chae's equation (2.12)", 0, 2 * error + self.report.error, False)
        values = np.flatnonzero(probs)
        return EstimatedTable(values + 1, probs[values], report, {1: count, 2: 2 * pairs + count})

    @cached_property
    def work(self) -> Law:
        """The law of the unfinished work: Theorem 3.1."""
        return self._law("the work", self._work_cdf, self._work, self._mean_work, self._work_atoms)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time from arrival to the start of service: Theorem 3.2."""
        cdf = partial(self._time_cdf, self._work_cdf, False)
        transform, mean = partial(self._time, False), self.mean_waiting_time
        return self._law("the waiting time", cdf, transform, mean, self._waiting_atoms)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time from arrival to departure."""
        cdf = partial(self._time_cdf, self._work_and_service_cdf, True)
        transform, mean = partial(self._time, True), self.mean_response_time
        return self._law("the response time", cdf, transform, mean, self._response_atoms)

    def _law(
        self, what: str, cdf: Cdf, transform: Transform, mean: float, atoms: Callable[[], Atoms]
    ) -> Law:
        def moment(n: int) -> float:
            return mean if n == 1 else moment_of(transform, n)

        return checked_law(what, cdf, moment, lambda x: atoms().pmf(x), self._inversion_tol)

    # The atoms. The work has them only while the server is idle.

    def _work_atoms(self) -> Atoms:
        discrete = self._queue.service.discrete
        found = Atoms.merged(*self._renewals.rule_from_empty(self._D)) if discrete else AT_ZERO
        return found.times(self._empty)

    def _waiting_atoms(self) -> Atoms:
        found = self._work_atoms()
        return found.times(self._queue.service.sf(self._D * (1 + SAME_INSTANT) - found.values))

    def _response_atoms(self) -> Atoms:
        served = self._work_atoms().plus(atoms_of(self._queue.service))
        return served.times(served.values > self._D * (1 + SAME_INSTANT))

    # The cdfs. The integrals over dm in (3.1) and (3.5) are taken after inverting the rest.

    @cached_property
    def _work_cdf(self) -> Cdf:
        atoms = AT_ZERO.times(1 - self.utilization)
        return self._renewals.plus_idle_work(self._queue.wait, self.throughput, atoms)

    @cached_property
    def _work_and_service_cdf(self) -> Cdf:
        queue = self._queue
        atoms = atoms_of(queue.service, 1e6 * self._mean_service).times(1 - queue.load)
        return self._renewals.plus_idle_work(queue.response, self.throughput, atoms)

    def _time_cdf(self, found: Cdf, served: bool, x: Array, tol: float) -> tuple[Array, Array]:
        """The cdf of the work found, less the chance that the server has not started in time."""
        values, errors = found(x, tol / 2)
        late = np.array([self._not_started(point, served) for point in x.tolist()])
        return values - self._empty * late, errors + self._renewals.rule_error

    def _not_started(self, x: float, served: bool) -> float:
        """The integral, over the work y ahead, of P(the server is still idle x - y later)."""
        rate = self.throughput
        x = min(x, 1e100 / rate)
        # A Poisson probability, as a function of the root of its mean, is a bump of width 1/2.
        first, last = math.sqrt(rate * max(x - self._D, 0)), math.sqrt(rate * x)
        roots = first + np.arange(0, last - first, 1.0)
        nodes, within = self._still_idle(served, x, x - roots**2 / rate)
        arrivals = rate * np.maximum(x - nodes, 0.0)[:, None]
        chances = np.exp(log_poisson(np.arange(within.shape[1]), arrivals))
        return float((chances * within).sum())

    def _still_idle(self, served: bool, upto: float, breaks: ArrayLike = ()) -> tuple[Array, Array]:
        """Nodes y for the work ahead, and their weights times P(idle after j more arrivals).

        If ``served``, y includes the customer's own service; if not, that is one arrival more.
        """
        nodes, weights = self._renewals.rule_from_empty(upto, breaks)
        within = self._renewals.within(self._D - nodes)
        if served:
            nodes, weights = nodes[1:], weights[1:]
            within = np.pad(within[1:], ((0, 0), (1, 0)), constant_values=1.0)
        return nodes, weights[:, None] * within

    # The transforms, for the moments.

    def _integrals(self, s: Series, nodes: Array, weights: Array) -> list[Series]:
        """The sums of ``exp(-s * nodes)``, with each column of weights."""
        powers = np.array([nodes**n / math.factorial(n) for n in range(len(s))])
        return [(-s).compose(column) for column in (powers @ weights).T]

    def _work(self, s: Series) -> Series:
        nodes, weights = self._renewals.rule_from_empty(self._D)
        return self._queue.wait(s) * self._integrals(s, nodes, weights[:, None] / weights.sum())[0]

    def _time(self, served: bool, s: Series, arrival: Series | None = None) -> Series:
        """Equation (3.5), or with ``served`` its like for the response time."""
        if arrival is None:
            arrival = self.throughput / (self.throughput + s)
        held = s * 0.0
        for term in reversed(self._integrals(s, *self._still_idle(served, self._D))):
            held = held * arrival + term
        found = self._work(s) * lst(self._queue.service, s) if served else self._work(s)
        return found + self._empty * (arrival - 1) * held

    # The queue length. A departure leaves those who came during its response time: those whom the
    # server waited for, and a Poisson number during the work.

    def _queue_moment(self, n: int) -> float:
        if n == 1:
            return self.mean_queue_length
        return moment_of(lambda s: self._time(True, -self.throughput * expm1(-s), exp(-s)), n)

    @cached_property
    def _table_report(self) -> Report:
        error = 2 * self._renewals.rule_error + self._renewals.within_threshold()[1]
        demand(error, self._inversion_tol, "the queue length")
        return Report("the transform of the response time", 0, error + self.report.error, False)

    @cached_property
    def _idle_terms(self) -> tuple[Array, Array]:
        """The law of the arrivals during Y, and the coefficients of the sum in `_time`."""
        rate = self.throughput
        reach = math.ceil(poisson_reach(rate * self._D))
        breaks = np.arange(math.sqrt(rate * self._D)) ** 2 / rate
        nodes, weights = self._renewals.rule_from_empty(self._D, breaks)
        require("the queue length", memory=40 * len(nodes) * reach)
        chances = np.exp(log_poisson(np.arange(reach), rate * nodes[:, None]))
        pairs = chances[1:].T @ self._still_idle(True, self._D, breaks)[1]
        totals = np.add.outer(*map(np.arange, pairs.shape)).ravel()
        return weights @ chances / self._renewals.count, np.bincount(totals, pairs.ravel())

    def _joint(self, count: int) -> Array:
        during_work, held = self._idle_terms
        within = np.append(1.0, self._renewals.within_threshold()[0])
        idle, shifted = (
            self._empty * np.pad(terms[:count], (0, max(count - len(terms), 0)))
            for terms in (within, -np.diff(held, prepend=0.0, append=0.0))
        )
        busy = convolved(self._queue.queue_length(count), during_work, count) + shifted - idle
        busy[0] = 0.0
        return as_probabilities(np.array([idle, busy]), self._table_report.error)
