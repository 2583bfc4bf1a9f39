"""Laws of times as truncated power series, in which adding two times multiplies their series.

A balance equation is written once against `Terms`. On a `Grid` it then gives probabilities, and
in `Moments` it gives moments.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from builders.models.grids.measures import convolve, renewal, rounded_service
from chains.laws import TimeLaw
from chains.laws.base import Array

ONE = np.ones(1)


class InfiniteMoment(Exception):
    """A series needs a moment that is infinite."""


class Terms(ABC):
    """Arithmetic on series of at most `count` terms."""

    count: int

    @abstractmethod
    def of(self, law: TimeLaw, residual: bool = False) -> Array:
        """The series of a time, or of what is left of it at an arbitrary moment."""

    def times(self, a: Array, b: Array) -> Array:
        return convolve(a, b, min(self.count, len(a) + len(b) - 1))

    def repeated(self, a: Array) -> Array:
        """1 + a + a^2 + ..."""
        return renewal(plus(a, np.zeros(self.count)), self.count)

    def power(self, a: Array, exponent: int) -> Array:
        result = ONE
        for bit in bin(exponent)[2:]:
            result = self.times(result, result)
            if bit == "1":
                result = self.times(result, a)
        return result

    def mixed_powers(self, a: Array, b: Array, count: int) -> Array:
        """The sum of a^j b^(count - 1 - j) over j below `count`, by doubling."""
        total, a_power, b_power = ONE, a, b
        for bit in bin(count)[3:]:
            total = self.times(total, plus(a_power, b_power))
            a_power, b_power = self.times(a_power, a_power), self.times(b_power, b_power)
            if bit == "1":
                total = plus(self.times(total, b), a_power)
                a_power, b_power = self.times(a_power, a), self.times(b_power, b)
        return total

    def polynomial(self, coefficients: Sequence[Array], a: Array) -> Array:
        """The sum of coefficients[k] a^k. Joining neighbours keeps most products short."""
        while len(coefficients) > 1:
            pairs = zip(coefficients[::2], [*coefficients[1::2], np.zeros(1)], strict=False)
            coefficients = [plus(low, self.times(high, a)) for low, high in pairs]
            a = self.times(a, a)
        return coefficients[0]


class Grid(Terms):
    """Probabilities of 0, 1, 2, ... steps; each time is rounded up or down to keep its mean."""

    def __init__(self, step: float, count: int) -> None:
        self.step, self.count = step, count
        self._rounded: dict[TimeLaw, list[Array]] = {}

    def of(self, law: TimeLaw, residual: bool = False) -> Array:
        if law not in self._rounded:
            pair = rounded_service(law, self.step, self.cells_of(law))
            self._rounded[law] = [part.probs for part in pair]
        return self._rounded[law][residual]

    def cells_of(self, law: TimeLaw) -> int:
        """The points up to the end of the grid, or to where `law` has nothing left."""
        if law.sf(self.step * self.count) > 1e-20:
            return self.count
        return min(self.count, math.ceil(law.isf(1e-20) / self.step) + 2)


class Moments(Terms):
    """The terms E (X / unit)^n / n! of the moment generating function."""

    def __init__(self, unit: float, order: int) -> None:
        self.unit, self.count = unit, order + 1

    def of(self, law: TimeLaw, residual: bool = False) -> Array:
        moments = [law.moment(n) for n in range(self.count + residual)]
        if math.isinf(moments[-1]):
            raise InfiniteMoment
        series = np.array([m / self.unit**n / math.factorial(n) for n, m in enumerate(moments)])
        return series[1:] / series[1] if residual else series


def plus(a: Array, b: Array) -> Array:
    """The sum of two series of any lengths."""
    longer, shorter = (a, b) if len(a) >= len(b) else (b, a)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total
