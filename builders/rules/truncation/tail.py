"""An estimate of the probability that lies beyond a truncation, level by level."""

import math
from dataclasses import dataclass

import numpy as np

from builders.rules.space import StateSpace

_POINTS_AN_OCTAVE, _OCTAVES = 4, 48
_BLOCK = 4 * _POINTS_AN_OCTAVE


def far_levels(top: float) -> np.ndarray:
    """Return the ends of the cells into which the levels above `top` are divided."""
    steps = np.arange(_POINTS_AN_OCTAVE * _OCTAVES + 1) / _POINTS_AN_OCTAVE
    return top + max(top / 1e6, 1.0) * (2**steps - 1)


@dataclass(frozen=True)
class Forecast:
    """The error of one measure, by the level from which it comes.

    Attributes
    ----------
    levels, parts
        A truncation at one of these levels would still have the parts above it.
    unplaced
        The error of which it is not known how far up it comes from.
    """

    levels: np.ndarray
    parts: np.ndarray
    unplaced: float

    @property
    def error(self) -> float:
        return float(self.parts.sum()) + self.unplaced

    def left_at(self, level: float) -> float:
        """The error that a truncation at `level` is expected to have, at the least."""
        cell = int(np.searchsorted(self.levels, level, "right"))
        before, after = float(self.parts[cell:].sum()), float(self.parts[cell + 1 :].sum())
        if not cell or not 0 < after < math.inf:
            return before
        low, high = self.levels[cell - 1 : cell + 1]
        return float(before * (after / before) ** ((level - low) / (high - low)))

    def level_for(self, allowed: float) -> float:
        """The least level at which the parts that are left are `allowed`."""
        too_large = np.flatnonzero(np.cumsum(self.parts[::-1])[::-1] > allowed)
        if not len(too_large):
            return 0.0
        if (last := too_large[-1]) == len(self.levels) - 1:
            return math.inf
        # Within a cell the error is taken to fall geometrically.
        after = self.parts[last + 1 :].sum()
        before, share = after + self.parts[last], 1.0
        if after > 0 and last:
            share = math.log(before / allowed) / (math.log(before) - math.log(after))
        low = self.levels[max(last - 1, 0)]
        return float(low + share * (self.levels[last] - low))


@dataclass(frozen=True)
class Tail:
    """The probability in each cell of `far_levels`, which errs on the high side.

    The `placed` part follows from the rules and from a settled trend. The `unplaced` part is what
    caution adds, and tells nothing of how far a truncation must grow.
    """

    levels: np.ndarray  # the upper end of each cell
    placed: np.ndarray
    unplaced: np.ndarray

    @property
    def probability(self) -> float:
        return self.forecast(np.ones(len(self.levels))).error

    def forecast(self, harm: np.ndarray) -> Forecast:
        """Return the error of a mean to which each cell adds its probability times `harm`."""
        placed, unplaced = (_terms(mass, harm) for mass in (self.placed, self.unplaced))
        return Forecast(self.levels, placed, float(unplaced.sum()))

    def extended(self, space: StateSpace, values: np.ndarray) -> np.ndarray:
        """Return how large a function of the state may be in each cell, if it grows as a power."""
        sizes, levels = np.abs(values).astype(float), space.levels
        top = max(levels[-1], 1.0)
        lower = int(np.searchsorted(levels, 0.75 * top, side="right"))
        largest, before, power = sizes.max(), sizes[:lower].max(initial=0), 1.0
        if before and 0 < levels[lower - 1] < top:
            power = math.log(largest / before) / math.log(top / levels[lower - 1])
        with np.errstate(over="ignore"):
            return np.asarray(largest * (self.levels / top) ** power)

    def forecast_of_mean(
        self, space: StateSpace, values: np.ndarray, mean: float, unit: float = 1.0
    ) -> Forecast:
        """Return the error of the `mean` of `values`, relative to it or else to `unit`."""
        with np.errstate(over="ignore"):
            return self.forecast((self.extended(space, values) + abs(mean)) / max(abs(mean), unit))


def _terms(mass: np.ndarray, harm: np.ndarray) -> np.ndarray:
    """The products, with the rest of their series added to the last; inf if it diverges."""
    with np.errstate(over="ignore"):
        terms = np.multiply(mass, harm, out=np.zeros(len(mass)), where=mass > 0)
        last, before = terms[-_BLOCK:].sum(), terms[-2 * _BLOCK : -_BLOCK].sum()
    if last:
        terms[-1] += last * last / (before - last) if last < 0.9 * before else math.inf
    return terms
