"""Laws known only through the functions of a ``scipy.stats`` distribution.

SciPy often finds a tail as 1 - cdf, and gives nan or a finite number for an infinite moment. So
tails and moments come from the density or the pmf.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from chains.errors import InvalidModel
from chains.laws import mesh
from chains.laws.base import Array, ArrayFunction, fill_where
from chains.laws.density import DensityLaw
from chains.laws.discrete import LatticeLaw
from chains.laws.results import sums_from
from chains.laws.time_law import TimeLaw


class Source(NamedTuple):
    """What is used of a distribution; ``mass`` is its pdf or pmf."""

    text: str
    ends: tuple[float, ...]
    mass: ArrayFunction
    cdf: ArrayFunction
    sf: ArrayFunction
    ppf: ArrayFunction
    isf: ArrayFunction
    moment: Callable[[int], float]


def _quietly(function: Callable[[Any], Any], x: Any) -> Array:
    with np.errstate(all="ignore"):
        return np.array(function(x), dtype=float)


class _Wrapped(TimeLaw):
    _source: Source

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        # Two histograms, or two classes of the user's, can have the same name.
        points = self.ppf([0.1, 0.5, 0.9])
        return self._source.text, self.support(), self._arguments()[1], points.tobytes()

    def _mass(self, x: Array) -> Array:
        values = _quietly(self._source.mass, x)
        return np.where(values > 0, values, 0.0)  # far out, many formulas give inf * 0

    def __repr__(self) -> str:
        return self._source.text


class WrappedDensity(_Wrapped, DensityLaw):
    """A continuous distribution, with the ``corners`` of its density that are known."""

    _fields = ("_source", "_corners")
    _corners: tuple[float, ...]

    def __init__(self, source: Source, corners: tuple[float, ...] = ()) -> None:
        self._set(_source=source, _corners=corners)

    def support(self) -> tuple[float, float]:
        """The ends of the interval that holds all the probability."""
        return max(self._source.ends[0], 0.0), self._source.ends[1]

    def kinks(self) -> Array:
        """The known points above 0 at which the density is not smooth, in order."""
        return np.union1d(super().kinks(), [corner for corner in self._corners if corner > 0])

    @cached_property
    def origin_power(self) -> float | None:
        """The a with cdf(x) ~ x^a near 0: inf if the cdf is flat there, None if a is unknown."""
        for depth in (100, 40, 12):
            density = self.pdf(self._median * 10.0 ** -(depth + np.arange(3)))
            if np.isfinite(density).all() and density.min() > 1e-300:
                first, second = 1 - np.diff(np.log10(density))
                return round(float(second), 10) if abs(first - second) < 1e-9 else None
        return math.inf

    @cached_property
    def _edges(self) -> Array:
        edges = mesh.resolving_edges(self, self.kinks())
        mass = self._panel_moments(0, edges).sum()
        expected = 1 - self._source.cdf(edges[0])
        if math.isfinite(self.support()[1]):
            expected -= self._source.sf(edges[-1])
        if not abs(mass - expected) < 1e-7:
            raise InvalidModel(
                f"the density of {self!r} integrates to {mass + 1 - expected:.9g} and not to 1;"
                " check it, or give the law as Empirical(samples)"
            )
        return edges

    @cached_property
    def _tail_start(self) -> float:
        return self.ppf(0.999) if math.isinf(self.support()[1]) else math.inf

    @cached_property
    def _power_tail(self) -> tuple[float, float]:
        """A far point, and the a with sf(x) ~ x^-a beyond it; inf for a tail lighter than that."""
        if math.isfinite(self.support()[1]):
            return self._edges[-1], math.inf
        points = self._median * 2.0 ** np.arange(40, 200, 8)
        density = self.pdf(points)
        count = np.count_nonzero(np.minimum(density, density * points) > 1e-280)
        slopes = -1 - np.diff(np.log2(density[:count])) / 8
        if count < 3 or not abs(slopes[-1] - slopes[-2]) < 1e-6 * slopes[-1]:
            return self._edges[-1], math.inf
        return points[count - 1], round(float(slopes[-1]), 11)

    def _pdf(self, x: Array) -> Array:
        return self._mass(x)

    def _cdf(self, x: Array) -> Array:
        far = x > self._tail_start
        values = fill_where(np.empty_like(x), far, lambda x: 1 - self._sf(x), x)
        return fill_where(values, ~far, lambda x: _quietly(self._source.cdf, x), x)

    def _sf(self, x: Array) -> Array:
        far = x > self._tail_start
        values = fill_where(np.empty_like(x), far, lambda x: self._partial_moment(0, x), x)
        return fill_where(values, ~far, lambda x: _quietly(self._source.sf, x), x)

    def _ppf(self, q: Array) -> Array:
        return _quietly(self._source.ppf, q)

    def _isf(self, q: Array) -> Array:
        far = (q < 1e-9) & math.isfinite(self._tail_start)
        values = fill_where(np.empty_like(q), far, super()._isf, q)
        return fill_where(values, ~far, lambda q: _quietly(self._source.isf, q), q)

    def _typical_size(self) -> float:
        return self._median - self.support()[0]

    def _moment(self, n: int) -> float:
        if n >= self._power_tail[1]:
            return math.inf
        return self._partial_moment(n, np.array([self.support()[0]]))[0]

    @cached_property
    def _tail_moments(self) -> dict[int, Array]:
        return {}

    def _partial_moment(self, n: int, x: Array) -> Array:
        far, index = self._power_tail
        edges = np.append(self._edges[self._edges < far], far)
        if n not in self._tail_moments:
            self._tail_moments[n] = sums_from(self._panel_moments(n, edges)) + self._beyond(n)
        beyond = self._tail_moments[n]
        following = np.minimum(np.searchsorted(edges, x), len(edges) - 1)
        values = beyond[following]
        values[x < edges[0]] += edges[0] ** n * _quietly(self._source.cdf, edges[0])
        inside = np.flatnonzero((x > edges[0]) & (x < far))
        for part in np.array_split(inside, len(inside) // 2**15 + 1):
            nodes, weights = mesh.panel_rule(x[part], edges[following[part]])
            values[part] += _weighted_powers(nodes, weights * self.pdf(nodes), n)
        values[x > far] *= (far / x[x > far]) ** (index - n)
        return values

    def _panel_moments(self, n: int, edges: Array) -> Array:
        nodes, weights = mesh.panel_rule(edges[:-1], edges[1:])
        return _weighted_powers(nodes, weights * mesh.panel_density(self, edges[:-1], edges[1:]), n)

    def _beyond(self, n: int) -> float:
        """E[X^n; X > far], for the far point of the power tail."""
        far, index = self._power_tail
        if math.isfinite(self.support()[1]):
            return far**n * float(_quietly(self._source.sf, far))
        if math.isinf(index):
            return 0.0
        return math.exp(math.log(self.pdf(far)) + (n + 1) * math.log(far)) / (index - n)


def _weighted_powers(nodes: Array, weights: Array, n: int) -> Array:
    """The sum of ``weights * nodes**n`` in each row, where the power alone might overflow."""
    for _ in range(n):
        weights = weights * nodes
    return weights.sum(axis=1)


class WrappedLattice(_Wrapped, LatticeLaw):
    """A distribution on the whole numbers, plus ``shift``."""

    _fields = ("_source", "_shift")
    _shift: float

    def __init__(self, source: Source, shift: float = 0.0) -> None:
        self._set(_source=source, _shift=shift)
        if self.sf(0) == 0:
            raise InvalidModel(f"{self!r} is always 0; a time must sometimes be positive")

    @property
    def _first(self) -> float:
        return max(self._source.ends[0], math.ceil(-self._shift))

    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        low = self._first + self._shift
        return low, low + (self._source.ends[1] - self._first)

    def _steps(self, x: Array) -> Array:
        """The greatest k with ``low + k <= x``, whatever ``x - low`` rounds to."""
        low = self.support()[0]
        nearest = np.round(x - low)
        return nearest - (low + nearest > x)

    def _pmf(self, x: Array) -> Array:
        steps = self._steps(x)
        return np.where(self.support()[0] + steps == x, self._mass(self._first + steps), 0.0)

    def _cdf(self, x: Array) -> Array:
        k, far = self._first + self._steps(x), self._in_power_tail(x)
        values = fill_where(np.empty_like(k), far, lambda k: 1 - self._power_sf(k), k)
        return fill_where(values, ~far, lambda k: _quietly(self._source.cdf, k), k)

    def _sf(self, x: Array) -> Array:
        k, far = self._first + self._steps(x), self._in_power_tail(x)
        values = fill_where(np.empty_like(k), far, self._power_sf, k)
        return np.maximum(fill_where(values, ~far, lambda k: _quietly(self._source.sf, k), k), 0.0)

    def _in_power_tail(self, x: Array) -> Array:
        """Where SciPy might list every value up to x, and the pmf is a power to rounding."""
        far = x > 2**20
        if far.any() and math.isfinite(self._tail_index):
            return far & (self._mass(np.floor(x)) < 1e-14)
        return np.zeros_like(far)

    def _power_sf(self, k: Array) -> Array:
        return self._mass(k) * k * (k / (k + 0.5)) ** self._tail_index / self._tail_index

    def _ppf(self, q: Array) -> Array:
        return self.support()[0] + np.maximum(_quietly(self._source.ppf, q) - self._first, 0)

    def _isf(self, q: Array) -> Array:
        if math.isfinite(self._tail_index) or q.min() < 1e-14:
            return super()._isf(q)  # SciPy's own search gives nan there, or never ends
        return self.support()[0] + np.maximum(_quietly(self._source.isf, q) - self._first, 0)

    @cached_property
    def _tail_index(self) -> float:
        """The a with sf(x) ~ x^-a, or inf for a tail lighter than any power."""
        near, far = self._mass(np.array([2.0**29, 2.0**30]))
        index = math.log2(near / far) - 1 if far > 0 else math.inf
        return index if index < 30 and self._median < 2**20 else math.inf

    def _moment(self, n: int) -> float:
        if n > self._tail_index - 1e-4:
            return math.inf
        if n > 2 and math.isinf(self._tail_index):
            values, probs = self.atoms()
            return probs @ values**n
        unshifted = [1.0] + [float(_quietly(self._source.moment, k)) for k in range(1, n + 1)]
        return sum(math.comb(n, k) * self._shift ** (n - k) * unshifted[k] for k in range(n + 1))

    def _partial_moment(self, n: int, x: Array) -> Array:
        heavy = math.isfinite(self._tail_index)
        values, probs = self.atoms(x.max() if heavy else math.inf)
        beyond = sums_from(probs * values**n)
        rest = max(self._moment(n) - beyond[0], 0.0) if heavy else 0.0
        return beyond[np.searchsorted(values, x, side="right")] + rest
