"""Laws of times as power series: by their probabilities on an even grid, or by their moments.

An equation is written once, against `Terms`, and gives both.
"""

import math
from functools import lru_cache
from typing import TypeVar

import numpy as np

from chains.laws import Discrete, TimeLaw
from chains.laws.base import Array
from chains.laws.results import sums_from
from chains.numerics.atoms import Atoms
from chains.numerics.lattice import lattice_span
from chains.numerics.series import Series, taylor_terms

NEGLIGIBLE = 1e-20
_STENCIL = 6


class Grid:
    """The probabilities of 0, ..., count - 1 steps. A time is rounded so that its mean is kept.

    `level` says how often the step has been halved.
    """

    def __init__(self, step: float, count: int, level: int = 0) -> None:
        self.step, self.count, self.level = step, count, level
        self.reach = step * count
        self._laws: dict[TimeLaw, tuple[Array, Array]] = {}

    def of(self, law: TimeLaw, residual: bool = False) -> Series:
        """The series of a time, or of what is left of it at an arbitrary moment."""
        if law not in self._laws:
            self._laws[law] = self._discretised(law)
        return Series(self._laws[law][residual], self.count)

    def rounded(self, points: Array, masses: Array) -> Series:
        """The series of masses at points, each shared between its two neighbours."""
        mass, first = self._by_cell(points, masses, self.count, 2)
        return Series(np.append(mass - first, 0.0) + np.append(0.0, first), self.count)

    def cells_of(self, law: TimeLaw) -> int:
        """The points up to the end of the grid, or to where `law` has nothing left."""
        return math.ceil(min(held_upto(law, self.reach) / self.step + 2, self.count))

    def nodes(self, law: TimeLaw, *breaks: float) -> Atoms:
        """Atoms that the grid cannot tell from the law, on either side of each of the `breaks`."""
        edges = self.step * np.arange(self.cells_of(law) + 2)
        return Atoms(*law.quadrature(upto=edges[-1], breaks=np.append(edges, breaks), degree=3))

    def _discretised(self, law: TimeLaw) -> tuple[Array, Array]:
        count = self.cells_of(law)
        edges = self.step * np.arange(count + 1)
        nodes, masses = law.quadrature(upto=edges[-1], breaks=edges, degree=2)
        # One more cell gathers all that lies beyond the last.
        places = np.minimum(nodes, edges[-1] + self.step / 2)
        mass, first, second = self._by_cell(places, masses, count + 1, 3, least=count + 1)
        # The residual's density is sf / mean. These are its shares of the two ends of each cell.
        longer, scale = sums_from(mass)[1:], self.step / law.mean()
        up, down = scale * (longer + second) / 2, scale * (longer / 2 + first - second / 2)
        probs = mass - first + np.append(0.0, first[:-1])
        return probs[:count], (down + np.append(0.0, up[:-1]))[:count]

    def _by_cell(
        self, points: Array, masses: Array, count: int, powers: int, least: int = 1
    ) -> list[Array]:
        """For each cell below `count`, the sums of mass times a power of the place within it."""
        inside = points < count * self.step
        places, masses = points[inside] / self.step, masses[inside]
        cells = places.astype(np.intp)
        return [np.bincount(cells, masses * (places - cells) ** k, least) for k in range(powers)]


class CubicGrid(Grid):
    """A time is shared among four points, two of them with negative weights.

    That keeps its variance too. Plain rounding adds one that depends on the place within a cell,
    and so changes erratically from one grid to the next, which no extrapolation removes.
    """

    def of(self, law: TimeLaw, residual: bool = False) -> Series:
        return super().of(law, residual) if residual else self.rounded(*self.nodes(law))

    def rounded(self, points: Array, masses: Array) -> Series:
        mass, first, second, third = self._by_cell(points, masses, self.count + 1, 4, least=2)
        lower, upper = (3 * second - 2 * first - third) / 6, (third - first) / 6
        bends = np.append(lower[1:], 0.0) + upper  # second differences, about the points 1, 2, ...
        bends[0] += lower[0]
        plain = np.append(mass - first, [0.0, 0.0]) + np.pad(first, 1)
        return Series(plain + np.convolve(bends, [1.0, -2.0, 1.0]), self.count)


