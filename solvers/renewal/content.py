"""The content of a `Store` at given times, in the limit of a fine grid."""

import math
from functools import cached_property, partial

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.laws.poisson import log_poisson
from chains.numerics.atoms import Atoms
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import Series
from solvers.renewal.corners import nodes_for, ramp
from solvers.renewal.discretise import NEGLIGIBLE, Grid, interpolate, interpolate_in_triangles
from solvers.renewal.equation import GridCdf, Rough
from solvers.renewal.richardson import Grids
from solvers.renewal.store import FEWEST_LEVELS, NEAR, Horizon, Store

_FAR_CELLS = 2**12


def contents_at(store: Store, times: Array) -> list["Content"]:
    """Return the content at each time. Times of about the same size share their grids."""
    found: dict[int, Content] = {}
    for end, chosen in store.grids.octaves(np.maximum(times, store.grids.size / 1024)):
        horizon = Horizon(store, end, times[chosen].max())
        corners = horizon.corners_at(times[chosen])
        values, errors, level = horizon.refine(partial(_summary, horizon, times[chosen], corners))
        for place, row, error in zip(np.flatnonzero(chosen), values, errors, strict=True):
            found[int(place)] = Content(horizon, float(times[place]), row, error, level)
    return [found[place] for place in range(len(times))]


def _summary(horizon: Horizon, times: Array, corners: Array, level: int) -> Array:
    """For each time: P(filling), the mean content, and about P(filling with k jumps) for each k."""
    cycles, means = horizon.cycles(level), np.zeros(len(times))
    filling = horizon.over_time(cycles.filling, times, level)
    if corners.any():
        rounded = horizon.over_time(horizon.rounded_corners(level), times, level)
        filling[0] += corners[0] - corners[1] * rounded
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
    unlisted
        Whether the jumps take separate values, whose sums are too many to list.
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
        self.unlisted = self._store.law.discrete and not self._store.listed
        self.steps = horizon.cycles(level).count
        self._tables: dict[tuple[int, int], tuple[int, Array]] = {}
        self._tails: dict[tuple[float, int], Array] = {}
        self._arrivals: dict[int, tuple[Atoms, float]] = {}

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
        within = x <= self._store.threshold * (1 + SAME_INSTANT)
        return self._store.compound.pmf(self._weights, x * within) * within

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
            if cells > _FAR_CELLS and self._is_smooth_at(cells * horizon.step / 2):
                read = partial(self._far_tail, x[chosen], cells * horizon.step)
                tails, errors[chosen], _ = horizon.refine(read, _FAR_CELLS)
                values[chosen] = 1 - tails[:, 0]
            elif not far[chosen].all() or horizon.levels(cells) >= FEWEST_LEVELS:
                corners = self._corners(x[chosen], cells)
                refined = horizon.refine(partial(self._draining, x[chosen], cells), cells)
                filling, error = self._filling(x[chosen])
                values[chosen] = refined.values[:, 0] + corners + filling
                errors[chosen] = refined.errors + error + self.error
        return values, errors

    def _is_smooth_at(self, x: float) -> bool:
        """Whether x lies in a long tail of the jumps, so that a coarse grid of content will do."""
        law = self._store.law
        rough = max(law.kinks().max(initial=0.0), self._store.threshold, self._store.grids.size)
        return math.isinf(law.support()[1]) and x > 8 * rough and law.sf(x / 4) > NEGLIGIBLE

    def _far_tail(self, x: Array, reach: float, level: int) -> Array:
        cycles, cells = self._horizon.cycles(level), _FAR_CELLS << level
        if (reach, level) not in self._tails:
            first = max(math.floor(self.time / cycles.step) - 2, 0)
            shares = interpolate(np.eye(6), np.array([self.time / cycles.step - first - 0.5]))[:, 0]
            self._tails[reach, level] = cycles.far_tail(first, shares, reach / cells, cells)
        return interpolate(self._tails[reach, level], x / reach * cells - 0.5)[:, None]

    def _draining(self, x: Array, cells: int, level: int) -> Array:
        """The cdf while the store drains, without its corners."""
        cycles = self._horizon.cycles(level)
        if (cells, level) not in self._tables:
            first = max(math.floor(self.time / cycles.step) - NEAR, 0)
            table = cycles.draining_cdf(first, 2 * NEAR, cells << level)
            self._tables[cells, level] = first, table - self._rounded_corners(first, cells, level)
        first, table = self._tables[cells, level]
        time, size = self.time / cycles.step, self._horizon.piece(level)
        return interpolate_in_triangles(table, first, time, x / cycles.step, size)[:, None]

    def _corners(self, x: Array, cells: int) -> Array:
        """The part of that cdf with the corners: of `Corners`, and of the crossings just now."""
        store, corners, now = self._store, self._horizon.corners, np.array([self.time])
        if store.law.has_density or cells not in self._arrivals:
            self._arrivals[cells] = corners(cells).arrivals(self.time, x + now)
        arrivals, jumps = (
            self._arrivals[cells][0],
            nodes_for(store.law, np.append(x, store.threshold)),
        )
        if store.law.discrete:
            before, after = self._atoms(), self._atoms(1)
            blocks = np.array_split(x, len(x) * len(jumps.values) // 2**20 + 1)
            added = [ramp(before, block[:, None] - jumps.values) @ jumps.probs for block in blocks]
            crossing = (np.concatenate(added) - ramp(after, x)) * (x > store.threshold)
        else:
            crossing = self._weights[0] * ramp(jumps.times(jumps.values > store.threshold), x)
        emptied = self._emptied[0]
        return ramp(arrivals, x + now) - emptied - store.rate * crossing

    def _rounded_corners(self, first: int, cells: int, level: int) -> Array:
        """The same as a grid has it, in the layout of `Cycles.draining_cdf`."""
        horizon, walk = self._horizon, self._horizon.cycles(level).walk
        rows, columns = first + np.arange(2 * NEAR), np.arange((cells << level) + 1)
        grid = horizon.kind(walk.step, len(columns))
        jumps, weights = grid.of(walk.law), self._weights[: None if walk.law.discrete else 1]
        before, after = (
            Series(sum(w * layer for w, layer in zip(weights, held, strict=False)), grid.count)
            for held in (walk.held, [*walk.held[1:], np.zeros(len(walk.held[0]))])
        )
        whole = horizon.kind(walk.step, rows[-1] + len(columns))
        arrivals, stray = horizon.corners(cells).arrivals(self.time, whole)
        x, stray = walk.step * columns, stray - self._arrivals[cells][1]
        in_content = Atoms(x, (stray * jumps - walk.rate * (before * jumps - after)).terms)
        in_both = ramp(arrivals, walk.step * (np.arange(whole.count) + 0.5))[
            rows[:, None] + columns
        ]
        in_time = horizon.rounded_corners(level)[rows, None] if self._emptied[1] else 0.0
        return in_both + ramp(in_content, x) - in_time

    @cached_property
    def _emptied(self) -> Array:
        return self._horizon.corners_at(np.array([self.time]))[:, 0]

    def _atoms(self, jumps: int = 0) -> Atoms:
        """The content while the store fills, after so many more jumps that do not cross."""
        cycles = self._horizon.cycles(0)
        masses = self._weights[: len(self._weights) - jumps] @ cycles.layers[jumps:]
        return Atoms.merged(cycles.points, masses)

    def _filling(self, x: Array) -> Array:
        """Two rows: the cdf while the store fills, and its error."""
        if self._store.listed:
            return np.array([self._atoms().cdf(x), np.zeros(len(x))])
        return self._store.compound.cdf(self._weights, np.minimum(x, self._store.threshold))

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
