"""The constants and records that kernels share with their callers. This file needs no numba."""

from typing import NamedTuple

import numpy as np

# A product above this is not subnormal, and beside a sum above it subnormal terms do not count.
TINY = 2.0**-960
PADDING = 8
PIECE_ORDER = 16  # the coefficients of one piece of a density


class Rule(NamedTuple):
    """A Gauss rule on [0, 1], with the leading coefficients of its Lagrange polynomials."""

    nodes: np.ndarray
    weights: np.ndarray
    leading: np.ndarray


class Delay(NamedTuple):
    """A law up to a horizon.

    Attributes
    ----------
    atoms, probs
        The values that carry probability; none if the law has a density.
    edges
        The ends of the pieces of the density. A kink is a piece of no width.
    powers
        The density of each piece, times its width, as a polynomial on [-1, 1].
    defect
        The estimated probability that the pieces misplace, or that was cut from the tail.
    """

    atoms: np.ndarray
    probs: np.ndarray
    edges: np.ndarray
    powers: np.ndarray
    defect: float

    @property
    def reach(self) -> float:
        """The greatest age at which the timer may expire."""
        return max(self.atoms.max(initial=0.0), self.edges.max(initial=0.0))

    @property
    def kinks(self) -> np.ndarray:
        """The points at which the density is known not to be smooth."""
        return self.edges[1:][np.diff(self.edges) == 0]

    @property
    def finest(self) -> float:
        """The width of the narrowest piece, which is tiny where the density is singular."""
        widths = np.diff(self.edges)
        return widths[widths > 0].min(initial=np.inf)
