"""What can be known of an elimination from the graph alone, and a good state to end it with."""

from typing import Any

import numpy as np

from solvers.kernels.pointers import at, pointer_kernel

_STEPS_PER_CALL = 30_000_000
_PER_DRAW = 2.0**-64


@pointer_kernel
def trace_borders(
    starts: np.ndarray, neighbours: np.ndarray, tree: Any, seen_in: np.ndarray, f: int
) -> int:
    """Fill in the borders and links of the fronts from `f` on; return where it paused.

    A front's border holds the later states that touch its pivots or lie in its children's
    borders. Its parent is the front of the earliest of them.
    """
    start, neighbour, seen = at(starts, 0), at(neighbours, 0), at(seen_in, 0)
    order, rank, firsts = at(tree.order, 0), at(tree.rank, 0), at(tree.firsts, 0)
    border, border_starts = at(tree.borders, 0), at(tree.border_starts, 0)
    parent, eldest, sibling = at(tree.parents, 0), at(tree.eldest, 0), at(tree.siblings, 0)
    size, count, end, steps = len(seen_in), len(tree.parents), border_starts[f], 0
    while f < count and end + size <= len(tree.borders) and steps < _STEPS_PER_CALL:
        last = firsts[f + 1]
        child = eldest[f]
        while child >= 0:
            for k in range(border_starts[child], border_starts[child + 1]):
                later = border[k]
                if later >= last and seen[later] != f:
                    seen[later], border[end], end = f, later, end + 1
            child = sibling[child]
        for k in range(firsts[f], last):
            for edge in range(start[order[k]], start[order[k] + 1]):
                later = rank[neighbour[edge]]
                steps += 1
                if later >= last and seen[later] != f:
                    seen[later], border[end], end = f, later, end + 1
        border_starts[f + 1], earliest = end, size
        for k in range(border_starts[f], end):
            earliest = min(earliest, border[k])
            steps += 1
        parent[f] = above = at(tree.front_of, earliest)[0] if earliest < size else -1
        if above >= 0:
            sibling[f], eldest[above] = eldest[above], f
        f += 1
    return f


@pointer_kernel
def add_up_subtrees(parents: np.ndarray, costs: np.ndarray) -> None:
    """Replace the cost of each front by that of its whole subtree."""
    parent, cost = at(parents, 0), at(costs, 0)
    for f in range(len(parents)):
        if parent[f] >= 0:
            cost[parent[f]] += cost[f]


@pointer_kernel
def stack_up(
    parents: np.ndarray, lanes: np.ndarray, sizes: np.ndarray, starts: np.ndarray, state: np.ndarray
) -> None:
    """Place what each front leaves on the stack of its lane, which it inherits if it has none.

    `state` has a row (top front, peak) for each lane, and then a link for each front.
    """
    parent, lane, size, start = at(parents, 0), at(lanes, 0), at(sizes, 0), at(starts, 0)
    count = len(parents)
    below = at(state, len(state) - count)
    for f in range(count - 1, -1, -1):
        if lane[f] < 0:
            lane[f] = lane[parent[f]]
    for f in range(count):
        stack = at(state, 2 * lane[f])
        top = stack[0]
        while top >= 0 and parent[top] <= f and lane[parent[top]] == lane[f]:
            top = below[top]
        start[f] = start[top] + size[top] if top >= 0 else 0
        below[f], stack[0], stack[1] = top, f, max(stack[1], start[f] + size[f])


@pointer_kernel
def wander(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, exit_rates: np.ndarray, effort: int
) -> int:
    """Follow the chain from its first state, and return where it has got to."""
    rate, target, start, leaving = at(data, 0), at(indices, 0), at(indptr, 0), at(exit_rates, 0)
    state, draw = 0, 1
    while effort > 0 and start[state] < start[state + 1]:
        draw = draw * 6364136223846793005 + 1442695040888963407  # Knuth's generator
        left = leaving[state] * (0.5 + draw * _PER_DRAW)
        move = np.int64(start[state])
        while move + 1 < start[state + 1] and left > rate[move]:
            left -= rate[move]
            move += 1
        effort -= 1 + move - start[state]
        state = target[move]
    return state
