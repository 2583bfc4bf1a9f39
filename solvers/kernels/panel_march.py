"""The Markov renewal equation, solved panel by panel.

Arrays hold a row for each state and a column for each point of a panel. Sparse matrices are the
``(indptr, indices, data)`` of their transposes, so that a state pulls what flows into it.
"""

import math

import numpy as np

from chains.jit import kernel
from solvers.timed.evolution.flows import Flows, Pull

FAST = {"contract", "reassoc"}
NEGLIGIBLE = 1e-200  # well above the subnormal numbers, which are slow
MOST_ROUNDS = 3000


@kernel(fastmath=FAST)
def evolve(kept: Pull, values: np.ndarray, spans: np.ndarray, floor: float) -> None:
    """Carry column q of `values` through ``spans[q]`` uniformised steps, in place.

    A span may be negative. The series is cut where its terms fall below `floor`.
    """
    rows, columns = values.shape
    longest = 0.0
    for span in spans:
        longest = max(longest, abs(span))
    terms, left_out = 0, _size(values) * longest
    while left_out > floor:
        terms += 1
        left_out *= longest / (terms + 1)
    old, new = values.copy(), np.empty_like(values)
    for term in range(terms, 0, -1):
        new[:] = 0.0
        _add_product(kept, old, new)
        share = 1.0 / term
        for i in range(rows):
            for q in range(columns):
                old[i, q] = values[i, q] + new[i, q] * spans[q] * share
    for q in range(columns):
        decay = math.exp(-spans[q]) if terms else 1.0
        for i in range(rows):
            values[i, q] = decay * old[i, q] if abs(old[i, q]) > NEGLIGIBLE else 0.0


@kernel
def add_delayed(
    pairs: np.ndarray, weights: np.ndarray, sources: np.ndarray, targets: np.ndarray, first: int
) -> None:
    """Add each pair's source, times its weights, to the rows of its target from `first` on."""
    for k in range(len(pairs)):
        target = targets[pairs[k, 0]]
        _add_matrix_product(sources[pairs[k, 1]], weights[k], target[first:])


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
) -> float:
    """Find the timers that start and ring on one panel; return the mass left unaccounted for.

    Each round follows the starts that the round before has caused, until none is left.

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
        The starts and the rings, in the frame. On entry: zero, and the rings of older timers.
    """
    rows, columns = fresh.shape
    both_spans, back_spans = np.empty(2 * columns), np.empty(columns)
    for q in range(columns):
        both_spans[q] = both_spans[columns + q] = spans[q]
        back_spans[q] = -spans[q]
    step, rings, drops = fresh.copy(), rung.copy(), np.empty_like(fresh)
    leaving = np.empty((rows, 2 * columns))
    rung[:] = 0.0
    left = 0.0
    for turn in range(MOST_ROUNDS):
        evolve(flows.kept, step, back_spans, floor)
        for law in range(len(own)):
            low, high = flows.bounds[law], flows.bounds[law + 1]
            _add_matrix_product(step[low:high], own[law], rings[low:high])
        for i in range(rows):
            for q in range(columns):
                started[i, q] += step[i, q]
                rung[i, q] += rings[i, q]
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
        _add_product(flows.rings, rings, step)
        _add_product(flows.drops, drops, step)
        left = _size(step)
        if left <= floor:
            break
        for i in range(rows):
            for q in range(columns):
                fresh[i, q] += step[i, q]
                rings[i, q] = 0.0
    return left


@kernel(fastmath=FAST)
def _add_product(matrix: Pull, values: np.ndarray, total: np.ndarray) -> None:
    indptr, indices, data = matrix
    for i in range(len(total)):
        for k in range(indptr[i], indptr[i + 1]):
            j, entry = indices[k], data[k]
            for q in range(total.shape[1]):
                total[i, q] += entry * values[j, q]


@kernel
def _add_matrix_product(values: np.ndarray, matrix: np.ndarray, total: np.ndarray) -> None:
    product = np.dot(values, matrix)
    for i in range(len(product)):
        for q in range(product.shape[1]):
            total[i, q] += product[i, q]


@kernel(fastmath=FAST)
def _size(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        for q in range(values.shape[1]):
            total += abs(values[i, q])
    return total
