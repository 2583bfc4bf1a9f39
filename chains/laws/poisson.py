"""Poisson probabilities and their mixtures, to relative accuracy."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from chains.laws.base import Array
from chains.laws.results import sums_from
from chains.numerics.poisson import poisson_window

if TYPE_CHECKING:
    from chains.laws.time_law import TimeLaw

_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_LOG_UNDERFLOW = -750.0


def _log_peak(k: Array) -> Array:
    """log(k^k e^-k / k!), which would cancel for large k without Stirling's series."""
    from scipy.special import gammaln, xlogy

    large = np.maximum(k, 15.0)
    series = np.polyval(_STIRLING, large**-2) / large + 0.5 * np.log(2 * np.pi * large)
    return np.where(k < 15, xlogy(k, k) - k - gammaln(k + 1), -series)


def log_poisson(k: ArrayLike, mean: ArrayLike) -> Array:
    """log(mean^k e^-mean / k!) for real k >= 0, as the peak value less a deviance.

    The usual sum of logarithms loses a digit for each factor of ten in k.
    """
    k, mean = np.asarray(k, float), np.minimum(mean, 1e300)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        excess = mean - k
        log_ratio = np.where(mean < k / 2, np.log(mean / k), np.log1p(excess / k))
        return _log_peak(k) + np.where(k > 0, k * log_ratio, 0.0) - excess


def padded(count: int) -> int:
    """A count so far past the given one that Poisson laws with smaller means have died out."""
    return int(poisson_window(np.array(float(count)), 1e-22)[1])


def poisson_mixture(means: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The first ``count`` probabilities and tails of a mixture of Poisson laws."""
    from scipy.special import gammainc

    means, weights = np.clip(means[weights > 0], 0.0, 1e300), weights[weights > 0]
    at_zero = weights[means == 0].sum()
    means, weights = means[means > 0], weights[means > 0]
    length = padded(count)
    probs = np.zeros(length)
    near = means < length + 40 * math.sqrt(length) + 800
    if near.any():
        _add_mixture(probs, means[near], np.log(weights[near]))
    probs[0] += at_zero
    tails = sums_from(probs)[1 : count + 1] + weights @ gammainc(length, means)
    return np.minimum(probs[:count], 1.0), np.minimum(tails, 1.0)  # 1 + 1e-16 is rounding


def _add_mixture(probs: Array, means: Array, log_weights: Array) -> None:
    """Fill ``probs`` in blocks a few standard deviations long, where few components matter."""
    start, first = 0, log_weights - means
    while start < len(probs):
        side = math.isqrt(4 * math.isqrt(start) + 16)
        stop = start + side * side
        last = log_weights + log_poisson(stop, means)
        floor = max(min(first.max(), last.max()) - 55, _LOG_UNDERFLOW - 10)
        matter = np.maximum(first, last) > floor
        if matter.any():
            block = _block(start, side, means[matter], first[matter])
            probs[start:stop] = block[: len(probs) - start]
        elif start > means.max():
            return
        start, first = stop, last


def _block(start: int, side: int, means: Array, log_first: Array) -> Array:
    """The ``side**2`` terms from ``start`` on, from the logarithms of the components at ``start``.

    Term ``start + side*i + j`` of a component splits into a factor in i and a factor in j, so
    the sum over the components is a matrix product, and few exponentials are needed.
    """
    unit = max(start, 1)
    with np.errstate(divide="ignore"):
        slope = np.where(means < unit / 2, np.log(means / unit), np.log1p((means - unit) / unit))
    steps = np.arange(side)[:, None]
    table = np.exp(log_first + side * steps * slope) @ np.exp(steps * slope).T
    factorials = np.cumprod(np.append(1.0, unit / np.arange(start + 1, start + side * side)))
    return table.ravel() * factorials


def far_binomial_moments(
    law: TimeLaw, rate: float, count: int, order: int, roots: Array, scale: float = 1.0
) -> list[float]:
    """Return E[C(N, q); N >= count] * (scale / rate)^q for q up to `order`, by quadrature.

    N counts the events at this `rate` during a time of the `law`. The panels end where the mean
    count is the square of one of the sorted `roots`; past the last, N surely reaches `count`.
    """
    from scipy.special import gammainc

    breaks = roots**2 / rate
    nodes, weights = law.quadrature(upto=breaks[-1], breaks=breaks)
    nodes, weights = nodes[nodes <= breaks[-1]], weights[nodes <= breaks[-1]]
    moments = []
    for q in range(order + 1):
        near = weights @ ((scale * nodes) ** q * gammainc(count - q, rate * nodes))
        beyond = law.partial_moment(q, breaks[-1]) * np.float64(scale) ** q
        moments.append(float(near + beyond) / math.factorial(q))
    return moments
