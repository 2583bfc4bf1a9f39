"""The content of a `Store` at given times, in the limit of a fine grid."""

import math
from functools import cached_property, partial

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.laws.poisson import log_poisson
from chains.numerics.atoms import AT_ZERO, Atoms
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import Series
from solvers.renewal.discretise import Grid, interpolate_in_triangles
from solvers.renewal.equation import GridCdf, Rough
from solvers.renewal.richardson import Grids
from solvers.renewal.store import FEWEST_LEVELS, NEAR, Horizon, Store


def contents_at(store: Store, times: Array) -> list["Content"]:
    """Return the content at each time. Times of about the same size share their grids."""
    found: dict[int, Content] = {}
    for end, chosen in store.grids.octaves(np.maximum(times, store.grids.size / 1024)):
        horizon = Horizon(store, end, times[chosen].max())
        values, errors, level = horizon.refine(partial(_summary, horizon, times[chosen]))
        for place, row, error in zip(np.flatnonzero(chosen), values, errors, strict=True):
            found[int(place)] = Content(horizon, float(times[place]), row, error, level)
    return [found[place] for place in range(len(times))]


def _summary(horizon: Horizon, times: Array, level: int) -> Array:
    """For each time: P(filling), the mean content, and about P(filling with k jumps) for each k."""
    cycles, means = horizon.cycles(level), np.zeros(len(times))
    filling = horizon.over_time(cycles.filling, times, level)
    if math.isfinite(cycles.law.mean()):
        means = horizon.over_time(cycles.moment(1), times, level) / horizon.store.unit
    return np.column_stack([cycles.layers.sum(axis=1) @ filling, means, filling.T * horizon.masses])


