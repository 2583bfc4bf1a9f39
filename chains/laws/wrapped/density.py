"""Continuous distributions, integrated on a mesh."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from chains.laws import mesh
from chains.laws.base import Array, Law, fill_where
from chains.laws.density import DensityLaw
from chains.laws.results import sums_from
from chains.laws.wrapped import hidden_mass
from chains.laws.wrapped.source import Source, Wrapped, quietly

_QUARTILES = np.array([0.25, 0.5, 0.75])


class WrappedDensity(Wrapped, DensityLaw):
    """A continuous distribution, with the ``corners`` of its density that are known."""

    _fields = ("_source", "_corners")
    _corners: tuple[float, ...]

    def __init__(self, source: Source, corners: tuple[float, ...] = ()) -> None:
        self._set(_source=source, _corners=corners)
        low, high = self.support()
        if source.stock is None:
            spread = low + min(high - low, 2.0**20) * 2.0 ** -np.arange(0.25, 40, 0.25)
            self._watch(np.append(spread, self._quartiles))

    @cached_property
    def _quartiles(self) -> Array:
        return quietly(self._source.ppf, _QUARTILES)

    def _fingerprint(self) -> list[Array]:
        return [self._edges, mesh.panel_density(self, self._edges[:-1], self._edges[1:])]

    def support(self) -> tuple[float, float]:
        """The ends of the interval that holds all the probability."""
        return max(self._source.ends[0], 0.0), self._source.ends[1]

    def kinks(self) -> Array:
        """The known points above 0 at which the density is not smooth, in order."""
        return np.union1d(super().kinks(), [corner for corner in self._corners if corner > 0])

    @cached_property
    def origin_power(self) -> float | None:
        """The power a in cdf(x) ~ x^a near 0: inf if the cdf is flat there, None if unknown."""
        for depth in (100, 40, 12):
            density = self.pdf(self._median * 10.0 ** -(depth + np.arange(3)))
            if np.isfinite(density).all() and density.min() > 1e-300:
                first, second = 1 - np.diff(np.log10(density))
                return round(float(second), 10) if abs(first - second) < 1e-9 else None
        return math.inf

    @cached_property
    def _edges(self) -> Array:
        edges = mesh.resolving_edges(self, self.kinks(), self._quartiles)
        if self._source.stock is None:
            if self._source.has_formula:
                everywhere = mesh.graded_edges(self, self.kinks(), self._quartiles)
                edges = hidden_mass.follow_cdf(self, edges, everywhere, self._given_tails)
            edges = hidden_mass.scan(self, edges, self._looks_complete)
        if fault := self._disagreement(self._total(edges, 0), partial(self._total, edges)):
            raise self._refusal(fault)
        return edges

    @property
    def _is_exact(self) -> bool:
        return super()._is_exact and (self._source.has_formula or not self._has_outer_pole)

    @cached_property
    def _has_outer_pole(self) -> bool:
        """Whether the density has a pole away from 0, where only the cdf has the mass."""
        ends = self.support()
        return any(0 < end < math.inf and mesh.has_pole(self.pdf, end, ends) for end in ends)

    def _given_tails(self, x: Array) -> tuple[Array, Array]:
        return quietly(self._source.cdf, x), quietly(self._source.sf, x)

    def _looks_complete(self, edges: Array) -> bool:
        mass = self._total(edges, 0)
        sure = self._source.has_formula or mass > 1 - 1e-13
        return sure and not self._disagreement(mass, partial(self._total, edges))

    def _total(self, edges: Array, n: int) -> float:
        """E[X^n] by a mesh that is on trial."""
        if n >= self._power_tail(edges)[1]:
            return math.inf
        return self._moments_from(n, edges)[1][0] + self._before(n, edges[0])

    @cached_property
    def _tail_start(self) -> float:
        """The point from which tails are integrated from the density."""
        low, high = self.support()
        start = float(quietly(self._source.ppf, 0.999))
        beside_pole = self._has_outer_pole and (math.isfinite(high) or start < 1.001 * low)
        return math.inf if beside_pole else start

    def _power_tail(self, edges: Array) -> tuple[float, float]:
        """A far point, and the a with sf(x) ~ x^-a beyond it; inf for a tail lighter than that."""
        return self._far_power or (edges[-1], math.inf)

    @cached_property
    def _far_power(self) -> tuple[float, float] | None:
        if math.isfinite(self.support()[1]):
            return None
        points = self._quartiles[1] * 2.0 ** np.arange(40, 200, 8)
        density = self.pdf(points)
        count = np.count_nonzero(np.minimum(density, density * points) > 1e-280)
        slopes = -1 - np.diff(np.log2(density[:count])) / 8
        if count < 3 or not abs(slopes[-1] - slopes[-2]) < 1e-6 * slopes[-1]:
            return None
        return points[count - 1], round(float(slopes[-1]), 11)

    def _pdf(self, x: Array) -> Array:
        return self._mass(x)

    def _cdf(self, x: Array) -> Array:
        far = x > self._tail_start
        values = fill_where(np.empty_like(x), far, lambda x: 1 - self._sf(x), x)
        return fill_where(values, ~far, lambda x: quietly(self._source.cdf, x), x)

    def _sf(self, x: Array) -> Array:
        far = x > self._tail_start
        values = fill_where(np.empty_like(x), far, lambda x: self._partial_moment(0, x), x)
        return fill_where(values, ~far, lambda x: quietly(self._source.sf, x), x)

    def _ppf(self, q: Array) -> Array:
        return quietly(self._source.ppf, q)

    def _isf(self, q: Array) -> Array:
        far = (q < 1e-9) & math.isfinite(self._tail_start)
        values = fill_where(np.empty_like(q), far, super()._isf, q)
        return fill_where(values, ~far, lambda q: quietly(self._source.isf, q), q)

    def _typical_size(self) -> float:
        return self._quartiles[1] - self.support()[0]

    def _moment(self, n: int) -> float:
        if n >= self._power_tail(self._edges)[1]:
            return math.inf
        return self._partial_moment(n, np.array([self.support()[0]]))[0]

    @cached_property
    def _tail_moments(self) -> dict[int, tuple[Array, Array]]:
        return {}

    def _partial_moment(self, n: int, x: Array) -> Array:
        far, index = self._power_tail(self._edges)
        if n not in self._tail_moments:
            self._tail_moments[n] = self._moments_from(n, self._edges)
        edges, beyond = self._tail_moments[n]
        following = np.minimum(np.searchsorted(edges, x), len(edges) - 1)
        values = beyond[following]
        if (x < edges[0]).any():
            values[x < edges[0]] += self._before(n, edges[0])
        inside = (x > edges[0]) & (x < far)
        values[inside] += self._panel_moments(n, x[inside], edges[following[inside]])
        values[x > far] *= (far / x[x > far]) ** (index - n)
        return values

    def _moments_from(self, n: int, edges: Array) -> tuple[Array, Array]:
        """The edges up to the far point of the power tail, and E[X^n; X > edge] at each."""
        far, index = self._power_tail(edges)
        edges, beyond = np.append(edges[edges < far], far), 0.0
        if math.isfinite(self.support()[1]):
            beyond = far**n * self._after(far)
        elif math.isfinite(index):
            beyond = math.exp(math.log(self.pdf(far)) + (n + 1) * math.log(far)) / (index - n)
        return edges, sums_from(self._panel_moments(n, edges[:-1], edges[1:])) + beyond

    def _panel_moments(self, n: int, left: Array, right: Array) -> Array:
        moments = np.empty(len(left))
        for start in range(0, len(left), 2**15):
            part = slice(start, start + 2**15)
            nodes, weights = mesh.panel_rule(left[part], right[part])
            density = mesh.panel_density(self, left[part], right[part])
            moments[part] = mesh.weighted_powers(nodes, weights * density, n)
        return moments

    def _before(self, n: int, first: float) -> float:
        """E[X^n; X <= first], for the first edge."""
        return first**n * float(quietly(self._source.cdf, first))

    def _after(self, last: float) -> float:
        """P(X > last), for the last edge of a bounded law."""
        if self._has_outer_pole:
            return float(quietly(self._source.sf, last))
        return self.pdf(last) * (self.support()[1] - last)


class IntegratedDensity(WrappedDensity):
    """A distribution with a formula for its density alone.

    SciPy's own integral of it has eight digits, misses narrow parts, and is slow to invert.
    """

    _fields = ("_source", "_corners")

    @cached_property
    def _quartiles(self) -> Array:
        """Rough ones, which only set the scale of the mesh."""
        low, high = self.support()
        top = min(high - low, 2.0**200)
        for per_octave in (4, 1024):
            distances = top * 2.0 ** -np.arange(1 / per_octave, 400, 1 / per_octave)[::-1]
            distances = distances[distances > 1e-13 * low]
            below = np.cumsum(self.pdf(low + distances) * distances)
            if 0.25 < below[-1] * math.log(2) / per_octave < 4:
                return low + distances[np.searchsorted(below, below[-1] * _QUARTILES)]
        return quietly(self._source.ppf, _QUARTILES)

    @cached_property
    def _below_edges(self) -> Array:
        edges = self._edges
        panels = self._panel_moments(0, edges[:-1], edges[1:])
        return np.cumsum(np.append(self._before(0, edges[0]), panels))

    def _cdf(self, x: Array) -> Array:
        edges, below = self._edges, self._below_edges
        x = np.minimum(x, edges[-1])
        panel = np.maximum(np.searchsorted(edges, x, side="right") - 1, 0)
        values = below[panel] + self._panel_moments(0, edges[panel], np.maximum(x, edges[panel]))
        early = (x < edges[0]) & (below[0] > 0)
        fill_where(values, early, lambda x: quietly(self._source.cdf, x), x)
        return fill_where(values, values > 0.5, lambda x: 1 - self._partial_moment(0, x), x)

    def _sf(self, x: Array) -> Array:
        values = self._partial_moment(0, x)
        return fill_where(values, values > 0.5, lambda x: 1 - self._cdf(x), x)

    def _ppf(self, q: Array) -> Array:
        return Law._ppf(self, q)

    def _isf(self, q: Array) -> Array:
        return Law._isf(self, q)
