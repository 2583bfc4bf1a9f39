"""The M/G/1 queue with a finite number of sources.

Equation numbers are those of the note "Analysis of the M/G/1/-/N queue", with (27) as on its
right-hand side.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from builders.closed_forms.admitted_wait import AdmittedWait
from builders.closed_forms.alternating_sum import departure_law, light_load_wait
from builders.closed_forms.base import Formulas
from builders.closed_forms.numerics.accuracy import EPS
from builders.closed_forms.results import FormulaSteadyState, law_of_counts
from chains.errors import UnstableModel
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.report import Tolerance


@dataclass(frozen=True)
class FiniteSourceFormulas(Formulas):
    """The closed forms of `FiniteSourceMG1`."""

    sources: int
    arrival_rate: float
    service: TimeLaw

    _name = "the finite-source queue"

    def stationary(self, *, tol: float | None = None) -> FiniteSourceSteadyState:
        """The steady state."""
        return FiniteSourceSteadyState(self.sources, self.arrival_rate, self.service, tol)


class AdmittingSteadyState(FormulaSteadyState):
    """A steady state of a single server whose arrivals slow down or stop as the queue grows."""

    _service: TimeLaw

    @property
    def _left_behind(self) -> Array:
        """The probabilities of `at_departures`."""
        raise NotImplementedError

    @property
    def _arrival_rates(self) -> Array:
        """The arrival rate with each number that a departure may leave."""
        raise NotImplementedError

    @cached_property
    def at_departures(self) -> Law:
        """The law of the number that a departure leaves behind."""
        return law_of_counts(self._left_behind, self.report)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time from arrival to the start of service."""
        return self._waits.waiting_time()

    @cached_property
    def response_time(self) -> Law:
        """The law of the time from arrival to departure."""
        return self._waits.response_time()

    @cached_property
    def _waits(self) -> AdmittedWait:
        rates, tol = self._arrival_rates, self._inversion_tol
        return AdmittedWait(self._service, self._left_behind, rates, tol)

    def _set_periods(self, service: TimeLaw, idle: float, emptying: float) -> None:
        """The cycle means, from the chance that a departure leaves nobody."""
        self._service, self._mean_service = service, service.mean()
        self.mean_idle_period = idle
        self.mean_busy_period = service.mean() / emptying if emptying else math.inf
        self.throughput = 1 / (emptying * idle + service.mean())
        self.utilization = min(self.throughput * service.mean(), 1.0)  # 1 + 1e-16 is rounding
        self._idle_prob = self.throughput * emptying * idle

    @property
    def _server_probs(self) -> tuple[float, float]:
        return self._idle_prob, self.utilization

    def _with_full(self, full: float) -> Array:
        """The joint law by level crossing, equation (34), given the chance of a full system."""
        probs = np.append(self.throughput * self._left_behind / self._arrival_rates, full)
        empty = np.arange(len(probs)) == 0
        return np.array([probs * empty, probs * ~empty])


def finite_service(service: TimeLaw) -> float:
    """The mean service time, if it allows a steady state."""
    if math.isinf(service.mean()):
        raise UnstableModel(
            f"the service {service!r} has an infinite mean, so the load is inf and in the long run "
            "nobody leaves: give a law with a finite mean"
        )
    return service.mean()


class FiniteSourceSteadyState(AdmittingSteadyState):
    """The steady state of the finite-source queue."""

    def __init__(self, sources: int, rate: float, service: TimeLaw, tol: float | None) -> None:
        require("the steady state", states=sources, memory=100 * sources)
        self._sources = self._most_customers = sources
        self._rate = rate
        all_others = (sources - 1) * finite_service(service)
        emptying, not_emptying = _emptying(sources, rate, service)
        self._set_periods(service, 1 / (sources * rate), emptying)
        self.mean_waiting_time = wait = all_others - not_emptying / rate  # (29), less a service
        error = EPS * (64 + 8 * sources)
        cancels = 8 * EPS * all_others > Tolerance.of(tol, 1e-10).target / 2 * wait
        if cancels and 1e-100 < rate * all_others < 0.9:
            self.mean_waiting_time = light_load_wait(sources, rate, service)
        elif cancels:  # (29) is a difference of nearly equal numbers, and the table is not
            waiting = self._joint(sources + 1)[1, 1:] @ np.arange(sources)
            self.mean_waiting_time = float(waiting / self.throughput)
        elif wait:
            error += 8 * EPS * all_others / wait
        super().__init__("the finite-source equations (21) to (35)", error, tol)

    @cached_property
    def _exact(self) -> tuple[Array, float]:
        return departure_law(self._sources, self._rate, self._service)

    @property
    def _left_behind(self) -> Array:
        return self._exact[0]

    @property
    def _arrival_rates(self) -> Array:
        return self._rate * np.arange(self._sources, 0, -1)

    def _joint(self, count: int) -> Array:
        return self._with_full(self._exact[1])


def _emptying(sources: int, rate: float, service: TimeLaw) -> tuple[float, float]:
    """Equation (21), and its complement. A sum that overflows is the chance 0 that it gives."""
    n = np.arange(1, sources)
    if not len(n):
        return 1.0, 0.0
    with np.errstate(divide="ignore", over="ignore"):
        ratios = (sources - n) / n * service.lst_complement(n * rate) / service.lst(n * rate)
    # The terms may fall below the range of doubles and rise again, so keep the exponents apart.
    total, term, exponent = 0.0, 1.0, 0
    for ratio in ratios.tolist():
        term, shift = math.frexp(term * ratio)
        exponent += shift
        if exponent > 1000 or math.isinf(term):
            return 0.0, 1.0
        total += math.ldexp(term, exponent)
    return 1 / (1 + total), total / (1 + total)
