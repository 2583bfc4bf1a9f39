"""Binomial moments, which may be infinite: sums of positive terms, where powers would cancel."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike


def binomials(n: ArrayLike, order: int) -> np.ndarray:
    """Return C(n, r) for r from 0 to `order` along the first axis."""
    rows = [np.ones(np.shape(n))]
    for r in range(order):
        rows.append(rows[-1] * np.maximum(np.subtract(n, r), 0) / (r + 1))
    return np.array(rows)


def shifted(moments: np.ndarray, by: int) -> np.ndarray:
    """Return the binomial moments of X + by from those of X, by Vandermonde's identity."""
    result, weight = moments.copy(), 1.0
    for r in range(1, min(len(moments) - 1, by) + 1):
        weight *= (by - r + 1) / r
        result[r:] += weight * moments[:-r]
    return result


def product(
    a: np.ndarray,
    b: np.ndarray,
    multiply: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.matmul,
) -> np.ndarray:
    """Multiply non-negative arrays that may hold inf, which 0 annuls."""
    with np.errstate(over="ignore", invalid="ignore"):
        result = multiply(a, b)
        if not np.isnan(result.sum()):
            return result
        infinite_a, infinite_b = np.isinf(a), np.isinf(b)
        finite = multiply(np.where(infinite_a, 0.0, a), np.where(infinite_b, 0.0, b))
    meets = multiply(1.0 * infinite_a, 1.0 * (b > 0)) + multiply(1.0 * (a > 0), 1.0 * infinite_b)
    return np.where(meets > 0, np.inf, finite)
