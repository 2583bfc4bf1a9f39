"""Richardson extrapolation over grids whose step halves, with an estimate of the error."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array
from solvers.renewal.discretise import span_of

MOST_CELLS = 2**21
_MOST_FIRST_CELLS, _FEWEST_LEVELS = 2**16, 5
_SAFETY = 2.0


class Refined(NamedTuple):
    """Rows of values, the estimated error of each, and the level of the finest grid used."""

    values: Array
    errors: Array
    level: int


class Grids:
    """The grids on which an equation in one law is solved, until its error is within `aim`.

    Parameters
    ----------
    anchor
        A length whose multiples must be points of the grids. By default it is the law's span.
    pace
        The rate of the quickest exponential time in the equation.

    Attributes
    ----------
    size
        A time typical of the law: its mean, if that is finite.
    irregular
        Whether the law has atoms that the grids do not hold.
    """

    def __init__(
        self, law: TimeLaw, aim: float, anchor: float | None = None, pace: float = 0.0
    ) -> None:
        span = span_of(law)
        self.size = mean = law.mean() if math.isfinite(law.mean()) else law.isf(law.sf(0) / 2)
        self.law, self.aim, self.anchor = law, aim, anchor or span
        self.irregular = law.discrete and (span is None or self.anchor != span)
        self.powers = [2.0] if self.irregular else error_powers(law)
        # The length of the law's finest ripples. Grids that all miss them would agree falsely.
        if law.discrete:
            detail = max(span or 0.0, mean / 256)
        else:
            detail = min(law.std(), max(np.diff(law.kinks()).min(initial=mean), mean / 256))
        self.detail = min(detail, 1 / pace) if pace else detail

    def octaves(self, x: Array) -> Iterator[tuple[float, Array]]:
        """The ends of the grids on which positive points are read, each with the mask of its own.

        A point lies well inside its grid, so no grid is much longer or finer than it needs to be.
        """
        unit = self.anchor or self.size
        octaves = np.ceil(np.log2(x) - math.log2(0.9 * unit))
        octaves = octaves.clip(0 if self.law.discrete else -400, 400)
        for octave in np.unique(octaves):
            yield unit * 2.0**octave, octaves == octave

    def cells(self, reach: float, most: float = MOST_CELLS) -> int:
        """The cells of the first grid up to `reach`: a power of 2 that leaves room to refine."""
        # On a coarse grid, atoms can agree from one step to the next by chance.
        fewest = (2**14 if self.anchor else 2**12) if self.irregular else 64
        wanted = max(2 * reach / self.detail, fewest)
        room = max(most / 2 ** (_FEWEST_LEVELS - 1), 32)
        return 2 ** min(math.ceil(math.log2(min(wanted, _MOST_FIRST_CELLS))), int(math.log2(room)))

    def refine(
        self, on_grid: Callable[[int], Array], cells: int, most: float = MOST_CELLS, first: int = 0
    ) -> Refined:
        """Refine a grid that starts with so many cells, up to about `most` of them."""
        levels = max(_FEWEST_LEVELS, 1 + int(math.log2(most / cells)))
        return extrapolate(on_grid, levels, self.powers, self.aim, first)


def error_powers(law: TimeLaw) -> list[float]:
    """The first powers of the step in the error of a grid.

    Rounding adds a variance of step^2 / 6 to a time. Where the cdf starts as x^a, the first
    cells add the fractional powers, and a corner adds the third.
    """
    powers, a = {2.0, 4.0, 6.0}, law.origin_power
    if law.discrete or len(law.kinks()):
        powers.add(3.0)
    if a is not None and 0 < a < 4 and not float(a).is_integer():
        powers |= {2 + a, 2 + 2 * a, 3 + a}
    return sorted(powers)[:6]


def extrapolate(
    on_grid: Callable[[int], Array],
    levels: int,
    powers: Sequence[float],
    aim: float,
    first: int = 0,
) -> Refined:
    """Halve the step until each row of ``on_grid(level)`` is within ``aim``, or levels run out.

    A row's error is summed over its entries, each relative to ``max(1, |entry|)``. It is judged
    from the last two changes, as one can be small by chance. Rows may lengthen with the level.
    A row that has settled is left alone, so it does not depend on which others were asked for.
    Grids from a negative ``first`` level cheaply add extrapolations, but settle nothing.
    """
    columns = [on_grid(first)]  # column k is free of the first k powers
    values, errors = columns[0], np.full(len(columns[0]), np.inf)
    changes: list[Array] = []
    for level in range(first + 1, levels):
        finer = [on_grid(level)]
        width = max(finer[0].shape[1], values.shape[1])
        values, finer[0], *columns = (_widened(a, width) for a in (values, finer[0], *columns))
        for coarse, power in zip(columns, powers, strict=False):
            finer.append(finer[-1] + (finer[-1] - coarse) / (2**power - 1))
        latest = [
            (np.abs(new - old) / np.maximum(1, np.abs(new))).sum(axis=1)
            for new, old in zip(finer, columns, strict=False)
        ]
        # A finer grid overrules a coarser one even if its estimate is worse.
        unsettled = errors > aim
        errors = np.where(unsettled, np.inf, errors)
        for k, (column, last, before) in enumerate(zip(finer, latest, changes, strict=False)):
            estimate = _SAFETY * np.maximum(last, before / (8 if k < 2 else 32))
            better = unsettled & (estimate < errors) & (level >= 2)
            values = np.where(better[:, None], column, values)
            errors = np.where(better, estimate, errors)
        columns, changes = finer, latest
        if (errors <= aim).all():
            break
    return Refined(values, errors, level)


def _widened(rows: Array, width: int) -> Array:
    return rows if rows.shape[1] == width else np.pad(rows, ((0, 0), (0, width - rows.shape[1])))
