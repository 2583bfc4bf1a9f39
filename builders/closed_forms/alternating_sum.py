"""Equation (11) of the finite-source queue, in as many digits as it cancels.

The sum magnifies an error in the service's transform by up to 3^N, unless the faulty values are
themselves the transform of a law. So a law with no elementary transform gives way to a quadrature
rule with positive weights: a law too, which differs from it only by rounding, and whose transform
can be had to any precision.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from builders.closed_forms.numerics.accuracy import as_probabilities
from chains.laws import Gamma, HyperExponential, TimeLaw, Uniform
from chains.laws.base import Array
from chains.limits import require
from chains.progress import progress

_GUARD_BITS = 1200  # after all cancellation, enough for the smallest double


def departure_law(sources: int, rate: float, service: TimeLaw) -> tuple[Array, float]:
    """The law at departures (11), and the chance (35) that every source is blocked."""
    import mpmath

    bits = math.ceil(sources * math.log2(3)) + _GUARD_BITS
    require(f"equation (11) for {sources:,} sources", steps=sources**2 * bits / 1000)
    mp = mpmath.MPContext()  # the global context belongs to the user
    mp.prec = bits
    load, transforms = _transforms(mp, sources, rate, service)
    with progress("summing", 2 * sources, unit="term") as advance:
        odds = []
        for _ in range(1, sources):
            odds.append(1 / next(transforms) - 1)
            advance(1)
        # Equation (17) downwards gives the alphas of (22), up to a factor.
        alphas, binomial = [mp.one], 1
        for n in range(sources - 1, 0, -1):
            binomial = binomial * n // (sources - n)
            alphas.append(alphas[-1] * odds[n - 1] + binomial)
        unit = mp.ldexp(1, bits) / alphas[-1]
        # Equation (11) expands the sum of alpha_n (z - 1)^n; Horner's rule needs no products.
        terms = np.zeros(sources, dtype=object)
        for degree, alpha in enumerate(alphas):
            terms[degree] = int(alpha * unit)
            terms[1 : degree + 1] = terms[1 : degree + 1] - terms[:degree]
            advance(1)
    left_behind = [mp.ldexp(term, -bits) for term in terms]
    unblocked = mp.fsum(prob / (sources - k) for k, prob in enumerate(left_behind))
    full = 1 - unblocked / (left_behind[0] / sources + load)
    probs = as_probabilities(np.array([*map(float, left_behind), float(full)]) + 0.0, 1e-300)
    return probs[:-1], float(probs[-1])


def light_load_wait(sources: int, rate: float, service: TimeLaw) -> float:
    """The mean wait by equations (21) and (29), which nearly cancel. The load must be below 1.

    By Jensen's inequality each term of (21) is then at most the load times the one before.
    """
    import mpmath

    mp = mpmath.MPContext()
    mp.prec = _GUARD_BITS
    work, transforms = _transforms(mp, sources, rate, service)
    total, term = mp.zero, mp.one
    for n, transform in zip(range(1, sources), transforms, strict=False):
        term *= (1 / transform - 1) * (sources - n) / n
        total += term
        if term < 1e-20 * work * min(total, 1):
            break
    return float(((sources - 1) * work - total / (1 + total)) / rate)


def _transforms(mp: Any, sources: int, rate: float, service: TimeLaw) -> tuple[Any, Iterator[Any]]:
    """The mean of ``rate * service``, and its transform at 1, 2, 3, ..."""
    unit = mp.mpf(rate)
    # Other powers cost more at this precision than the quadrature does.
    if isinstance(service, Gamma) and 2 * service.shape % 1 == 0:
        stage = unit / service.rate
        return stage * service.shape, ((1 + n * stage) ** -service.shape for n in count(1))
    if isinstance(service, HyperExponential):
        probs = [prob / mp.fsum(service.probs.tolist()) for prob in service.probs.tolist()]
        stages = [unit / branch for branch in service.rates.tolist()]
        mixed = (mp.fdot(probs, [1 / (1 + n * stage) for stage in stages]) for n in count(1))
        return mp.fdot(probs, stages), mixed
    if isinstance(service, Uniform):
        low, high = unit * service.low, unit * service.high
        first, last = mp.exp(-low), mp.exp(-high)
        return (low + high) / 2, ((first**n - last**n) / (n * (high - low)) for n in count(1))
    return _of_rule(mp, *_rule(sources, rate, service))


def _of_rule(mp: Any, exponents: Array, weights: Array) -> tuple[Any, Iterator[Any]]:
    # Each exp(-x) is rounded to a few bits, which moves x only by rounding and makes powers cheap.
    bases = [
        1 + mp.mpf(math.expm1(-x)) if x < 1 else mp.mpf(math.exp(-x)) for x in exponents.tolist()
    ]
    with mp.workprec(_GUARD_BITS):
        moved = (-mp.log(q) if q else x for q, x in zip(bases, exponents.tolist(), strict=True))
        mean = mp.fdot(moved, weights.tolist()) / mp.fsum(weights.tolist())

    def power_sums() -> Iterator[Any]:
        terms = np.array([int(mp.ldexp(w, mp.prec)) for w in weights.tolist()], dtype=object)
        factors = np.array([int(base.man) for base in bases], dtype=object)
        shifts = np.array([-int(base.exp) for base in bases], dtype=object)
        total = terms.sum()
        while True:
            terms = terms * factors >> shifts
            yield mp.mpf(max(terms.sum(), 1)) / total

    return mean, power_sums()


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
