"""Find the states of a model whose rules work on arrays.

A frontier of a long thin chain holds one state, so following it would gain nothing from arrays.
Instead the rules are applied at once to a whole box of field values, a graph search picks the
cells that can be reached, and the box grows until no edge of theirs leaves it.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from builders.rules import checks
from builders.rules.graph import CUT, Edges, Graph, concatenated, positions_after, reached_from
from builders.rules.region import Region, grows
from builders.rules.vectorised import ArrayRules, Columns, Evaluation, Unsuited, joined
from chains.errors import InvalidModel
from chains.limits import current_limits, require
from chains.timed import TimerTable

# Past this many cells for each state, following the frontier is faster.
_MOST_CELLS_A_STATE = 200
_FREE_CELLS = 200_000
_CELLS_AT_ONCE = 2**17
_FIRST_CELLS = 4100
_BYTES_A_CELL, _BYTES_AN_EDGE = 250, 100
_RAY = np.unique(np.geomspace(1, 1e8, 400).astype(np.int64))


class BoxSearch:
    """A search that raises `Unsuited` if the states fill too little of their box.

    A larger region starts from the box of the last one, stretched to fit.
    """

    def __init__(self, rules: ArrayRules) -> None:
        self.rules, self.box = rules, _Box(rules)

    def within(self, region: Region) -> Graph:
        """Return the states that can be reached without leaving `region`."""
        rules, box = self.rules, self.box
        box.stretch(region)
        while True:
            cells, levels, number = box.cells()
            slabs = list(self._slabs(cells, number))
            moves = concatenated([slab.numbered(slab.moves) for slab in slabs])
            expiries = concatenated([slab.numbered(slab.expiries) for slab in slabs])
            sources, targets, _ = concatenated([moves, expiries]) if len(expiries[0]) else moves
            reached = reached_from(number[box.cell_of(rules.starts)], sources, targets, len(levels))
            for slab in slabs:
                slab.said.check(slab.moves, slab.expiries, reached[slab.place])
            order = np.flatnonzero(reached)
            if len(order) > current_limits().rule_states:
                sample = rules.states(cells, order[:: 1 + len(order) // 100_003])
                raise checks.too_many_states(rules.model, sample, region.max_level)
            outside = [part for kind in (0, 1) for slab in slabs for part in slab.outside[kind]]
            is_reached = reached[sources[targets == CUT]]
            beyond = [
                np.concatenate([start[:0], *parts])[is_reached]
                for start, *parts in zip(rules.starts, *outside, strict=True)
            ]
            beyond_levels = rules.levels(beyond)
            if beyond_levels.min(initial=0) < 0:
                raise Unsuited
            if not (wanted := region.holds_each(beyond, beyond_levels)).any():
                break
            box.shrink([column[order] for column in cells])
            box.grow([column[wanted] for column in beyond], len(order))
        table = TimerTable(InvalidModel)
        timer_of = np.concatenate([s.said.timer_numbers(table, reached[s.place]) for s in slabs])
        if len(order) < len(levels):
            position = positions_after(order, len(levels))
            moves, expiries = (
                e.where(reached[e.source]).renumbered(position) for e in (moves, expiries)
            )
            cells, levels, timer_of = [c[order] for c in cells], levels[order], timer_of[order]
        box.last = cells, levels
        return Graph(rules.states(cells), levels, moves, expiries, timer_of, table, beyond_levels)

    def _slabs(self, cells: Columns, number: np.ndarray) -> Iterator["_Slab"]:
        edges = 0
        for begin in range(0, len(cells[0]), _CELLS_AT_ONCE):
            place = slice(begin, begin + _CELLS_AT_ONCE)
            said = Evaluation(self.rules, [column[place] for column in cells])
            if said.batches:
                raise Unsuited
            yield (slab := _Slab(said, place, lambda states: number[self.box.cell_of(states)]))
            edges += len(slab.moves.source) + len(slab.expiries.source)
            require(self.rules.name, nonzeros=edges, memory=_BYTES_AN_EDGE * edges)


class _Slab:
    """The edges out of some cells. Of the states that they lead to, it keeps those `outside`."""

    def __init__(
        self, said: Evaluation, place: slice, numbers_of: Callable[[Columns], np.ndarray]
    ) -> None:
        self.said, self.place = said, place
        self.outside: list[list[Columns]] = []  # for the moves, and for the expiries
        edges = []
        for jumps in said.moves, said.expiries:
            targets = [numbers_of(jump.following) for jump in jumps]
            edges.append(joined(jumps, targets))
            lost = zip(jumps, (np.flatnonzero(each == CUT) for each in targets), strict=True)
            self.outside.append([[column[at] for column in jump.following] for jump, at in lost])
            jumps.clear()
        self.moves, self.expiries = edges

    def numbered(self, edges: Edges) -> Edges:
        """The same edges, with their sources counted among all the cells."""
        return edges._replace(source=edges.source + self.place.start)


class _Axis:
    """The values of one field in the box: a range of integers, or else a sorted list."""

    def __init__(self, values: np.ndarray) -> None:
        self.is_range = values.dtype.kind == "i"
        if self.is_range:
            self.span(int(values.min()), int(values.max()))
        else:
            self.values = np.array([False, True]) if values.dtype.kind == "b" else np.unique(values)

    def span(self, low: int, high: int) -> None:
        if high - low > 4 * current_limits().rule_states:
            raise Unsuited
        self.values = np.arange(low, high + 1)

    def locate(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the place of each value along the axis, and whether it is missing."""
        if values.dtype.kind not in ("ib" if self.is_range else self.values.dtype.kind):
            raise Unsuited
        if self.is_range:
            place = values.astype(np.int64, copy=False) - self.values[0]
            return place, place.view(np.uint64) >= len(self.values)
        if self.values.dtype.kind == "b":
            place = values.astype(np.int64)
            return place, np.zeros(len(place), dtype=bool)
        place = np.searchsorted(self.values[:-1], values)
        return place, self.values[place] != values

    def grow(self, wanted: np.ndarray, guess: int | None) -> None:
        """Take in `wanted`: go up to the `guess` if there is one, or else double."""
        if not self.is_range:
            self.values = np.union1d(self.values, wanted)
            return
        low, high, length = int(self.values[0]), int(self.values[-1]), len(self.values)
        if wanted.min() < low:
            doubled = min(int(wanted.min()), low - length)
            low = doubled if wanted.min() < 0 else max(doubled, 0)
        if wanted.max() > high:
            high = max(int(wanted.max()), high + length if guess is None else guess)
        self.span(low, high)


