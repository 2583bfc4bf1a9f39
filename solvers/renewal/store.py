"""The grids on which the store of `cycles` is solved, up to a horizon."""

import math
from collections.abc import Callable
from itertools import islice, takewhile

import numpy as np

from chains.laws import Discrete, TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.poisson import poisson_window
from solvers.renewal.compound import Compound
from solvers.renewal.corners import Corners, ramp
from solvers.renewal.cycles import Cycles
from solvers.renewal.discretise import CubicGrid, Grid, interpolate
from solvers.renewal.richardson import Grids, Refined, error_powers, extrapolate
from solvers.renewal.sums import RoundedSums, exact_sums, finely_rounded_sums, fitting_twice
from solvers.renewal.walk import Walk

_UNLIKELY = 1e-11  # more jumps than fit with this probability are taken to cross
_MOST_PRODUCTS, _LARGEST_TABLE = 2**35, 2**24
_FEWEST_SUMS = 256  # the sums cost little, so they get a finer grid than the walk
FEWEST_LEVELS = 3
NEAR = 7  # the steps on either side of a time that an interpolation may read


class Store:
    """Jumps of a `law` come at `rate`. From above `threshold` the content drains, until it is 0.

    It is followed up to the time `last`, with an error of `aim`.

    Attributes
    ----------
    sums
        The sums of jumps within the threshold, if they are not rounded anew on each grid.
    fitting
        The probabilities that 1, 2, ... jumps stay within the threshold, which a grid may blur.
    floor
        The error that no grid removes: of sums too many to list, which may lie at the threshold.
    """

    def __init__(
        self, law: TimeLaw, rate: float, threshold: float, aim: float, last: float
    ) -> None:
        if isinstance(law, Discrete) and law.values[0] == 0:  # such jumps change nothing
            share = law.probs[1:].sum()
            law, rate = Discrete(law.values[1:], law.probs[1:] / share), rate * share
        self.law, self.rate, self.threshold = law, rate, threshold
        self._most_jumps = int(poisson_window(np.array(min(rate * last, 1e15)), _UNLIKELY)[1])
        self.sums, self.floor = exact_sums(law, threshold), 0.0
        self.fitting: list[float] = []
        self.listed, self.compound = self.sums is not None, Compound(law, aim / 2)
        if not self.listed and self.compound.is_split:
            self.fitting, self.floor = self._each_fitting(aim)
            self.sums = finely_rounded_sums(law, threshold, self.fitting) if law.discrete else None
        elif not self.listed and law.discrete:
            self.sums = finely_rounded_sums(law, threshold)
            self.floor = 2 * float(self.sums.spikes()[-4:].sum())
        elif not self.listed:
            self.fitting = fitting_twice(law, threshold)
        self.grids = Grids(law, max(aim, self.floor), None if law.discrete else threshold)
        self.unit = min(self.grids.size, 1.0)  # of the moments, whose error is relative above it

    def _each_fitting(self, aim: float) -> tuple[list[float], float]:
        """For 1, 2, ... jumps while the count matters, the chance of fitting; and the error."""
        found, at = [(1.0, 0.0)], np.array([self.threshold])
        while found[-1][0] > aim / 100 and len(found) <= self._most_jumps:
            chance, error = self.compound.cdf(np.eye(len(found) + 1)[-1], at)[:, 0]
            found.append((chance, error))
        chances, errors = np.transpose(found[1:])
        return chances.tolist(), float(errors.max())


