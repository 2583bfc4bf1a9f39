"""The reachability graph: what exploring a model's rules finds."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.states import States
from chains.timed import TimerTable

CUT = -1


class Edges(NamedTuple):
    """Moves or expiries, by position. One that leaves the truncation has the target `CUT`."""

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
    expiries: Edges
    timer_of: np.ndarray
    timers: TimerTable
    cut_levels: np.ndarray  # the level that each cut move leads to, and then each cut expiry


def concatenated(parts: list[Edges]) -> Edges:
    """Return the edges of all the `parts`, in their order."""
    none = Edges(np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int32), np.zeros(0))
    return Edges(*map(np.concatenate, zip(none, *parts, strict=True)))


def without_cut_rows(moves: Edges, expiries: Edges, count: int) -> tuple[np.ndarray, Edges, Edges]:
    """Return which of `count` states have an edge that is cut, and the edges of the others."""
    cut = np.zeros(count, dtype=bool)
    for edges in moves, expiries:
        cut[edges.source[edges.target == CUT]] = True
    return (
        np.flatnonzero(cut),
        moves.where(~cut[moves.source]),
        expiries.where(~cut[expiries.source]),
    )


def reached_from(
    starts: np.ndarray, source: np.ndarray, target: np.ndarray, count: int
) -> np.ndarray:
    """Return the mask of the `count` states that some edges lead to from `starts`."""
    from scipy.sparse.csgraph import breadth_first_order

    # An extra node leads to every start, and takes the edges that are cut.
    targets = np.append(target[np.argsort(source, kind="stable")], starts).astype(np.int32)
    targets[targets == CUT] = count
    degrees = np.append(np.bincount(source, minlength=count), len(starts))
    rows = np.append(0, np.cumsum(degrees)).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(targets)), targets, rows), (count + 1, count + 1))
    reached = np.zeros(count + 1, dtype=bool)
    reached[breadth_first_order(graph, count, return_predecessors=False)] = True
    return reached[:count]


def positions_after(order: np.ndarray, count: int) -> np.ndarray:
    """Return, for `Edges.renumbered`, where each of `count` states stands in `order`."""
    position = np.full(count + 1, CUT, dtype=np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position
