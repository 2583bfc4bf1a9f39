"""A store that fills by Poisson jumps and drains once it holds more than a threshold, on one grid.

It starts empty. A cycle is the time to the jump that crosses the threshold, and then the time to
drain the content w at unit rate, which ends at u with density (w / u) P(jumps during u = u - w),
by Kendall's identity. The cycles make a renewal process. While the store drains, its content is
the free walk, jumps less time, from each crossing, less that from each emptying.

The free walk after `age` steps has the generating function g(z)^age, which is evaluated on a
circle. All but a few points of the circle die out as the age grows, so a long time costs little.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from chains.laws import Exponential, TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.series import Series
from chains.progress import progress
from solvers.renewal.discretise import Grid

_UNIT_GAP = Exponential(1.0)
_NODES_A_TERM = 4
_WRAPPED = 1e-13  # the weight of the terms that wrap around the circle
_DIED_OUT = -38.0  # the logarithm of a power of g that no longer counts
_FIRST_AGES, _BLOCK = 256, 64


class Cycles:
    """The store during `count` steps, where ``layers[k]`` is the sum of k jumps that do not cross.

    Attributes
    ----------
    filling
        In row k, the mean over each step of the probability that k jumps have come since the
        last emptying, were they never to cross.
    products
        The multiplications that it took, which grow fourfold as the step halves.
    """

    def __init__(
        self, law: TimeLaw, rate: float, points: Array, layers: Array, step: float, count: int
    ) -> None:
        require(
            "the transient law", memory=(60 * len(layers) + 400) * count, steps=len(layers) * count
        )
        self.law, self.rate, self.step, self.count = law, rate, step, count
        self.points, self.layers, self.products = points, layers, 0
        gap = Grid(rate * step, count).of(_UNIT_GAP)
        draining = self._draining_times()
        self._oldest = draining.shape[1]
        events = [1 / (1 - gap.polynomial([0.0, *(Series(row, count) for row in draining)]))]
        for _ in layers:
            events.append(events[-1] * gap)
        # Row k holds the k-th jumps of all the cycles, and row 0 their beginnings.
        self._events = np.array([series.terms for series in events])
        self.filling = np.cumsum(self._events[:-1] - self._events[1:], axis=1)
        self._events[0, 0] -= 1  # the store did not empty at time 0

    def moment(self, order: int) -> Array:
        """The moment of the content in the middle of each step, from the rate of its change."""
        moments = [np.ones(self.count)]
        for n in range(1, order + 1):
            gains = sum(math.comb(n, j) * self.law.moment(n - j) * moments[j] for j in range(n))
            held = (self.layers @ self.points ** (n - 1)) @ self.filling
            change = self.step * (self.rate * gains - n * (moments[-1] - held))
            moments.append(np.cumsum(change) - change / 2)
        return moments[-1]

    def draining_cdf(self, first: int, rows: int, cells: int) -> Array:
        """P(draining, with at most j steps of content) for j <= `cells`, in a column for each j.

        The rows are for the middles of the steps from `first` on.
        """
        probs = np.zeros((rows, cells + 1))
        for low, high in _octaves(min(first + 1, self._oldest)):
            circle = _Circle(self, low, high + rows + cells)
            sums = np.zeros_like(circle.crossings)
            for ages, powers in circle.powers(low, high):
                sums += (self._events[:, first - ages] @ powers.view(float)).view(complex)
            total = (sums * circle.crossings).sum(axis=0)
            for row in range(rows):
                if row:
                    total *= np.exp(circle.log_walk)
                    if not low:
                        total += self._events[:, first + row] @ circle.crossings
                probs[row, 1:] += circle.terms(total * np.exp(circle.log_jumps / 2))[1 : cells + 1]
        return np.cumsum(probs, axis=1)

    def _draining_times(self) -> Array:
        """In row k, the law of the steps that draining takes after a crossing by jump k + 1."""
        parts, ended = [], 0.0
        for low, high in _octaves(self.count):
            circle = _Circle(self, low, high)
            # This factor turns Kendall's w / u into a plain coefficient, as in Lagrange's formula.
            slope = circle.transform(circle.jumps * np.arange(high))[circle.alive]
            factor = circle.weights * (1 - self.rate * self.step * slope)
            weighted = np.conj(circle.crossings[1:] * factor).view(float)
            parts += [weighted @ powers.view(float).T for _, powers in circle.powers(low, high)]
            self.products += (high - low) * len(factor)
            if ended > 1 - 1e-11:  # this last octave has squared what was left
                break
            ended = sum(part.sum() for part in parts)
        return np.hstack(parts)


class _Circle:
    """Generating functions of `length` terms, where the free walk is alive at the age `youngest`.

    Attributes
    ----------
    crossings
        In row k, the content after a crossing by jump k. Row 0 takes away an empty store.
    log_jumps, log_walk
        The logarithms of the jumps during one step, and of those less the step.
    weights
        They sum a function's values to its constant term.
    """

    def __init__(self, cycles: Cycles, youngest: int, length: int) -> None:
        from scipy import fft

        self._nodes = nodes = 2 * fft.next_fast_len(_NODES_A_TERM * length // 2, real=True)
        self._damping = _WRAPPED ** (np.arange(length) / nodes)
        grid = Grid(cycles.step, length)
        self.jumps = grid.of(cycles.law).terms
        jump = self.transform(self.jumps)
        log_jumps = cycles.rate * cycles.step * (jump - 1)
        self.alive = alive = np.flatnonzero(youngest * log_jumps.real > _DIED_OUT)
        require("the transient law", memory=64 * len(alive) * len(cycles.layers))
        self.log_jumps = log_jumps[alive]
        self.log_walk = self.log_jumps + (2j * math.pi * alive - math.log(_WRAPPED)) / nodes
        self.weights = np.where((alive == 0) | (2 * alive == nodes), 1, 2) / nodes
        self.crossings = np.zeros((len(cycles.layers) + 1, len(alive)), dtype=complex)
        for k, layer in enumerate(cycles.layers):
            held = self.transform(grid.rounded(cycles.points, layer).terms)[alive]
            self.crossings[k] -= held
            self.crossings[k + 1] = held * jump[alive]

    def transform(self, terms: Array) -> Array:
        """The values of a series on the upper half of the circle."""
        from scipy import fft

        return fft.rfft(terms * self._damping, self._nodes)

    def terms(self, values: Array) -> Array:
        """The series that has these values where the walk is alive."""
        from scipy import fft

        whole = np.zeros(self._nodes // 2 + 1, dtype=complex)
        whole[self.alive] = values
        return fft.irfft(whole, self._nodes)[: len(self._damping)] / self._damping

    def powers(self, low: int, high: int) -> Iterator[tuple[Array, Array]]:
        """Blocks of the ages from `low` up to `high`, each with a row of g^age for each age."""
        side = max(min(high - low, _BLOCK, 2**22 // max(len(self.alive), 1)), 1)
        within, walk = np.ones((side, len(self.alive)), dtype=complex), np.exp(self.log_walk)
        for age in range(1, side):
            within[age] = within[age - 1] * walk
        with progress("following the store", high - low) as advance:
            for start in range(low, high, side):
                ages = np.arange(start, min(start + side, high))
                yield ages, within[: len(ages)] * np.exp(start * self.log_walk)
                advance(len(ages))


def _octaves(count: int) -> Iterator[tuple[int, int]]:
    doublings = max(math.ceil(math.log2(count / _FIRST_AGES)), 0)
    return pairwise([0, *(math.ceil(count / 2**k) for k in range(doublings, -1, -1))])
