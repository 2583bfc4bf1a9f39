"""Truncated power series, so that one transform gives both a law's values and its moments.

A transform is written once, as a function of ``s``. On an array of complex numbers it is
inverted; on a `Series` it yields its own Taylor coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from builders.closed_forms.numerics.exponentials import exp_sum
from chains.laws import Discrete, TimeLaw
from chains.laws.base import Array
from chains.laws.wrapped import WrappedDensity

_MOST_RADIANS = 20_000  # across the support of a density; its quadrature takes a node for each

Transform = Callable[[Any], Any]


class _InfiniteMoment(Exception):
    """The expansion needs a moment that a law does not have."""


class Series:
    """The first few terms of a power series."""

    __array_ufunc__ = None  # a NumPy number on the left defers to the methods below

    def __init__(self, terms: Iterable[float]) -> None:
        self.terms: Array = np.array(list(terms), dtype=float)

    def __len__(self) -> int:
        return len(self.terms)

    def __add__(self, other: Series | float) -> Series:
        if isinstance(other, Series):
            return Series(self.terms[: len(other)] + other.terms[: len(self)])
        return Series([self.terms[0] + other, *self.terms[1:]])

    def __mul__(self, other: Series | float) -> Series:
        if isinstance(other, Series):
            return Series(np.convolve(self.terms, other.terms)[: min(len(self), len(other))])
        return Series(self.terms * other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Series:
        return self * -1.0

    def __sub__(self, other: Series | float) -> Series:
        return self + -other

    def __rsub__(self, other: float) -> Series:
        return -self + other

    def __truediv__(self, other: Series | float) -> Series:
        return self * other**-1 if isinstance(other, Series) else Series(self.terms / other)

    def __rtruediv__(self, other: float) -> Series:
        return self**-1 * other

    def __pow__(self, power: float) -> Series:
        first = self.terms[0]
        orders = np.arange(len(self) - 1)
        binomials = np.cumprod([1.0, *((power - orders) / (orders + 1))])
        return (self / first).compose(binomials) * first**power

    def compose(self, outer: Iterable[float]) -> Series:
        """The series ``outer``, taken at this one less its constant term."""
        inner = self - self.terms[0]
        total = inner * 0.0
        for term in reversed(list(outer)):
            total = total * inner + term
        return total

    def lowered(self) -> Series:
        """This series, which has no constant term, divided by its variable."""
        return Series(self.terms[1:])


def exp(x: Any) -> Any:
    """The exponential of an array or a series."""
    if not isinstance(x, Series):
        return np.exp(x)
    return x.compose(1 / math.factorial(n) for n in range(len(x))) * math.exp(x.terms[0])


def expm1(x: Any) -> Any:
    """``exp(x) - 1``, without cancellation."""
    return exp(x) - 1 if isinstance(x, Series) else np.expm1(x)


def log1p(x: Any) -> Any:
    """``log(1 + x)``. A series must have no constant term."""
    if isinstance(x, Series):
        return x.compose([0.0, *(-((-1) ** n) / n for n in range(1, len(x)))])
    from scipy import special  # NumPy's log1p cancels for complex numbers

    return special.log1p(x)


def lst(law: TimeLaw, s: Any) -> Any:
    """E exp(-sX)."""
    if isinstance(s, Series):
        return (-s).compose(_taylor(law, len(s)))
    table = _as_table(law, s)
    return law.lst(s) if table is None else exp_sum(-s, *table)


def residual_lst(law: TimeLaw, s: Any) -> Any:
    """The transform of the rest of a time that is met at a random instant."""
    if isinstance(s, Series):
        return (-s).compose(_taylor(law, len(s) + 1)[1:]) / law.mean()
    table = _as_table(law, s)
    complement = law.lst_complement(s) if table is None else 1 - exp_sum(-s, *table)
    return complement / (s * law.mean())


def _as_table(law: TimeLaw, s: Array) -> tuple[Array, Array] | None:
    """Values and weights that stand for the law, if that is the quicker way to its transform.

    It is for evenly spaced s, which must also be too large for cancellation.
    """
    if not (isinstance(law, Discrete | WrappedDensity) and len(s) > 16):
        return None
    least, most = np.abs(s).min(), np.abs(s).max()
    if np.abs(np.diff(s, 2)).max() > 1e-14 * most or not 1 < least * law.mean() < math.inf:
        return None
    if isinstance(law, Discrete):
        return law.atoms() if len(law.values) > 8 else None
    if most * law.support()[1] > _MOST_RADIANS:
        return None
    return law.quadrature(scale=3 / most)


def _taylor(law: TimeLaw, count: int) -> list[float]:
    terms = [law.moment(n) / math.factorial(n) for n in range(count)]
    if math.isinf(terms[-1]):
        raise _InfiniteMoment
    return terms


def power_sum(x: Any, y: Any, count: int) -> Any:
    """``(x**count - y**count) / (x - y)``, by doubling and with no division."""
    total, x_power, y_power = x * 0.0, 1.0, 1.0
    for bit in f"{count:b}":
        total, x_power, y_power = total * (x_power + y_power), x_power * x_power, y_power * y_power
        if bit == "1":
            total, x_power, y_power = total * y + x_power, x_power * x, y_power * y
    return total


def moment_of(transform: Transform, n: int, spare: int = 0) -> float:
    """The n-th moment of the law with this transform, which may use up ``spare`` terms."""
    minus_x = Series(-np.eye(1, n + 1 + spare, 1)[0])
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            moment = float(transform(minus_x).terms[n] * math.factorial(n))
    except (_InfiniteMoment, OverflowError):
        return math.inf
    return moment if math.isfinite(moment) else math.inf  # it overflowed on the way
