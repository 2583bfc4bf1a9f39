"""The reachability graph: what exploring a model's rules finds."""

from typing import NamedTuple

import numpy as np

from chains.states import States
from chains.timed import TimerTable

CUT = -1


class Edges(NamedTuple):
    """Moves or rings, by position. One that leads above the truncation has the target `CUT`."""

    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    def where(self, mask: np.ndarray) -> "Edges":
        return Edges(self.source[mask], self.target[mask], self.weight[mask])

    def renumbered(self, position: np.ndarray) -> "Edges":
        """Move each state to its new `position`; the last entry of that array must be `CUT`."""
        return Edges(position[self.source], position[self.target], self.weight)


class Graph(NamedTuple):
    """The states that can be reached without passing a level, and the ways between them."""

    states: States
    levels: np.ndarray
    moves: Edges
    rings: Edges
    timer_of: np.ndarray
    timers: TimerTable
    cut_levels: np.ndarray  # the level that each cut move leads to, and then each cut ring

    @property
    def highest_cut(self) -> float:
        """The highest level that a cut edge leads to; 0 if none is cut."""
        return float(self.cut_levels.max(initial=0))


def positions_after(order: np.ndarray, count: int) -> np.ndarray:
    """Return, for `Edges.renumbered`, where each of `count` states stands in `order`."""
    position = np.full(count + 1, CUT, dtype=np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position
