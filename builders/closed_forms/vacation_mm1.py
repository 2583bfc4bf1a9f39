"""The M/M/1 queue with multiple vacations, in continuous time.

From sections 4 and 5 of Böhm and Mohanty, "Transient analysis of M/M/1 queues in discrete time
with general server vacations" (1994). A constant vacation is their T-policy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from builders.closed_forms.base import Formulas, Start
from builders.closed_forms.busy_periods import busy_period
from builders.closed_forms.numerics import joint
from builders.closed_forms.numerics.laws import inverted_law
from builders.closed_forms.numerics.transforms import Transform, lst, residual_lst
from builders.closed_forms.pollaczek import OrdinaryQueue
from builders.closed_forms.results import FormulaSteadyState
from chains.errors import UnstableModel
from chains.laws import Exponential, Law, TimeLaw
from chains.laws.base import Array
from chains.report import Report


@dataclass(frozen=True)
class VacationMM1Formulas(Formulas):
    """The closed forms of `VacationMM1`."""

    arrival_rate: float
    service_rate: float
    vacation: TimeLaw

    _name = "the M/M/1 queue with vacations"

    def stationary(self, *, tol: float | None = None) -> VacationSteadyState:
        """The steady state: that of M/M/1, plus the arrivals in the elapsed part of a vacation."""
        queue = OrdinaryQueue(self.arrival_rate, Exponential(self.service_rate))
        return VacationSteadyState(queue, self.vacation, tol)

    def _busy_period(self, customers: int, tol: float | None) -> Law:
        return busy_period(self.arrival_rate, Exponential(self.service_rate), customers, tol)

    def _transient(self, times: Array, start: Start, tol: float | None) -> tuple[Array, Report]:
        return joint.invert_in_time(
            partial(self._transform, start),
            times,
            start,
            arrival_rate=self.arrival_rate,
            service_rate=self.service_rate,
            law=self.vacation,
            method="Böhm and Mohanty's Theorem 3",
            tol=tol,
        )

    def _transform(self, start: Start, s: Array, size: int) -> Array:
        """Equations (25) and (26) transformed in time, where their convolutions are products."""
        rate, service_rate = self.arrival_rate, self.service_rate
        complement = walk_complement(rate / service_rate, s / service_rate)  # of phi_1
        cycle = self.vacation.lst_complement(s + rate * complement)
        gap = joint.circle(size)
        pace = s[:, None] + rate * gap
        unfinished = joint.complement_table(self.vacation, s, rate * gap)
        idle, sources = vacation_terms(start, 1 - complement, cycle, unfinished)
        walk = pace - service_rate * gap / (1 - gap)
        return joint.coefficients(np.stack([idle / pace, sources / walk], 1) * s[:, None, None])


def walk_complement(load: float, s: Any) -> Any:
    """One less the transform of the M/M/1 busy period, with the mean service as unit of time."""
    slope = 1 - load + s
    root = (s + (1 - math.sqrt(load)) ** 2) ** 0.5 * (s + (1 + math.sqrt(load)) ** 2) ** 0.5
    # Of the two forms of a quadratic's root, the one that does not cancel.
    forward = slope.real >= 0
    return np.where(forward, 2 * s, root - slope) / np.where(forward, slope + root, 2 * load)


def vacation_terms(
    start: Start, emptying: Array, cycle: Array, unfinished: Array
) -> tuple[Array, Array]:
    """The numerators of the transforms on vacation and at work, alike in slots and in time.

    Parameters
    ----------
    emptying
        The transform of the busy period of one customer.
    cycle
        One less that of a vacation and the busy period after it.
    unfinished
        One less the joint transform of a vacation and its arrivals, with z on the circle.
    """
    m, busy_start = start
    first = joint.circle_power(unfinished.shape[1], m)
    # The vacations that begin with nobody: the sum over i of a_{i,m}.
    empty = (emptying**m * (1.0 if busy_start else 1 - cycle) / cycle)[:, None]
    idle = (empty if busy_start else empty + first) * unfinished
    return idle, first - idle


class VacationSteadyState(FormulaSteadyState):
    """The steady state of the M/M/1 queue with vacations."""

    def __init__(self, queue: OrdinaryQueue, vacation: TimeLaw, tol: float | None) -> None:
        super().__init__("the vacation decomposition", queue.rounding, tol)
        self._queue, self._vacation = queue, vacation
        self._mean_service, length = queue.service.mean(), finite_mean(vacation)
        self.throughput, self.utilization = queue.arrival_rate, queue.load
        self.mean_waiting_time = queue.mean_wait + vacation.moment(2) / (2 * length)
        self.mean_idle_period = length / vacation.lst_complement(queue.arrival_rate)
        self.mean_busy_period = self.mean_idle_period * queue.load / (1 - queue.load)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time from arrival to the start of service."""
        return self._law("the waiting time", self._wait)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time from arrival to departure."""
        return self._law("the response time", self._response)

    def _law(self, what: str, transform: Transform) -> Law:
        rate = 1 / self._mean_service
        return inverted_law(what, transform, self._vacation, rate, self._inversion_tol)

    def _wait(self, s: Any) -> Any:
        return self._queue.wait(s) * residual_lst(self._vacation, s)

    def _response(self, s: Any) -> Any:
        return self._wait(s) * lst(self._queue.service, s)

    def _joint(self, count: int) -> Array:
        tails = self._vacation.poisson_weights(self.throughput, count)[1]
        return with_geometric(tails / (self.throughput * self._vacation.mean()), self.utilization)

    def _queue_moment(self, n: int) -> float:
        return self._queue.queue_moment(self._response, lambda s: 1.0, n)


def finite_mean(vacation: TimeLaw) -> float:
    """The mean vacation, if it allows a steady state."""
    if math.isinf(vacation.mean()):
        raise UnstableModel(
            f"the vacation {vacation!r} has an infinite mean, and a steady state needs a finite "
            "one: change the law, or ask for transient(t)"
        )
    return vacation.mean()


def with_geometric(on_vacation: Array, load: float) -> Array:
    """The joint steady state from the law of the queue during vacations: equations (18), (19)."""
    idle = (1 - load) * on_vacation
    busy, shift = np.append(0.0, load * idle[:-1]), 1
    while shift < len(busy):  # 1 / (1 - x) is the product of the 1 + x^(2^j)
        busy[shift:] += load**shift * busy[:-shift]
        shift *= 2
    return np.array([idle, np.where(busy < 1e-305, 0.0, busy)])


def geometric_filter(terms: Array, gain: float, ratio: float) -> Array:
    """The coefficients times ``gain * z / (1 - ratio * z)``, along the last axis."""
    from scipy.signal import lfilter

    filtered = lfilter([0.0, gain], [1.0, -ratio], terms)
    filtered[filtered < 1e-305] = 0.0  # subnormal numbers may never reach 0
    return filtered