class MomentSeries:
    """The terms E (X / unit)^n / n! of the moment generating function, up to n = `order`."""

    def __init__(self, unit: float, order: int) -> None:
        self.unit, self.count = unit, order + 1

    def of(self, law: TimeLaw, residual: bool = False) -> Series:
        """The series of a time, or of what is left of it at an arbitrary moment."""
        terms = taylor_terms(law.moment, self.count + residual, self.unit)
        return Series(terms[1:]) / terms[1] if residual else Series(terms)


Terms = Grid | MomentSeries


def held_upto(law: TimeLaw, x: float) -> float:
    """Return `x`, or an earlier point beyond which the law has nothing left."""
    return x if law.sf(x) > NEGLIGIBLE else min(x, _end(law))


@lru_cache(maxsize=8)
def _end(law: TimeLaw) -> float:
    return law.isf(NEGLIGIBLE)


@lru_cache(maxsize=8)
def span_of(law: TimeLaw) -> float | None:
    """Return the span of the lattice that the law lies on, if there is one that a grid can hold."""
    if not law.discrete:
        return None
    low = law.support()[0]
    values = law.values if isinstance(law, Discrete) else np.array([low, low + 1])
    values = values[values > 0]
    return lattice_span(values, max(values[0] / 2**21, values[-1] / 2**26))


Points = TypeVar("Points", float, Array)


def stop_loss(law: TimeLaw, x: Points) -> Points:
    """Return E max(X - x, 0)."""
    return law.partial_moment(1, x) - x * law.sf(x)


def interpolate(values: Array, places: Array, low: Array | int = 0, size: int = 0) -> Array:
    """Return values on a grid, along their last axis, at `places` that are counted in steps.

    With a `size`, each place is read only from that many values, from its `low` on.
    """
    size = size or values.shape[-1]
    points = min(_STENCIL, size)
    first = np.clip(places.astype(np.intp) - points // 2 + 1, low, low + size - points)
    ahead, behind = (
        _binomials(places - first, points),
        _binomials(first + points - 1 - places, points),
    )
    return np.sum([values[..., first + k] * (ahead[k] * behind[-1 - k]) for k in range(points)], 0)


def interpolate_in_triangles(table: Array, first: int, t: float, x: Array, size: int) -> Array:
    """Return a function of two variables that is smooth but where x, t or x + t passes a multiple.

    ``table[i, j]`` is its value at t = `first` + i + 1/2 and x = j, and the multiples are those of
    `size`. They cut the plane into triangles, and each value is read from within its own.
    """
    degree = min(_STENCIL, size) - 1
    left, below = (x // size).astype(np.intp) * size, int(t // size) * size
    upper = x - left + t - below > size  # an upper triangle is counted from its own right angle
    sign, column, row = 1 - 2 * upper, left + size * upper, below + (size - 1) * upper
    u, v, room = sign * (x - column), sign * (t - 0.5 - row), size - 1 - degree
    du, dv = (np.rint(place - degree / 3).astype(np.intp).clip(0) for place in (u, v))
    du = np.clip(du - (du + dv - room + 1).clip(0) // 2, 0, room)
    dv = np.minimum(dv, room - du)
    across, up, rest = (
        _binomials(a, degree + 1) for a in (u - du, v - dv, degree - u - v + du + dv)
    )
    total = np.zeros(len(x))
    for i in range(degree + 1):
        for j in range(degree + 1 - i):
            values = table[row + sign * (dv + j) - first, column + sign * (du + i)]
            total += values * across[i] * up[j] * rest[degree - i - j]
    return total


def _binomials(a: Array, count: int) -> Array:
    """C(a, k) for k below `count`. Products of these are Lagrange's weights on an even grid."""
    k = np.arange(count - 1)[:, None]
    return np.cumprod(np.vstack([np.ones_like(a), (a - k) / (k + 1)]), axis=0)
