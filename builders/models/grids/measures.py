"""Measures on an even grid: rounding on to it, convolution, and reading between its points."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from chains.laws import Discrete, TimeLaw
from chains.laws.base import Array
from chains.laws.results import sums_from

SLACK = 1e-13  # times closer than this, relative to their size, differ only by rounding
_STENCIL = 6


class Measure(NamedTuple):
    """A measure on 0, 1, 2, ... steps, by its mass above each point and its whole mass."""

    tails: Array
    total: float

    @classmethod
    def rounded(cls, places: Array, masses: Array, count: int, beyond: float = 0.0) -> "Measure":
        """Masses at ``places``, counted in steps, each shared between its two neighbours."""
        inside = places < count
        cells, offsets, weights = _split(places[inside], masses[inside])
        above = sums_from(np.bincount(cells, weights, count)) + masses[~inside].sum() + beyond
        return cls(above[1:] + np.bincount(cells, weights * offsets, count), above[0])

    def plus(self, other: "Measure") -> "Measure":
        """The sum of two measures."""
        return Measure(self.tails + other.tails, self.total + other.total)

    def delayed(self, law: "GridLaw") -> "Measure":
        """The convolution with a law."""
        tails = self.total * law.tails + convolve(law.probs, self.tails, len(self.tails))
        return Measure(tails, self.total * law.total)

    def centred_tails(self) -> Array:
        """The tails, at the grid points, of the continuous measure that this one stands for."""
        return np.append(self.total, (self.tails[1:] + self.tails[:-1]) / 2)


class GridLaw(NamedTuple):
    """The first probabilities of a law on the grid, the mass above each, and the whole mass."""

    probs: Array
    tails: Array
    total: float = 1.0


def common_step(service: TimeLaw) -> float | None:
    """The longest time of which every service is a multiple, if there is one."""
    if not service.discrete:
        return None
    low = service.support()[0]
    values = service.values if isinstance(service, Discrete) else np.array([low, low + 1])
    values = values[values > 0]
    step = values[0]
    while values[-1] < 2**26 * step:
        multiples = values / step
        off = np.abs(multiples - np.round(multiples)) > 2e-15 * multiples
        if not off.any():
            return float(step)
        parts = Fraction(multiples[off][0]).limit_denominator(2**21).denominator
        step /= max(parts, 2)
    return None


def rounded_service(service: TimeLaw, step: float, count: int) -> tuple[GridLaw, GridLaw]:
    """A service time, and the residual of one, rounded up or down so that the mean is kept."""
    end = step * count
    nodes, masses = service.quadrature(upto=end, breaks=step * np.arange(count + 1), degree=2)
    inside = np.minimum(nodes, 2 * end) / step < count
    cells, offsets, weights = _split(nodes[inside] / step, masses[inside])
    mass, first, second = (np.bincount(cells, weights * offsets**k, count) for k in range(3))
    longer = sums_from(mass)[1:] + masses[~inside].sum()
    # The residual's density is sf / mean. These are its shares of the two ends of each cell.
    up = (longer + second) / 2 * step / service.mean()
    down = (longer / 2 + first - second / 2) * step / service.mean()
    residual_tails = up + sums_from(up + down)[1:] + excess(service, end) / service.mean()
    return (
        GridLaw(mass - first + np.append(0.0, first[:-1]), longer + first),
        GridLaw(down + np.append(0.0, up[:-1]), residual_tails),
    )


def _split(places: Array, masses: Array) -> tuple[Array, Array, Array]:
    cells = places.astype(np.intp)
    return cells, places - cells, masses


def excess(service: TimeLaw, x: Array | float) -> Array:
    """E max(S - x, 0)."""
    return service.partial_moment(1, x) - x * service.sf(x)


def convolve(a: Array, b: Array, count: int, products: float = 3e5) -> Array:
    """The first ``count`` terms of a convolution.

    Up to so many ``products`` it is summed directly, and terms of one sign keep relative accuracy.
    """
    a, b = _trimmed(a[:count]), _trimmed(b[:count])
    if len(a) * len(b) <= products or min(len(a), len(b)) <= 64:
        terms = np.convolve(a, b)
    else:
        from scipy import fft

        length = len(a) + len(b) - 1
        size = fft.next_fast_len(length, real=True)
        terms = fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[:length]
    result = np.zeros(count)
    result[: len(terms)] = terms[:count]
    return result


def _trimmed(terms: Array) -> Array:
    """Without the zeros at the end, but never empty."""
    held = np.abs(terms[::-1]) > 1e-300
    return terms[: len(terms) - held.argmax()] if held.any() else np.zeros(1)


def renewal(jumps: Array, count: int, products: float = 3e5) -> Array:
    """The mean visits to 0, ..., count - 1 of a walk from 0 with these jump probabilities.

    The visits to the first half give the jumps that enter the second, from which the walk goes
    on as it did from 0. Nothing is subtracted.
    """
    if count == 1:
        return 1 / (1 - jumps[:1])
    half = (count + 1) // 2
    early = renewal(jumps, half, products)
    entering = convolve(jumps, early, count, products)[half:]
    return np.append(early, convolve(entering, early, count - half, products))


def interpolate(values: Array, places: Array) -> Array:
    """Values on the grid, along their last axis, read at ``places`` that are counted in steps."""
    first = np.clip(places.astype(np.intp) - _STENCIL // 2 + 1, 0, values.shape[-1] - _STENCIL)
    distances = places - first - np.arange(_STENCIL)[:, None]
    total = np.zeros(values.shape[:-1] + places.shape)
    for k in range(_STENCIL):
        others = np.arange(_STENCIL) != k
        scale = math.prod(k - j for j in range(_STENCIL) if j != k)
        total += values[..., first + k] * (distances[others].prod(axis=0) / scale)
    return total
