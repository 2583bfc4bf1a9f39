"""A waiting or response time, read from grids that are refined until they agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from builders.models.grids.measures import SLACK, common_step, excess, interpolate
from builders.models.grids.refinement import error_powers, refine
from builders.models.waits.terms import Grid, InfiniteMoment, Moments, Terms, plus
from chains.errors import ToleranceNotMet
from chains.laws import Computed, TimeLaw
from chains.laws.base import Array
from chains.report import GRID_TOL, Report, checked_tol

_MOST_CELLS, _MOST_FIRST_CELLS, _FEWEST_LEVELS = 2**21, 2**16, 5
_LARGEST_TABLE = 2**24
_CELLS_BETWEEN_JUMPS = 8
# What a law that no grid resolves must still meet, if no tol was given.
_LAST_RESORT = 1e-4


@dataclass(frozen=True)
class Wait:
    """What a model says about its waiting time.

    Attributes
    ----------
    series
        The whole law, in the given arithmetic.
    prompt, ahead
        With probability `prompt` the wait is just `ahead` whole services. Only these customers
        can make the cdf jump.
    corner
        A mass and a law: with that probability the wait is just the residual of such a time.
        This part gives the cdf its corners.
    pace
        The fastest rate of arrivals.
    width
        Numbers that `series` stores for each point of a grid that a service can reach.
    """

    series: Callable[[Terms], Array]
    service: TimeLaw
    prompt: float
    ahead: int = 0
    corner: tuple[float, TimeLaw] | None = None
    pace: float = 0.0
    width: int = 1

    def served(self) -> "Wait":
        """The response time: one more service."""
        return replace(self, series=self._and_service, ahead=self.ahead + 1, corner=None)

    def _and_service(self, terms: Terms) -> Array:
        return terms.times(self.series(terms), terms.of(self.service))


class WaitLaw(Computed):
    """The law of a `Wait`. Each value is checked against the error in the report."""

    def __init__(self, wait: Wait, tol: float | None, origin: Report) -> None:
        self._wait, self._origin = wait, origin
        self._aim = max(checked_tol(tol, GRID_TOL), 4 * origin.error)
        self._allowed = _LAST_RESORT if tol is None else self._aim
        self._lattice = common_step(wait.service) if wait.service.discrete else None
        self._grids: dict[tuple[float, int], Array] = {}
        reason = "the step is halved until the extrapolated results agree"
        super().__init__(
            self._head,
            self._series_moment,
            Report("balance of work on a grid", origin.states, self._aim, False, reason),
            sf=self._tail,
            atoms=self._jumps,
        )

    def _series_moment(self, order: int) -> float:
        unit = self._wait.service.mean()
        try:
            series = plus(self._wait.series(Moments(unit, order)), np.zeros(order + 1))
        except InfiniteMoment:
            return math.inf
        return float(series[order]) * math.factorial(order) * unit**order

    @cached_property
    def _horizon(self) -> float:
        """Beyond this the tail is far below the error, by Markov's inequality."""
        return min((1e3 * self.moment(n) / self._aim) ** (1 / n) for n in (1, 2, 8))

    def _jumps(self, x: Array) -> Array:
        service, prompt, ahead = self._wait.service, self._wait.prompt, self._wait.ahead
        if ahead == 0 or service.has_density or not x.any():
            return prompt * service.pmf(0) ** ahead * (x == 0)
        if ahead == 1:
            return np.asarray(prompt * service.pmf(x))
        if self._lattice is None or x.max() / self._lattice > _MOST_CELLS:
            raise ToleranceNotMet(
                f"the sums of {ahead} times of {service!r} are too many to list: use cdf, or round "
                "the values to a common step"
            )
        places = np.rint(x / self._lattice)
        grid = Grid(self._lattice, int(places.max()) + 1)
        sums = plus(grid.power(grid.of(service), ahead), np.zeros(grid.count))[places.astype(int)]
        exact = np.abs(places * self._lattice - x) <= SLACK * x
        return np.where(exact & (sums > 1e-13), prompt * sums, 0.0)  # less is rounding noise

    def _head(self, x: Array) -> Array:
        return 1 - self._tail(x)

    def _tail(self, x: Array) -> Array:
        values = np.where(x == 0, 1 - self._jumps(np.zeros(1))[0], 0.0)
        inside = np.flatnonzero(x > 0)
        if len(inside) and x.max() > 30 * self.mean():
            inside = inside[x[inside] < self._horizon]
        unit = self._lattice or self._wait.service.mean()
        # Each point lies well inside its grid, so no grid is much longer than it needs to be.
        octaves = np.ceil(np.log2(x[inside]) - math.log2(0.9 * unit))
        octaves = octaves.clip(0 if self._wait.service.discrete else -400, 400)
        for octave in np.unique(octaves):
            chosen = inside[octaves == octave]
            values[chosen] = self._refined(x[chosen], unit * 2.0**octave)
        return values

    def _refined(self, x: Array, reach: float) -> Array:
        wait, service = self._wait, self._wait.service
        spread = min(service.mean(), service.std() or math.inf, 1 / (wait.pace or 1e-300))
        cells = 2 ** math.ceil(math.log2(min(max(2 * reach / spread, 32), _MOST_FIRST_CELLS)))
        pieces = round(reach / self._lattice) if self._lattice else 1
        if pieces * _CELLS_BETWEEN_JUMPS > _MOST_FIRST_CELLS:
            pieces = 1
        cells = max(cells, pieces * _CELLS_BETWEEN_JUMPS)
        scattered = service.discrete and self._lattice is None
        covered = min(service.isf(1e-20) / reach, 1.0)
        most = min(_MOST_CELLS, _LARGEST_TABLE / (wait.width * covered))
        while cells > max(most / 2 ** (_FEWEST_LEVELS - 1), 32, pieces * _CELLS_BETWEEN_JUMPS):
            cells //= 2
        if scattered:  # on a coarse grid, atoms can agree from one step to the next by chance
            cells = max(cells, 2 ** int(math.log2(most / 128)))
        levels = max(_FEWEST_LEVELS, 1 + int(math.log2(most / cells)))
        read = partial(self._read, x, reach, cells, pieces)
        refined = refine(read, levels, [2.0] if scattered else error_powers(service), self._aim / 2)
        values = refined.values[:, 0] + self._rough(x)
        within = np.clip(values, 0.0, 1.0)
        self._accept(float(np.maximum(refined.errors, np.abs(within - values)).max()), x)
        return within

    def _accept(self, error: float, x: Array) -> None:
        assert self.report is not None
        error += self._origin.error
        if not error <= self._allowed:
            raise ToleranceNotMet(
                f"near {x[0]:g} the finest grid gives this law to {error:.1e} and not to "
                f"{self._allowed:.1e}: ask for tol={3 * error:.0e}"
            )
        self.report = replace(self.report, error=max(error, self.report.error))

    def _read(self, x: Array, reach: float, cells: int, pieces: int, level: int) -> Array:
        """The smooth tail at `x`. The grid is read in `pieces`, never across a jump."""
        tails = self._smooth_tails(reach, cells << level).reshape(pieces, -1)
        places = np.minimum(x / reach, 0.95) * pieces
        piece = (places * (1 + SLACK)).astype(int)
        values = np.empty(len(x))
        for k in np.unique(piece):
            # An entry is the mean of the tail over a cell, and stands at the cell's middle.
            values[piece == k] = interpolate(
                tails[k], (places[piece == k] - k) * tails.shape[1] - 0.5
            )
        return values[:, None]

    def _smooth_tails(self, reach: float, cells: int) -> Array:
        """The tail on a grid, without the parts that `_rough` gives at the point itself."""
        if (reach, cells) not in self._grids:
            wait, grid = self._wait, Grid(reach / cells, cells)
            probs, total = plus(wait.series(grid), np.zeros(cells)), 1.0
            if wait.ahead == 1:
                probs, total = plus(probs, -wait.prompt * grid.of(wait.service)), 1 - wait.prompt
            if wait.corner is not None:
                mass, law = wait.corner
                probs, total = plus(probs, -mass * grid.of(law, residual=True)), total - mass
            self._grids[reach, cells] = total - np.cumsum(probs)
        return self._grids[reach, cells]

    def _rough(self, x: Array) -> Array:
        wait = self._wait
        tail = (wait.ahead == 1) * wait.prompt * wait.service.sf(x * (1 + SLACK))
        if wait.corner is not None:
            mass, law = wait.corner
            tail = tail + mass * excess(law, x) / law.mean()
        return np.asarray(tail)
