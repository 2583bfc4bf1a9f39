"""The law of a simulated quantity: the methods of a `Law`, each answering with an `Estimate`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from builders.simulation.estimates import Batches, Estimate
from chains.errors import ChainError
from chains.typing import Number, Numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EstimatedLaw:
    """The law of a simulated quantity. It has the methods of a `Law`, which return an `Estimate`.

    Examples
    --------
    >>> from queuechains import MMc
    >>> law = MMc(1, 1, servers=1, capacity=1).simulate(seed=1, events=20_000).queue_length
    >>> law.support(), round(law.mean().value, 1)
    ((0.0, 1.0), 0.5)
    """

    def __init__(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        edges: np.ndarray,
        batches: Batches,
        resolution: float = 0.0,
        unit: float = 1.0,
    ) -> None:
        """Keep weighted observations, which come in batches.

        Batch ``b`` is ``values[edges[b]:edges[b + 1]]``. Values closer than `resolution` count as
        equal, since a difference of two readings of the clock carries their rounding. `unit` is the
        size that a value would have, should all that were seen be 0.
        """
        self._values, self._weights, self._edges = values.astype(float), weights, edges
        self._resolution, self._unit = resolution, unit
        self._sorted, self._below = [], []
        for first, last in pairwise(edges):
            order = first + np.argsort(values[first:last])
            self._sorted.append(self._values[order])
            self._below.append(np.concatenate([[0.0], np.cumsum(weights[order])]))
        sizes = np.array([below[-1] for below in self._below])
        self._batches = dataclasses.replace(batches, sizes=sizes)

    @property
    def discrete(self) -> bool:
        """Whether only whole numbers were seen."""
        return bool(np.all(self._values == np.round(self._values)))

    @overload
    def pmf(self, x: Number) -> Estimate[float]: ...
    @overload
    def pmf(self, x: Numbers) -> Estimate[np.ndarray]: ...
    def pmf(self, x: Number | Numbers) -> Estimate[float] | Estimate[np.ndarray]:
        """P(X = x)."""
        return self._batches.probability(self._up_to(x, "right") - self._up_to(x, "left"))

    @overload
    def cdf(self, x: Number) -> Estimate[float]: ...
    @overload
    def cdf(self, x: Numbers) -> Estimate[np.ndarray]: ...
    def cdf(self, x: Number | Numbers) -> Estimate[float] | Estimate[np.ndarray]:
        """P(X <= x)."""
        return self._batches.probability(self._up_to(x, "right"))

    @overload
    def sf(self, x: Number) -> Estimate[float]: ...
    @overload
    def sf(self, x: Numbers) -> Estimate[np.ndarray]: ...
    def sf(self, x: Number | Numbers) -> Estimate[float] | Estimate[np.ndarray]:
        """P(X > x)."""
        return self._batches.probability((self._batches.sizes - self._up_to(x, "right").T).T)

    @overload
    def ppf(self, q: Number) -> Estimate[float]: ...
    @overload
    def ppf(self, q: Numbers) -> Estimate[np.ndarray]: ...
    def ppf(self, q: Number | Numbers) -> Estimate[float] | Estimate[np.ndarray]:
        """The least x with P(X <= x) >= q. Its interval comes from inverting that of `cdf`."""
        q = np.asarray(q, dtype=float)
        if not np.all((q >= 0) & (q <= 1)):
            raise ChainError(f"q={q} is not a probability: give numbers from 0 to 1")
        order = np.argsort(self._values)
        below = np.cumsum(self._weights[order])

        def quantile(level: Any) -> Any:
            place = np.minimum(np.searchsorted(below, level * below[-1]), len(below) - 1)
            return self._values[order[place]]

        value = quantile(q)
        slack = self.cdf(value).half_width
        half = np.maximum(quantile(q + slack) - value, value - quantile(q - slack))
        half = np.where((q + slack > 1) | (q - slack < 0), np.inf, half)  # beyond what was seen
        one: Estimate[Any] = Estimate(0.0, 1.0, self._batches.confidence, len(self._sorted) - 1)
        return dataclasses.replace(one, value=value, standard_error=half / one.half_width)

    def mean(self) -> Estimate[float]:
        """The mean E[X]."""
        return self.moment(1)

    def moment(self, n: int) -> Estimate[float]:
        """The moment E[X^n]."""
        return self._expect(lambda x: x**n)

    def var(self) -> Estimate[float]:
        """The variance."""
        mean = self.mean().value
        return self._expect(lambda x: (x - mean) ** 2)

    def std(self) -> Estimate[float]:
        """The standard deviation."""
        variance = self.var()
        root = variance.value**0.5
        slope = 1 / (2 * root or self._unit)
        return dataclasses.replace(
            variance,
            value=root,
            standard_error=slope * variance.standard_error,
            _grain=slope * variance._grain,
        )

    def support(self) -> tuple[float, float]:
        """The least and the greatest value that were seen."""
        return float(self._values.min()), float(self._values.max())

    def plot(self, ax: Axes | None = None, log: bool = False) -> Axes:
        """Draw the pmf of whole numbers, or else the cdf (the tail if `log`), with intervals."""
        from chains.plots import plot_law

        return plot_law(self, ax, log)

    def __repr__(self) -> str:
        low, high = self.support()
        return f"Simulated law with mean {self.mean()}, seen from {low:.4g} to {high:.4g}"

    def _up_to(self, x: Any, side: Any) -> np.ndarray:
        """The weight in each batch up to `x`: with it if `side` is "right"."""
        x = np.asarray(x, dtype=float)
        if np.isnan(x).any():
            raise ChainError("x is NaN: give a number")
        blur = np.minimum(self._resolution, 1e-6 * np.abs(x))
        x = x + blur if side == "right" else x - blur
        pairs = zip(self._sorted, self._below, strict=True)
        return np.array([below[np.searchsorted(values, x, side)] for values, below in pairs])

    def _expect(self, function: Callable[[Any], Any]) -> Estimate:
        values = function(self._values)
        terms = values * self._weights
        sums = np.array([terms[first:last].sum() for first, last in pairwise(self._edges)])
        return self._batches.mean(
            sums, _typical_size(values, self._weights) or function(self._unit)
        )


def _typical_size(values: np.ndarray, weights: np.ndarray) -> float:
    """The size of the values that make up the mean, however rare they are."""
    shares = np.abs(values) * weights
    return float(np.abs(values) @ (shares / shares.sum())) if shares.any() else 0.0
