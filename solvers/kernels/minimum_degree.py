"""Approximate minimum degree, for graphs that have no short level to cut.

After Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm" (1996). An
eliminated state becomes an element, which stands for the clique of its neighbours. The list of
a live state holds its elements and then its live neighbours. Twins are merged into one state
with a weight.
"""

from typing import NamedTuple

import numpy as np

from solvers.kernels.pointers import Pointer, keep_small, pointer_kernel, smaller

_STEPS_PER_CALL = 10_000_000


class Quotient(NamedTuple):
    """The graph part-way through the elimination. All but the first two are by state."""

    tally: np.ndarray  # elements made, end of the lists, least degree, stamp, live weight
    lists: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    elements: np.ndarray  # how many of the list's entries are elements
    weights: np.ndarray  # 0 once merged or eliminated; negative within the newest element
    degrees: np.ndarray
    stamps: np.ndarray  # 0 for an element that another has absorbed
    heads: np.ndarray  # by degree: the first of a doubly linked list
    following: np.ndarray
    previous: np.ndarray
    buckets: np.ndarray  # by hash: the first of the states that may be twins
    owners: np.ndarray  # the state that this one was merged into, or itself
    parents: np.ndarray  # the element that absorbed this one, or -1
    pivots: np.ndarray  # the weight eliminated with this element
    sequence: np.ndarray  # the elements in the order of their making


@pointer_kernel
def reduce(graph: Quotient, size: int, room: int) -> float:
    """Eliminate states for a while, or until the lists need room; return the predicted work."""
    keep_small()
    tally, entry, start = graph.tally, graph.lists, graph.starts
    length, elements, weight = graph.lengths, graph.elements, graph.weights
    degree, stamps, owner = graph.degrees, graph.stamps, graph.owners
    head, following, previous = graph.heads, graph.following, graph.previous
    bucket, parent = graph.buckets, graph.parents
    made, end, least, stamp, live = tally[0], tally[1], tally[2], tally[3], tally[4]
    work, steps = 0.0, 0
    while live > 0 and end + size <= room and steps < _STEPS_PER_CALL:
        while head[least] < 0:
            least += 1
        pivot = head[least]

        # The new element: the live states in the pivot's own list and in those of its elements.
        begin, reach, gone = end, 0, weight[pivot]
        head[least], weight[pivot] = following[pivot], 0
        if head[least] >= 0:
            previous[head[least]] = -1
        for k in range(elements[pivot] + 1):
            first, last = start[pivot] + k, start[pivot] + length[pivot]
            if k < elements[pivot]:
                old = entry[first]
                first, last = start[old], start[old] + length[old]
                stamps[old], parent[old] = 0, pivot
            for place in range(first, last):
                i = entry[place]
                if weight[i] > 0:
                    reach += weight[i]
                    weight[i], entry[end], end = -weight[i], i, end + 1
                    if following[i] >= 0:
                        previous[following[i]] = previous[i]
                    if previous[i] >= 0:
                        following[previous[i]] = following[i]
                    else:
                        head[degree[i]] = following[i]

        # Each older element's stamp comes to exceed `stamp` by its weight outside the new one.
        for place in range(begin, end):
            i = entry[place]
            for k in range(start[i], start[i] + elements[i]):
                old = entry[k]
                if stamps[old] > 0:
                    stamps[old] = weight[i] + (
                        stamps[old] if stamps[old] >= stamp else stamp + degree[old]
                    )

        # Prune each member's list, bound its degree outside the new element, and hash it.
        for place in range(begin, end):
            i = entry[place]
            kept = states = first = start[i]
            outside = key = 0
            steps += length[i]
            for k in range(length[i]):
                other = entry[first + k]
                extra = stamps[other] - stamp if k < elements[i] else weight[other]
                if extra > 0:
                    entry[kept], kept, outside, key = other, kept + 1, outside + extra, key + other
                    states += k < elements[i]
                elif extra == 0 and k < elements[i]:
                    stamps[other], parent[other] = 0, pivot
            if outside == 0:
                reach, gone = reach + weight[i], gone - weight[i]
                weight[i], owner[i] = 0, pivot
            else:
                entry[kept] = entry[states]
                entry[states] = pivot
                elements[i], length[i] = states - first + 1, kept - first + 1
                degree[i], previous[i] = smaller(degree[i], outside), key % size
                following[i], bucket[key % size] = bucket[key % size], i
        stamp += size + 1

        # Merge the members whose lists are equal.
        for place in range(begin, end):
            i = -1
            if weight[entry[place]] < 0:
                key = previous[entry[place]]
                i, bucket[key] = bucket[key], -1
            while i >= 0 and following[i] >= 0:
                for k in range(start[i], start[i] + length[i]):
                    stamps[entry[k]] = stamp
                before, twin = i, following[i]
                while twin >= 0:
                    same = length[twin] == length[i]
                    for k in range(start[twin], start[twin] + length[twin] * same):
                        same &= stamps[entry[k]] == stamp
                    if same:
                        weight[i], weight[twin], owner[twin] = weight[i] + weight[twin], 0, i
                        following[before] = following[twin]
                    else:
                        before = twin
                    twin = following[twin]
                i, stamp = following[i], stamp + 1

        live -= gone
        last, end = end, begin
        for place in range(begin, last):
            i = entry[place]
            if weight[i] < 0:
                weight[i], entry[end], end = -weight[i], i, end + 1
                degree[i] = bound = smaller(degree[i] + reach, live) - weight[i]
                following[i], previous[i], least = head[bound], -1, smaller(least, bound)
                if head[bound] >= 0:
                    previous[head[bound]] = i
                head[bound] = i
        start[pivot], length[pivot], degree[pivot] = begin, end - begin, reach
        graph.pivots[pivot], graph.sequence[made], made = gone, pivot, made + 1
        work += 2.0 * gone * (reach * (reach + gone) + gone * gone / 3)
        steps += 10
    tally[0], tally[1], tally[2], tally[3], tally[4] = made, end, least, stamp, live
    return work


@pointer_kernel
def arrange(graph: Quotient, place: Pointer, size: int) -> None:
    """Merge fronts where zeros cost less than copying, and place each after its subtree.

    Afterwards each state's entry in `place` is where its front begins.
    """
    keep_small()
    sequence, parent, owner = graph.sequence, graph.parents, graph.owners
    pivots, border = graph.pivots, graph.degrees
    room, made = graph.weights, graph.tally[0]  # the weights are all 0 by now
    for k in range(made):
        e = sequence[k]
        above = parent[e]
        if above >= 0:
            own, merged = pivots[e] + border[e], pivots[e] + pivots[above] + border[above]
            if pivots[e] * (merged * merged - own * own) < 15 * border[e] ** 2 + 3000:
                owner[e], pivots[above], pivots[e] = above, pivots[above] + pivots[e], 0
            room[above] += room[e] + pivots[e]
    end = 0
    for k in range(made - 1, -1, -1):  # `room` becomes the end of the space left for children
        e = sequence[k]
        needed = room[e] + pivots[e]
        if parent[e] >= 0:
            room[e] = room[parent[e]] - pivots[e]
            room[parent[e]] -= needed
        else:
            end += needed
            room[e] = end - pivots[e]
        place[e] = room[e] if pivots[e] > 0 else place[owner[e]]
    for i in range(size):
        e = i
        while place[e] < 0 and owner[e] != e:
            e = owner[e]
        place[i] = place[e]
