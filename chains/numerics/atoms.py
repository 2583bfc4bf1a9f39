"""Measures that lie on separate points, which are told apart only beyond rounding."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from chains.numerics.lattice import SAME_INSTANT


class Atoms(NamedTuple):
    """Sorted points and the mass at each."""

    values: np.ndarray
    probs: np.ndarray

    @classmethod
    def merged(cls, values: np.ndarray, probs: np.ndarray) -> Atoms:
        """Sort the points, and join those that differ only by rounding."""
        order = np.argsort(values, kind="stable")
        values, probs = values[order], probs[order]
        first = np.flatnonzero(np.diff(values, prepend=-math.inf) > SAME_INSTANT * values)
        return cls(values[first], np.add.reduceat(probs, first) if len(first) else probs)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The mass up to x, with a point that is x up to rounding."""
        count = np.searchsorted(self.values, x * (1 + SAME_INSTANT), side="right")
        return np.append(0.0, np.cumsum(self.probs))[count]

    def pmf(self, x: np.ndarray) -> np.ndarray:
        """The mass at x, up to rounding."""
        index = np.searchsorted(self.values, x * (1 - SAME_INSTANT))
        found = np.append(self.values, math.inf)[index] <= x * (1 + SAME_INSTANT)
        return np.where(found, np.append(self.probs, 0.0)[index], 0.0)

    def times(self, factor: float | np.ndarray) -> Atoms:
        """The same points with their masses scaled."""
        return Atoms(self.values, self.probs * factor)

    def plus(self, other: Atoms, upto: float = math.inf) -> Atoms:
        """The atoms of an independent sum, up to `upto`."""
        values = np.add.outer(other.values, self.values).ravel()
        probs = np.multiply.outer(other.probs, self.probs).ravel()
        kept = (values <= upto * (1 + SAME_INSTANT)) & (probs > 0)
        return Atoms.merged(values[kept], probs[kept])


AT_ZERO = Atoms(np.zeros(1), np.ones(1))
NO_ATOMS = Atoms(np.empty(0), np.empty(0))
