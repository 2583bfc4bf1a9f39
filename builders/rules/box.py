"""Find the states of a model whose rules work on arrays.

A frontier of a long thin chain holds one state, so following it would gain nothing from arrays.
Instead the rules are applied at once to a whole box of field values, a graph search picks the
cells that can be reached, and the box grows until no edge of theirs leaves it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from builders.rules import arrays, checks
from builders.rules.found import CUT, Edges, Found, positions_after
from chains.errors import InvalidModel, TooLarge
from chains.limits import current_limits, require
from chains.states import ColumnStates, States, from_labels
from chains.timed import PROBABILITY_SLACK, TimerTable

# Past this many cells for each state, following the rules one state at a time is faster.
_MOST_CELLS_A_STATE = 200
_FREE_CELLS = 200_000
_BYTES_A_CELL = 250
_RAY = np.unique(np.geomspace(1, 1e8, 400).astype(np.int64))

Columns = list[np.ndarray]


class _Unsuited(Exception):
    """This model is better explored one state at a time."""


class _Jumps(NamedTuple):
    """One yield of a rule: the cells that take it, where it leads them, and its weight."""

    source: np.ndarray
    following: Columns
    weight: np.ndarray


def search_box(model: Any, starts: Sequence[Any], max_level: float) -> Found | None:
    """Explore from `starts` up to `max_level`; None if the model does not suit a box."""
    try:
        with np.errstate(all="ignore"):  # cells that cannot be reached may divide by zero
            return _Search(model, starts, max_level).run()
    except (TooLarge, InvalidModel, MemoryError):
        raise
    except Exception:  # a rule may fail on cells that cannot be reached; the walk will tell
        return None


class _Axis:
    """The values of one field in the box: a range of integers, or else a sorted list."""

    def __init__(self, values: np.ndarray) -> None:
        self.is_range = values.dtype.kind == "i"
        self.values = np.unique(values)
        if self.is_range:
            self.span(int(values.min()), int(values.max()))
        elif values.dtype.kind == "b":
            self.values = np.array([False, True])
        elif values.dtype.kind != "U":
            raise _Unsuited

    def span(self, low: int, high: int) -> None:
        if high - low > 4 * current_limits().rule_states:
            raise _Unsuited
        self.values = np.arange(low, high + 1)

    def locate(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the place of each value along the axis, and whether it is missing."""
        if self.is_range:
            place = values.astype(np.int64, casting="safe", copy=False) - self.values[0]
            return place, place.view(np.uint64) >= len(self.values)
        if self.values.dtype.kind == "b":
            place = values.astype(bool, casting="safe", copy=False).astype(np.int64)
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


