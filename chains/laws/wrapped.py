"""Laws known only through the functions of a ``scipy.stats`` distribution.

SciPy often finds a tail as 1 - cdf, and gives nan or a finite number for an infinite moment. So
tails and moments come from the density or the pmf.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from chains.errors import InvalidModel, ToleranceNotMet
from chains.laws import hidden_mass, mesh
from chains.laws.base import Array, ArrayFunction, Law, fill_where
from chains.laws.density import DensityLaw
from chains.laws.discrete import LatticeLaw
from chains.laws.lattice_sums import SHORTEST_SMOOTH, LatticeSums
from chains.laws.results import sums_from
from chains.laws.time_law import TimeLaw
from chains.limits import require

_AGREEMENT = 1e-9  # of a user's density or pmf with its total of 1, and with its own moments
_NUMERICAL_AGREEMENT = 1e-7  # where SciPy may have integrated a density or a cdf numerically
_MOST_LISTED = 2**24
_QUARTILES = np.array([0.25, 0.5, 0.75])


class Source(NamedTuple):
    """What is used of a distribution.

    Attributes
    ----------
    mass
        The pdf or pmf.
    stock
        For one of SciPy's own families, its name and exact parameters.
    has_formula
        Whether `cdf` (on a lattice, `sf`) is a formula, rather than an integral or sum of `mass`.
    stated_moments
        The orders at which `moment` is a formula.
    """

    text: str
    ends: tuple[float, ...]
    mass: ArrayFunction
    cdf: ArrayFunction
    sf: ArrayFunction
    ppf: ArrayFunction
    isf: ArrayFunction
    moment: Callable[[int], float]
    stock: Hashable = None
    has_formula: bool = True
    stated_moments: tuple[int, ...] = ()


def _quietly(function: Callable[[Any], Any], x: Any) -> Array:
    with np.errstate(all="ignore"):
        return np.array(function(x), dtype=float)


class _Wrapped(TimeLaw):
    _source: Source
    _witnesses: tuple[Array, Array] | None = None  # some points, and the mass that they had

    def _fingerprint(self) -> list[Array]:
        """The values from which all else is computed."""
        raise NotImplementedError

    @cached_property
    def _key(self) -> Hashable:
        if self._source.stock is not None:
            return self._source.stock, self._arguments()[1]
        # A user's code may read anything, so neither its class nor its parameters tell the law.
        digest = hashlib.sha256(b"".join(part.tobytes() for part in self._fingerprint()))
        return self.support(), self._arguments()[1], digest.digest()

    @property
    def _is_exact(self) -> bool:
        """Whether the total is found from formulas alone."""
        return self._source.stock is None

    def _watch(self, points: Array) -> None:
        """Note the mass at some of the points, to see if a user's code changes its answers."""
        if self._source.stock is None:
            values = self._mass(points)
            held = np.flatnonzero(values > 1e-12 * values.max())
            chosen = held[:: len(held) // 8 + 1]
            self._set(_witnesses=(points[chosen], values[chosen]))

    def _mass(self, x: Array) -> Array:
        points, before = self._witnesses or (np.empty(0), np.empty(0))
        values = _quietly(self._source.mass, np.append(x, points))
        if (np.abs(values[x.size :] - before) > 1e-10 * before).any():
            raise InvalidModel(
                f"{self!r} has changed since it was given, as its code reads a global or class "
                "variable: keep its parameters on the instance, or make the model again"
            )
        values = values[: x.size].reshape(x.shape)
        return np.where(values > 0, values, 0.0)  # far out, many formulas give inf * 0

    def _disagreement(self, mass: float, moment: Callable[[int], float]) -> str:
        """What is wrong with the total and the moments that were found, if anything."""
        if not abs(mass - 1) < (_AGREEMENT if self._is_exact else _NUMERICAL_AGREEMENT):
            return f"{'sums' if self.discrete else 'integrates'} to {mass:.12g} and not to 1"
        for n in self._source.stated_moments if self._source.stock is None else ():
            stated = float(_quietly(self._source.moment, n))
            if 0 < stated < math.inf and not abs(moment(n) / stated - 1) < 10 * _AGREEMENT:
                return f"gives {moment(n):.12g} for moment {n}, which its class says is {stated:.12g}"
        return ""

    def _refusal(self, fault: str) -> InvalidModel:
        return InvalidModel(
            f"the {'pmf' if self.discrete else 'density'} of {self!r} {fault}; check it. If a "
            "narrow part was missed, define its cdf too, or give the law as a scipy.stats.Mixture "
            "or as Empirical(samples)"
        )

    def __repr__(self) -> str:
        return self._source.text


class WrappedDensity(_Wrapped, DensityLaw):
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
        return _quietly(self._source.ppf, _QUARTILES)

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
        """The a with cdf(x) ~ x^a near 0: inf if the cdf is flat there, None if a is unknown."""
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
        return _quietly(self._source.cdf, x), _quietly(self._source.sf, x)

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
        start = float(_quietly(self._source.ppf, 0.999))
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
        return first**n * float(_quietly(self._source.cdf, first))

    def _after(self, last: float) -> float:
        """P(X > last), for the last edge of a bounded law."""
        if self._has_outer_pole:
            return float(_quietly(self._source.sf, last))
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
        return _quietly(self._source.ppf, _QUARTILES)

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
        fill_where(values, early, lambda x: _quietly(self._source.cdf, x), x)
        return fill_where(values, values > 0.5, lambda x: 1 - self._partial_moment(0, x), x)

    def _sf(self, x: Array) -> Array:
        values = self._partial_moment(0, x)
        return fill_where(values, values > 0.5, lambda x: 1 - self._cdf(x), x)

    def _ppf(self, q: Array) -> Array:
        return Law._ppf(self, q)

    def _isf(self, q: Array) -> Array:
        return Law._isf(self, q)


class WrappedLattice(_Wrapped, LatticeLaw):
    """A distribution on the whole numbers, plus ``shift``."""

    _fields = ("_source", "_shift")
    _shift: float

    def __init__(self, source: Source, shift: float = 0.0) -> None:
        self._set(_source=source, _shift=shift)
        self._watch(self._first + np.unique(np.floor(2.0 ** np.arange(0, 12, 0.25))) - 1)
        if self.support()[0] == 0 and self.pmf(0) == 1 and self.pmf(1) == 0:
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

    @property
    def _trusts_scipy(self) -> bool:
        return self._source.stock is not None and self._source.has_formula

    def _summed(self, listed: int, per_octave: int = 8) -> LatticeSums:
        require(f"listing the values of {self!r}", states=listed, memory=64 * listed)
        low, high = self.support()
        return LatticeSums(lambda k: self._mass(self._first + k), low, high - low, listed, per_octave)

    @cached_property
    def _sums(self) -> LatticeSums:
        """More and more values are listed, until the smooth tail accounts for the rest."""
        listed, most = (2**10, math.inf) if self._source.stock else (SHORTEST_SMOOTH, _MOST_LISTED)
        while True:
            sums = self._summed(listed)
            mass = sums.total(0) if sums.index > 0 else math.inf
            fault = self._disagreement(mass, partial(_lattice_moment, sums))
            whole = listed > self.support()[1] - self.support()[0]
            covered = listed >= SHORTEST_SMOOTH or not sums.head[listed // 2 :].any()
            lacking = mass < 1 - 1e-12 and self._source.stock is None and listed < 2**20
            if whole or listed >= most or (covered and not fault and not lacking):
                break
            listed *= 4
        if fault:
            raise self._refusal(fault)
        return sums

    def _fingerprint(self) -> list[Array]:
        tail = self._sums.beyond(0, len(self._sums.head) * 2.0 ** np.arange(70))
        return [self._sums.head, tail]

    def _cdf(self, x: Array) -> Array:
        steps = self._steps(x)
        if self._trusts_scipy:
            return _quietly(self._source.cdf, self._first + steps)
        values, head = 1 - self._sums.beyond(0, steps), self._sums.head
        lower = (values < 0.5) & (steps < len(head))
        return fill_where(values, lower, lambda k: np.cumsum(head)[k.astype(np.intp)], steps)

    def _sf(self, x: Array) -> Array:
        if self._trusts_scipy:
            return _quietly(self._source.sf, self._first + self._steps(x))
        values = self._sums.beyond(0, self._steps(x))
        return fill_where(values, values > 0.9, lambda x: 1 - self._cdf(x), x)

    def _ppf(self, q: Array) -> Array:
        far = q > 0.999  # where the tail has more digits than the cdf
        points = fill_where(np.empty_like(q), far, self._isf, 1 - q)
        return fill_where(points, ~far, super()._ppf, q)

    @cached_property
    def _other_sums(self) -> LatticeSums:
        return self._summed(2 * len(self._sums.head) + 1, per_octave=7)

    @cached_property
    def _moments(self) -> dict[int, float]:
        return {}

    def _moment(self, n: int) -> float:
        if n not in self._moments:
            self._moments[n] = self._checked_moment(n)
        return self._moments[n]

    def _checked_moment(self, n: int) -> float:
        if self._source.stock is not None and n in self._source.stated_moments:
            stated = [1.0] + [float(_quietly(self._source.moment, k)) for k in range(1, n + 1)]
            if all(0 < moment < math.inf for moment in stated) and self._is_light(n):
                return sum(math.comb(n, k) * self._shift ** (n - k) * stated[k] for k in range(n + 1))
        moment, head = _lattice_moment(self._sums, n), self._sums.head
        if math.isinf(moment) or self._source.stock is not None:
            return moment
        doubt = abs(_lattice_moment(self._other_sums, n) - moment)
        last = np.flatnonzero(head)[-1]
        if head[last] < 1e-15 and head[last] % 2.0**-53 == 0:  # a difference of cdf values
            doubt += 2.0**-53 * (self.support()[0] + last) ** n
        if not doubt <= _AGREEMENT * moment:
            raise ToleranceNotMet(
                f"moment {n} of {self!r} is known only to {doubt / moment:.0e}, as its pmf is "
                "irregular or has lost its digits far out: write _pmf without a subtraction, or "
                "give the law as Discrete(values, probs)"
            )
        return moment

    def _is_light(self, n: int) -> bool:
        """Whether the pmf falls fast enough for moment n, far out."""
        near, far = self._mass(self._first + np.array([2.0**40, 2.0**41]))
        return bool(far * 2.0 ** (n + 1.001) <= near)

    def _partial_moment(self, n: int, x: Array) -> Array:
        return self._sums.beyond(n, self._steps(x))

    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        low = self.support()[0]
        if degree is not None or not len(breaks) or upto < low + 2 * SHORTEST_SMOOTH:
            return super()._rule(breaks, upto, degree)
        # The breaks show where a function is smooth, and there a few nodes do for many values.
        steps, probs = self._sums.rule(self._steps(breaks))
        return low + steps[probs > 0], probs[probs > 0]


def _lattice_moment(sums: LatticeSums, n: int) -> float:
    return math.inf if n > sums.index - 1e-6 else sums.total(n)
