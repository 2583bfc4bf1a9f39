"""The free walk of a store on one grid: Poisson jumps, less the time.

After `age` steps it has the generating function g(z)^age, which is evaluated on a circle. All but
a few points of the circle die out as the age grows, so a long time costs little.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.convolution import resized
from chains.progress import progress
from solvers.renewal.discretise import Grid

_NODES_A_TERM = 4
_WRAPPED = 1e-13  # the weight of the terms that wrap around the circle
_DIED_OUT = -34.0  # the logarithm of a power of g that no longer counts
_FIRST_AGES, _NODES_AT_ONCE = 256, 512


class Walk:
    """The walk from each way of crossing, where ``layers[k]`` is the sum of k jumps that do not.

    Attributes
    ----------
    held
        The layers on the grid, which is of this `kind`.
    """

    def __init__(
        self, law: TimeLaw, rate: float, points: Array, layers: Array, step: float, kind: type[Grid]
    ) -> None:
        self.law, self.rate, self.step, self.kind = law, rate, step, kind
        grid = kind(step, math.ceil(points[layers.any(axis=0)][-1] / step) + 3)
        require("the transient law, with such a large D,", memory=8 * grid.count * len(layers))
        self.held = [grid.rounded(points[layer != 0], layer[layer != 0]).terms for layer in layers]


class Circle:
    """Generating functions of `length` terms, where the walk is alive at the age `youngest`.

    Attributes
    ----------
    crossings
        In row k, the content after a crossing by jump k. Row 0 takes away an empty store.
    log_jumps, log_z
        The logarithms of the jumps during one step, and of the point: g is their quotient.
    products
        The multiplications by powers of g so far.
    """

    def __init__(self, walk: Walk, youngest: int, length: int) -> None:
        from scipy import fft

        require("the transient law", memory=400 * length)
        self._nodes = nodes = 2 * fft.next_fast_len(_NODES_A_TERM * length // 2, real=True)
        self._walk, self._damping = walk, _WRAPPED ** (np.arange(length) / nodes)
        self._jumps = walk.kind(walk.step, length).of(walk.law).terms
        jump = self._transform(self._jumps)
        log_jumps = walk.rate * walk.step * (jump - 1)
        self._alive = alive = np.flatnonzero(youngest * log_jumps.real > _DIED_OUT)
        require("the transient law", memory=64 * len(alive) * len(walk.held))
        self.log_jumps, self.products = log_jumps[alive], 0
        self.log_z = (math.log(_WRAPPED) - 2j * math.pi * alive) / nodes
        self.crossings = np.zeros((len(walk.held) + 1, len(alive)), dtype=complex)
        for k, layer in enumerate(walk.held):
            held = self._transform(resized(layer, length))[alive] if k else 1.0
            self.crossings[k] -= held
            self.crossings[k + 1] = held * jump[alive]

    def terms(self, values: Array) -> Array:
        """The series that has these values where the walk is alive."""
        from scipy import fft

        whole = np.zeros(self._nodes // 2 + 1, dtype=complex)
        whole[self._alive] = values
        return fft.irfft(whole, self._nodes)[: len(self._damping)] / self._damping

    def emptying(self, low: int, high: int) -> Array:
        """In row k, the chance that a crossing by jump k + 1 drains in low, ..., high - 1 steps."""
        # This factor turns Kendall's w / u into a plain coefficient, as in Lagrange's formula.
        slope = self._transform(self._jumps * np.arange(len(self._jumps)))[self._alive]
        mirrored = np.where(2 * self._alive % self._nodes, 2, 1) / self._nodes
        weighted = self.crossings[1:] * mirrored * (1 - self._walk.rate * self._walk.step * slope)
        probs = np.zeros((len(weighted), high - low))
        for ages, nodes, starts, within in self._powers(low, high):
            rows = np.conj(weighted[:, None, nodes] * starts, order="C").reshape(-1, len(nodes))
            sums = (rows.view(float) @ within.view(float).T).reshape(len(weighted), -1)
            probs[:, ages.start - low : ages.stop - low] += sums[:, : len(ages)]
        return probs

    def content(self, by_age: Array, low: int, high: int) -> Array:
        """The sum of ``by_age[k, age]`` walks from crossing k, for the ages low, ..., high - 1."""
        total = np.zeros(len(self._alive), dtype=complex)
        for ages, nodes, starts, within in self._powers(low, high):
            masses = np.zeros((len(by_age), len(starts) * len(within)))
            masses[:, : len(ages)] = by_age[:, ages.start : ages.stop]
            sums = (masses.reshape(-1, len(within)) @ within.view(float)).view(complex)
            sums = (sums.reshape(len(by_age), *starts.shape) * starts).sum(axis=1)
            total[nodes] += (sums * self.crossings[:, nodes]).sum(axis=0)
        return total

    def _transform(self, terms: Array) -> Array:
        """The values of a series on the upper half of the circle."""
        from scipy import fft

        return fft.rfft(terms * self._damping, self._nodes)

    def _powers(self, low: int, high: int) -> Iterator[tuple[range, Array, Array, Array]]:
        """Ages, nodes, and two tables whose products, row by row, are g^age at those nodes."""
        for first, last in octaves(high):
            ages = range(max(first, low), last)
            alive = np.flatnonzero(ages.start * self.log_jumps.real > _DIED_OUT)
            if not len(ages) or not len(alive):
                continue
            products = len(ages) * len(alive) * (len(self.crossings) + 2)
            require("the transient law", steps=products / 100)
            self.products += products
            side = min(math.isqrt(len(ages) * len(self.crossings)), len(ages))
            with progress("following the store", len(alive), unit="node") as advance:
                for nodes in np.array_split(alive, len(alive) // _NODES_AT_ONCE + 1):
                    log_g = self.log_jumps[nodes] - self.log_z[nodes]
                    starts = _geometric(side * log_g, -(-len(ages) // side))
                    yield ages, nodes, starts * np.exp(ages.start * log_g), _geometric(log_g, side)
                    advance(len(nodes))


def _geometric(log_ratio: Array, count: int) -> Array:
    """The powers 0, ..., count - 1 in rows, by doubling."""
    powers, known, ratio = np.ones((count, len(log_ratio)), dtype=complex), 1, np.exp(log_ratio)
    while known < count:
        np.multiply(powers[: min(known, count - known)], ratio, out=powers[known : 2 * known])
        known, ratio = 2 * known, ratio * ratio
    return powers


def octaves(count: int, first: int = 0) -> Iterator[tuple[int, int]]:
    """Ranges of the ages below `count`, each twice as long as the last, from about `first` on."""
    doublings = max(math.ceil(math.log2(count / max(first, _FIRST_AGES))), 0)
    return pairwise([0, *(math.ceil(count / 2**k) for k in range(doublings, -1, -1))])
