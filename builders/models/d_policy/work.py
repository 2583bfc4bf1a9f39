"""The tail of the unfinished work, as an arrival finds it or with that arrival's service added.

The cut equation at level x says that work drains down through x as often as services leap it:

    work = idle work + load * (work + the residual of a service).

The idle work and its first leap carry every jump and corner of the cdf. So atoms and their first
leap are summed at x itself, and only the smooth rest is read from a grid.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from builders.models.d_policy import atoms
from builders.models.d_policy.problem import Problem
from builders.models.grids.measures import (
    SLACK,
    GridLaw,
    Measure,
    common_step,
    convolve,
    excess,
    interpolate,
    renewal,
    rounded_service,
)
from chains.laws.base import Array, fill_where
from chains.laws.results import sums_from

_COARSEST_BUSY_GRID = 2**12


def by_reach(problem: Problem, x: Array) -> Iterator[tuple[float, Array]]:
    """The ends of the grids on which points are read, each with the mask of its points.

    A point lies well inside its grid, so a grid is never much longer or finer than it needs.
    """
    unit = problem.D or problem.service.mean()
    if problem.exact is not None:
        unit = common_step(problem.service) or problem.service.mean()
    octaves = np.ceil(np.log2(x) - math.log2(0.9 * unit)).clip(
        0 if problem.scattered else -400, 400
    )
    for octave in np.unique(octaves):
        yield unit * 2.0**octave, octaves == octave


class _Atoms(NamedTuple):
    """The atoms of the idle work up to some reach, and the mass of those beyond."""

    points: Array
    masses: Array
    beyond: float = 0.0


class _Smooth(NamedTuple):
    """Tails at the points of one grid: of the later leaps, and of idle work with a density."""

    step: float
    leaps: Array
    idle: Array


class Work:
    """P(work > x), where the work is taken after an arrival if ``served``."""

    def __init__(self, problem: Problem, served: bool) -> None:
        self._problem, self._served = problem, served
        self._atom_lists: dict[float, _Atoms] = {}
        self._grids: dict[tuple[float, int], _Smooth] = {}

    def sf(self, x: Array) -> tuple[Array, Array]:
        """The tail at positive points, and its estimated error."""
        values, errors = np.empty((2, len(x)))
        for reach, chosen in by_reach(self._problem, x):
            points = np.minimum(x[chosen], reach)
            smooth = partial(self._smooth_sf, points, reach)
            refined = self._problem.refine(smooth, self._cells(reach))
            values[chosen] = refined.values[:, 0] + self._atoms_sf(points, reach)
            errors[chosen] = refined.errors
        return values, errors

    def pmf(self, x: Array) -> Array:
        """The probability of exactly x."""
        problem = self._problem
        if problem.exact is None:  # of scattered sums, only the single jobs stand out
            single = problem.service.pmf(x) * (self._served | (x <= problem.D))
            empty = problem.prob_empty / (1 - problem.service.pmf(0))
            return empty * np.where(x == 0, problem.service.pmf(0) if self._served else 1, single)
        points, masses, _ = self._atoms(2 * x.max())
        above = sums_from(masses)
        low = np.searchsorted(points, x * (1 - SLACK), "left")
        return above[low] - above[np.searchsorted(points, x * (1 + SLACK), "right")]

    def _cells(self, reach: float) -> int:
        problem = self._problem
        # Far beyond D the tail is smooth, and a grid may start coarse.
        most = max(_COARSEST_BUSY_GRID, problem.cells(problem.D + 4 * problem.service.mean()))
        return min(problem.cells(reach), most)

    def _atoms(self, reach: float) -> _Atoms:
        problem, exact = self._problem, self._problem.exact
        if self._served and (exact is None or problem.service.has_density):
            return _Atoms(np.empty(0), np.empty(0))
        if exact is None:
            return _Atoms(np.zeros(1), np.array([problem.prob_empty]))
        masses = problem.prob_empty * np.append(1.0, exact.visits)
        if not self._served:
            return _Atoms(np.append(0.0, exact.points), masses)
        if reach not in self._atom_lists:
            points, masses = atoms.with_service(exact, masses, problem.service, reach)
            beyond = 1 - problem.load - masses.sum() if problem.service.sf(reach - problem.D) else 0
            self._atom_lists[reach] = _Atoms(points, masses, beyond)
        return self._atom_lists[reach]

    def _atoms_sf(self, x: Array, reach: float) -> Array:
        """The tail of the atoms, and of one leap from them."""
        problem = self._problem
        points, masses, beyond = self._atoms(reach)
        passed = np.searchsorted(points, x, "right")
        values = (1 + problem.load) * (sums_from(masses)[passed] + beyond)
        for block in np.array_split(np.arange(len(x)), len(x) * len(points) // 2**20 + 1):
            count = passed[block].max(initial=0)
            distances = x[block, None] - points[:count]
            leaps = np.where(distances >= 0, excess(problem.service, distances), 0.0)
            values[block] += problem.rate * leaps @ masses[:count]
        return values

    def _smooth_sf(self, x: Array, reach: float, level: int) -> Array:
        problem = self._problem
        if (reach, level) not in self._grids:
            self._grids[reach, level] = self._solve(reach, level)
        step, leaps, idle = self._grids[reach, level]
        idle_sf = np.zeros_like(x)
        if self._served and (problem.exact is None or problem.service.has_density):
            idle_sf = problem.prob_empty * problem.service.sf(x) + interpolate(idle, x / step)
        if problem.exact is None:
            below = partial(self._idle_sf, reach, level)
            fill_where(idle_sf, x <= problem.D, below, x)
        return (idle_sf + interpolate(leaps, x / step))[:, None]

    def _idle_sf(self, reach: float, level: int, x: Array) -> Array:
        """The tail, at points up to D, of the idle work with a density."""
        problem = self._problem
        arrivals = problem.grid(level).mean_arrivals
        above = arrivals - (not self._served) - problem.grid(level, reach).visits_upto(x)
        return (1 - problem.load) / arrivals * above

    def _solve(self, reach: float, level: int) -> _Smooth:
        problem, load = self._problem, self._problem.load
        count = (self._cells(reach) << level) + 1
        step = reach / (count - 1)
        service, residual = rounded_service(problem.service, step, count)
        leap = GridLaw(load * residual.probs, load * residual.tails, load)

        points, masses, beyond = self._atoms(reach)
        idle = self._rounded_idle(reach, level, step, count)
        smooth = Measure.rounded(points / step, masses, count, beyond).delayed(leap)
        if self._served:
            idle = idle.delayed(service)
            if not len(points) and not beyond:
                empty = problem.prob_empty
                smooth = Measure(empty * service.tails, empty)
        source = smooth.plus(idle).delayed(leap)
        total = source.total / (1 - load)
        tails = convolve(renewal(leap.probs, count), source.tails + total * leap.tails, count)
        return _Smooth(step, Measure(tails, total).centred_tails(), idle.centred_tails())

    def _rounded_idle(self, reach: float, level: int, step: float, count: int) -> Measure:
        """The idle work with a density, on the grid of the busy work."""
        problem = self._problem
        if problem.exact is not None:
            return Measure(np.zeros(count), 0.0)
        whole, part = problem.grid(level), problem.grid(level, reach)
        empty = (1 - problem.load) / whole.mean_arrivals
        beyond = empty * (whole.mean_arrivals - part.mean_arrivals)
        return Measure.rounded(part.points / step, empty * part.visits, count, beyond)
