"""The ordinary M/G/1 queue, of which the other queues' steady states are made."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from builders.closed_forms.base import stable_load
from builders.closed_forms.numerics.accuracy import EPS, as_probabilities
from builders.closed_forms.numerics.circle import renewal_terms
from builders.closed_forms.numerics.transforms import Transform, expm1, lst, moment_of, residual_lst
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.laws.poisson import far_binomial_moments
from chains.limits import require
from chains.numerics.series import Series


class OrdinaryQueue:
    """The Pollaczek-Khinchine formulas for a stable M/G/1 queue."""

    def __init__(self, arrival_rate: float, service: TimeLaw) -> None:
        self.arrival_rate, self.service = arrival_rate, service
        self.load = stable_load(arrival_rate * service.mean())
        self.mean_wait = arrival_rate * service.moment(2) / (2 * (1 - self.load))
        # Every formula divides by 1 - load, which carries the rounding of the load.
        self.rounding = 32 * EPS / (1 - self.load)

    def wait(self, s: Any) -> Any:
        """The transform of the waiting time, and of the unfinished work."""
        return (1 - self.load) / (1 - self.load * residual_lst(self.service, s))

    def response(self, s: Any) -> Any:
        """The transform of the waiting and service time together."""
        return self.wait(s) * lst(self.service, s)

    def queue_length(self, count: int) -> Array:
        """P(k customers) for k below ``count``."""
        probs, tails = self.service.poisson_weights(self.arrival_rate, count)
        return departure_terms(1 - self.load, probs[0], tails)

    def queue_moment(self, response: Transform, extra: Transform, n: int) -> float:
        """A moment of the arrivals during a response time, plus an independent count."""
        return moment_of(partial(self._counted, response, extra), n)

    def _counted(self, response: Transform, extra: Transform, s: Any) -> Any:
        return response(-self.arrival_rate * expm1(-s)) * extra(s)


def departure_terms(first: float, no_arrival: float, tails: Array) -> Array:
    """The coefficients of the Pollaczek-Khinchine generating function, up to a factor.

    With T(z) the series of ``tails[k]``, the chance of more than k arrivals in a service, it is
    ``first * (1 + z T / (1 - T))``. Where the terms grow, the last is about 1 instead.
    """
    require("a table of the queue length", states=len(tails), memory=400 * len(tails))
    no_arrival = max(no_arrival, 1e-200)  # below this the lower terms vanish either way
    with np.errstate(divide="ignore"):
        scaled, log_radius = renewal_terms(np.log(tails[1:-1] / no_arrival))
    scaled[0] = tails[0]
    scaled = np.append(no_arrival, as_probabilities(scaled, 1e-12))[: len(tails)]
    powers = np.append(0, np.arange(len(tails) - 1))
    if log_radius < 0:
        return scaled * np.exp(log_radius * (powers[-1] - powers))
    terms = first / no_arrival * scaled * np.exp(-log_radius * powers)
    return np.where(terms < 1e-305, 0.0, terms)  # subnormal numbers have lost their digits


def events_beyond(law: TimeLaw, rate: float, count: int, terms: int) -> Series:
    """The series with terms E[C(A - count, r); A >= count] / rate^r, for A events during a time.

    It stands for the part of a long tail that a table of `count` Poisson weights leaves out.
    """
    roots = np.arange(1, math.sqrt(count) + 10)
    all_events = Series(far_binomial_moments(law, rate, count, terms - 1, roots))
    return all_events * (1 + Series(np.eye(1, terms, 1)[0]) / rate) ** -count


def convolved(first: Array, second: Array, count: int) -> Array:
    """The first ``count`` terms of a convolution, each a sum of products and so never negative."""
    first, second = (np.trim_zeros(terms[:count], "b") for terms in (first, second))
    require("a table of the queue length", steps=len(first) * len(second) / 200)
    terms = np.convolve(first, second)[:count] if len(first) and len(second) else np.empty(0)
    return np.pad(terms, (0, count - len(terms)))
