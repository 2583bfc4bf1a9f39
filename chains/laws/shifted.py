"""A law moved to the right."""

from __future__ import annotations

import math

import numpy as np

from chains.laws.base import Array
from chains.laws.time_law import TimeLaw, delayed_transform


class Shifted(TimeLaw):
    """A constant ``delay`` followed by a time with a density."""

    _fields = ("law", "delay")
    law: TimeLaw
    delay: float

    def __init__(self, law: TimeLaw, delay: float) -> None:
        self._set(law=law, delay=delay)

    def support(self) -> tuple[float, float]:
        """The ends of the interval that holds all the probability."""
        low, high = self.law.support()
        return low + self.delay, high + self.delay

    def kinks(self) -> Array:
        """The points above 0 at which the density is not smooth, in order."""
        return np.union1d(super().kinks(), self.law.kinks() + self.delay)

    def var(self) -> float:
        """The variance."""
        return self.law.var()

    def _pdf(self, x: Array) -> Array:
        return self.law.pdf(np.clip(x - self.delay, *self.law.support()))

    def _cdf(self, x: Array) -> Array:
        return self.law.cdf(x - self.delay)

    def _sf(self, x: Array) -> Array:
        return self.law.sf(x - self.delay)

    def _ppf(self, q: Array) -> Array:
        return self.law.ppf(q) + self.delay

    def _isf(self, q: Array) -> Array:
        return self.law.isf(q) + self.delay

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.law.rvs(count, rng) + self.delay

    def _moment(self, n: int) -> float:
        return self._partial_moment(n, np.zeros(1))[0]

    def _partial_moment(self, n: int, x: Array) -> Array:
        total = np.zeros_like(x)
        for k in range(n + 1):
            term = math.comb(n, k) * self.law.partial_moment(k, x - self.delay)
            total = total * self.delay + term
        return total

    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        nodes, weights = self.law._rule(breaks - self.delay, upto - self.delay, degree)
        return nodes + self.delay, weights

    def _transform(self, s: Array, complement: bool) -> Array:
        return delayed_transform(s, self.delay, self.law._transform(s, complement), complement)

    def __repr__(self) -> str:
        return f"{self.delay!r} + {self.law!r}"
