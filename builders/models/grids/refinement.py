"""Richardson extrapolation over grids whose step halves, with an estimate of the error."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array

_SAFETY = 2.0


class Refined(NamedTuple):
    """Rows of values, the estimated error of each, and the level of the finest grid used."""

    values: Array
    errors: Array
    level: int


def error_powers(service: TimeLaw) -> list[float]:
    """The first powers of the step in the error of a grid.

    Rounding adds a variance of step^2 / 6 to a service. Where the cdf starts as x^a, the first
    cells add the fractional powers, and a corner adds the third.
    """
    powers, a = {2.0, 4.0, 6.0}, service.origin_power
    if service.discrete or len(service.kinks()):
        powers.add(3.0)
    if a is not None and 0 < a < 4 and not float(a).is_integer():
        powers |= {2 + a, 2 + 2 * a, 3 + a}
    return sorted(powers)[:6]


def refine(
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
