"""The chain while the server is idle: work climbs by whole services until it passes D."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from builders.models.grids.measures import convolve, interpolate, renewal, rounded_service
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.progress import progress

NEGLIGIBLE = 1e-18
_TOO_MANY = "the law of the customers who wait for the start, for so large a D,"


class Accumulation(ABC):
    """The amounts of work, up to D, with which an arrival leaves the server idle.

    Attributes
    ----------
    points
        The amounts, in order. The empty system that begins a cycle is not among them.
    visits
        The mean number of arrivals in a cycle that lead to each.
    """

    points: Array
    visits: Array

    @property
    def mean_arrivals(self) -> float:
        """The mean number of arrivals up to the start of the server."""
        return 1 + self.visits.sum()

    @property
    @abstractmethod
    def fits(self) -> tuple[Array, Array]:
        """The probability that i more jobs fit under D: from empty, and in row i at each point.

        The last row is negligible.
        """

    @abstractmethod
    def room(self, order: int) -> Iterator[Array]:
        """For r = 1, ..., order: E C(K + r - 1, r) at each point, if K more arrivals will come."""


class EvenAccumulation(Accumulation):
    """Services on a lattice, with these probabilities of 0, 1, ... steps, up to D."""

    def __init__(self, jumps: Array, step: float) -> None:
        self.jumps, self.step = jumps, step
        self.points = step * np.arange(len(jumps))
        self.visits = self._after_job(self._renewal)

    _products = 2e7  # exact answers deserve direct sums, which keep zeros at 0

    @cached_property
    def _renewal(self) -> Array:
        return renewal(self.jumps, len(self.jumps), self._products)

    def _after_job(self, measure: Array) -> Array:
        return convolve(self.jumps, measure, len(measure), self._products)

    def _cumulative(self, measure: Array) -> Array:
        return np.cumsum(measure)

    @cached_property
    def rows(self) -> int:
        """The rows of `fits`, by Chernoff's bound on the number of jobs that fit."""
        tilts = np.geomspace(0.1 / len(self.jumps), 60, 40)
        # Coarser places, rounded down, keep the bound and make it cheap.
        stride = np.count_nonzero(self.jumps) // 2**15 + 1
        jumps = np.add.reduceat(np.abs(self.jumps), np.arange(0, len(self.jumps), stride))
        held = np.flatnonzero(jumps)
        transform = np.exp(-np.outer(tilts, stride * held)) @ jumps[held]
        decay = -np.log(np.clip(transform, 1e-300, 1 - 1e-15))
        return 2 + math.ceil(((tilts * len(self.jumps) - math.log(NEGLIGIBLE)) / decay).min())

    @cached_property
    def fits(self) -> tuple[Array, Array]:
        count = len(self.jumps)
        require(_TOO_MANY, memory=8 * self.rows * count, nonzeros=self.rows * count)
        table = np.zeros((self.rows, count))
        table[0] = 1.0
        # The sum of many jobs lies in a window that is short beside D.
        (least, jumps), start, window = _window(self.jumps, NEGLIGIBLE), 0, np.ones(1)
        with progress("counting customers", self.rows) as advance:
            for row in range(1, self.rows):
                start += least
                if start >= count:
                    break
                length = min(count - start, len(window) + len(jumps) - 1)
                skipped, window = _window(convolve(jumps, window, length, self._products), 1e-15)
                start += skipped
                measure = np.zeros(count)
                measure[start : start + len(window)] = window
                table[row] = self._cumulative(measure)[::-1]
                advance(1)
                if table[row, 0] < NEGLIGIBLE:
                    break
        return table[: row + 1, 0].copy(), table[: row + 1]

    def room(self, order: int) -> Iterator[Array]:
        measure = self._renewal
        for r in range(order):
            if r:
                measure = convolve(measure, self._renewal, len(measure), self._products)
            yield self._cumulative(measure)[::-1]


class GridAccumulation(EvenAccumulation):
    """Services rounded to a grid whose last point is D.

    A point stands for work on both sides of it, so the last one is below D half of the time. For
    a single job the law itself says on which side it falls: that keeps a jump in the density,
    which the grid would blur, from costing accuracy.
    """

    _products = 3e5

    def __init__(self, service: TimeLaw, D: float, cells: int) -> None:
        require(f"a grid of work up to D = {D:g}", states=cells, memory=400 * cells)
        super().__init__(rounded_service(service, D / cells, cells + 1)[0].probs, D / cells)
        self.service = service
        self._one_job = self._cumulative(self.jumps)
        self._one_job[0], self._one_job[-1] = service.cdf([0, D])
        self._misplaced = self._one_job[-1] - self._cumulative(self.jumps)[-1]
        self.visits[-1] = self.visits[-1] / 2 + self._misplaced

    def _cumulative(self, measure: Array) -> Array:
        sums = np.cumsum(measure)
        sums[1:] -= measure[1:] / 2
        return sums

    @cached_property
    def fits(self) -> tuple[Array, Array]:
        from_empty, table = super().fits
        from_empty[1] += self._misplaced
        return from_empty, table

    def halves(self) -> Array:
        """The part of each point's visits that stands for work above the point."""
        return np.concatenate([self.visits[:1], self.visits[1:-1] / 2, [0.0]])

    def blur(self, x: Array) -> Array:
        """What the grid, read at x, lacks of the probability that one job is at most x."""
        return self.service.cdf(x) - interpolate(self._one_job, x / self.step)

    def visits_upto(self, x: Array) -> Array:
        """The visits to work of at most x."""
        return interpolate(self._visits_upto, x / self.step) + self.blur(x)

    @cached_property
    def _visits_upto(self) -> Array:
        return np.cumsum(self.visits) - self.halves()

    def spikes(self) -> Array:
        """How far the visits by two jobs or more stand out from those around, at each point."""
        later = self._after_job(self._after_job(self._renewal))
        around = np.convolve(np.pad(later, 8, "symmetric"), np.full(17, 1 / 17), "valid")
        return np.abs(later - around)


def _window(terms: Array, share: float) -> tuple[int, Array]:
    """The run of terms outside which all are below a share of the largest, and where it starts."""
    held = np.flatnonzero(np.abs(terms) >= share * np.abs(terms).max())
    return held[0], terms[held[0] : held[-1] + 1]


class ListedAccumulation(Accumulation):
    """Services with few values: ``layers[i]`` lists the sums of i + 1 of them that fit under D."""

    def __init__(
        self, layers: list[tuple[Array, Array]], points: Array, visits: Array, limit: float
    ) -> None:
        self._layers, self._limit = layers, limit
        self.points, self.visits = points, visits

    @cached_property
    def fits(self) -> tuple[Array, Array]:
        rooms = self._limit - np.append(0.0, self.points)
        table = np.zeros((len(self._layers) + 2, len(rooms)))
        table[0] = 1.0
        for row, (sums, probs) in enumerate(self._layers, 1):
            table[row] = np.append(0.0, np.cumsum(probs))[np.searchsorted(sums, rooms, "right")]
        return table[:, 0], table[:, 1:]

    def room(self, order: int) -> Iterator[Array]:
        table = self.fits[1]
        binomials = np.ones(len(table))
        for _ in range(order):
            yield binomials @ table
            binomials = np.cumsum(binomials)
