"""A repeating chain at the moments when a sojourn begins: a timer starts, or none runs.

A state with no timer has a sojourn of length 1, so that its row holds its rates. In a series of
exits the power of z is one more than the level reached, and z^0 stands for the level below.
"""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.laws.base import Array
from chains.limits import require
from chains.numerics.moments import product
from solvers.mg1_type.lumped import WHAT, LumpedSeries
from solvers.mg1_type.process import Jumps, Process
from solvers.mg1_type.timers import SubordinatedLevels, matrix_of, subordinated_chains


class Stay(NamedTuple):
    """Where timers expire, and the mean time under a timer, as series in the level."""

    expiry: LumpedSeries
    time: LumpedSeries

    def covers(self, cut: int, order: int) -> bool:
        return cut <= self.time.cut and order <= self.time.order

    def recut(self, cut: int, order: int) -> "Stay":
        return Stay(self.expiry.recut(cut, order), self.time.recut(cut, order))


class Embedded:
    """The sojourns of a `Process`; `power` is as for `SubordinatedLevels`.

    Attributes
    ----------
    entered
        The phases in which a sojourn can begin, which are those of the embedded chain. In the
        others a timer only runs on, as that of a vacation does.
    free
        The mask of those of them that have no timer.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self.timers = list(subordinated_chains(process))
        self.untimed = process.timer_of < 0
        low, begins = process.boundary, self.untimed.copy()
        for jumps in process.start, process.moves, process.expiries:
            begins[jumps.totals()[1]] = True
        begins[low:] |= not begins[low:].any()
        self._begins, self.entered = begins & process.is_phase, np.flatnonzero(begins[low:])
        self.free, self._number = self.untimed[self._begins], np.cumsum(self._begins) - 1
        self._stays: dict[int, Stay] = {}
        self._crossings: dict[tuple[bytes, int], Stay] = {}
        self._within: dict[int, tuple[Array | sparse.csr_array, ...]] = {}

    def stay(self, cut: int, order: int, power: int = 0) -> Stay:
        """Return the timed sojourns that begin in each `entered` phase."""
        known, low = self._stays.get(power), self.process.boundary
        if known is None or not known.covers(cut, order):
            parts = []
            for timer in self.timers:
                if len(rows := np.flatnonzero(self._begins[low + timer.phases])):
                    pair = [
                        s.block(rows, slice(None)) for s in timer.among_phases(cut, order, power)
                    ]
                    parts.append((self._number[low + timer.phases[rows]], timer.phases, pair))
            shape = len(self.entered), self.process.phases
            known = self._stays[power] = _assembled(parts, shape, cut, order)
        return known.recut(cut, order)

    def transitions(self, cut: int, order: int, power: int = 0) -> LumpedSeries:
        """Return where the sojourn that begins in each phase leads."""
        free, size = self._begins & self.untimed & (power == 0), len(self.entered)
        moves = self.process.moves.between(free, self._begins).renumbered(*[self._number] * 2)
        transitions = moves.series((size, size), 1, cut, order)
        if self.free.all():
            return transitions
        return transitions + self.exits(self.stay(cut, order, power))

    def lengths(self) -> Array:
        """Return the mean length of the sojourn that begins in each `entered` phase."""
        return np.asarray(self.stay(1, 0).time.moments[0].sum(axis=1) + self.free)

    def exits(self, stay: Stay) -> LumpedSeries:
        """Return where the timed sojourns `stay` lead."""
        cut, order, shape = stay.time.cut, stay.time.order, (self.process.phases, len(self.entered))
        total = LumpedSeries.zero((stay.time.shape[0], shape[1]), cut, order)
        for series, jumps in zip(stay, self._endings, strict=True):
            if len(jumps.source) or jumps.spreads:
                total += series @ jumps.series(shape, 1, cut, order)
        return total

    def within_boundary(self, power: int = 0) -> tuple[Array | sparse.csr_array, ...]:
        """Return the expiries and the time in the boundary, of the sojourns that begin there."""
        if power not in self._within:
            size = self.process.boundary
            free = np.flatnonzero(self.untimed[:size] & (power == 0))
            parts = [(free, free, np.zeros(len(free)), np.ones(len(free)))]
            parts += [timer.within_boundary(power) for timer in self.timers if len(timer.states)]
            rows, columns, *values = map(np.concatenate, zip(*parts, strict=True))
            self._within[power] = tuple(matrix_of(rows, columns, v, size) for v in values)
        return self._within[power]

    def crossing(self, begun: Array, cut: int, order: int, power: int = 0) -> Stay:
        """Return the part in the levels of the sojourns `begun` in the boundary, as one row."""
        key = begun.tobytes(), power
        if (known := self._crossings.get(key)) and known.covers(cut, order):
            return known.recut(cut, order)
        parts = (
            (
                np.zeros(1, int),
                timer.phases,
                timer.from_boundary(begun[timer.states], cut, order, power),
            )
            for timer in self.timers
            if timer.crosses and begun[timer.states].any()
        )
        self._crossings[key] = _assembled(parts, (1, self.process.phases), cut, order)
        return self._crossings[key]

    def crossing_each(self, timer: SubordinatedLevels, cut: int, order: int) -> LumpedSeries:
        """Return where each sojourn of `timer` leads that runs on from the boundary."""
        shape = len(timer.states), self.process.phases
        part = np.arange(shape[0]), timer.phases, timer.from_boundary(None, cut, order, 0)
        return self.exits(_assembled([part], shape, cut, order))

    def entering(self, jumps: Jumps, cut: int, order: int, sources: Array) -> LumpedSeries:
        """Return the `jumps` into the levels, with a row for each of the sorted `sources`."""
        is_phase = self.process.is_phase
        rows = np.searchsorted(sources, np.arange(len(is_phase)))
        entering = jumps.between(np.bincount(sources, minlength=len(is_phase)) > 0, is_phase)
        shape = len(sources), len(self.entered)
        return entering.renumbered(rows, self._number).series(shape, 1, cut, order)

    def doors(self, jumps: Jumps) -> Array:
        """Return the boundary states from which one of the `jumps` enters the levels."""
        source, target, _ = jumps.totals()
        low = self.process.boundary
        return np.bincount(source[(source < low) & (target >= low)]).nonzero()[0]

    def leaving(self, begun: Array, cut: int, order: int, power: int = 0) -> LumpedSeries:
        """Return where in the levels the sojourns `begun` in the boundary lead, as one row."""
        total = LumpedSeries.zero((1, len(self.entered)), cut, order)
        kinds = self.process.expiries, self.process.moves
        for jumps, within in zip(kinds, self.within_boundary(power), strict=True):
            if len(doors := self.doors(jumps)):
                flow = (begun @ within)[None, doors]
                total += self.entering(jumps, cut, order, doors).mapped(partial(product, flow))
        if any(timer.crosses for timer in self.timers):
            total += self.exits(self.crossing(begun, cut, order, power))
        return total

    @cached_property
    def _endings(self) -> list[Jumps]:
        """The expiries and the moves that end a timer, from any phase to an `entered` one."""
        process = self.process
        timed, phase = (
            process.is_phase & ~self.untimed,
            np.arange(len(self.untimed)) - process.boundary,
        )
        return [
            jumps.between(timed, self._begins).renumbered(phase, self._number)
            for jumps in (process.expiries, process.moves)
        ]


def _assembled(
    parts: Iterable[tuple[Array, Array, list[LumpedSeries]]],
    shape: tuple[int, int],
    cut: int,
    order: int,
) -> Stay:
    """Put each pair of series at its rows and columns."""
    listed, stay = list(parts), []
    if len(listed) == 1 and listed[0][2][0].shape == shape:
        return Stay(*listed[0][2])
    if not listed:
        return Stay(*[LumpedSeries.zero(shape, cut, order)] * 2)
    for kind in range(2):
        held = [pair[kind] for _, _, pair in listed if len(pair[kind].head)]
        low = min((series.low for series in held), default=0)
        length = max((series.low + len(series.head) - low for series in held), default=0)
        require(WHAT, memory=32 * length * shape[0] * shape[1])
        head, tail = np.zeros((length, *shape)), np.zeros((order + 1, *shape))
        for rows, columns, pair in listed:
            series, first = pair[kind], max(pair[kind].low - low, 0)
            head[first : first + len(series.head), rows[:, None], columns] = series.head
            tail[:, rows[:, None], columns] = series.tail
        stay.append(LumpedSeries(head, low, cut, tail))
    return Stay(*stay)
