"""The fronts that an order of elimination leads to, and what they will cost."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.limits import current_limits
from solvers.kernels import symbolic


class Tree(NamedTuple):
    """Each front eliminates a range of positions, its pivots. Children come before parents."""

    order: np.ndarray  # the state at each position; the root is last
    rank: np.ndarray  # the position of each state
    front_of: np.ndarray  # the front of each position
    firsts: np.ndarray  # front f has the pivots firsts[f]:firsts[f + 1]
    border_starts: np.ndarray
    borders: np.ndarray  # the later positions that each front touches, in rising order
    parents: np.ndarray
    eldest: np.ndarray  # a front's first child, or -1
    siblings: np.ndarray  # the next child of the same parent, or -1

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of pivots and the width of the border of each front."""
        return np.diff(self.firsts).astype(np.int64), np.diff(self.border_starts)

    def work(self) -> float:
        """Return the floating-point operations of the whole elimination."""
        return float(front_work(*self.sizes()).sum())


def front_work(pivots: np.ndarray | float, border: np.ndarray | float) -> np.ndarray:
    """Return the floating-point operations of a front."""
    count = np.asarray(pivots, dtype=float)
    return 2 * count * (border * (border + count) + count * count / 3)


def unlinked_tree(order: np.ndarray, opens: np.ndarray, room: int = 0) -> Tree:
    """Return a front for each position where `opens` is set, with `room` for their borders."""
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    firsts = np.append(np.flatnonzero(opens), len(order)).astype(np.int32)
    count = len(firsts) - 1
    front_of = np.repeat(np.arange(count, dtype=np.int32), np.diff(firsts))
    parents, eldest, siblings = np.full((3, count), -1, np.int32)
    border_starts, borders = np.zeros(count + 1, np.int64), np.empty(room, np.int32)
    return Tree(order, rank, front_of, firsts, border_starts, borders, parents, eldest, siblings)


def traced_tree(
    graph: sparse.csr_array, order: np.ndarray, opens: np.ndarray, budget: float
) -> Tree | None:
    """Find the border of each front; None once the work exceeds `budget` or memory runs out."""
    size = len(order)
    tree = unlinked_tree(order, opens, room=6 * size)
    seen_in, done, work, entries = np.full(size, -1, np.int32), 0, 0.0, 0
    while done < len(tree.parents):
        if tree.border_starts[done] + size > len(tree.borders):
            tree = tree._replace(borders=np.pad(tree.borders, (0, len(tree.borders))))
        begun, room = done, len(tree.borders)
        done = symbolic.trace_borders(graph.indptr, graph.indices, tree, seen_in, size, room, done)
        pivots, border = (np.diff(x[begun : done + 1]) for x in (tree.firsts, tree.border_starts))
        work, entries = work + front_work(pivots, border).sum(), entries + int(pivots @ border)
        if work > budget or 8 * entries > current_limits().memory:
            return None
    return tree._replace(borders=_sorted_borders(tree))


def _sorted_borders(tree: Tree) -> np.ndarray:
    """In rising order, a child's border falls on a few unbroken runs of its parent's front."""
    starts = tree.border_starts
    keys = np.repeat(np.arange(len(tree.parents), dtype=np.int64) << 32, np.diff(starts))
    keys |= tree.borders[: starts[-1]]
    keys.sort()
    return keys.astype(np.int32)
