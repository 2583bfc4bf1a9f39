"""What can be known of an elimination from the graph alone, and a good state to end it with."""

from typing import Any

import numpy as np

from solvers.kernels.pointers import Pointer, at, keep_small, larger, pointer_kernel, smaller

_STEPS_PER_CALL = 30_000_000
_PER_DRAW = 2.0**-64
# Marks on a state: the origin leads to it; it leads to the origin; its moves have been followed.
REACHED, RETURNS, _PASSED_ON = 1, 2, 4


@pointer_kernel
def trace_borders(
    start: Pointer, neighbour: Pointer, tree: Any, seen: Pointer, size: int, room: int, f: int
) -> int:
    """Fill in the borders and links of the fronts from `f` on; return where it paused.

    A front's border holds the later states that touch its pivots or lie in its children's
    borders. Its parent is the front of the earliest of them.
    """
    keep_small()
    order, rank, firsts = tree.order, tree.rank, tree.firsts
    border, border_starts = tree.borders, tree.border_starts
    parent, eldest, sibling = tree.parents, tree.eldest, tree.siblings
    end, steps = border_starts[f], 0
    while firsts[f] < size and end + size <= room and steps < _STEPS_PER_CALL:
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
            earliest = smaller(earliest, border[k])
            steps += 1
        parent[f] = above = tree.front_of[earliest] if earliest < size else -1
        if above >= 0:
            sibling[f], eldest[above] = eldest[above], f
        f += 1
    return f


@pointer_kernel
def add_up_subtrees(parent: Pointer, cost: Pointer, count: int) -> None:
    """Replace the cost of each front by that of its whole subtree."""
    keep_small()
    for f in range(count):
        if parent[f] >= 0:
            cost[parent[f]] += cost[f]


@pointer_kernel
def stack_up(
    parent: Pointer,
    lane: Pointer,
    size: Pointer,
    start: Pointer,
    below: Pointer,
    state: Pointer,
    count: int,
) -> None:
    """Place what each front leaves on the stack of its lane, which it inherits if it has none.

    `state` has a row (top front, peak) for each lane, and `below` links the fronts on a stack.
    """
    keep_small()
    for f in range(count - 1, -1, -1):
        if lane[f] < 0:
            lane[f] = lane[parent[f]]
    for f in range(count):
        stack = at(state, 2 * lane[f])
        top = stack[0]
        while top >= 0 and parent[top] <= f and lane[parent[top]] == lane[f]:
            top = below[top]
        start[f] = start[top] + size[top] if top >= 0 else 0
        below[f], stack[0], stack[1] = top, f, larger(stack[1], start[f] + size[f])


@pointer_kernel
def wander(rate: Pointer, target: Pointer, start: Pointer, leaving: Pointer, effort: int) -> int:
    """Follow the chain from its first state, and return where it has got to."""
    keep_small()
    state, draw = 0, np.int64(1)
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


@pointer_kernel
def sweep_marks(start: Pointer, target: Pointer, mark: Pointer, size: int, backwards: bool) -> int:
    """Spread the marks along the moves, in one pass; return how many states lack some mark."""
    keep_small()
    lacking = 0
    for k in range(size):
        state = size - 1 - k if backwards else k
        own = np.int64(mark[state])
        if own & (REACHED | _PASSED_ON) == REACHED:
            own |= _PASSED_ON
            for move in range(start[state], start[state + 1]):
                mark[target[move]] |= REACHED
        for move in range(start[state], start[state + 1]):
            if own & RETURNS:
                break
            own |= mark[target[move]] & RETURNS
        mark[state] = own
        lacking += own != REACHED | RETURNS | _PASSED_ON
    return lacking