class _Search:
    def __init__(self, model: Any, starts: Sequence[Any], max_level: float) -> None:
        self.model, self.example, self.max_level = model, starts[0], max_level
        self.starts = [np.array(c) for c in zip(*map(arrays.fields_of, starts), strict=True)]
        self.axes = [_Axis(column) for column in self.starts]
        self.guessed: set[int] = set()
        self.name = type(model).__name__

    def run(self) -> Found:
        while True:
            cells, levels, number = self.cells()
            move_jumps = self.jumps(self.model.moves(arrays.like(self.example, cells)), len(levels))
            timers, timer_of, ring_jumps = self.timers(cells)
            moves, rings = self.edges(move_jumps, number), self.edges(ring_jumps, number)
            reached = self.reachable(moves, rings, number[self.cell_of(self.starts)], len(levels))
            self.check_weights(cells, reached, moves, rings, timer_of)
            targets = np.concatenate([moves.target, rings.target])
            sources, beyond = self.leaving(move_jumps + ring_jumps, targets, reached)
            beyond_levels = self.levels(beyond)
            wanted = beyond_levels <= self.max_level
            order = np.flatnonzero(reached)
            if len(order) > current_limits().rule_states:
                sample = self.states(cells, order[:: 1 + len(order) // 100_003])
                move = sample[-2], sample[-1]
                if wanted.any():
                    move = (
                        self.state(cells, sources[wanted][0]),
                        self.state(beyond, wanted.argmax()),
                    )
                raise checks.too_many_states(self.model, sample, self.max_level, move)
            if not wanted.any():
                break
            if beyond_levels.min() < 0:
                raise _Unsuited
            self.grow([column[wanted] for column in beyond], len(order))
        table, numbers = TimerTable(InvalidModel), np.full(len(timers) + 1, -1)
        timer_of = timer_of[order]
        for k, timer in enumerate(timers):
            if (running := timer_of == k).any():
                numbers[k] = table.number(timer, self.state(cells, order[running.argmax()]))
        if len(order) < len(levels):
            position = positions_after(order, len(levels))
            moves, rings = (e.where(reached[e.source]).renumbered(position) for e in (moves, rings))
        highest_cut = float(beyond_levels.max(initial=0))
        states = self.states(cells, order)
        return Found(states, levels[order], moves, rings, numbers[timer_of], table, highest_cut)

    def cells(self) -> tuple[Columns, np.ndarray, np.ndarray]:
        """The cells within the truncation, their levels, and each box cell's number among them."""
        volume = self.volume()
        if volume > 4 * current_limits().rule_states + _FREE_CELLS:
            raise _Unsuited
        require(self.name, memory=_BYTES_A_CELL * volume)
        grids = np.meshgrid(*(axis.values for axis in self.axes), indexing="ij")
        cells = [grid.ravel() for grid in grids]
        levels = self.levels(cells)
        within = np.flatnonzero((levels >= 0) & (levels <= self.max_level))
        cells = [column[within] for column in cells]
        for column in cells:
            column.flags.writeable = False  # `s.customers += 1` in a rule would corrupt them
        return cells, levels[within], positions_after(within, volume)

    def volume(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)

    def levels(self, columns: Columns) -> np.ndarray:
        if not self.model._defines("level") or not len(columns[0]):
            return np.zeros(len(columns[0]))
        levels = arrays.apply(self.model.level, self.example, columns).astype(float)
        if not np.isfinite(levels).all():
            raise _Unsuited
        return levels

    def jumps(self, pairs: Any, count: int, among: Any = True) -> list[_Jumps]:
        result, total = [], 0
        for following, weights in pairs:
            weights = np.broadcast_to(np.asarray(weights, dtype=float), count)
            taken = weights != 0
            source = np.flatnonzero(taken if among is True else taken & among)
            chosen = slice(None) if len(source) == count else source
            spread = len(following) if isinstance(following, Mapping) else 1
            total += len(source) * spread
            require(self.name, nonzeros=total, memory=100 * total)
            if len(result) == checks.MOST_MOVES // 100:
                raise _Unsuited
            if isinstance(following, Mapping):
                fields = zip(*map(arrays.fields_of, following), strict=True)
                columns = [np.tile(field, len(source)) for field in fields]
                weight = np.outer(weights[chosen], list(following.values())).ravel()
                source, possible = np.repeat(source, spread), weight != 0
                columns = [column[possible] for column in columns]
                result.append(_Jumps(source[possible], columns, weight[possible]))
            else:
                columns = [np.broadcast_to(f, count)[chosen] for f in arrays.fields_of(following)]
                result.append(_Jumps(source, columns, weights[chosen]))
        return result

    def timers(self, cells: Columns) -> tuple[list[Any], np.ndarray, list[_Jumps]]:
        """The timers, which of them runs in each cell (-2 where several do), and their rings."""
        count = len(cells[0])
        timer_of, rings = np.full(count, -1), []
        if not self.model._defines("timer"):
            return [], timer_of, []
        timers = arrays.timers_in(self.model.timer(arrays.like(self.example, cells)))
        for k, timer in enumerate(timers):
            running = np.broadcast_to(np.asarray(timer.where, dtype=bool), count)
            timer_of[running] = np.where(timer_of[running] == -1, k, -2)
            rings += self.jumps(arrays.branches(timer.then), count, running)
        return timers, timer_of, rings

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

    def edges(self, jumps: list[_Jumps], number: np.ndarray) -> Edges:
        none = np.zeros(0, dtype=np.int32)
        return Edges(
            np.concatenate([none, *(jump.source for jump in jumps)], dtype=np.int32),
            np.concatenate([none, *(number[self.cell_of(jump.following)] for jump in jumps)]),
            np.concatenate([np.zeros(0), *(jump.weight for jump in jumps)]),
        )

    def reachable(self, moves: Edges, rings: Edges, starts: np.ndarray, count: int) -> np.ndarray:
        from scipy.sparse.csgraph import breadth_first_order

        # An extra node leads to every start, and takes the edges that are cut.
        source = np.concatenate([moves.source, rings.source, np.full_like(starts, count)])
        target = np.concatenate([moves.target, rings.target, starts])
        target[target == CUT] = count
        graph = sparse.csr_array((np.ones(len(source)), (source, target)), (count + 1, count + 1))
        reached = np.zeros(count + 1, dtype=bool)
        reached[breadth_first_order(graph, count, return_predecessors=False)] = True
        return reached[:count]

    def check_weights(
        self, cells: Columns, reached: np.ndarray, moves: Edges, rings: Edges, timer_of: np.ndarray
    ) -> None:
        faulty = timer_of == -2
        for edges, sums_to_one in (moves, self.model._slotted), (rings, timer_of >= 0):
            faulty[edges.source[~((edges.weight > 0) & (edges.weight < np.inf))]] = True
            if np.any(sums_to_one):
                totals = np.bincount(edges.source, edges.weight, minlength=len(reached))
                faulty |= sums_to_one & (np.abs(totals - 1) > PROBABILITY_SLACK)
        if (faulty & reached).any():
            state = self.state(cells, (faulty & reached).argmax())
            checks.checked_moves(self.model, state)
            checks.checked_timer(self.model, state, TimerTable(InvalidModel))
            raise _Unsuited

    def leaving(
        self, jumps: list[_Jumps], targets: np.ndarray, reached: np.ndarray
    ) -> tuple[np.ndarray, Columns]:
        """The reached cells with an edge to no cell, and the states that those edges lead to."""
        sources = [np.zeros(0, dtype=int)]
        beyond = [[column[:0] for column in self.starts]]
        begin = 0
        for jump in jumps:
            lost = np.flatnonzero(targets[begin : begin + len(jump.source)] == CUT)
            lost = lost[reached[jump.source[lost]]]
            sources.append(jump.source[lost])
            beyond.append([column[lost] for column in jump.following])
            begin += len(jump.source)
        return np.concatenate(sources), [np.concatenate(c) for c in zip(*beyond, strict=True)]

    def grow(self, wanted: Columns, found: int) -> None:
        guessed = False
        for k, axis in enumerate(self.axes):
            missing = axis.locate(wanted[k])[1]
            if missing.any():
                guess = self.guess_end(k, [column[missing] for column in wanted])
                axis.grow(wanted[k][missing], guess)
                guessed |= guess is not None
        if not guessed and self.volume() > _MOST_CELLS_A_STATE * found + _FREE_CELLS:
            raise _Unsuited

    def guess_end(self, k: int, wanted: Columns) -> int | None:
        """Look once along a ray for the value at which field `k` stops rising."""
        if not self.axes[k].is_range or k in self.guessed:
            return None
        self.guessed.add(k)
        ray = [np.full(len(_RAY), column[wanted[k].argmax()]) for column in wanted]
        ray[k] = ray[k] + _RAY - 1
        rises = np.zeros(len(_RAY), dtype=bool)
        moves = self.jumps(self.model.moves(arrays.like(self.example, ray)), len(_RAY))
        for jump in moves + self.timers(ray)[2]:
            rises[jump.source[jump.following[k] > ray[k][jump.source]]] = True
        rises &= self.levels(ray) <= self.max_level
        end = int(ray[k][rises.argmin()])
        others = self.volume() // len(self.axes[k].values)
        return None if rises.all() or end * others > 3 * current_limits().rule_states else end

    def state(self, columns: Columns, position: Any) -> Any:
        return arrays.like(self.example, [column[position].item() for column in columns])

    def states(self, cells: Columns, chosen: np.ndarray) -> States:
        columns = [column[chosen] for column in cells]
        if names := getattr(self.example, "_fields", None):
            return ColumnStates(dict(zip(names, columns, strict=True)), type(self.example))
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return from_labels([arrays.like(self.example, row) for row in rows])
