"""Functions of arrays or series, so that one transform gives both a law's values and its moments.

A transform is written once, as a function of ``s``. On an array of complex numbers it is
inverted; on a `Series` it yields its own Taylor coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from chains.laws import Discrete, TimeLaw
from chains.laws.base import Array
from chains.laws.wrapped import WrappedDensity
from chains.numerics.exponentials import exp_sum
from chains.numerics.series import Series, nth_moment, taylor_terms

_MOST_RADIANS = 20_000  # across the support of a density; its quadrature takes a node for each

Transform = Callable[[Any], Any]


def exp(x: Any) -> Any:
    """The exponential of an array or a series."""
    if not isinstance(x, Series):
        return np.exp(x)
    return x.compose([1 / math.factorial(n) for n in range(len(x))]) * math.exp(x.terms[0])


def expm1(x: Any) -> Any:
    """``exp(x) - 1``, without cancellation."""
    return exp(x) - 1 if isinstance(x, Series) else np.expm1(x)


def log1p(x: Any) -> Any:
    """``log(1 + x)``. A series must have no constant term."""
    if isinstance(x, Series):
        return x.compose([0.0, *(-((-1) ** n) / n for n in range(1, len(x)))])
    from scipy import special  # NumPy's log1p cancels for complex numbers

    return special.log1p(x)


def lst(law: TimeLaw, s: Any) -> Any:
    """E exp(-sX)."""
    if isinstance(s, Series):
        return (-s).compose(taylor_terms(law.moment, len(s)))
    table = _as_table(law, s)
    return law.lst(s) if table is None else exp_sum(-s, *table)


def residual_lst(law: TimeLaw, s: Any) -> Any:
    """The transform of the rest of a time that is met at a random instant."""
    if isinstance(s, Series):
        return (-s).compose(taylor_terms(law.moment, len(s) + 1)[1:]) / law.mean()
    table = _as_table(law, s)
    complement = law.lst_complement(s) if table is None else 1 - exp_sum(-s, *table)
    return complement / (s * law.mean())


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


def moment_of(transform: Transform, n: int, spare: int = 0) -> float:
    """The n-th moment of the law with this transform, which may use up ``spare`` terms."""
    minus_x = Series(-np.eye(1, n + 1 + spare, 1)[0])
    return nth_moment(lambda: transform(minus_x), n)
