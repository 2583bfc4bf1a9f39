"""A quicker way to the Laplace transform of some laws, at the arguments that an inversion takes."""

import math

import numpy as np

from chains.laws.base import Array
from chains.laws.discrete import Discrete
from chains.laws.time_law import TimeLaw
from chains.laws.wrapped import WrappedDensity
from chains.numerics.exponentials import exp_sum

_MOST_RADIANS = 20_000  # across the support of a density; its quadrature takes a node for each


def lst(law: TimeLaw, s: Array) -> Array:
    """Return ``law.lst(s)``."""
    table = _as_table(law, s)
    return np.asarray(law.lst(s) if table is None else exp_sum(-s, *table))


def lst_complement(law: TimeLaw, s: Array) -> Array:
    """Return ``law.lst_complement(s)``."""
    table = _as_table(law, s)
    return np.asarray(law.lst_complement(s) if table is None else 1 - exp_sum(-s, *table))


def _as_table(law: TimeLaw, s: Array) -> tuple[Array, Array] | None:
    """Values and weights that stand for the law, if that is the quicker way to its transform.

    It is for evenly spaced s, which must also be too large for cancellation.
    """
    if not (isinstance(law, Discrete | WrappedDensity) and len(s) > 16):
        return None
    least, most = np.abs(s).min(), np.abs(s).max()
    if np.abs(np.diff(s, 2)).max() > 1e-14 * most or not 1 < least * law.mean() < math.inf:
        return None
    if isinstance(law, Discrete):
        return law.atoms() if len(law.values) > 8 else None
    if most * law.support()[1] > _MOST_RADIANS:
        return None
    return law.quadrature(scale=3 / most)
