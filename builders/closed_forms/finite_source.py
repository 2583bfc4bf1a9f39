"""The M/G/1 queue with a finite number of sources.

Equation numbers are those of the note "Analysis of the M/G/1/-/N queue", with (27) as on its
right-hand side.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from chains.errors import UnstableModel
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.progress import progress

from builders.closed_forms.admitted_wait import AdmittedWait
from builders.closed_forms.base import Formulas
from builders.closed_forms.numerics.accuracy import EPS, as_probabilities
from builders.closed_forms.results import SteadyState, law_of_counts

_GUARD_BITS = 1200  # after all cancellation, enough for the smallest double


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


class AdmittingSteadyState(SteadyState):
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
        mean = finite_service(service)
        super().__init__("the finite-source equations (21) to (35)", EPS * (64 + 8 * sources), tol)
        self._sources = self._most_customers = sources
        self._rate = rate
        emptying, self._not_emptying = _emptying(sources, rate, service)
        self._set_periods(service, 1 / (sources * rate), emptying)

    @cached_property
    def mean_waiting_time(self) -> float:  # type: ignore[override]
        """The mean time from arrival to the start of service, by equation (29)."""
        all_others = (self._sources - 1) * self._mean_service
        wait = all_others - self._not_emptying / self._rate
        if wait >= 1e-6 * all_others:
            return wait
        # In very light load (29) is a difference of nearly equal numbers.
        waiting = self.queue_length.pmf(np.arange(1, self._sources + 1)) @ np.arange(self._sources)
        return float(waiting / self.throughput)

    @cached_property
    def _exact(self) -> tuple[Array, float]:
        return _in_high_precision(self._sources, self._rate, self._service)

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


def _in_high_precision(sources: int, rate: float, service: TimeLaw) -> tuple[Array, float]:
    """The law at departures (11), and the chance (35) that every source is blocked.

    The alternating sum (11) magnifies an error in the transform by up to 3^N. So the law gives
    way to a quadrature rule with positive weights, which is a law too and differs from it only by
    rounding, and that law's transform is taken to thousands of bits.
    """
    import mpmath

    bits = math.ceil(sources * math.log2(3)) + _GUARD_BITS
    require(f"equation (11) for {sources:,} sources", steps=sources**2 * bits / 1000)
    mp = mpmath.MPContext()  # the global context belongs to the user
    mp.prec = bits
    exponents, weights = _rule(sources, rate, service)
    survivals = [_survival(mp, exponent) for exponent in exponents.tolist()]
    with progress("summing", 2 * sources, unit="term") as advance:
        transform = _power_sums(mp, survivals, weights, sources, advance)
        # Equation (17) downwards gives the alphas of (22), up to a factor.
        alphas, binomial = [mp.one], 1
        for n in range(sources - 1, 0, -1):
            binomial = binomial * n // (sources - n)
            odds = mp.mpf(transform[0] - transform[n]) / max(transform[n], 1)
            alphas.append(alphas[-1] * odds + binomial)
        unit = mp.ldexp(1, bits) / alphas[-1]
        # Equation (11) expands the sum of alpha_n (z - 1)^n; Horner's rule needs no products.
        terms = np.zeros(sources, dtype=object)
        for degree, alpha in enumerate(alphas):
            terms[degree] = int(alpha * unit)
            terms[1 : degree + 1] = terms[1 : degree + 1] - terms[:degree]
            advance(1)

    mp.prec = _GUARD_BITS
    lengths = (-mp.log(q) if q else x for q, x in zip(survivals, exponents.tolist(), strict=True))
    load = mp.fdot(lengths, weights.tolist()) / mp.fsum(weights.tolist())
    left_behind = [mp.ldexp(term, -bits) for term in terms]
    unblocked = mp.fsum(prob / (sources - k) for k, prob in enumerate(left_behind))
    full = 1 - unblocked / (left_behind[0] / sources + load)
    probs = as_probabilities(np.array([*map(float, left_behind), float(full)]) + 0.0, 1e-300)
    return probs[:-1], float(probs[-1])


def _rule(sources: int, rate: float, service: TimeLaw) -> tuple[Array, Array]:
    """A rule for ``rate * service`` that integrates the binomial probabilities of equation (2)."""
    # In the angle with sin^2 = 1 - exp(-x), each of them is a bump of width 1 / (2 sqrt(N)).
    angles = np.arange(1, math.pi / 4 * math.sqrt(sources)) * 2 / math.sqrt(sources)
    blocked = math.log(sources) + 45  # by then no source is still thinking
    breaks = np.append(-2 * np.log(np.cos(angles)), np.arange(2, blocked, 4))
    breaks = np.append(breaks, 2.0 ** np.arange(-4, 3) / sources)
    nodes, weights = service.quadrature(upto=blocked / rate, breaks=breaks / rate)
    # Times too short for two arrivals, or long enough for all, act as their means.
    short = nodes < 1e-8 * min(service.mean(), 1 / (rate * sources))
    long = nodes > 700 / rate
    ends = [part for part in (short, long) if part.any()]
    masses = [weights[part].sum() for part in ends]
    means = [np.average(nodes[part], weights=weights[part]) for part in ends]
    between = ~(short | long)
    exponents, weights = (
        rate * np.append(nodes[between], means),
        np.append(weights[between], masses),
    )
    # A tail too far out for the rule may still hold some of the mean.
    missing = rate * service.mean() - exponents @ weights
    if long.any() and missing > 1e-14 * rate * service.mean():
        exponents[-1] += missing / weights[-1]
    return exponents, weights


def _survival(mp: Any, exponent: float) -> Any:
    """A number of few bits whose logarithm is ``-exponent`` to rounding."""
    return 1 + mp.mpf(math.expm1(-exponent)) if exponent < 1 else mp.mpf(math.exp(-exponent))


def _power_sums(mp: Any, bases: list[Any], weights: Array, count: int, advance: Any) -> list[int]:
    """The sums of ``weights * bases**n`` for n below ``count``, in fixed point."""
    terms = np.array([int(mp.ldexp(weight, mp.prec)) for weight in weights.tolist()], dtype=object)
    factors = np.array([int(base.man) for base in bases], dtype=object)
    shifts = np.array([-int(base.exp) for base in bases], dtype=object)
    sums = []
    for _ in range(count):
        sums.append(terms.sum())
        terms = terms * factors >> shifts
        advance(1)
    return sums
