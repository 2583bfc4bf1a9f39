"""Sums of a law's atoms and kinks: the points at which functions of time are not smooth."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from chains.numerics.atoms import Atoms
from chains.numerics.lattice import lattice_span

if TYPE_CHECKING:
    from chains.laws import TimeLaw

_MOST_POINTS = 100_000


def rough_points(law: TimeLaw, upto: float) -> np.ndarray:
    """The points in (0, upto] at which the law has an atom or its density a kink."""
    if law.discrete and math.isinf(law.support()[1]):
        upto = min(upto, law.support()[0] + _MOST_POINTS)
    points = law.atoms(upto)[0] if law.discrete else law.kinks()
    return points[(points > 0) & (points <= upto)]


def all_sums(points: np.ndarray, upto: float) -> np.ndarray | None:
    """0 and every sum of the points, with repeats, up to ``upto``; None if too many."""
    sums, work = np.zeros(1), 0
    if len(points) and upto / points[0] > _MOST_POINTS:
        return None
    for point in points:
        shift = point
        while shift <= upto:
            both = np.append(sums, sums[sums + shift <= upto] + shift)
            sums = Atoms.merged(both, both).values
            work += len(sums)
            if len(sums) > _MOST_POINTS or work > 50 * _MOST_POINTS:
                return None
            shift *= 2
    return sums


def usable_span(points: np.ndarray) -> float | None:
    """The span of the lattice that the points lie on, unless it is too fine to be of use."""
    return lattice_span(points, points[0] / _MOST_POINTS) if len(points) else None
