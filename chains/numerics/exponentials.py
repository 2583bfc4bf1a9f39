"""Tables of exp(s * x) for evenly spaced s, as products of far fewer exponentials."""

from __future__ import annotations

import math

import numpy as np


def exp_table(s: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``exp(s[i] * x[j])``."""
    coarse, fine = _factors(s, x)
    return (coarse[:, None] * fine).reshape(-1, len(x))[: len(s)]


def exp_sum(s: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``exp_table(s, x) @ weights``, without the table."""
    total = np.zeros(len(s), dtype=complex)
    for first in range(0, len(x), 2**13):
        part = slice(first, first + 2**13)
        coarse, fine = _factors(s, x[part])
        total += ((coarse * weights[part]) @ fine.T).ravel()[: len(s)]
    return total


def _factors(s: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    side = math.isqrt(len(s) - 1) + 1
    step = (s[-1] - s[0]) / max(len(s) - 1, 1)
    return np.exp(np.outer(s[::side], x)), np.exp(np.outer(step * np.arange(side), x))
