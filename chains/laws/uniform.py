"""The uniform law."""

from __future__ import annotations

import math

import numpy as np

from chains.laws import parameters
from chains.laws.base import Array
from chains.laws.density import DensityLaw
from chains.laws.time_law import delayed_transform

# 1 - (1 - exp(-z)) / z = z/2! - z^2/3! + ..., highest power first
_SERIES = [-((-1) ** k) / math.factorial(k + 1) for k in range(18, 0, -1)] + [0.0]


class Uniform(DensityLaw):
    """The uniform law from ``low`` to ``high``.

    Parameters
    ----------
    low, high
        The ends of the interval.

    Raises
    ------
    InvalidModel
        Unless ``0 <= low < high < inf``.

    Examples
    --------
    >>> from queuechains import Uniform
    >>> Uniform(1, 3).ppf(0.25)
    1.5
    """

    _fields = ("low", "high")
    low: float
    high: float

    def __init__(self, low: float, high: float) -> None:
        self._set(low=parameters.non_negative("low", low), high=parameters.number("high", high))
        if self.high <= self.low:
            raise parameters.refusal("high", high, f"above low = {low}")

    @property
    def origin_power(self) -> float:
        """The power a in cdf(x) ~ x^a near 0: inf if the cdf is flat there."""
        return math.inf if self.low else 1.0

    @property
    def _width(self) -> float:
        return self.high - self.low

    def support(self) -> tuple[float, float]:
        """``(low, high)``."""
        return self.low, self.high

    def var(self) -> float:
        """The variance."""
        return self._width * self._width / 12

    def _pdf(self, x: Array) -> Array:
        return np.full_like(x, 1 / self._width)

    def _cdf(self, x: Array) -> Array:
        return (x - self.low) / self._width

    def _sf(self, x: Array) -> Array:
        return (self.high - x) / self._width

    def _ppf(self, q: Array) -> Array:
        return self.low + q * self._width

    def _isf(self, q: Array) -> Array:
        return self.high - q * self._width

    def _moment(self, n: int) -> float:
        return self._partial_moment(n, np.array([self.low]))[0]

    def _partial_moment(self, n: int, x: Array) -> Array:
        powers = sum((x / self.high) ** k for k in range(n + 1))
        return self._sf(x) * np.power(self.high, n) * powers / (n + 1)

    def _transform(self, s: Array, complement: bool) -> Array:
        z = s * self._width
        values = -np.expm1(-z) / z
        if complement:
            values = 1 - values
            small = np.abs(z) < 1
            values[small] = np.polyval(_SERIES, z[small])
        return delayed_transform(s, self.low, values, complement)