class _Box:
    def __init__(self, rules: ArrayRules) -> None:
        self.rules, self.region = rules, Region(0)
        self.last: tuple[Columns, np.ndarray] | None = None  # the states found, and their levels
        self.axes = [_Axis(column) for column in rules.starts]
        self.guessed: dict[int, int] = {}  # by field, the end that a ray showed
        # A round costs as much as thousands of cells, so the first box leaves room to spare.
        ranges = [axis for axis in self.axes if axis.is_range]
        side = int((_FIRST_CELLS / self.volume) ** (1 / max(len(ranges), 1)))
        for axis in ranges:
            axis.span(int(axis.values[0]), int(axis.values[-1]) + min(max(side - 1, 0), 40))
        self.is_first = True

    @property
    def volume(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)

    def cells(self) -> tuple[Columns, np.ndarray, np.ndarray]:
        """The cells within the region by level, those levels, and each box cell's number."""
        most = 4 * current_limits().rule_states + _FREE_CELLS
        if self.volume > 4 * most:
            raise Unsuited
        first, *others = (axis.values for axis in self.axes)
        across = self.volume // len(first)
        step, slabs, count = max(_CELLS_AT_ONCE // across, 1), [], 0
        for begin in range(0, len(first), step):
            grids = np.meshgrid(first[begin : begin + step], *others, indexing="ij", copy=False)
            cells = [grid.flatten() for grid in grids]
            levels = self.rules.levels(cells)
            within = np.flatnonzero((levels >= 0) & self.region.holds_each(cells, levels))
            slabs.append([within + begin * across, levels[within], *(c[within] for c in cells)])
            if (count := count + len(within)) > most:
                raise Unsuited
            require(self.rules.name, memory=_BYTES_A_CELL * count + 4 * self.volume)
        within, levels, *cells = map(np.concatenate, zip(*slabs, strict=True))
        order = np.argsort(levels, kind="stable")  # cheaper now than with the edges
        return [c[order] for c in cells], levels[order], positions_after(within[order], self.volume)

    def cell_of(self, columns: Columns) -> np.ndarray:
        """The place of each state in the box; `CUT` if it lies outside."""
        cell, outside = self.axes[0].locate(columns[0])
        for axis, column in zip(self.axes[1:], columns[1:], strict=True):
            place, missing = axis.locate(column)
            cell *= len(axis.values)
            cell += place
            outside |= missing
        cell[outside] = CUT
        return cell

    def stretch(self, region: Region) -> None:
        """Make room for a new region along the fields that grew with the level in the last."""
        before, self.region, self.guessed = self.region, region, {}
        if self.last is None:
            return
        (columns, levels), ratio = self.last, region.max_level / max(before.max_level, 1)
        self.axes, self.is_first = [_Axis(column) for column in columns], False
        for k, (axis, column) in enumerate(zip(self.axes, columns, strict=True)):
            if region.outline is not None and k in region.outline.fields:
                high = region.outline.reach(k)
            else:
                high = ratio * column.max() + 1 if axis.is_range and grows(column, levels) else 0
            if axis.is_range and high > column.max() > 0:
                axis.span(int(column.min()), math.ceil(high))

    def shrink(self, reached: Columns) -> None:
        """Give up what the first box had to spare."""
        if self.is_first:
            self.axes, self.is_first = [_Axis(column) for column in reached], False

    def grow(self, wanted: Columns, found: int) -> None:
        """Take in the `wanted` states; `found` states lie in the box so far."""
        for k, axis in enumerate(self.axes):
            missing = axis.locate(wanted[k])[1]
            if missing.any():
                axis.grow(wanted[k][missing], self.guess_end(k, [c[missing] for c in wanted]))
        expected = max(found, math.prod(self.guessed.values()))
        if self.volume > _MOST_CELLS_A_STATE * expected + _FREE_CELLS:
            raise Unsuited

    def guess_end(self, k: int, wanted: Columns) -> int | None:
        """Look along a ray for where field `k` stops rising; one such guess is trusted."""
        if not self.axes[k].is_range or k in self.guessed:
            return None
        farthest = np.lexsort([*wanted, wanted[k]])[-1]
        ray = [np.full(len(_RAY), column[farthest]) for column in wanted]
        ray[k] = ray[k] + _RAY - 1
        batch, rises = Evaluation(self.rules, ray), np.zeros(len(_RAY), dtype=bool)
        for jump in batch.moves + batch.expiries:
            rises[jump.source[jump.following[k] > ray[k][jump.source]]] = True
        rises &= self.region.holds_each(ray, self.rules.levels(ray))
        end, others = int(ray[k][rises.argmin()]), self.volume // len(self.axes[k].values)
        if rises.all() or not rises[0] or end * others > 3 * current_limits().rule_states:
            return None
        self.guessed[k] = max(end, 1)
        return end
