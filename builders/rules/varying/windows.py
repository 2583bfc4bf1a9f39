"""Cut time where the rules themselves make a jump or a corner of a smooth parameter."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from builders.rules import arrays
from builders.rules.varying.readings import Readings
from builders.rules.varying.schedule import Schedule
from builders.rules.vectorised import Unsuited
from chains.numerics.chebyshev import SCAN_SLACK, Piece, PieceFinder

_FEWEST_IN_A_PIECE = 32
_WORK_A_TIME = 160
_MOST_TURNS = 32


class WindowSearch:
    """Scans the rules under a `schedule`, for a window may lie between the nodes of every fit.

    Where it would cost too much to read every state at every time, they take turns. A change in
    the rates that adds up to less than `overlooked` over all the time may go unnoticed.

    Attributes
    ----------
    is_needed
        Whether these rules could open a window.
    pieces
        Those of the schedule, cut further so that the rules are smooth in the states read so far.
    spacing
        The longest that any of those states went unread while a parameter changed.
    """

    def __init__(self, schedule: Schedule, overlooked: float) -> None:
        self.schedule, self.overlooked = schedule, overlooked
        self.pieces, self.spacing = schedule.pieces, 0.0
        self._read_from: dict[Any, float] = {}
        # It is not inherited, as even a subclass's constructor may make a corner.
        is_smooth = vars(type(schedule.model)).get("smooth_rules") is True
        self.is_needed = not is_smooth and any(piece.degree for piece in self.pieces)

    def up_to(self, time: float) -> list[Piece]:
        """Return the pieces that lead to a time."""
        return [each._replace(end=min(each.end, time)) for each in self.pieces if each.start < time]

    def finds_more(self, found_at: Mapping[Any, float]) -> bool:
        """Read each state from the time when it was found; return whether that cut a piece."""
        if not self.is_needed:
            return False
        before, states = self.pieces, list(found_at)
        starts = [piece.start for piece in before]
        since = np.array([starts[bisect_right(starts, found_at[s]) - 1] for s in states])
        until = np.array([self._read_from.get(state, math.inf) for state in states])
        pieces = []
        for piece in before:
            unread = np.flatnonzero((since <= piece.start) & (piece.start < until))
            pieces += self._parts(piece, [states[k] for k in unread.tolist()])
        self.pieces = pieces
        self._read_from.update(zip(states, np.minimum(since, until).tolist(), strict=True))
        return len(pieces) > len(before)

    def _parts(self, piece: Piece, states: list[Any]) -> list[Piece]:
        if not (piece.degree and states):
            return [piece]
        if arrays.moves_on_arrays(self.schedule.at(piece.start)):
            with suppress(Unsuited):
                return self._read(piece, states, on_arrays=True)
        return self._read(piece, states, on_arrays=False)

    def _read(self, piece: Piece, states: list[Any], on_arrays: bool) -> list[Piece]:
        model = self.schedule.at(piece.start)
        (trial := Readings(model, states, on_arrays))(model)
        turns = min(max(math.ceil(trial.work / _WORK_A_TIME), 1), _MOST_TURNS)
        grid = self.schedule.rough_grid(piece)
        if len(grid) < _FEWEST_IN_A_PIECE:
            grid = np.linspace(piece.start, piece.end, _FEWEST_IN_A_PIECE, endpoint=False)
        asked, parts = self.schedule.asked_in(piece), [piece]
        for turn in range(min(turns, len(states))):
            scan = np.unique(np.concatenate([grid[turn::turns], asked, piece.nodes()[[0, -1]]]))
            self.spacing = max(self.spacing, float(np.diff(scan).max(initial=0)))
            finder = self._finder(Readings(model, states[turn::turns], on_arrays), scan)
            parts = [each for part in parts for each in finder.between(part.start, part.end)]
        # The rules of states that are still to be found may follow the parameters everywhere.
        return [part._replace(degree=max(part.degree, piece.degree)) for part in parts]

    def _finder(self, readings: Readings, scan: np.ndarray) -> PieceFinder:
        floor = self.overlooked / SCAN_SLACK / self.pieces[-1].end
        what = "what the rules make of varying"
        return PieceFinder(lambda time: readings(self.schedule.at(time)), scan, what, floor)
