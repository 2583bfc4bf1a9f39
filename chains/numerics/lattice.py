"""Times that differ only by rounding, and the lattice on which several times lie."""

from fractions import Fraction

import numpy as np

# Times this close, relative to their size, are one time: 0.3 and 0.1 + 0.1 + 0.1, say.
SAME_INSTANT = 1e-13
# A point is on a lattice up to its own rounding. Any more would put all points on a fine one.
_ON_LATTICE = 2e-15


def lattice_span(points: np.ndarray, finest: float) -> float | None:
    """Return the greatest length of which all the sorted, positive `points` are multiples.

    It is None if there are no points, or if it would be shorter than `finest`.
    """
    parts = 1
    while len(points) and (span := float(points[0]) / parts) >= finest:
        multiples = points / span
        stray = multiples[np.abs(multiples - np.rint(multiples)) > _ON_LATTICE * multiples]
        if not len(stray):
            return span
        parts *= _denominator(float(stray[0]))
    return None


def _denominator(ratio: float) -> int:
    """The denominator of a simple fraction that equals `ratio` up to rounding."""
    most = 2
    while abs((fraction := Fraction(ratio).limit_denominator(most)) - ratio) > _ON_LATTICE * ratio:
        most *= 2
    return max(fraction.denominator, 2)
