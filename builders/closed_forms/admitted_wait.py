"""The waiting time when the arrival rate depends on the queue, and is 0 when it is full.

An arrival that finds k customers waits for the rest of a service and for k - 1 more. During a
service the queue is a pure birth process; let its births be some of the events of a Poisson
process. With ``I[n]`` the transform of the rest of the service at event n + 1, and ``c[n, k]`` the
chance that this event is an arrival who finds k,

    W(s) = P(find nobody) + sum over n and k of I[n] c[n, k] B(s)^(k - 1).

This is Takács's formula for the finite-source queue, with its alternating sum rearranged.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from builders.closed_forms.numerics.atoms import atoms_of_sum
from builders.closed_forms.numerics.laws import inverted_law
from builders.closed_forms.numerics.transforms import lst
from builders.closed_forms.pollaczek import events_beyond
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.atoms import AT_ZERO
from chains.numerics.series import Series

_NEGLIGIBLE = 1e-25
_NODES_A_TERM, _WRAPPED = 8, 1e-17


class AdmittedWait:
    """The laws of the waiting and response times.

    Parameters
    ----------
    found
        The chance that an arrival finds k customers, which is that of a departure leaving k.
    rates
        The arrival rate with k customers.
    """

    def __init__(self, service: TimeLaw, found: Array, rates: Array, tol: float) -> None:
        self._service, self._at_once, self._tol = service, float(found[0]), tol
        waits = np.flatnonzero(found[1:] > _NEGLIGIBLE * found[1:].max(initial=0)) + 1
        self._seen = np.arange(waits[0], waits[-1] + 1) if len(waits) else waits
        self._rate = rates[self._seen].max(initial=0.0)
        if len(waits):
            starts = found[self._seen] + found[0] * (self._seen == 1)
            self._arrivals = self._arrivals_by_event(starts, rates[self._seen] / self._rate)
            self._events = service.poisson_weights(self._rate, 8 * len(self._arrivals) + 200)[0]

    def waiting_time(self) -> Law:
        """The law of the time from arrival to the start of service."""
        service, atoms = self._service, AT_ZERO.times(self._at_once)
        return inverted_law("the waiting time", self._wait, service, self._rate, self._tol, atoms)

    def response_time(self) -> Law:
        """The law of the time from arrival to departure."""
        service, atoms = self._service, atoms_of_sum(self._service, 1)
        return inverted_law(
            "the response time",
            lambda s: self._wait(s) * lst(service, s),
            service,
            self._rate,
            self._tol,
            None if atoms is None else atoms.times(self._at_once),
            self._at_once * service.cdf(0),
        )

    def _arrivals_by_event(self, starts: Array, birth: Array) -> Array:
        """The rows of c, while the service may last and the queue has room.

        The events up to each birth are geometric, so a column's generating function is a sum of
        products. It is inverted on a circle.
        """
        from scipy import fft

        spread = math.sqrt(np.sum((1 - birth) / birth**2))
        most, count = math.ceil(np.sum(1 / birth) + 11 * spread + 60 * (1 / birth.min() - 1)), 32
        while True:
            count = min(2 * count, most)
            require("the waiting time", steps=10 * count * len(birth))
            tails = self._service.poisson_weights(self._rate, count)[1]
            if count == most or tails[-1] <= _NEGLIGIBLE * tails[0]:
                break
        count = max(int(np.count_nonzero(tails > _NEGLIGIBLE * tails[0])), 1)
        nodes = fft.next_fast_len(_NODES_A_TERM * count, real=True)
        log_z = (math.log(_WRAPPED) - 2j * math.pi * np.arange(nodes // 2 + 1)) / nodes
        z, gap, values = np.exp(log_z), -np.expm1(log_z), np.zeros(len(log_z), dtype=complex)
        columns = []
        for start, chance in zip(starts, birth, strict=True):
            values = (start + z * values) * chance / (gap + chance * z)
            columns.append(fft.irfft(values, nodes)[:count].copy())
        return np.transpose(columns / _WRAPPED ** (np.arange(count) / nodes))

    def _wait(self, s: Any) -> Any:
        if not len(self._seen):
            return s * 0.0 + 1.0
        served, step = lst(self._service, s), 1 - s / self._rate
        if isinstance(s, Series):
            powers = np.array([(served ** int(k - 1)).terms for k in self._seen])
            queues = [Series(row) for row in self._arrivals @ powers]
            last = events_beyond(self._service, self._rate, len(self._events), len(s))
            rests = self._rests_downwards(step, last)
            return sum(
                (rest * queue for rest, queue in zip(rests, queues, strict=True)), self._at_once
            )
        # The recurrence runs in the direction in which it does not magnify errors.
        down = np.abs(step) < 0.01 ** (1 / len(self._arrivals))
        table = np.empty((len(self._arrivals), len(s)), dtype=complex)
        table[:, ~down] = self._rests(served[~down], step[~down])
        if down.any():
            table[:, down] = self._rests_downwards(step[down], 0.0)
        weights = self._arrivals.T @ table.real + 1j * (self._arrivals.T @ table.imag)
        return self._at_once + (weights * served ** (self._seen[:, None] - 1)).sum(axis=0)

    def _rests(self, served: Any, step: Any) -> list[Any]:
        """I[n], from ``step * I[n] = I[n - 1] - P(n events)`` and ``I[-1] = B``."""
        rests, inverse = [served], 1 / step
        for events in self._events[: len(self._arrivals)]:
            rests.append((rests[-1] - events) * inverse)
        return rests[1:]

    def _rests_downwards(self, step: Any, rest: Any) -> list[Any]:
        """The same from the last I[n], which does not matter where ``step`` is small."""
        rests = []
        for n in range(len(self._events) - 1, 0, -1):
            rest = step * rest + self._events[n]
            if n <= len(self._arrivals):
                rests.append(rest)
        return rests[::-1]
