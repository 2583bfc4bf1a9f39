"""The M/G/1 queue, with or without a limit on the number in the system."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from builders.closed_forms.base import Formulas, Start
from builders.closed_forms.finite_source import AdmittingSteadyState, finite_service
from builders.closed_forms.n_policy import NPolicyFormulas, NPolicySteadyState
from builders.closed_forms.numerics.accuracy import EPS
from builders.closed_forms.pollaczek import OrdinaryQueue, departure_terms, events_beyond
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.laws.results import sums_from
from chains.limits import require
from chains.report import Report


class PlainFormulas(Formulas):
    """A queue with no policy. With one server and no capacity it is the N-policy with N = 1."""

    @property
    def _as_n_policy(self) -> NPolicyFormulas | None:
        raise NotImplementedError

    @property
    def _most_while_idle(self) -> float:
        return 0

    def _transient(self, times: Array, start: Start, tol: float | None) -> tuple[Array, Report]:
        if self._as_n_policy is None:
            return super()._transient(times, start, tol)
        return self._as_n_policy._transient(times, start, tol)

    def _busy_period(self, customers: int, tol: float | None) -> Law:
        if self._as_n_policy is None:
            return super()._busy_period(customers, tol)
        return self._as_n_policy._busy_period(customers, tol)


@dataclass(frozen=True)
class MG1Formulas(PlainFormulas):
    """The closed forms of `MG1`."""

    arrival_rate: float
    service: TimeLaw
    capacity: int | None = None

    _name = "the M/G/1 queue with a capacity"

    def stationary(self, *, tol: float | None = None) -> MG1SteadyState | LimitedMG1SteadyState:
        """The steady state."""
        if self.capacity is None:
            return MG1SteadyState(OrdinaryQueue(self.arrival_rate, self.service), 1, tol)
        return LimitedMG1SteadyState(self.arrival_rate, self.service, self.capacity, tol)

    @property
    def _as_n_policy(self) -> NPolicyFormulas | None:
        return (
            NPolicyFormulas(self.arrival_rate, self.service, 1) if self.capacity is None else None
        )


class MG1SteadyState(NPolicySteadyState):
    """The steady state of the M/G/1 queue with room for everyone."""

    blocking_probability = 0.0


class LimitedMG1SteadyState(AdmittingSteadyState):
    """The steady state of M/G/1/K. At departures it is that of M/G/1, cut off and rescaled.

    Attributes
    ----------
    blocking_probability : float
        The share of arrivals that find the system full.
    """

    def __init__(self, rate: float, service: TimeLaw, capacity: int, tol: float | None) -> None:
        require("the steady state", states=capacity, memory=200 * capacity)
        load = rate * finite_service(service)
        relaxation = min(capacity, 1 / max(abs(1 - load), EPS))
        super().__init__(
            "the truncated Pollaczek-Khinchine formula", 64 * EPS * (1 + relaxation), tol
        )
        self._rate, self._most_customers = rate, capacity
        probs, tails = service.poisson_weights(rate, capacity + 20)
        terms = departure_terms(1.0, probs[0], tails[:capacity])
        self._terms = terms / terms.sum()
        self._set_periods(service, 1 / rate, float(self._terms[0]))

        # The mean number lost in a service, as a sum of tails, keeps a small probability's digits.
        beyond = rate * events_beyond(service, rate, len(tails), 2).terms[1]
        lost_with_room = sums_from(tails) + beyond
        room = capacity - np.maximum(np.arange(capacity), 1)
        lost = self._terms @ lost_with_room[room]
        self.blocking_probability = float(lost / (1 + lost))
        waiting = self._joint(capacity + 1)[1, 1:] @ np.arange(capacity)
        self.mean_waiting_time = float(waiting / self.throughput)

    @property
    def _left_behind(self) -> Array:
        return self._terms

    @property
    def _arrival_rates(self) -> Array:
        return np.full(len(self._terms), self._rate)

    def _joint(self, count: int) -> Array:
        return self._with_full(self.blocking_probability)
