"""Functions of arrays or series, so that one transform gives both a law's values and its moments.

A transform is written once, as a function of ``s``. On an array of complex numbers it is
inverted; on a `Series` it yields its own Taylor coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from chains.laws import TimeLaw, evenly_spaced
from chains.numerics.series import Series, nth_moment, taylor_terms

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
    return evenly_spaced.lst(law, s)


def residual_lst(law: TimeLaw, s: Any) -> Any:
    """The transform of the rest of a time that is met at a random instant."""
    if isinstance(s, Series):
        return (-s).compose(taylor_terms(law.moment, len(s) + 1)[1:]) / law.mean()
    return evenly_spaced.lst_complement(law, s) / (s * law.mean())


def moment_of(transform: Transform, n: int, spare: int = 0) -> float:
    """The n-th moment of the law with this transform, which may use up ``spare`` terms."""
    minus_x = Series(-np.eye(1, n + 1 + spare, 1)[0])
    return nth_moment(lambda: transform(minus_x), n)