class Horizon:
    """The grids for the times up to `last`, which is not far below `horizon`."""

    def __init__(self, store: Store, horizon: float, last: float) -> None:
        self.store, self._last, grids = store, last, store.grids
        unit = grids.anchor or grids.size
        if store.law.discrete:
            wanted = max((grids.anchor or 0.0) / 4, grids.size / 32)
        else:  # jumps and corners at multiples of the anchor are read from one side
            wanted = min(grids.detail / 2, max(unit / 4, grids.detail / 16))
        wanted = min(wanted, 1 / (2 * store.rate), max(horizon, store.threshold) / 8)
        self.step = unit * 2.0 ** math.floor(math.log2(wanted / unit))
        require(f"the transient law at t={last:g}", memory=4000 * last / self.step)
        self._most_jumps = int(poisson_window(np.array(store.rate * last), _UNLIKELY)[1])
        self._cycles: dict[int, Cycles] = {}
        self._corners: dict[int, Corners] = {}
        self._rounded_corners: dict[int, Array] = {}
        self._on_lattice = store.law.discrete and 4 * self.step <= (grids.anchor or 0.0)
        self.kind = CubicGrid if store.law.discrete and not self._on_lattice else Grid
        self.masses = self.cycles(0).layers.sum(axis=1)

    def cycles(self, level: int) -> Cycles:
        """The solution on one grid."""
        if level not in self._cycles:
            store, step = self.store, self.step / 2**level
            sums = store.sums
            if sums is None:
                cells = max(store.threshold / self.step, _FEWEST_SUMS) * 2**level
                sums = RoundedSums(store.law, store.threshold, round(cells), store.fitting)
            rows = min(self._most_jumps, sums.rows)
            require("the transient law, with such a large D,", memory=16 * rows * len(sums))
            if level:
                layers = list(islice(sums.layers(), len(self.masses) - 1))
                layers += [np.zeros(len(sums))] * (len(self.masses) - 1 - len(layers))
            else:
                layers = list(takewhile(lambda x: x.sum() > _UNLIKELY, islice(sums.layers(), rows)))
            table = np.zeros((len(layers) + 1, len(sums) + 1))
            table[0, 0], table[1:, 1:] = 1.0, np.reshape(layers, (len(layers), len(sums)))
            count, points = math.floor(self._last / step) + 2 * NEAR, np.append(0.0, sums.points)
            walk = Walk(store.law, store.rate, points, table, step, self.kind)
            self._cycles[level] = Cycles(walk, points, table, count)
        return self._cycles[level]

    def corners(self, cells: int = 0) -> Corners:
        """The corners, up to so many cells of content on the first grid."""
        if cells not in self._corners:
            store, reach = self.store, self._last + (cells + 2 * NEAR) * self.step
            most = 0 if self._on_lattice else self._most_jumps  # there they lie between `piece`s
            self._corners[cells] = Corners(store.law, store.rate, store.threshold, reach, most)
        return self._corners[cells]

    def corners_at(self, times: Array) -> Array:
        """Two rows: the ramp of the corners in time, and whether one is near; if not, both are 0.

        Far from any corner, the two ramps would only drift apart.
        """
        ends = times + 2 * NEAR * self.step * np.array([[-1], [0], [1]])
        emptyings = self.corners().emptyings(ends.ravel())
        near = emptyings.cdf(ends[2]) - emptyings.cdf(ends[0]) > _UNLIKELY / self.step
        return np.array([near * ramp(emptyings, times), near])

    def rounded_corners(self, level: int) -> Array:
        """The corners of the probability of an empty store, in the middles of one grid's steps."""
        if level not in self._rounded_corners:
            grid = self.kind(self.step / 2**level, self.cycles(level).count)
            middles = grid.step * (np.arange(grid.count) + 0.5)
            self._rounded_corners[level] = ramp(self.corners().emptyings(grid), middles)
        return self._rounded_corners[level]

    def piece(self, level: int) -> int:
        """The steps between the places where the solution may not be smooth."""
        steps = round((self.store.grids.anchor or 0.0) / self.step * 2**level)
        return steps if steps >= 4 else 2**40

    def levels(self, cells: int = 0) -> int:
        """How many grids can be afforded, with so many cells of content on the first."""
        first, growth = self.cycles(0), max(self.cycles(1).products / self.cycles(0).products, 2)
        young = min(first.count, 40 / (first.rate * first.step))  # the ages at which no node dies
        dense = 2 * (cells + young) * young * (len(first.layers) + 3)
        by_products = min(
            math.log(_MOST_PRODUCTS / first.products, growth), math.log(_MOST_PRODUCTS / dense, 4)
        )
        by_table = math.log2(_LARGEST_TABLE / ((first.count + cells) * (len(first.layers) + 4)))
        return 1 + math.floor(min(by_products, by_table))

    def refine(self, on_grid: Callable[[int], Array], cells: int = 0) -> Refined:
        """Extrapolate rows of values. Their errors include what no grid removes."""
        grids, levels = self.store.grids, max(self.levels(cells), FEWEST_LEVELS)
        # Off the lattice, the higher terms are too erratic to remove.
        powers = [2.0] if self.kind is CubicGrid else error_powers(grids.law)
        values, errors, level = extrapolate(on_grid, levels, powers, grids.aim)
        rounding = _UNLIKELY * (4 + self.store.rate * self._last / 100)
        return Refined(values, errors + self.store.floor + rounding, level)

    def over_time(self, values: Array, times: Array, level: int) -> Array:
        """Read values that stand in the middles of the steps."""
        places, size = times / self.step * 2**level, self.piece(level)
        low = (places // size).astype(np.intp) * size
        return interpolate(values, places - 0.5, low, min(size, values.shape[-1]))
