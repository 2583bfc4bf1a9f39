"""The M/G/1 queue with N-policy.

Equation numbers are those of Böhm, "A transient analysis of M/G/1 queues with N-policy" (1991),
with the sum in (10) starting at i = 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from builders.closed_forms.base import Formulas, Start
from builders.closed_forms.busy_periods import busy_complement, busy_period
from builders.closed_forms.numerics import joint
from builders.closed_forms.numerics.accuracy import EPS, rounding_report
from builders.closed_forms.numerics.atoms import atoms_of_sum
from builders.closed_forms.numerics.laws import inverted_law
from builders.closed_forms.numerics.transforms import exp, lst, residual_lst
from builders.closed_forms.pollaczek import OrdinaryQueue, convolved
from builders.closed_forms.results import FormulaSteadyState
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.laws.poisson import log_poisson
from chains.limits import require
from chains.numerics.breakpoints import rough_points, usable_span
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import power_sum
from chains.report import Report

_MOST_LATTICE_WORK = 4e6  # lattice points * queue lengths; beyond this, inversion is tried


@dataclass(frozen=True)
class NPolicyFormulas(Formulas):
    """The closed forms of `NPolicyMG1`."""

    arrival_rate: float
    service: TimeLaw
    N: int

    _name = "the N-policy queue"

    def stationary(self, *, tol: float | None = None) -> NPolicySteadyState:
        """The steady state: that of M/G/1, plus a count uniform on 0, ..., N - 1."""
        return NPolicySteadyState(OrdinaryQueue(self.arrival_rate, self.service), self.N, tol)

    @property
    def _most_while_idle(self) -> float:
        return self.N - 1

    def _busy_period(self, customers: int, tol: float | None) -> Law:
        return busy_period(self.arrival_rate, self.service, customers, tol)

    def _transient(self, times: Array, start: Start, tol: float | None) -> tuple[Array, Report]:
        method, last = "Böhm's equations (3) to (10)", float(times.max(initial=0))
        span = usable_span(rough_points(self.service, math.inf)) if self.service.discrete else None
        most = start[0] + joint.poisson_reach(self.arrival_rate * last)
        if span is not None and len(times) and last / span * most <= _MOST_LATTICE_WORK:
            tables, errors = zip(*(self._on_lattice(span, t, start) for t in times), strict=True)
            report = rounding_report(method, max(errors), tol)
            return joint.tidy(joint.stacked(list(tables)), report.error), report
        return joint.invert_in_time(
            partial(self._transform, start),
            times,
            start,
            arrival_rate=self.arrival_rate,
            law=self.service,
            method=method,
            tol=tol,
            least=self.N,
        )

    def _transform(self, start: Start, s: Array, size: int) -> Array:
        """Equations (7) to (10) transformed in time, where their convolutions are products."""
        (m, busy_start), rate, N = start, self.arrival_rate, self.N
        arrival, no_arrival = rate / (rate + s), s / (rate + s)  # q_1 and h_0
        complement = busy_complement(rate, self.service, s)
        emptying = 1 - complement  # dG_1
        cycles = 1 / (power_sum(arrival * emptying, 1.0, N) * (no_arrival + arrival * complement))
        first_start = 0.0 if busy_start else arrival ** (N - m)
        empties = cycles * (emptying**m if busy_start else first_start * emptying**N)

        tables = np.zeros((len(s), 2, size), dtype=complex)
        waiting = min(N, size)
        gathered = no_arrival[:, None] * arrival[:, None] ** np.arange(waiting)  # h_k
        tables[:, 0, :waiting] = empties[:, None] * gathered
        if not busy_start:
            tables[:, 0, m:waiting] += gathered[:, : waiting - m]

        # Equation (6): the free walk (3) from each start, less its paths that go on after emptying.
        gap = joint.circle(size)
        alone = s[:, None] / (s[:, None] + rate * gap)
        n_more = joint.circle_power(size, N)
        not_started = no_arrival * power_sum(arrival, 1.0, N)  # 1 - q_N, which must not cancel
        sources = np.outer(first_start - empties * not_started, n_more)
        sources += np.outer(empties, n_more - 1)
        if busy_start:
            sources += joint.circle_power(size, m)
        tables[:, 1] = joint.coefficients(sources * alone * self._walk(s, gap))
        return tables

    def _walk(self, s: Array, gap: Array) -> Array:
        """The transform of the services done, as a factor on that of the arrivals; gap is 1 - z."""
        unfinished = joint.complement_table(self.service, s, self.arrival_rate * gap)
        return (1 - gap) * unfinished / (unfinished - gap)

    def _on_lattice(self, span: float, t: float, start: Start) -> tuple[Array, float]:
        """The joint law and its rounding error, when every service is a multiple of ``span``.

        Then each dG and dB_j lies on the lattice, and the integrals are finite sums over the times
        t, t - span, ... Their convolutions are taken by FFT, with damping against wrapping around.
        """
        (m, busy_start), rate, N = start, self.arrival_rate, self.N
        steps = math.floor(t / span * (1 + SAME_INSTANT))
        offset, period = max(t - steps * span, 0.0), 8 * steps + 9
        size = m + math.ceil(joint.poisson_reach(rate * t))
        require("the transient law", states=size, memory=16 * period * min(N, size) + 200 * size)
        s, weights = joint.slot_contour(period, np.arange(period // 2 + 1))
        lags = np.arange(steps + 1)
        means, damping = rate * (offset + span * lags), np.exp(-s[0].real * lags)

        def gathered(counts: Array) -> Array:  # h_k
            samples = np.exp(log_poisson(counts, means[:, None])) * damping[:, None]
            return np.fft.rfft(samples, period, axis=0)

        # Equations (8) and (10) pair dG_work with h_{k + work - m}.
        waiting = np.arange(min(N, size))
        emptying = 1 - busy_complement(rate, self.service, s / span)
        idle = np.zeros((len(s), len(waiting)), dtype=complex)
        for work in range(m if busy_start else N, size, N):
            idle += (emptying**work)[:, None] * gathered(waiting + work - m)
        if not busy_start:
            idle[:, m:] += gathered(waiting[m:] - m)

        weights = weights * np.exp(s.real * steps) * joint.turns(steps, np.arange(len(s)), period)
        gap, busy, noise = joint.circle(size), np.zeros(size, dtype=complex), 0.0
        first = joint.circle_power(size, m) * np.exp(-rate * gap * offset)
        for rows in np.array_split(np.arange(len(s)), min(len(s), 1 + len(s) * size // 2**17)):
            alone = first / -np.expm1(-s[rows, None] - rate * span * gap)
            walk = self._walk(s[rows] / span, gap) * weights[rows, None]
            busy += ((alone - np.fft.ifft(idle[rows], size, norm="forward")) * walk).sum(axis=0)
            noise += np.abs(alone * walk).max(axis=1).sum()
        idle_now = np.pad((weights @ idle).real, (0, size - len(waiting)))
        table = np.array([idle_now, joint.coefficients(busy).real])
        return table, EPS * noise * (8 + size / 4) + 1e-14


class NPolicySteadyState(FormulaSteadyState):
    """The steady state of the N-policy queue, by the decomposition of Fuhrmann and Cooper."""

    def __init__(self, queue: OrdinaryQueue, N: int, tol: float | None) -> None:
        super().__init__("the Pollaczek-Khinchine formula", queue.rounding, tol)
        self._queue, self._N = queue, N
        self._mean_service = queue.service.mean()
        self.throughput, self.utilization = queue.arrival_rate, queue.load
        self.mean_waiting_time = queue.mean_wait + (N - 1) / (2 * queue.arrival_rate)
        self.mean_idle_period = N / queue.arrival_rate
        self.mean_busy_period = N * self._mean_service / (1 - queue.load)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time from arrival to the start of service."""
        return self._law("the waiting time", self._wait, self._N - 1)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time from arrival to departure."""
        service = self._queue.service
        return self._law("the response time", lambda s: self._wait(s) * lst(service, s), self._N)

    def _law(self, what: str, transform: Any, services: int) -> Law:
        # The customer who starts the server spends only whole services: hence the atoms.
        service, share = self._queue.service, (1 - self.utilization) / self._N
        atoms = atoms_of_sum(service, services)
        at_zero = share * service.cdf(0) ** services
        listed = None if atoms is None else atoms.times(share)
        rate, tol = self.throughput, self._inversion_tol
        return inverted_law(what, transform, service, rate, tol, listed, at_zero)

    def _wait(self, s: Any) -> Any:
        queue, N = self._queue, self._N
        served, arrival = lst(queue.service, s), queue.arrival_rate / (queue.arrival_rate + s)
        # With k ahead of it, an arrival to an idle server waits for N - 1 - k more and k services.
        idle = (1 - queue.load) * power_sum(served, arrival, N)
        busy = queue.load * queue.wait(s) * residual_lst(queue.service, s) * power_sum(served, 1, N)
        return (idle + busy) / N

    def _joint(self, count: int) -> Array:
        ordinary = self._queue.queue_length(count)
        uniform = np.full(min(self._N, count), 1 / self._N)
        idle = np.pad(ordinary[0] * uniform, (0, count - len(uniform)))
        return np.array([idle, convolved(np.append(0.0, ordinary[1:]), uniform, count)])

    def _queue_moment(self, n: int) -> float:
        return self._queue.queue_moment(
            self._queue.response, lambda s: power_sum(exp(-s), 1, self._N) / self._N, n
        )
