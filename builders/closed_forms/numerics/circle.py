"""The coefficients of 1 / (1 - J(z)), by Cauchy's integral on a circle.

The radius r is the root of J(r) = 1. The coefficients times r^k then tend to a constant, so one
transform gives the first of them and the far tail to the same relative accuracy.
"""

from __future__ import annotations

import numpy as np

from chains.laws.base import Array
from chains.laws.results import sums_from
from chains.numerics.convolution import convolve

_NODES_A_TERM = 8
_WRAPPED = 1e-17  # the weight of the terms that wrap around the circle
_DEEPEST_DIP = 1e-3
_MOST_POLISHED = 2**16


def renewal_terms(log_jumps: Array) -> tuple[Array, float]:
    """The coefficients times r^k, and log r. J has the logarithms of its terms from z^1 on."""
    from scipy import fft

    count, powers = len(log_jumps) + 1, np.arange(1, len(log_jumps) + 1)
    if not np.isfinite(log_jumps).any():
        return np.eye(1, count)[0], 0.0
    log_radius = _log_root(log_jumps, powers)
    jumps = np.append(0.0, np.exp(log_jumps + log_radius * powers))
    # 1 - J(rz) is (1 - z) times the series of the jumps' tails, which has no pole to spoil it.
    nodes = fft.next_fast_len(_NODES_A_TERM * max(count, 64), real=True)
    damping = _WRAPPED ** (np.arange(count) / nodes)
    steps = fft.irfft(1 / fft.rfft(sums_from(jumps)[1:] * damping, nodes), nodes)[:count]
    terms = np.cumsum(steps / damping)
    if terms.min() < _DEEPEST_DIP:
        terms[:_MOST_POLISHED] = _polished(terms[:_MOST_POLISHED], jumps)
    return terms, log_radius


def _log_root(log_jumps: Array, powers: Array) -> float:
    """Newton's method on log J, which is convex in log r, from where no term is above 1."""
    root = float((-log_jumps / powers).min())
    for _ in range(200):
        terms = np.exp(log_jumps + root * powers)
        lower = root - np.log(terms.sum()) * terms.sum() / (terms @ powers)
        if not lower < root:
            break
        root = float(lower)
    return root


def _polished(terms: Array, jumps: Array) -> Array:
    """Newton's method for a reciprocal, by direct sums, each round of which squares the noise.

    Under a heavy tail no radius makes the terms level, and the small ones drown in rounding.
    """
    count, noise = len(terms), 1e-11
    for _ in range(6):
        residual = np.eye(1, count)[0] + convolve(jumps, terms, count, direct=np.inf) - terms
        terms = terms + convolve(residual, terms, count, direct=np.inf)
        noise *= noise
        if noise < 1e-13 * terms.min():
            break
    return terms
