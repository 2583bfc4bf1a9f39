"""The cdf of a law that is written in series, such as the solution of a renewal equation.

A grid blurs jumps and corners. So the parts of the law that carry them are taken out of the grid
and summed at each point itself, and only the smooth rest is interpolated and extrapolated.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.numerics.atoms import AT_ZERO, Atoms
from chains.numerics.convolution import convolve
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import Series
from solvers.renewal.discretise import Grid, Terms, held_upto, interpolate, span_of, stop_loss
from solvers.renewal.richardson import MOST_CELLS, Grids

_LARGEST_TABLE = 2**24
_MOST_PAIRS = 5_000_000
_CELLS_BETWEEN_JUMPS = 8
_COARSEST_FAR_GRID = 2**12


def renewed(source: Series, mass: float, law: TimeLaw, terms: Terms) -> Series:
    """Solve X = source + mass * (X with the residual of a time added), for a mass below 1."""
    return source / (1 - mass * terms.of(law, residual=True))


class Rough(NamedTuple):
    """A part of a law that has jumps or corners: atoms, each with a time or its residual added.

    If the atoms are themselves sums, `origin` has their first terms and the number of times that
    were added, since a grid rounds each term by itself.
    """

    atoms: Atoms
    added: TimeLaw | None = None
    residual: bool = False
    origin: tuple[Atoms, int] | None = None

    def later(self, count: int, upto: float) -> "Rough | None":
        """The part with `count` more whole times added; None if smooth, or too long to list."""
        if not count:
            return self
        if self.added is None or self.added.has_density:
            return None
        sums = _with_times(self.atoms, self.added, count, upto)
        return None if sums is None else self._replace(atoms=sums, origin=(self.atoms, count))

    def on(self, grid: Grid) -> Series:
        """The part as the grid has it."""
        atoms, count = self.origin or (self.atoms, 0)
        shifts = grid.rounded(*atoms)
        if self.added is None:
            return shifts
        return shifts * grid.of(self.added) ** count * grid.of(self.added, self.residual)

    def cdf(self, x: Array) -> Array:
        """The mass up to x, with an atom that x misses only by rounding."""
        law = self.added
        if law is None:
            return self.atoms.cdf(x)
        if self.residual:
            return self._shifted(lambda y: 1 - stop_loss(law, y) / law.mean(), x)
        return self._shifted(law.cdf, x * (1 + SAME_INSTANT * law.discrete))

    def pmf(self, x: Array) -> Array:
        """The mass at x, up to rounding."""
        if self.added is None:
            return self.atoms.pmf(x)
        if self.residual or self.added.has_density:
            return np.zeros_like(x)
        return self.cdf(x) - self._shifted(self.added.cdf, x * (1 - SAME_INSTANT) - 1e-300)

    def _shifted(self, cdf: Callable[[Array], Array], x: Array) -> Array:
        """The sum over the atoms of their masses times a cdf that starts at each."""
        points, masses = self.atoms
        values = []
        for block in np.array_split(x, min(len(x) * len(points) // 2**20 + 1, len(x))):
            count = np.searchsorted(points, block.max(), "right")
            distances = block[:, None] - points[:count]
            values.append((cdf(np.maximum(distances, 0)) * (distances >= 0)) @ masses[:count])
        return np.concatenate(values)


def _with_times(atoms: Atoms, law: TimeLaw, count: int, upto: float) -> Atoms | None:
    """The atoms with `count` times of a discrete law added, or None if too many are to list.

    If the law lies on a lattice, so must the atoms.
    """
    end, span = held_upto(law, upto), span_of(law)
    if math.isinf(law.support()[1]) and end > MOST_CELLS:
        return None
    single = Atoms(*law.atoms(end * (1 + SAME_INSTANT)))
    total: Atoms | None = AT_ZERO
    for bit in f"{count:b}":
        total = _sum(total, total, span, upto)
        total = _sum(total, single, span, upto) if bit == "1" else total
    return _sum(total, atoms, span, upto)


def _sum(a: Atoms | None, b: Atoms | None, span: float | None, upto: float) -> Atoms | None:
    if a is None or b is None:
        return None
    pairs = len(a.values) * len(b.values)
    end = min(upto, a.values.max(initial=0) + b.values.max(initial=0))
    if span is None or end / span >= min(pairs, 2 * MOST_CELLS):
        return a.plus(b, upto) if pairs <= _MOST_PAIRS else None
    count = math.floor(end / span * (1 + SAME_INSTANT)) + 1
    first, second = (np.bincount(np.rint(x.values / span).astype(int), x.probs) for x in (a, b))
    probs = convolve(first, second, count, direct=2e7)
    held = np.flatnonzero(probs > 1e-15 * probs.max())  # less may be rounding noise
    return Atoms(span * held, probs[held])


class GridCdf:
    """The cdf of a measure on the positive times, with the estimated error of each value.

    Parameters
    ----------
    series
        The whole measure on a grid.
    rough
        Its rough parts, as far as a given point.
    extent
        Beyond this the measure is smooth, so that a grid may start coarse.
    width
        Numbers that `series` stores for each point of a grid that the law of `grids` can reach.
    """

    def __init__(
        self,
        grids: Grids,
        series: Callable[[Grid], Series],
        rough: Callable[[float], Sequence[Rough]],
        extent: float = math.inf,
        width: int = 1,
    ) -> None:
        self._grids, self._series, self._rough, self._width = grids, series, rough, width
        self._most_first = max(_COARSEST_FAR_GRID, grids.cells(extent))
        self._parts: dict[float, Sequence[Rough]] = {}
        self._tables: dict[tuple[float, int], Array] = {}

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The values at positive points, and their errors."""
        values, errors = np.empty((2, len(x)))
        for reach, chosen in self._grids.octaves(x):
            points = np.minimum(x[chosen], 0.95 * reach)
            if reach not in self._parts:
                self._parts[reach] = self._rough(reach)
            cells, pieces, most = self._layout(reach)
            read = partial(self._read, points, reach, cells, pieces)
            smooth, errors[chosen], _ = self._grids.refine(read, cells, most)
            values[chosen] = smooth[:, 0] + sum(part.cdf(points) for part in self._parts[reach])
        return values, errors

    def _layout(self, reach: float) -> tuple[int, int, float]:
        """The cells of the first grid, its pieces between anchors, and the most cells of any."""
        grids = self._grids
        covered = held_upto(grids.law, reach) / reach
        most = min(MOST_CELLS, _LARGEST_TABLE / max(self._width * covered, 1))
        pieces = max(round(reach / grids.anchor), 1) if grids.anchor else 1
        if pieces * _CELLS_BETWEEN_JUMPS > self._most_first:
            pieces = 1
        cells = min(grids.cells(reach, most), self._most_first)
        return max(cells, pieces * _CELLS_BETWEEN_JUMPS), pieces, most

    def _read(self, x: Array, reach: float, cells: int, pieces: int, level: int) -> Array:
        """The smooth rest at `x`, which is never read across an anchor."""
        cells <<= level
        if (reach, level) not in self._tables:
            grid = Grid(reach / cells, cells, level)
            smooth = self._series(grid) - sum(part.on(grid) for part in self._parts[reach])
            self._tables[reach, level] = np.cumsum(smooth.terms)
        # At an anchor, a cdf that may jump is read from the right.
        side = 1 + SAME_INSTANT if self._grids.law.discrete else 1 - SAME_INSTANT
        size = cells // pieces
        low = (x / reach * pieces * side).astype(np.intp) * size
        # An entry is the mean of the cdf over a cell, and stands at the cell's middle.
        return interpolate(self._tables[reach, level], x / reach * cells - 0.5, low, size)[:, None]
