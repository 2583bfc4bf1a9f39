"""The moments of a passage time in a repeating chain, with no truncation.

Let y[n] count the sojourns that begin before the passage ends, each weighted by t^n / n! for the
time t at which it begins. Then y[n] is the occupation measure of a source that the earlier y give,
and the n-th moment of the passage time is a sum of their masses.
"""

import math
from functools import partial

import numpy as np

from chains.errors import UnstableModel
from chains.laws.base import Array
from chains.numerics.moments import product
from solvers.absorbing.visits import expected_visits
from solvers.mg1_type.lumped import LumpedSeries
from solvers.mg1_type.process import NotMG1Type, Process
from solvers.mg1_type.ramaswami import Ramaswami


def passage_moment(process: Process, targets: Array, order: int) -> float:
    """Return a moment of the time from the start to the mask `targets` of boundary states."""
    process, kept = process.stopped(targets).reachable()
    targets = targets[kept]
    if targets[process.boundary :].any() or not process.phases or not process.boundary:
        raise NotMG1Type("the passage does not run through the levels to end in the boundary")
    if process.slotted and (process.timer_of >= 0).any():
        raise NotMG1Type("the moments of a passage do not count timers in slots")
    try:
        passage = _Passage(Ramaswami(process), targets[: process.boundary])
    except UnstableModel:
        return math.inf
    if not process.slotted:
        return math.factorial(order) * passage.scaled_moment(order)
    from scipy.special import stirling2

    # Counting a slot as a unit of time gives E T(T + 1)...(T + n - 1) / n!.
    rising = [math.factorial(n) * passage.scaled_moment(n) for n in range(1, order + 1)]
    if math.isinf(rising[-1]):
        return math.inf
    terms = ((-1) ** (order - n) * stirling2(order, n) * m for n, m in enumerate(rising, start=1))
    return math.fsum(terms)


class _InfiniteMoment(Exception):
    """An occupation measure has infinite mass."""


class _Passage:
    def __init__(self, solver: Ramaswami, targets: Array) -> None:
        self._solver, self._embedded, self._targets = solver, solver.embedded, targets
        self._untimed = solver.embedded.untimed[: solver.process.boundary], solver.embedded.free
        self._boundary: dict[int, Array] = {}
        self._levels: dict[int, LumpedSeries] = {}

    def scaled_moment(self, n: int) -> float:
        """E T^n / n!"""
        embedded, total = self._embedded, 0.0
        try:
            for earlier in range(n):
                power, visits = n - 1 - earlier, self._in_levels(earlier, 1, 0)
                begun = self._in_boundary(earlier)
                total += product(begun, embedded.within_boundary(power)[1].sum(axis=1))
                time = visits @ embedded.stay(1, 0, power).time
                total += (time + embedded.crossing(begun, 1, 0, power).time).moments[0].sum()
                total += 0.0 if power else visits.moments[0, 0, self._untimed[1]].sum()
        except _InfiniteMoment:
            return math.inf
        return float(total)

    def _in_boundary(self, n: int) -> Array:
        """y[n] in the boundary."""
        if n not in self._boundary:
            solver, process = self._solver, self._solver.process
            source = solver.landed(partial(self._source, n))
            if not n:
                inside = process.start.target < process.boundary
                np.add.at(source, process.start.target[inside], process.start.weight[inside])
            else:
                source += self._in_boundary(n - 1) * self._untimed[0]
            in_boundary = ~process.is_phase
            for power in range(1, n + 1):
                matrices = self._embedded.within_boundary(power)
                for jumps, within in zip((process.expiries, process.moves), matrices, strict=True):
                    row, column, weight = jumps.between(in_boundary, in_boundary).totals()
                    flow = self._in_boundary(n - power) @ within
                    np.add.at(source, column, flow[row] * weight)
            self._boundary[n] = self._occupation(source)
        return self._boundary[n]

    def _in_levels(self, n: int, count: int, order: int) -> LumpedSeries:
        """y[n] in the levels."""
        known = self._levels.get(n)
        if known is None or known.cut < count or known.order < order:
            begun = self._in_boundary(n)

            def exits(cut: int, order: int) -> LumpedSeries:
                return self._source(n, cut, order) + self._embedded.leaving(begun, cut, order)

            known = self._levels[n] = self._solver.visits(exits, count, order)
        return known.recut(count, order)

    def _source(self, n: int, cut: int, order: int) -> LumpedSeries:
        """The source of y[n] that is in the levels or comes from them, as a series of exits."""
        embedded = self._embedded
        if not n:
            return embedded.entering(embedded.process.start, cut, order, np.zeros(1, int))
        resting = self._in_levels(n - 1, cut, order).recut(cut - 1, order)
        resting = resting.mapped(lambda rows: np.where(self._untimed[1], rows, 0.0))
        source = LumpedSeries(resting.head, resting.low + 1, cut, resting.tail)
        for power in range(1, n + 1) if embedded.timers else ():
            source += self._in_levels(n - power, cut, order) @ embedded.transitions(
                cut, order, power
            )
            source += embedded.leaving(self._in_boundary(n - power), cut, order, power)
        if np.isinf(source.tail[0]).any():
            raise _InfiniteMoment
        return source

    def _occupation(self, source: Array) -> Array:
        """The sojourns begun in the boundary, from `source` until a target is reached."""
        if not np.isfinite(total := source.sum()):
            raise _InfiniteMoment
        if not total:
            return source
        # A sojourn that leads back to its own state is a visit, as a unit of time is elsewhere.
        visits = expected_visits(self._solver.censored, source / total, until=self._targets)
        begun = np.where(self._targets, 0.0, np.asarray(visits)) * total
        if np.isinf(begun).any():
            raise _InfiniteMoment
        return begun
