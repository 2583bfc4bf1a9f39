"""GTH for a chain that steps down by little, whose long rows are made as they are needed.

Row i is a CSR row plus a slice of `pool`: ``pieces[i]`` holds its place in the pool, its first
column and its length. For a balanced vector the states are eliminated from the bottom, and for
passage times from the top. Either way, back substitution needs only entries below the diagonal.
"""

import math

import numpy as np

from chains.jit import kernel


@kernel(inline="always")
def _load(
    row: np.ndarray,
    state: int,
    pool: np.ndarray,
    pieces: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> int:
    """Write the row of `state` over zeros, and return where it ends."""
    place, first, length = pieces[state, 0], pieces[state, 1], pieces[state, 2]
    target, source = row[first : first + length], pool[place : place + length]
    for j in range(length):
        target[j] = source[j]
    end = first + length if length else 0
    for entry in range(indptr[state], indptr[state + 1]):
        row[indices[entry]] += data[entry]
        end = max(end, indices[entry] + 1)
    return end


@kernel(fastmath={"reassoc", "contract"})
def eliminate(
    pool: np.ndarray,
    pieces: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    window: np.ndarray,
    ends: np.ndarray,
    trapped: np.ndarray,
    inflows: np.ndarray,
    pivots: np.ndarray,
    begin: int,
    budget: int,
) -> int:
    """Eliminate states from `begin` on, for about `budget` operations; return the next state.

    `window` holds the pivot's row and those that can step down to it, and `ends` their last
    columns. The first call has ``begin = 1 - len(window)``, to fill it.

    The pivot is 0 at the top state of a closed class, and `trapped` holds the flow into those.
    """
    size, slots = len(pivots), len(window)
    for state in range(begin, size):
        if budget < 0:
            return state
        entering = state + slots - 1
        if entering < size:
            slot = entering % slots
            ends[slot] = _load(window[slot], entering, pool, pieces, indptr, indices, data)
            trapped[slot] = 0.0
        if state < 0:
            continue
        end = ends[state % slots]
        above = window[state % slots][state + 1 : end]
        pivot = trapped[state % slots]
        for j in range(len(above)):
            pivot += above[j]
        pivots[state] = pivot
        for step in range(1, min(slots, size - state)):
            slot = (state + step) % slots
            inflow = inflows[state, step - 1] = window[slot, state]
            if pivot == 0:
                trapped[slot] += inflow
            elif inflow > 0:
                target, share = window[slot][state + 1 : end], inflow / pivot
                for j in range(len(above)):
                    target[j] += share * above[j]
                trapped[slot] += share * trapped[state % slots]
                ends[slot] = max(ends[slot], end)
                budget -= len(above)
        for j in range(len(above)):
            above[j] = 0.0
        budget -= len(above) + slots
    return size


@kernel
def substitute(
    inflows: np.ndarray, pivots: np.ndarray, top: int, mantissas: np.ndarray, powers: np.ndarray
) -> None:
    """Fill in the balanced vector up to `top`, as ``mantissas * 2**powers``, whatever its range."""
    mantissas[top] = 1.0
    for state in range(top - 1, -1, -1):
        total, power = 0.0, 0
        for step in range(1, min(inflows.shape[1], top - state) + 1):
            term, term_power = math.frexp(mantissas[state + step] * inflows[state, step - 1])
            if term > 0:
                term_power += powers[state + step]
                if total == 0 or term_power > power:
                    total, term, power, term_power = term, total, term_power, power
                total += math.ldexp(term, max(term_power - power, -2000))
        if total > 0:
            pivot, pivot_power = math.frexp(pivots[state])
            mantissas[state], shift = math.frexp(total / pivot)
            powers[state] = power + shift - pivot_power


@kernel(fastmath={"contract"})
def eliminate_from_top(
    pool: np.ndarray,
    pieces: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    reward: np.ndarray,
    falls: np.ndarray,
    arrives: np.ndarray,
    earned: np.ndarray,
    left: int,
    budget: int,
) -> int:
    """Eliminate the states below `left`, for about `budget` operations; return how many are left.

    From state i the chain first falls d + 1 below i with probability ``falls[i, d]``, or first
    arrives at a target with probability ``arrives[i]``, and has ``earned[i]`` by then. On entry
    `arrives` is 1 on the targets.
    """
    row, down = np.zeros(len(reward)), falls.shape[1]
    for state in range(left - 1, -1, -1):
        if budget < 0:
            return state + 1
        if arrives[state] > 0:
            continue
        end = _load(row, state, pool, pieces, indptr, indices, data)
        arriving, earning, fallen = 0.0, reward[state], 0.0
        for j in range(end - 1, state, -1):
            mass, row[j] = row[j] + fallen, 0.0
            arriving += mass * arrives[j]
            earning += mass * earned[j]
            fallen = mass * falls[j, 0]  # kept out of `row`, where the next turn would wait for it
            for step in range(1, min(down, j)):
                row[j - 1 - step] += mass * falls[j, step]
        row[state], leaving = 0.0, arriving
        for step in range(min(down, state)):
            leaving += row[state - 1 - step]
        for step in range(min(down, state)):
            falls[state, step], row[state - 1 - step] = row[state - 1 - step] / leaving, 0.0
        arrives[state], earned[state] = arriving / leaving, earning / leaving
        budget -= (max(end - state, 0) + 1) * (down + 1)
    return 0


@kernel
def add_up(falls: np.ndarray, earned: np.ndarray) -> None:
    """Turn what is earned until a fall into what is earned until a target."""
    for state in range(len(earned)):
        for step in range(min(falls.shape[1], state)):
            earned[state] += falls[state, step] * earned[state - 1 - step]
