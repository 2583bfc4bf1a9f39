"""The slotted M/M/1 queue with multiple vacations.

Equation numbers are those of Böhm and Mohanty, "Transient analysis of M/M/1 queues in discrete
time with general server vacations" (1994), with the sum for d_k starting at 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from builders.closed_forms.base import Formulas, Start, stable_load
from builders.closed_forms.numerics import joint
from builders.closed_forms.numerics.accuracy import EPS, rounding_report
from builders.closed_forms.numerics.atoms import constant_of
from builders.closed_forms.numerics.laws import LazyMoments
from builders.closed_forms.numerics.transforms import exp, expm1, log1p, lst, moment_of
from builders.closed_forms.results import FormulaSteadyState
from builders.closed_forms.vacation_mm1 import (
    finite_mean,
    geometric_filter,
    vacation_terms,
    with_geometric,
)
from chains.laws import Computed, Counting, Geometric, Law, TimeLaw
from chains.laws.base import Array
from chains.laws.results import sums_from
from chains.limits import require
from chains.numerics.series import Series
from chains.report import Report

_BLOCK = 128


@dataclass(frozen=True)
class DiscreteVacationFormulas(Formulas):
    """The closed forms of `DiscreteVacationQueue`."""

    arrival_prob: float
    service_prob: float
    vacation: TimeLaw

    _name = "the slotted queue with vacations"
    _slotted = True
    _state_fields = "customers", "residual", "busy"

    def stationary(self, *, tol: float | None = None) -> DiscreteVacationSteadyState:
        """The steady state, by Theorem 2."""
        return DiscreteVacationSteadyState(self, tol)

    def _start_in(self, state: dict[str, Any]) -> Start | None:
        fresh = 1 if isinstance(self.vacation, Geometric) else constant_of(self.vacation)
        known = state["residual"] == (0 if state["busy"] else fresh)
        return super()._start_in(state) if known else None

    def _transient(self, times: Array, start: Start, tol: float | None) -> tuple[Array, Report]:
        last = times.max(initial=0)
        most = start[0] + min(last + 1, joint.poisson_reach(self.arrival_prob * last))
        transform, method = partial(self._transform, start), "Böhm and Mohanty's Theorem 1"
        return joint.invert_in_slots(transform, times, start, most=most, method=method, tol=tol)

    def _transform(self, start: Start, s: Array, size: int) -> Array:
        """The generating functions of equations (14) and (15), at x = exp(-s)."""
        up, down = self.arrival_prob, self.service_prob
        x, rest = np.exp(-s)[:, None], -np.expm1(-s)[:, None]
        complement = self._walk_complement(s)
        cycle = self.vacation.lst_complement(s - log1p(-up * complement))
        gap = joint.circle(size)
        unfinished = joint.complement_table(self.vacation, s, -log1p(-up * gap))
        idle, sources = vacation_terms(start, 1 - complement, cycle, unfinished)
        pace = rest + x * up * gap
        walk = pace - x * down * gap / (1 - gap)
        return joint.coefficients(np.stack([idle / pace, sources / walk], 1) * rest[:, None])

    def _walk_complement(self, s: Any) -> Any:
        """One less the generating function of f_1: the small root u of a quadratic."""
        up, down = self.arrival_prob, self.service_prob
        x, rest = exp(-s), -expm1(-s)
        slope = rest + x * (down - up)
        low, high = (math.sqrt(down) - math.sqrt(up)) ** 2, (math.sqrt(down) + math.sqrt(up)) ** 2
        root = (rest + x * low) ** 0.5 * (rest + x * high) ** 0.5
        if isinstance(s, Series):
            return 2 * rest / (slope + root)
        forward = np.abs(slope + root) >= np.abs(root - slope)  # the form that does not cancel
        return np.where(forward, 2 * rest, root - slope) / np.where(
            forward, slope + root, 2 * up * x
        )

    def _busy_period(self, customers: int, tol: float | None) -> Law:
        drift = self.service_prob - self.arrival_prob
        error = 16 * EPS * (4 + customers / max(abs(drift), 1e-4))
        report = rounding_report("Böhm and Mohanty's equation (9)", error, tol)
        table = partial(self._first_passages, customers)
        if drift > 0:
            moment = partial(moment_of, lambda s: (1 - self._walk_complement(s)) ** customers)
            return Counting(table, report, LazyMoments(moment))
        never = 1 - (self.service_prob / self.arrival_prob) ** customers
        ending = Counting(table)  # in overload these probabilities sum to less than 1
        return Computed(
            ending.cdf,
            lambda n: math.inf,
            report,
            atoms=ending.pmf,
            discrete=True,
            at_infinity=never,
        )

    def _first_passages(self, m: int, count: int) -> Array:
        """f_m(n) = m w_{-m}(n) / n for n below ``count``, or until it has died out.

        The paper's recurrence in k is unstable. That in n, which is Legendre's, is not.
        """
        require("the law of the busy period", steps=50 * count)
        up, down = self.arrival_prob, self.service_prob
        stay = max(1 - up - down, 0.0)
        product = stay * stay - 4 * up * down
        probs = np.zeros(count)
        before, walk, log_scale = 0.0, 1.0, m * math.log(down)  # down**m may underflow
        for n in range(m, count):
            if n > m:
                step = (2 * n - 1) * stay * walk - (n - 1) * product * before
                before, walk = walk, step * n / ((n - m) * (n + m))
            size = max(walk, before)
            if size < 1e-50 and (size == 0 or log_scale + math.log(size) < -720):
                return probs[:n]
            if not 1e-50 < size < 1e50:
                before, walk, log_scale = before / size, walk / size, log_scale + math.log(size)
            probs[n] = m / n * walk * math.exp(log_scale)
        return probs


class DiscreteVacationSteadyState(FormulaSteadyState):
    """The steady state of the slotted queue with vacations."""

    def __init__(self, model: DiscreteVacationFormulas, tol: float | None) -> None:
        up, down, vacation = model.arrival_prob, model.service_prob, model.vacation
        load, length = stable_load(up / down), finite_mean(vacation)
        super().__init__("Böhm and Mohanty's Theorem 2", 64 * EPS / (1 - load), tol)
        self._service_prob, self._vacation, self._mean_service = down, vacation, 1 / down
        self.throughput, self.utilization = up, load
        mean_age = (vacation.moment(2) - length) / (2 * length)
        self.mean_waiting_time = load / (down - up) + mean_age
        self.mean_idle_period = length / vacation.lst_complement(-math.log1p(-up))
        self.mean_busy_period = self.mean_idle_period * load / (1 - load)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the slots from arrival until the customer is first and the server busy."""
        return self._slots_law(self._wait_table, self._wait)

    @cached_property
    def response_time(self) -> Law:
        """The law of the slots from the end of the arrival slot to that of the departure."""
        return self._slots_law(
            lambda count: self._served(self._wait_table(count)),
            lambda s: self._wait(s) * self._service(s),
        )

    def _slots_law(self, table: Any, transform: Any) -> Law:
        if math.isfinite(self.mean_response_time):
            require("a table of the waiting time", states=self.mean_response_time)
        # The rounding of the chance that a slot ends nothing acts once in each slot of a wait.
        drift = EPS / (self._service_prob - self.throughput)
        report = replace(self.report, error=self.report.error + drift)
        return Counting(table, report, LazyMoments(partial(moment_of, transform, spare=1)))

    def _joint(self, count: int) -> Array:
        # d_k, the mean slots of a vacation spent with k, is P(more than k arrivals in it) / up.
        slots = self._more_arrivals(count) / self.throughput
        return with_geometric(slots / self._vacation.mean(), self.utilization)

    def _more_arrivals(self, count: int) -> Array:
        """P(more than k arrivals in a vacation), for k below ``count``."""
        from scipy.stats import binom

        up, vacation = self.throughput, self._vacation
        longest = (count + 12 * math.sqrt(count) + 50) / up  # longer ones pass every k
        lengths, probs = vacation.atoms(longest)
        # A vacation is whole blocks of slots and a rest, and the arrivals in the two add up.
        rests = (lengths % _BLOCK).astype(int)
        wholes, firsts = np.unique(lengths - rests, return_index=True)
        require(
            "a table of the queue length", steps=10 * len(wholes) * min(count, 100 * count**0.5)
        )
        few = np.arange(rests.max(initial=0) + 1)
        in_rest, arrivals = binom.pmf(few, few[:, None], up), np.zeros(count)
        for whole, (first, last) in zip(wholes, pairwise([*firsts, len(rests)]), strict=True):
            mean, mixed = up * whole, probs[first:last] @ in_rest[rests[first:last]]
            low, high = mean - 38 * math.sqrt(mean), mean + 38 * math.sqrt(mean) + 250 + _BLOCK
            k = np.arange(max(int(low), 0), min(int(high), count))
            if len(k):
                arrivals[k] += np.convolve(binom.pmf(k, whole, up), mixed)[: len(k)]
        beyond = probs @ binom.sf(count - 1, lengths, up) + vacation.sf(longest)
        return sums_from(arrivals)[1:] + beyond

    def _queue_moment(self, n: int) -> float:
        def transform(s: Series) -> Series:
            gap, load = -expm1(-s), self.utilization
            return self._elapsed(self.throughput * gap) * (1 - load) / (1 - load + load * gap)

        return moment_of(transform, n, spare=1)

    def _elapsed(self, gap: Series) -> Series:
        """E (1 - gap)^age, for the age of the vacation in a slot spent on vacation."""
        unfinished = 1 - lst(self._vacation, -log1p(-gap))
        return unfinished.lowered() / gap.lowered() / self._vacation.mean()

    def _service(self, s: Series) -> Series:
        return self._service_prob / (self._service_prob + expm1(s))

    def _wait(self, s: Series) -> Series:
        """An arrival in the j-th slot of a vacation waits for its rest and for the arrivals of
        j - 1 slots. One to a busy server waits for those too, and for a geometric number more.
        """
        load, vacation, service = self.utilization, self._vacation, self._service(s)
        gap = self.throughput * (1 - service)
        difference = lst(vacation, -log1p(-gap)) - lst(vacation, s)
        idle = difference.lowered() / (-expm1(-s) - gap).lowered() / vacation.mean()
        busy = self._elapsed(gap) * load * service / (1 - load * service)
        return (1 - load) * (idle + busy)

    def _served(self, terms: Array) -> Array:
        """The law after one more service."""
        return geometric_filter(terms, self._service_prob, 1 - self._service_prob)

    def _wait_table(self, count: int) -> Array:
        """The coefficients of `_wait`, in which a whole vacation stands for the sum over j.

        With V and A the series of the tails of a vacation and of the work that comes in it, and
        q = 1 - (1 - down) z, that is (V - A) q / (q - up) + A z q / (q - up z), up to a factor.
        """
        from scipy.signal import lfilter

        up, down, vacation = self.throughput, self._service_prob, self._vacation
        most = min(count, math.ceil(joint.poisson_reach(down * count)))  # more take too long
        more = np.trim_zeros(self._more_arrivals(most), "b")
        require("a table of the waiting time", steps=len(more) * (count + 1000) / 4)
        served = np.zeros(count + 1)
        for chance in more[::-1]:  # Horner's rule in the generating function of a service
            served[0] = chance
            served = self._served(served)
        work = served[1:] / down
        rest = vacation.sf(np.arange(count)) - work
        # The first difference is P(no arrival). The others are outweighed by the second part.
        rest[0] = vacation.lst(-math.log1p(-up))
        waits = rest + lfilter([up], [1 - up, down - 1], rest)
        waits[1:] += (work + geometric_filter(work, up, 1 - down + up))[:-1]
        return np.where(waits < 1e-290, 0.0, waits) * (1 - self.utilization) / vacation.mean()
