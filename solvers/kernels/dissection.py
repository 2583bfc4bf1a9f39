"""Nested dissection of an undirected graph by the levels of breadth-first searches.

A region is a range of `order`. A state counts as seen if its mark is at least the stamp of the
search, so states marked `WALL`, the separators, keep each search within its region.
"""

import numpy as np

from chains.jit import kernel
from solvers.kernels.pointers import (
    Pointer,
    at,
    keep_small,
    larger,
    pointer_kernel,
    prefetch,
    smaller,
)

WALL = 2**31 - 1
LEAF = 20
# A region of this size is worth a second search, from the far end, for a shorter separator.
_TWO_SEARCHES = 2000
_AHEAD = 12


@pointer_kernel
def dissect(
    start: Pointer,
    neighbour: Pointer,
    order: Pointer,
    mark: Pointer,
    opens: Pointer,
    queue: Pointer,
    ends: Pointer,
    regions: Pointer,
    splits: int,
) -> tuple[int, int]:
    """Split the first of `regions`, rows of (begin, end, stamp), up to `splits` times.

    A region becomes two parts and then their separator; `opens` is set where each begins.
    Return how many regions are left to split, and the size of the largest separator.
    """
    keep_small()
    pending, largest = 1, 0
    while pending > 0 and splits > 0:
        pending, splits = pending - 1, splits - 1
        top = at(regions, 3 * pending)
        begin, size, stamp = top[0], top[1] - top[0], top[2]
        member, opened = at(order, begin), at(opens, begin)
        source, best, reached = member[size - 1], np.inf, 0
        low = high = after = 0
        for _ in range(1 + (size >= _TWO_SEARCHES)):
            stamp += 1
            queue[0] = source
            levels = _search(start, neighbour, mark, queue, ends, stamp)
            reached = ends[levels - 1]
            if reached < size:
                break
            improved = False
            for level in range(1, levels - 1):
                before, beyond = ends[level - 1], size - ends[level]
                cost = (size - before - beyond) / (before * beyond)
                if 8 * smaller(ends[level], size - before) >= size and cost < best:
                    best, improved = cost, True
                    low, high, after = before, ends[level], ends[level + 1]
            if improved:
                for k in range(size):
                    member[k] = queue[k]
            source = queue[size - 1]

        parts = ends  # from here on, where each part ends
        if reached < size:  # the region falls apart by itself
            parts[0], count = reached, 1
            for k in range(size):
                if mark[member[k]] < stamp:
                    queue[reached] = member[k]
                    spare = at(parts, count)
                    levels = _search(start, neighbour, mark, at(queue, reached), spare, stamp)
                    reached += spare[levels - 1]
                    parts[count], count = reached, count + 1
            for k in range(size):
                member[k] = queue[k]
        elif best < np.inf:
            # A state of the level that touches nothing in the next one separates nothing.
            stamp += 1
            for k in range(high, after):
                mark[member[k]] = stamp
            cut = 0
            for k in range(low, high):
                state, separates = member[k], False
                for edge in range(start[state], start[state + 1]):
                    separates |= mark[neighbour[edge]] == stamp
                if separates:
                    mark[state], queue[cut], cut = WALL, state, cut + 1
                else:
                    member[low], low = state, low + 1
            for k in range(size - high):
                member[low + k] = member[high + k]
            for k in range(cut):
                member[size - cut + k] = queue[k]
            parts[0], parts[1], count = low, size - cut, 2
            opened[size - cut], largest = 1, larger(largest, cut)
        else:  # too close-knit to split
            count, largest = 0, larger(largest, size)

        first = 0
        for part in range(count):
            opened[first] = 1
            if parts[part] - first > LEAF:
                top = at(regions, 3 * pending)
                top[0], top[1], top[2] = begin + first, begin + parts[part], stamp
                pending += 1
            first = parts[part]
    return pending, largest


@kernel
def _search(
    start: Pointer, neighbour: Pointer, mark: Pointer, queue: Pointer, ends: Pointer, stamp: int
) -> int:
    """Search from ``queue[0]``; note where each level ends, and return the number of levels."""
    keep_small()
    mark[queue[0]] = stamp
    head, tail, levels = 0, 1, 0
    while head < tail:
        end = ends[levels] = tail
        levels += 1
        while head < end:
            state = queue[head]
            if head + 2 * _AHEAD < tail:  # a level runs across the memory, not along it
                prefetch(at(start, queue[head + 2 * _AHEAD]))
                prefetch(at(mark, queue[head + 2 * _AHEAD]))
                prefetch(at(neighbour, start[queue[head + _AHEAD]]))
            head += 1
            edge, last = start[state], start[state + 1]
            while edge < last:
                other = neighbour[edge]
                edge += 1
                if mark[other] < stamp:
                    mark[other], queue[tail] = stamp, other
                    tail += 1
    return levels
