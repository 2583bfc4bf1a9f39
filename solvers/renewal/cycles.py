"""A store that fills by Poisson jumps and drains once it holds more than a threshold, on one grid.

It starts empty. A cycle is the time to the jump that crosses the threshold, and then the time to
drain the content w at unit rate, which ends at u with density (w / u) P(jumps during u = u - w),
by Kendall's identity. The cycles make a renewal process. While the store drains, its content is
the free walk, jumps less time, from each crossing, less that from each emptying.
"""

import math

import numpy as np

from chains.laws import Exponential
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.series import Series
from solvers.renewal.discretise import CubicGrid, Grid
from solvers.renewal.walk import Circle, Walk, octaves

_UNIT_GAP = Exponential(1.0)


class Cycles:
    """The store during `count` steps, where ``layers[k]`` is the sum of k jumps that do not cross.

    Attributes
    ----------
    filling
        In row k, the mean over each step of the probability that k jumps have come since the
        last emptying, were they never to cross.
    products
        The multiplications that it took, which grow two- to fourfold as the step halves.
    """

    def __init__(self, walk: Walk, points: Array, layers: Array, count: int) -> None:
        require(
            "the transient law", memory=(60 * len(layers) + 400) * count, steps=len(layers) * count
        )
        self.walk, self.law, self.rate, self.step = walk, walk.law, walk.rate, walk.step
        self.points, self.layers, self.count, self.products = points, layers, count, 0
        gap = Grid(self.rate * self.step, count).of(_UNIT_GAP)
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
        for low, high in octaves(min(first + 1, self._oldest), 2 * cells):
            circle = Circle(self.walk, low, high + rows + cells)
            total = circle.content(self._events[:, first::-1], low, high)
            one_step, to_middle = np.exp([circle.log_jumps - circle.log_z, circle.log_jumps / 2])
            for row in range(rows):
                if row:
                    total *= one_step
                    if not low:
                        total += self._events[:, first + row] @ circle.crossings
                probs[row, 1:] += circle.terms(total * to_middle)[1 : cells + 1]
        return np.cumsum(probs, axis=1)

    def far_tail(self, first: int, shares: Array, step: float, cells: int) -> Array:
        """P(more content than j + 1/2 steps) on a coarser grid, which is right only far from 0.

        The time is a mixture, by `shares`, of the middles of the fine steps from `first` on.
        """
        by_age = np.zeros((len(self._events), first + len(shares)))
        for now, share in enumerate(shares, first):
            by_age[:, : now + 1] += share * self._events[:, now::-1]
        ages = self.step * (np.arange(by_age.shape[1]) + 0.5)
        grid = CubicGrid(step, math.ceil(ages[-1] / step) + 3)
        by_age = np.array([grid.rounded(ages, row).terms for row in by_age])
        walk = Walk(self.law, self.rate, self.points, self.layers, step, CubicGrid)
        tail = np.full(
            cells, -np.diff(self.layers.sum(axis=1), prepend=0, append=0) @ by_age.sum(1)
        )
        for low, high in octaves(grid.count, 2 * cells):
            circle = Circle(walk, low, high + cells)
            tail -= circle.terms(circle.content(by_age, low, high) / -np.expm1(circle.log_z))[
                :cells
            ]
        return tail

    def _draining_times(self) -> Array:
        """In row k, the law of the steps that draining takes after a crossing by jump k + 1."""
        parts, ended = [], 0.0
        for low, high in octaves(self.count):
            circle = Circle(self.walk, low, high + 2)
            parts.append(circle.emptying(low, high))
            self.products += circle.products
            if abs(ended - 1) < 1e-11:  # this last octave has squared what was left
                break
            ended = sum(part.sum() for part in parts)
        return np.hstack(parts)
