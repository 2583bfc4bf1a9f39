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

from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.laws.poisson import log_poisson
from chains.limits import require
from chains.report import Report

from builders.closed_forms.base import Formulas, Start
from builders.closed_forms.busy_periods import busy_complement, busy_period, first_passages
from builders.closed_forms.numerics import joint
from builders.closed_forms.numerics.accuracy import EPS, as_probabilities, rounding_report
from builders.closed_forms.numerics.atoms import SAME, atoms_of_sum, constant_of
from builders.closed_forms.numerics.laws import inverted_law
from builders.closed_forms.numerics.series import exp, lst, power_sum, residual_lst
from builders.closed_forms.pollaczek import OrdinaryQueue, convolved
from builders.closed_forms.results import SteadyState

_MOST_CONSTANT_SERVICES = 2500  # up to here finite sums are quicker than inversion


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
        method, last = "Böhm's equations (3) to (10)", times.max(initial=0)
        value = constant_of(self.service)
        if (
            value is not None
            and last * max(1 / value, self.arrival_rate) <= _MOST_CONSTANT_SERVICES
        ):
            require("the transient law", states=start[0])
            error = 16 * EPS * (4 + last / value + self.arrival_rate * last)
            report = rounding_report(method, error, tol)
            tables = joint.stacked([self._with_constant_service(value, t, start) for t in times])
            return as_probabilities(tables, error), report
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
        starts = first_start + empties * arrival**N

        tables = np.zeros((len(s), 2, size), dtype=complex)
        waiting = min(N, size)
        gathered = no_arrival[:, None] * arrival[:, None] ** np.arange(waiting)  # h_k
        tables[:, 0, :waiting] = empties[:, None] * gathered
        if not busy_start:
            tables[:, 0, m:waiting] += gathered[:, : waiting - m]

        gap = joint.circle(size)  # 1 - z
        unfinished = joint.complement_table(self.service, s, rate * gap)
        # Paths of the free walk (3) from each start, less those that go on after emptying (6).
        sources = np.outer(starts, joint.circle_power(size, N)) - empties[:, None]
        if busy_start:
            sources += joint.circle_power(size, m)
        sources[:, 0] = _busy_share(start, N, arrival, no_arrival, empties)
        walk = (
            (1 - gap) * unfinished / (unfinished - gap) * (s[:, None] / (s[:, None] + rate * gap))
        )
        tables[:, 1] = joint.coefficients(sources * walk)
        return tables

    def _with_constant_service(self, value: float, t: float, start: Start) -> Array:
        """The joint law by finite sums.

        Exactly those in service at one time have left one service time later (Crommelin), so the
        idle probabilities at t, t - value, ... settle the rest.
        """
        steps = math.floor(t / value * (1 + SAME))
        times = max(t - steps * value, 0.0) + value * np.arange(steps + 1)
        size = start[0] + math.ceil(joint.poisson_reach(self.arrival_rate * t))
        idle = self._idle_with_constant_service(value, times, start, size)
        load, counts = self.arrival_rate * value, np.arange(size - start[0])
        arrivals = np.exp(log_poisson(np.arange(joint.poisson_reach(load)), load))
        total = np.pad(np.exp(log_poisson(counts, self.arrival_rate * times[0])), (start[0], 0))
        for waiting in idle[:-1]:
            total[: len(waiting)] -= waiting
            total = np.append(total[1:], 0.0)
            total[: len(waiting)] += waiting
            total = np.convolve(total, arrivals)[:size]
        waiting = np.pad(idle[-1], (0, size - idle.shape[1]))
        return np.array([waiting, np.append(0.0, (total - waiting)[1:])])

    def _idle_with_constant_service(
        self, value: float, times: Array, start: Start, size: int
    ) -> Array:
        """Equations (8) and (10) at times one service apart: a row for each, a column for each k."""
        (m, busy_start), N = start, self.N
        served, means = np.arange(len(times)), self.arrival_rate * times
        padded = 2 * len(times)
        counts = np.arange(min(N, size))
        spectrum = np.zeros((len(times) + 1, len(counts)), dtype=complex)
        # Term i pairs dG_{m + Ni} with h_{k + Ni}; from an idle start, dG_{Ni} with h_{k - m + Ni}.
        for work in range(m if busy_start else N, min(len(times), size), N):
            emptied = first_passages(work, served, self.arrival_rate * value * served)
            gathered = np.exp(log_poisson(counts + work - m, means[:, None]))
            spectrum += np.fft.rfft(emptied, padded)[:, None] * np.fft.rfft(gathered, padded, 0)
        idle = np.fft.irfft(spectrum, padded, 0)[: len(times)]
        if not busy_start:
            idle[:, m:] += np.exp(log_poisson(counts[m:] - m, means[:, None]))
        return idle


def _busy_share(start: Start, N: int, arrival: Array, no_arrival: Array, empties: Array) -> Array:
    """The transform of P(busy), in a form that does not cancel at long times."""
    first_idle = 0.0 if start[1] else power_sum(arrival, 1.0, N - start[0])
    return 1 - no_arrival * (first_idle + empties * power_sum(arrival, 1.0, N))


class NPolicySteadyState(SteadyState):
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
        return inverted_law(what, transform, service, self._inversion_tol, listed, at_zero)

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
