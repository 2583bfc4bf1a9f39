"""Gauss-Seidel sweeps and the grouping of states, on moves listed by target state.

None of these subtracts, so a positive vector stays positive and keeps its small entries.
"""

import numpy as np
from numpy import uint64

from chains.jit import kernel

FLOW_FLOOR = 1e-280  # the flow through a state is held above this, clear of underflow
_MOVE_FLOOR = 1e-305
SPARE_SLOTS = 8  # for flows within a group: with one, each addition would wait for the last
_STRONG = 0.3  # a flow is strong from this share of the largest into the same state


@kernel(fastmath={"contract"})
def relax(
    indptr: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    exit_rates: np.ndarray,
    x: np.ndarray,
    start: int,
    stop: int,
    direction: int,
) -> None:
    """Balance the flow through each of ``range(start, stop, direction)`` in turn."""
    for state in range(start, stop, direction):
        k, end = uint64(indptr[uint64(state)]), uint64(indptr[uint64(state + 1)])
        stay = 1 / exit_rates[uint64(state)]
        even = odd = 0.0  # two sums halve the wait for the state just before
        while k + uint64(1) < end:
            even += rates[k] * x[sources[k]]
            odd += rates[k + uint64(1)] * x[sources[k + uint64(1)]]
            k += uint64(2)
        if k < end:
            even += rates[k] * x[sources[k]]
        x[uint64(state)] = max(even + odd, FLOW_FLOOR) * stay


@kernel
def add_flows(
    sources: np.ndarray, rates: np.ndarray, x: np.ndarray, slots: np.ndarray, flows: np.ndarray
) -> None:
    """Add the flow along each move to its slot in `flows`."""
    for k in range(len(sources)):
        flows[slots[k]] += max(rates[k] * x[sources[k]], _MOVE_FLOOR)


@kernel
def add_by_group(group_of: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    """Add each value to the sum of its group: `bincount` without its copy of the indices."""
    for k in range(len(group_of)):
        sums[group_of[k]] += values[k]


@kernel
def pair_up(
    indptr: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    x: np.ndarray,
    largest: np.ndarray,
    group_of: np.ndarray,
) -> int:
    """Group each state with one that feeds it strongly; return the number of groups.

    `largest` is raised to the largest flow into each state. A state only ever joins through a
    flow that is strong for itself, so no group reaches across a weak link or a valley.
    """
    size = len(x)
    leader = group_of  # at first each state's group goes by the number of one member
    for state in range(size):
        leader[state] = size
    for leftovers in (False, True):
        for state in range(size):
            if leftovers and leader[state] < size:
                continue
            partner, best = size, 0.0
            for k in range(indptr[state], indptr[state + 1]):
                flow = rates[k] * x[sources[k]]
                largest[state] = max(largest[state], flow)
                if flow > best and (leader[sources[k]] < size) == leftovers:
                    partner, best = int(sources[k]), flow
            strong = partner < size and best >= _STRONG * largest[state]
            if leftovers:
                leader[state] = leader[partner] if strong else state
            elif strong and leader[state] == size:
                leader[state] = leader[partner] = state

    count, number = 0, np.full(size, -1)
    for state in range(size):
        if number[leader[state]] < 0:
            number[leader[state]] = count
            count += 1
        group_of[state] = number[leader[state]]
    return count


@kernel
def link_groups(
    indptr: np.ndarray,
    sources: np.ndarray,
    group_of: np.ndarray,
    by_group: np.ndarray,
    group_indptr: np.ndarray,
    group_sources: np.ndarray,
    slots: np.ndarray,
) -> None:
    """List the moves between groups by target, and give each move of a state its slot there.

    `by_group` lists the states group by group. The spare slots come first.
    """
    latest_slot = np.full(len(group_indptr) - 1, -1)
    count = 0
    for state in by_group:
        group = group_of[state]
        for k in range(indptr[state], indptr[state + 1]):
            source = group_of[sources[k]]
            if source == group:
                slots[k] = k % SPARE_SLOTS
                continue
            if latest_slot[source] < group_indptr[group]:
                group_sources[count], latest_slot[source] = source, count
                count += 1
            slots[k] = SPARE_SLOTS + latest_slot[source]
        group_indptr[group + 1] = count
