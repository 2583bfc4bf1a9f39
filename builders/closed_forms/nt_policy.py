"""The slotted queue with NT-policy.

Equation numbers are those of Feyaerts, De Vuyst, Wittevrongel and Bruneel, "Analysis of a
discrete-time queueing system with an NT-policy". Their sums over the age m are binomial tails,
and in that form they also hold for N = 1, for T < N and for T = inf.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from builders.closed_forms.base import Formulas, Start
from builders.closed_forms.numerics import joint
from builders.closed_forms.numerics.accuracy import EPS, rounding_report
from builders.closed_forms.pollaczek import convolved
from builders.closed_forms.results import FormulaSteadyState, law_of_counts, no_formula
from builders.closed_forms.vacation_mm1 import geometric_filter
from chains.laws import Counting, Law, Tabulated
from chains.laws.base import Array
from chains.limits import require
from chains.report import Report

_LONGEST_FINITE_TABLE = 100_000


@dataclass(frozen=True)
class NTPolicyFormulas(Formulas):
    """The closed forms of `NTPolicyQueue`."""

    arrival_prob: float
    N: int
    T: float

    _name = "the NT-policy queue"
    _slotted = True
    _state_fields = "phase", "age", "customers"

    def stationary(self, *, tol: float | None = None) -> NTPolicySteadyState:
        """The steady state, by equations (8) to (31)."""
        return NTPolicySteadyState(self.arrival_prob, self.N, self.T, tol)

    @property
    def _most_while_idle(self) -> float:
        return min(self.N - 1, self.T)

    def _busy_period(self, customers: int, tol: float | None) -> Law:
        leaving = 1 - self.arrival_prob
        report = rounding_report("the negative binomial law", 64 * EPS, tol)
        mean, variance = customers / leaving, customers * self.arrival_prob / leaving**2
        moments = {1: mean, 2: variance + mean * mean}
        return Counting(
            lambda count: _nth_at(customers, np.arange(count), leaving), report, moments
        )

    def _start_in(self, state: dict[str, Any]) -> Start | None:
        phase, count = state["phase"], state["customers"]
        age = count if phase == 1 and self.T < math.inf else 0
        known = state["age"] == age and phase in ((1, 2) if count else (0,))
        return self._start(count, bool(phase == 2)) if known else None

    def _transient(self, times: Array, start: Start, tol: float | None) -> tuple[Array, Report]:
        most = max(start[0], min(self.N, self.T + 1, start[0] + times.max(initial=0))) + 1
        transform, method = partial(self._transform, start, int(most)), "renewal of NT cycles"
        return joint.invert_in_slots(transform, times, start, most=most, method=method, tol=tol)

    def _transform(self, start: Start, most: int, s: Array, size: int) -> Array:
        """The generating functions of the phases, renewed with the cycle (21), at x = exp(-s)."""
        require("the transient law", states=most, memory=100 * most * len(s))
        rate, (m, busy_start) = self.arrival_prob, start
        x, rest = np.exp(-s), -np.expm1(-s)
        empty = 1 / (rest + rate * x)  # the slots of one phase 0
        fresh, _ = self._until_empty(s, most, (1, False))
        fresh *= (rate * x * empty)[:, None, None]
        fresh[:, 0, 0] = empty
        first, emptied = self._until_empty(s, most, (m, busy_start)) if m else (0.0, 1.0)
        # The slots of a cycle sum to (1 - Q(x)) / (1 - x), which does not cancel.
        renewals = emptied / fresh.sum(axis=(1, 2))
        tables = first * rest[:, None, None] + fresh * renewals[:, None, None]
        return tables[:, :, :size]

    def _until_empty(self, s: Array, most: int, start: Start) -> tuple[Array, Array]:
        """The generating functions of each state until the system empties, and of that time."""
        rate, (m, busy_start) = self.arrival_prob, start
        x, rest = np.exp(-s), -np.expm1(-s)
        tables = np.zeros((len(s), 2, most), dtype=complex)
        # A queue too long for the table cannot build up by the last time asked for.
        top = m if busy_start else min(self.N, most - 1)
        inflow = np.ones_like(x)
        slots = self.T - m + 1
        timer = np.exp(-s * slots) if math.isfinite(slots) else 0 * x
        for n, timeout in enumerate(_exactly(np.arange(top - m), slots, rate), m):
            tables[:, 1, n] = timer * timeout
            tables[:, 0, n] = (inflow - tables[:, 1, n]) / (rest + rate * x)
            inflow = rate * x * tables[:, 0, n]
        if m < most:
            tables[:, 1, top] = inflow
        leaving = 0 * x
        for n in range(top, 0, -1):
            tables[:, 1, n] = (tables[:, 1, n] + leaving) / (rest + (1 - rate) * x)
            leaving = (1 - rate) * x * tables[:, 1, n]
        return tables, leaving


class NTPolicySteadyState(FormulaSteadyState):
    """The steady state of the NT-policy queue. Phases 0, 1, 2 are empty, accumulating, serving.

    Attributes
    ----------
    phase_probabilities : tuple of float
    prob_reaching_n : float
        The paper's omega: the chance that N customers gather in a cycle.
    """

    def __init__(self, rate: float, N: int, T: float, tol: float | None) -> None:
        most = int(min(N, T + 1))
        require("the steady state", states=most, memory=64 * most)
        error = EPS * (64 + 4 * math.sqrt(most))
        super().__init__("Feyaerts et al.'s equations (8) to (31)", error, tol)
        self._rate, self._N, self._T, self._most_customers = rate, N, T, most
        gathering = _at_least(np.arange(most), T, rate)  # P(more than n gather), n = 0, 1, ...
        # The paper's q: the mean slots a cycle spent with each content, before and in service.
        self._slots = np.array(
            [np.append(gathering, 0) / rate, np.append(0, gathering) / (1 - rate)]
        )
        self._phase_means = 1 / rate, float(self._slots[0, 1:].sum()), float(self._slots[1].sum())
        cycle = sum(self._phase_means)
        self.phase_probabilities = tuple(mean / cycle for mean in self._phase_means)
        self.prob_reaching_n = float(_at_least(np.array(N - 1), T, rate))
        self.throughput = self.utilization = rate
        self._mean_service = 1.0
        waiting = self._slots[0] @ np.arange(most + 1) + self._slots[1, 1:] @ np.arange(most)
        self.mean_waiting_time = float(waiting / (cycle * rate))
        self.mean_idle_period = sum(self._phase_means[:2])
        self.mean_busy_period = self._phase_means[2]

    @property
    def at_arrivals(self) -> Law:
        """The law of the number that an arrival finds: Bernoulli arrivals see time averages."""
        return self.queue_length

    @cached_property
    def at_departures(self) -> Law:
        """Not known by formula."""
        raise no_formula("the number left behind under the NT-policy", "stationary()")

    @cached_property
    def phase_lengths(self) -> tuple[Law, Law, Law]:
        """The laws of the lengths of the phases: equations (13), (15) and (20)."""
        empty, accumulating, serving = self._phase_means
        return (
            self._law(lambda count: _nth_at(1, np.arange(count), self._rate), empty),
            self._law(self._accumulating, accumulating, self._T if self._N > 1 else 0),
            self._law(self._serving, serving),
        )

    @cached_property
    def cycle(self) -> Law:
        """The law of the length of a cycle: equation (21)."""
        law = self._law(self._cycle, self.mean_cycle)
        # The rounding of 1 - rate acts once in each slot of the empty phase.
        law.report = replace(self.report, error=self.report.error + EPS / self._rate)
        return law

    @cached_property
    def delay_by_phase(self) -> tuple[Law, Law | None, Law]:
        """The laws of the delay by the phase of arrival: equations (26), (27) and (29)."""
        _, accumulating, serving = self._phase_means
        first = self._law(self._first_delay, accumulating + 1, self._longest_delay)
        later = None
        if self._N > 1:
            customers = self._rate * accumulating
            later = self._law(
                lambda n: self._later_delays(n) / customers, None, self._longest_delay
            )
        return first, later, law_of_counts(self._slots[1, 1:] / serving, self.report, first=1)

    @cached_property
    def response_time(self) -> Law:
        """The law of the paper's delay, which includes the slot of service: equation (30)."""
        return self._law(self._delay, self.mean_response_time, self._longest_delay)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the delay less the slot of service."""
        longest = self._longest_delay - 1
        return self._law(lambda count: self._delay(count + 1)[1:], self.mean_waiting_time, longest)

    @property
    def _longest_delay(self) -> float:
        return self._T + 1 if self._N > 1 else 1

    def _law(
        self, table: Callable[[int], Array], mean: float | None, last: float = math.inf
    ) -> Law:
        moments = {} if mean is None else {1: mean}
        if last > _LONGEST_FINITE_TABLE:
            return Counting(table, self.report, moments)
        probs = table(int(last) + 1)
        values = np.flatnonzero(probs)
        return Tabulated(values, probs[values], self.report, moments)

    def _joint(self, count: int) -> Array:
        return self._slots / self.mean_cycle

    def _reaching_n(self, count: int) -> Array:
        """P(phase 1 ends after t slots with N customers)."""
        slots = np.arange(count)
        return _nth_at(self._N - 1, slots, self._rate) * (slots <= self._T)

    @cached_property
    def _timeouts(self) -> Array:
        """P(phase 1 ends after T slots with n customers), for n = 1, ..., N - 1."""
        counts = np.arange(min(self._N - 1, self._T + 1))
        return np.trim_zeros(_exactly(counts, self._T, self._rate), "b")

    def _accumulating(self, count: int) -> Array:
        probs = self._reaching_n(count)
        if self._T < count:
            probs[int(self._T)] += self._timeouts.sum()
        return probs

    def _serving_after_timeout(self, count: int) -> Array:
        """The sum over n of ``_timeouts`` times Delta(z)^n, by Horner's rule."""
        require("the law of the serving phase", steps=count * len(self._timeouts) / 10)
        probs = np.zeros(count)
        for timeout in self._timeouts[::-1]:
            probs[0] += timeout
            probs = geometric_filter(probs, 1 - self._rate, self._rate)
        return probs

    def _serving_n(self, count: int) -> Array:
        return _nth_at(self._N, np.arange(count), 1 - self._rate)

    def _serving(self, count: int) -> Array:
        return self.prob_reaching_n * self._serving_n(count) + self._serving_after_timeout(count)

    def _cycle(self, count: int) -> Array:
        probs = convolved(self._reaching_n(count), self._serving_n(count), count)
        if self._T < count:
            probs[int(self._T) :] += self._serving_after_timeout(count - int(self._T))
        return geometric_filter(probs, self._rate, 1 - self._rate)

    def _first_delay(self, count: int) -> Array:
        return np.append(0.0, self._accumulating(count - 1))

    def _later_delays(self, count: int) -> Array:
        """The mean number a cycle who arrive in phase 1 and have each delay."""
        N, T, rate = self._N, self._T, self._rate
        most_ahead = min(int(self._most_customers), count - 1)
        require("the law of the delay", steps=10 * most_ahead * count)
        customers = np.zeros(count)
        for ahead in range(1, most_ahead):
            more = np.arange(min(count - ahead - 1, T + 1), dtype=int)  # slots left in phase 1
            missing = N - ahead - 1
            by_count = _nth_at(missing, more, rate) * _at_least(ahead, T - more, rate)
            by_timer = _nth_at(ahead, T - more, rate) * _fewer(missing, more, rate)
            customers[ahead + 1 + more] += by_count + by_timer
        return customers

    def _delay(self, count: int) -> Array:
        customers = self._first_delay(count) + self._later_delays(count)
        in_service = self._rate * self._slots[1, :count]
        customers[: len(in_service)] += in_service
        return customers / (self._rate * self.mean_cycle)


# The successes in a number of slots, which may be infinite.


def _exactly(successes: Array | int, slots: Array | float, prob: float) -> Array:
    from scipy.stats import binom

    possible = np.isfinite(slots) & (slots >= 0)
    return binom.pmf(successes, np.where(possible, slots, 0), prob) * possible


def _at_least(successes: Array | int, slots: Array | float, prob: float) -> Array:
    from scipy.stats import binom

    infinite = np.isinf(slots)
    return np.where(infinite, 1.0, binom.sf(successes - 1, np.where(infinite, 0, slots), prob))


def _fewer(successes: int, slots: Array, prob: float) -> Array:
    from scipy.stats import binom

    return binom.cdf(successes - 1, slots, prob)


def _nth_at(successes: int, slots: Array, prob: float) -> Array:
    """The chance that the last of these successes falls in the last of these slots."""
    return prob * _exactly(successes - 1, slots - 1, prob) if successes else 1.0 * (slots == 0)
