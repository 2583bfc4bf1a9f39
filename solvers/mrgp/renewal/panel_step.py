"""The Markov renewal equation on one panel.

Arrays hold a row for each state and a column for each point of a panel, unless they say otherwise.
"""

from itertools import pairwise

import numpy as np

from solvers.kernels.panel_march import add_flow, sum_series
from solvers.mrgp.renewal.packed import PackedChain, Runs

STACK = 2**14  # numbers, to stay in the cache


def propagate(steps: Runs, values: np.ndarray, spans: np.ndarray, floor: float) -> None:
    """Carry column q of `values` through ``spans[q]`` uniformised steps, in place.

    A span may be negative. The series is cut where its terms fall below `floor`.
    """
    flat, longest = values.reshape(-1, copy=False), float(np.abs(spans).max())
    terms, left_out = 0, float(np.abs(flat).sum()) * longest
    while left_out > floor:
        terms += 1
        left_out *= longest / (terms + 1)
    if terms:
        sum_series(*steps, flat, spans, np.exp(-spans), np.empty((3, len(flat))), terms)


def add_delayed(
    pairs: np.ndarray, weights: np.ndarray, sources: np.ndarray, targets: np.ndarray, first: int
) -> None:
    """Add each pair's source, times its weights, to the states of its target from `first` on.

    A source has a row for each point. The sources of a target are stacked for one product.
    """
    _, points, states = sources.shape
    most, target_of = max(STACK // (points * states), 1), pairs[:, 0].tolist()
    start = 0
    for end in range(1, len(pairs) + 1):
        if end == len(pairs) or end - start == most or target_of[end] != target_of[start]:
            stacked = sources.take(pairs[start:end, 1], axis=0).reshape(-1, states)
            product = stacked.T @ weights[start:end].reshape(-1, points)
            targets[target_of[start], first : first + states] += product
            start = end


def solve_panel(
    packed: PackedChain,
    own: np.ndarray,
    dwell: np.ndarray,
    spans: np.ndarray,
    held: np.ndarray,
    given: np.ndarray,
    fresh: np.ndarray,
    started: np.ndarray,
    expired: np.ndarray,
    floor: float,
    rounds: int,
) -> float:
    """Find the timers that start and expire on one panel; return the mass left unaccounted for.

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
    started, expired
        The starts and the expiries, in the frame. On entry `expired` has those of older timers.
    """
    columns, back, both = len(spans), -spans, np.concatenate([spans, spans])
    by_law = list(zip(own, pairwise(packed.bounds.tolist()), strict=True))
    step, expiries, left = fresh.copy(), expired.copy(), 0.0
    started[:] = expired[:] = 0.0
    for turn in range(rounds):
        propagate(packed.steps, step, back, floor)
        for weights, (low, high) in by_law:
            expiries[low:high] += step[low:high] @ weights
        started += step
        expired += expiries
        step -= expiries
        if turn == 0:
            step[:, 0] += held
        leaving = np.concatenate([expiries, step @ dwell], axis=1)
        propagate(packed.steps, leaving, both, floor)
        step = np.zeros(fresh.shape)
        if turn == 0:
            step -= fresh
            step[:, 0] += given
        add_flow(*packed.expiries, leaving[:, :columns].ravel(), step.ravel(), columns)
        add_flow(*packed.preempting, leaving[:, columns:].ravel(), step.ravel(), columns)
        left = np.abs(step).sum()
        if left <= floor:
            break
        fresh += step
        expiries[:] = 0.0
    return float(left)
