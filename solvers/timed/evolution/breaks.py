"""The times at which a distribution may jump or bend: sums of its laws' atoms and kinks."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from solvers.timed.evolution.panels import SAME_INSTANT

MOST_BREAKS = 200_000
MOST_SUMS = 2_000_000  # in one generation
MOST_GENERATIONS = 1000  # few enough for the rounding of a sum to stay within an instant
FINEST_LATTICE = 1e9


class Breaks(NamedTuple):
    """Sorted times, the rings that each takes, and whether they are all that there are."""

    times: np.ndarray
    rings: np.ndarray
    complete: bool

    def first(self, count: int) -> np.ndarray:
        """Return the `count` times that take the fewest rings."""
        return np.sort(self.times[np.argsort(self.rings, kind="stable")[:count]])


def find_breaks(offsets: np.ndarray, horizon: float, most: int = MOST_BREAKS) -> Breaks:
    """List sums of the positive `offsets` below `horizon`, until there are about `most`."""
    step = lattice_step(offsets)
    times, rings = np.zeros(1), np.zeros(1, dtype=int)
    if not len(offsets):
        return Breaks(times, rings, True)
    fits = step * most > horizon
    if not (fits and offsets[0] < 1.5 * step):
        newest = times
        for generation in range(1, MOST_GENERATIONS):
            if len(times) > most or len(newest) * len(offsets) > MOST_SUMS:
                break
            sums = np.add.outer(newest, offsets).ravel()
            newest = absent(distinct(sums[sums < horizon]), times)
            if not len(newest):
                return Breaks(times, rings, True)
            places = np.searchsorted(times, newest)
            times, rings = np.insert(times, places, newest), np.insert(rings, places, generation)
    if not fits:
        return Breaks(times, rings, False)
    lattice = step * np.arange(math.ceil(horizon / step))
    return Breaks(lattice, np.ceil(lattice / offsets[-1]).astype(int), True)


def lattice_step(values: np.ndarray) -> float:
    """Return the greatest step of which all the sorted `values` are multiples; 0 if none."""
    if not len(values):
        return 0.0
    parts = 1
    while values[-1] <= FINEST_LATTICE * (step := values[0] / parts):
        multiples = values / step
        stray = multiples[np.abs(multiples - np.rint(multiples)) > 2e-15 * multiples]
        if not len(stray):
            return float(step)
        parts *= _denominator(float(stray[0]))
    return 0.0


def distinct(times: np.ndarray) -> np.ndarray:
    """Sort `times`, and keep one of those that are the same instant."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > SAME_INSTANT * times]


def absent(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return those of `times` that are not, up to rounding, among the sorted `known`."""
    low = np.searchsorted(known, times * (1 - SAME_INSTANT))
    return times[low == np.searchsorted(known, times * (1 + SAME_INSTANT), side="right")]


def _denominator(ratio: float) -> int:
    """The denominator of a simple fraction that equals `ratio` up to rounding."""
    most = 2
    while abs((fraction := Fraction(ratio).limit_denominator(most)) - ratio) > 2e-15 * ratio:
        most *= 2
    return max(fraction.denominator, 2)