class Content:
    """The content of the store at one time.

    Attributes
    ----------
    draining, mean
        The probability that the store drains, and the mean content.
    error, steps
        The estimated error of those two, and the steps of the finest grid.
    """

    def __init__(
        self, horizon: Horizon, time: float, summary: Array, error: float, level: int
    ) -> None:
        self._horizon, self._store, self.time = horizon, horizon.store, time
        if not time:
            summary, error = np.append([1.0, 0.0], np.eye(1, len(horizon.masses))), 0.0
        draining, mean = 1 - float(summary[0]), float(summary[1])
        self.draining, self._weights = min(max(draining, 0.0), 1.0), summary[2:] / horizon.masses
        self.error = float(max(error, abs(draining - self.draining), -mean))
        infinite = time and math.isinf(self._store.law.mean())
        self.mean = math.inf if infinite else max(mean, 0.0) * self._store.unit
        self.steps = horizon.cycles(level).count
        self._tables: dict[tuple[int, int], tuple[int, Array]] = {}

    def moment(self, order: int) -> tuple[float, float]:
        """A moment, and its error relative to ``max(1, moment)``."""
        if order == 1 or not self.time:
            return self.mean, self.error
        if math.isinf(self._store.law.moment(order)):
            return math.inf, 0.0
        horizon, unit = self._horizon, self._store.unit**order

        def read(level: int) -> Array:
            moments = horizon.cycles(level).moment(order) / unit
            return horizon.over_time(moments, np.array([self.time]), level)[:, None]

        values, errors, _ = horizon.refine(read)
        return float(values[0, 0] * unit), float(errors[0])

    def pmf(self, x: Array) -> Array:
        """The probability of exactly x. Only a store that is filling has atoms."""
        if self._store.listed:
            return self._atoms().pmf(x)
        limit, zero = self._store.threshold * (1 + SAME_INSTANT), self._store.law.pmf(0)
        parts = sum(part.pmf(x) for part in self._few_jumps(limit)) * (x <= limit)
        return np.where(x == 0, np.polyval(self._weights[::-1], zero), parts)

    def cdf(self, x: Array) -> tuple[Array, Array]:
        """The cdf at positive points, and its errors."""
        horizon, values, errors = self._horizon, np.ones(len(x)), np.full(len(x), np.inf)
        if not self.time:
            return values, np.zeros(len(x))
        steps = np.minimum(x, 1e12 * horizon.step) / horizon.step
        if (far := (steps > 1024) & (x > self.time)).any():
            values[far], errors[far] = self._between_bounds(x[far])
        octaves = np.ceil(np.log2(np.maximum(steps + NEAR, 128)))
        octaves[errors <= 3 * self._store.grids.aim] = 0
        for octave in np.unique(octaves[octaves > 0]):
            chosen, cells = octaves == octave, 2 ** int(octave)
            if far[chosen].all() and horizon.levels(cells) < FEWEST_LEVELS:
                continue
            refined = horizon.refine(partial(self._draining, x[chosen], cells), cells)
            filling, error = self._filling(x[chosen])
            values[chosen] = refined.values[:, 0] + self._corners(x[chosen]) + filling
            errors[chosen] = refined.errors + error + self.error
        return values, errors

    def _draining(self, x: Array, cells: int, level: int) -> Array:
        """The cdf while the store drains, without its corners."""
        cycles = self._horizon.cycles(level)
        if (cells, level) not in self._tables:
            first = max(math.floor(self.time / cycles.step) - NEAR, 0)
            table = cycles.draining_cdf(first, 2 * NEAR, cells << level)
            if self._has_corners:
                grid = Grid(cycles.step, table.shape[1])
                before, after = (grid.rounded(*self._atoms(jumps)) for jumps in (0, 1))
                below = np.cumsum((before * grid.of(cycles.law) - after).terms)
                table += cycles.rate * cycles.step * (np.cumsum(below) - below)
            self._tables[cells, level] = first, table
        first, table = self._tables[cells, level]
        time, size = self.time / cycles.step, self._horizon.piece(level)
        return interpolate_in_triangles(table, first, time, x / cycles.step, size)[:, None]

    @property
    def _has_corners(self) -> bool:
        return self._store.law.discrete and math.isfinite(self._store.law.mean())

    def _corners(self, x: Array) -> Array | float:
        """Minus the integral of the cdf of the crossings now, whose jumps are the corners."""
        if not self._has_corners:
            return 0.0
        law, before = self._store.law, self._atoms()
        staying = Atoms(before.values, before.probs - self._atoms(1).probs)
        integral = x * staying.cdf(x) - staying.times(staying.values).cdf(x)
        return self._store.rate * (law.mean() * Rough(before, law, True).cdf(x) - integral)

    def _atoms(self, jumps: int = 0) -> Atoms:
        """The content while the store fills, after so many more jumps that do not cross."""
        cycles = self._horizon.cycles(0)
        masses = self._weights[: len(self._weights) - jumps] @ cycles.layers[jumps:]
        return Atoms.merged(cycles.points, masses)

    def _filling(self, x: Array) -> tuple[Array, Array | float]:
        """The cdf while the store fills, and its error."""
        if self._store.listed:
            return self._atoms().cdf(x), 0.0
        return self._filling_on_grids(np.minimum(x, self._store.threshold))

    @cached_property
    def _filling_on_grids(self) -> GridCdf:
        store = self._store
        grids = Grids(store.law, store.grids.aim)
        return GridCdf(grids, partial(_compound, store.law, self._weights, 1), self._few_jumps)

    def _few_jumps(self, upto: float) -> list[Rough]:
        law, weights = self._store.law, np.append(self._weights, [0.0, 0.0])
        none, one, two = (AT_ZERO.times(weight) for weight in weights[:3])
        return [*filter(None, [Rough(none), Rough(one, law), Rough(two, law).later(1, upto)])]

    def _between_bounds(self, x: Array) -> tuple[Array, Array]:
        """The content is the jumps so far, less at most the time. Far out, that is little."""
        values, errors = self._all_jumps(np.append(x, x + self.time))
        low, high = np.split(values, 2)
        return (low + high) / 2, np.abs(high - low) / 2 + np.maximum(*np.split(errors, 2))

    @cached_property
    def _all_jumps(self) -> GridCdf:
        law, mean = self._store.law, self._store.rate * self.time
        parts = 2 ** max(math.ceil(math.log2(4 * mean)), 0)
        weights = np.exp(log_poisson(np.arange(16), mean / parts))
        grids = Grids(law, self._store.grids.aim / 4)
        return GridCdf(grids, partial(_compound, law, weights, parts), _no_parts, extent=self.time)


def _compound(law: TimeLaw, weights: Array, parts: int, grid: Grid) -> Series:
    """The sum of `parts` sums, each of k jumps with the k-th of the weights."""
    return grid.of(law).polynomial(list(weights)) ** parts


def _no_parts(upto: float) -> list[Rough]:
    return []
