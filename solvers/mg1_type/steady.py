"""The steady state of a repeating chain, with no truncation."""

import dataclasses
import math
from functools import partial

import numpy as np

from chains.errors import NotUnique, UnstableModel
from chains.laws.base import Array
from chains.numerics.moments import product
from chains.report import Report
from chains.structure import closed_classes
from solvers.mg1_type.lumped import LumpedSeries
from solvers.mg1_type.process import NotMG1Type, Process
from solvers.mg1_type.ramaswami import INFINITE_EXCURSION, Ramaswami
from solvers.mrgp.weights import EPSILON, WEIGHT_ERROR
from solvers.steady.solve import markov_stationary

_MOST_CLASSES = 32


class SteadyLevels:
    """The long run of a `Process` from its start.

    Attributes
    ----------
    time, expiry_rates
        The fraction of time in each boundary state, and its expiries in a unit of time.
    classes
        The closed classes of the boundary if there are several, and else all of it.
    report
        Its error is an estimate of the rounding, which grows as the drift nears 0.
    """

    def __init__(self, process: Process) -> None:
        self._solver = solver = Ramaswami(process)
        chain = solver.censored
        try:
            solved, self.classes = (
                markov_stationary(chain, method="direct"),
                [np.arange(len(chain))],
            )
        except NotUnique:
            solved = markov_stationary(chain, start_of(solver), "direct")
            self.classes = closed_classes(chain.moves)
        reached = [members for members in self.classes if solved.probabilities[members].any()]
        if len(reached) > _MOST_CLASSES:
            raise NotMG1Type(f"the chain may end in any of {len(reached):,} classes: truncate it")
        self._begun = np.zeros(process.boundary)
        self._known = LumpedSeries.zero((1, 2 * process.phases), solver.first_count, 1)
        moments = np.zeros((2, len(solver.embedded.entered)))
        for members in reached:
            begun = np.zeros(process.boundary)
            begun[members] = solved.probabilities[members]
            visits = solver.visits(partial(solver.embedded.leaving, begun), solver.first_count, 1)
            levels, within = self._levels(begun, visits), solver.embedded.within_boundary()[1]
            time = product(begun, within.sum(axis=1)) + levels.moments[0, 0, : process.phases].sum()
            if math.isinf(time):
                raise UnstableModel(INFINITE_EXCURSION)
            self._begun += begun * (begun.sum() / time)
            self._known += levels.mapped(partial(np.multiply, begun.sum() / time))
            moments += visits.moments[:, 0] * (begun.sum() / time)
        held = np.flatnonzero(self._begun)
        self.expiry_rates, self.time = (
            self._begun[held] @ within[held] for within in solver.embedded.within_boundary()
        )
        self.report = self._report(solved.report, moments)

    def table(self, count: int, order: int) -> tuple[Array, Array]:
        """Return the first `count` levels, and the binomial moments of the excess over `count`.

        A row holds the fraction of time in each phase, and then the expiries in each.
        """
        known = self._known
        if known.cut < count or known.order < order:
            leaving = partial(self._solver.embedded.leaving, self._begun)
            known = self._levels(
                self._begun, self._solver.visits(leaving, max(count, 1), max(order, 1))
            )
            if known.cut >= self._known.cut:
                self._known = known
        known = known.recut(count, order)
        return known.terms(count)[:, 0], known.tail[:, 0]

    def _levels(self, begun: Array, visits: LumpedSeries) -> LumpedSeries:
        """The time and the expiries, from the sojourns `begun` in the boundary and above it."""
        embedded, count, order = self._solver.embedded, visits.cut, visits.order
        size = embedded.process.phases
        levels = visits.mapped(
            lambda rows: _placed(np.where(embedded.free, rows, 0.0), embedded.entered, size)
        )
        if embedded.timers:
            stay, crossing = embedded.stay(count, order), embedded.crossing(begun, count, order)
            for first, own, crossed in zip((size, 0), stay, crossing, strict=True):
                place = partial(_placed, columns=slice(first, first + size), size=size)
                levels += (visits @ own + crossed).mapped(place)
        return levels

    def _report(self, boundary: Report, moments: Array) -> Report:
        """Rounding in R is magnified by the number of steps that a unit of mass takes up there."""
        solver, process = self._solver, self._solver.process
        timers, length = solver.embedded.timers, solver.embedded.lengths()
        visits = moments[1] if np.isfinite(moments[1]).all() else moments[0]
        steps = product(solver.summed(visits), length) / max(product(visits, length), 1.0)
        each = 8 * EPSILON * (1 + math.log10(process.phases)) + max(
            (t.count.error for t in timers), default=0
        )
        error = boundary.error + each * (1 + steps) + max((t.drift for t in timers), default=0)
        if timers:  # rounding in the rows of the boundary adds up along it
            error += WEIGHT_ERROR * (2 + math.sqrt(process.boundary))
        several = any((j.rise > 1).any() or j.spreads for j in (process.moves, process.expiries))
        kind = "M/G/1 type" if timers or several else "quasi-birth-death"
        return dataclasses.replace(
            boundary,
            method=f"matrix-analytic ({kind})",
            states=process.boundary + process.phases,
            error=float(error),
            proven=False,
            reason=f"{process.phases:,} phase{'s' * (process.phases > 1)} on each level",
        )


def start_of(solver: Ramaswami) -> Array:
    """Return the law of the first state in the boundary."""
    process = solver.process
    inside = process.start.target < process.boundary
    start = np.bincount(
        process.start.target[inside], process.start.weight[inside], process.boundary
    )
    entering = partial(solver.embedded.entering, process.start, sources=np.zeros(1, int))
    return start + solver.landed(entering)


def _placed(rows: Array, columns: Array | slice, size: int) -> Array:
    """The `rows` as some `columns` of the table of a process with `size` phases."""
    table = np.zeros((len(rows), 1, 2 * size))
    table[:, :, columns] = rows
    return table
