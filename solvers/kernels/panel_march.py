"""The Markov renewal equation, solved panel by panel.

Arrays hold a row for each state and a column for each point of a panel, unless they say otherwise.
"""

import math

import numpy as np

from chains.jit import kernel
from solvers.timed.evolution.flows import Flows, Runs

FAST = {"contract", "reassoc"}
# Only kernels call these, and they compile sooner without an entry from Python.
helper = kernel(fastmath=FAST, no_cpython_wrapper=True, no_cfunc_wrapper=True)
NEGLIGIBLE = 1e-200  # well above the subnormal numbers, which are slow
STACK = 2**14  # numbers, to stay in the cache


@kernel(fastmath=FAST)
def evolve(kept: Runs, values: np.ndarray, spans: np.ndarray, floor: float) -> None:
    """Carry column q of `values` through ``spans[q]`` uniformised steps, in place.

    A span may be negative. The series is cut where its terms fall below `floor`.
    """
    rows, columns = values.shape
    size, longest = rows * columns, 0.0
    for span in spans:
        longest = max(longest, abs(span))
    terms, left_out = 0, _size(values.reshape(-1)) * longest
    while left_out > floor:
        terms += 1
        left_out *= longest / (terms + 1)
    if terms == 0:
        return
    given, old, new, stretch = values.reshape(-1), np.empty(size), np.empty(size), np.empty(size)
    for i in range(rows):
        for q in range(columns):
            place = np.uint64(i * columns + q)
            old[place], new[place], stretch[place] = values[i, q], 0.0, spans[q]
    for term in range(terms, 0, -1):
        _add_product(kept, old, new, columns)
        share = 1.0 / term
        for k in range(size):
            old[k] = given[k] + new[k] * stretch[k] * share
            new[k] = 0.0
    for q in range(columns):
        stretch[q] = math.exp(-spans[q])
    for i in range(rows):
        for q in range(columns):
            value = old[np.uint64(i * columns + q)]
            values[i, q] = stretch[q] * value if abs(value) > NEGLIGIBLE else 0.0


@kernel
def add_delayed(
    pairs: np.ndarray, weights: np.ndarray, sources: np.ndarray, targets: np.ndarray, first: int
) -> None:
    """Add each pair's source, times its weights, to the states of its target from `first` on.

    A source has a row for each point. The sources of a target are stacked for one product.
    """
    panels, points, states = sources.shape
    size, start = points * states, 0
    most = min(max(STACK // size, 1), len(pairs))
    flat, stack = sources.reshape(panels, size), np.empty((most, size))
    while start < len(pairs):
        target, count = pairs[start, 0], 0
        while count < most and start + count < len(pairs) and pairs[start + count, 0] == target:
            source = pairs[start + count, 1]
            for k in range(size):
                stack[count, k] = flat[source, k]
            count += 1
        stacked = stack[:count].reshape(count * points, states)
        product = np.dot(stacked.T, weights[start : start + count].reshape(count * points, points))
        for i in range(states):
            for q in range(points):
                targets[target, first + i, q] += product[i, q]
        start += count


@kernel(fastmath=FAST)
def solve_panel(
    flows: Flows,
    own: np.ndarray,
    dwell: np.ndarray,
    spans: np.ndarray,
    held: np.ndarray,
    given: np.ndarray,
    fresh: np.ndarray,
    started: np.ndarray,
    rung: np.ndarray,
    floor: float,
    rounds: int,
) -> float:
    """Find the timers that start and ring on one panel; return the mass left unaccounted for.

    Each round follows the starts that the round before has caused, until no more than `floor`
    is left, or `rounds` have run.

    Parameters
    ----------
    own
        For each law, the weights from the panel to itself.
    dwell
        Takes a net inflow to the time that it spends at each node.
    spans
        The uniformised steps from the frame's time to each point.
    held
        The distribution before the panel, in the frame.
    given
        The starts that come from outside the chain, at the panel's left edge.
    fresh
        The starts, out of the frame: a guess on entry, and the solution on return.
    started, rung
        The starts and the rings, in the frame. On entry `rung` has the rings of older timers.
    """
    rows, columns = fresh.shape
    both_spans, back_spans = np.empty(2 * columns), np.empty(columns)
    for q in range(columns):
        both_spans[q] = both_spans[columns + q] = spans[q]
        back_spans[q] = -spans[q]
    step, rings, drops = fresh.copy(), rung.copy(), np.empty_like(fresh)
    leaving = np.empty((rows, 2 * columns))
    left = 0.0
    for turn in range(rounds):
        evolve(flows.kept, step, back_spans, floor)
        for law in range(len(own)):
            low, high = flows.bounds[law], flows.bounds[law + 1]
            np.dot(step[low:high], own[law], drops[low:high])
            for i in range(low, high):
                for q in range(columns):
                    rings[i, q] += drops[i, q]
        for i in range(rows):
            for q in range(columns):
                started[i, q] = step[i, q] + (started[i, q] if turn else 0.0)
                rung[i, q] = rings[i, q] + (rung[i, q] if turn else 0.0)
                step[i, q] -= rings[i, q]
            if turn == 0:
                step[i, 0] += held[i]
        np.dot(step, dwell, drops)
        for i in range(rows):
            for q in range(columns):
                leaving[i, q], leaving[i, columns + q] = rings[i, q], drops[i, q]
        evolve(flows.kept, leaving, both_spans, floor)
        for i in range(rows):
            for q in range(columns):
                rings[i, q], drops[i, q] = leaving[i, q], leaving[i, columns + q]
                step[i, q] = -fresh[i, q] if turn == 0 else 0.0
            if turn == 0:
                step[i, 0] += given[i]
        _add_product(flows.rings, rings.reshape(-1), step.reshape(-1), columns)
        _add_product(flows.drops, drops.reshape(-1), step.reshape(-1), columns)
        left = _size(step.reshape(-1))
        if left <= floor:
            break
        for i in range(rows):
            for q in range(columns):
                fresh[i, q] += step[i, q]
                rings[i, q] = 0.0
    return left


@helper
def _add_product(matrix: Runs, values: np.ndarray, total: np.ndarray, columns: int) -> None:
    """Add the flow from the flat `values`. A run of states is one stretch of memory."""
    width = np.uint64(columns)  # unsigned indices need no test for wrapping, so they vectorise
    for run in range(len(matrix.entries)):
        source, target = matrix.sources[run] * width, matrix.targets[run] * width
        entry = matrix.entries[run]
        for k in range(matrix.lengths[run] * width):
            total[target + k] += entry * values[source + k]


@helper
def _size(values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(values)):
        total += abs(values[k])
    return total
