"""Truncated power series.

Adding two independent times multiplies their series, whether the terms are moments or the
probabilities on a grid. So a transform is written once, and gives both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chains.numerics.convolution import convolve, renewal, resized


class Series:
    """The first `length` terms of a power series. Those that are not given are 0."""

    __array_ufunc__ = None  # a NumPy number on the left defers to the methods below

    def __init__(self, terms: ArrayLike, length: int | None = None) -> None:
        self._head = np.asarray(terms, dtype=float)[:length]
        self._length = len(self._head) if length is None else length

    @property
    def terms(self) -> np.ndarray:
        """All the terms, in a new array."""
        return resized(self._head, self._length)

    def __len__(self) -> int:
        return self._length

    def __add__(self, other: Series | float) -> Series:
        if not isinstance(other, Series):
            other = Series([other], len(self))
        total = resized(self._head, max(len(self._head), len(other._head)))
        total[: len(other._head)] += other._head
        return Series(total, min(len(self), len(other)))

    def __mul__(self, other: Series | float) -> Series:
        if not isinstance(other, Series):
            return Series(self._head * other, len(self))
        length = min(len(self), len(other))
        count = min(length, len(self._head) + len(other._head) - 1)
        return Series(convolve(self._head, other._head, count), length)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Series:
        return self * -1.0

    def __sub__(self, other: Series | float) -> Series:
        return self + -other

    def __rsub__(self, other: float) -> Series:
        return -self + other

    def __truediv__(self, other: Series | float) -> Series:
        if isinstance(other, Series):
            return self * other**-1
        return Series(self._head / other, len(self))

    def __rtruediv__(self, other: float) -> Series:
        return self**-1 * other

    def __pow__(self, power: float) -> Series:
        first = self._head[0]
        if power == -1:
            return Series(renewal(np.append(0.0, self._head[1:] / -first), len(self)) / first)
        if power >= 0 and power % 1 == 0:
            result = self if power else Series([1.0], len(self))
            for bit in f"{int(power):b}"[1:]:
                result = result * result * self if bit == "1" else result * result
            return result
        orders = np.arange(len(self) - 1)
        binomials = np.cumprod([1.0, *((power - orders) / (orders + 1))])
        return (self / first).compose(list(binomials)) * first**power

    def polynomial(self, coefficients: Sequence[Series | float]) -> Series:
        """The sum of ``coefficients[k] * self**k``. Joining neighbours keeps products short."""
        zero, power = Series([0.0], len(self)), self
        sums = [zero + coefficient for coefficient in coefficients]
        while len(sums) > 1:
            pairs = zip(sums[::2], [*sums[1::2], zero], strict=False)
            sums = [low + high * power for low, high in pairs]
            power = power * power if len(sums) > 1 else power
        return sums[0]

    def compose(self, outer: Sequence[float]) -> Series:
        """The series `outer`, taken at this one less its constant term."""
        return (self - self._head[0]).polynomial(outer)

    def lowered(self) -> Series:
        """This series, which has no constant term, divided by its variable."""
        return Series(self.terms[1:])


def power_sum(x: Any, y: Any, count: int) -> Any:
    """``(x**count - y**count) / (x - y)`` for arrays or series, by doubling: no division."""
    total, x_power, y_power = x**0 * (count > 0), x, y
    for bit in f"{count:b}"[1:]:
        total, x_power, y_power = total * (x_power + y_power), x_power * x_power, y_power * y_power
        if bit == "1":
            total, x_power, y_power = total * y + x_power, x_power * x, y_power * y
    return total


class _InfiniteMoment(Exception):
    """An expansion needs a moment that a law does not have."""


def taylor_terms(moment: Callable[[int], float], count: int, unit: float = 1.0) -> list[float]:
    """Return the terms E (X / unit)^n / n! of a moment generating function, for `nth_moment`."""
    terms = [moment(n) / unit**n / math.factorial(n) for n in range(count)]
    if math.isinf(terms[-1]):
        raise _InfiniteMoment
    return terms


def nth_moment(expand: Callable[[], Series], n: int, unit: float = 1.0) -> float:
    """Return moment `n` from a moment generating function, or inf if that needs an infinite one."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            moment = float(expand().terms[n] * math.factorial(n) * unit**n)
    except (_InfiniteMoment, OverflowError):
        return math.inf
    return moment if math.isfinite(moment) else math.inf  # it overflowed on the way
