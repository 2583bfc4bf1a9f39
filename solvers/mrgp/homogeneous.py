"""Finding the level-homogeneous part of a timed chain, whose states repeat with a period."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.ingest import row_of_entries
from chains.numerics.hashing import scrambled
from solvers.mrgp.subordinated import Subordinated

FEWEST_STATES = 200  # below this, following every state is as quick
_LONGEST_PERIOD = 128
_WIDEST_TOP = 512


class HomogeneousPart(NamedTuple):
    """From `low` up to `high`, a timed state acts as the one `period` further on does.

    If `one_way`, a running timer never sees a return from the states from `high` on.
    """

    low: int
    high: int
    period: int
    one_way: bool


def rising_order(split: Subordinated) -> np.ndarray | None:
    """Return a narrow order of the states in which the moves under a timer mostly lead up.

    None stands for the order that they have.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if len(split) < FEWEST_STATES:
        return None
    graph = split.graph
    order = position = np.arange(len(split))
    if (width := _bandwidth(graph, position)) > _LONGEST_PERIOD:
        narrow = reverse_cuthill_mckee(graph)
        if _bandwidth(graph, np.argsort(narrow)) <= min(width // 2, _LONGEST_PERIOD):
            order, position = narrow, np.argsort(narrow)
    if _step_lengths(split.non_preempting, position).sum() < 0:
        return order[::-1]
    return None if order is position else order


def homogeneous_part(split: Subordinated) -> HomogeneousPart | None:
    """Return the longest such part through the middle state, if it is worth having."""
    size, middle = len(split), len(split) // 2
    if size < FEWEST_STATES:
        return None
    marks = _fingerprints(split)
    best = HomogeneousPart(middle, middle + size // 8, 0, False)
    for period in range(1, min(_LONGEST_PERIOD, size // 16) + 1):
        if marks[middle] == marks[middle + period]:
            differ = np.flatnonzero(marks[:-period] != marks[period:])
            low = int(differ[differ < middle].max(initial=-1)) + 1
            high = int(differ[differ > middle].min(initial=size - period)) + period
            if high - low > max(best.high - best.low + period, 8 * period):
                best = HomogeneousPart(low, high, period, False)
            if best.high - best.low > 0.9 * size:
                break
    return _with_closed_top(split, best) if best.period else None


def _with_closed_top(split: Subordinated, homogeneous: HomogeneousPart) -> HomogeneousPart:
    """End the part where no move under a timer leads back down, if there is such a place."""
    size, non_preempting = len(split), split.non_preempting
    lowest = np.arange(size + 1)
    np.minimum.at(lowest, row_of_entries(non_preempting), non_preempting.indices)
    closed = np.minimum.accumulate(lowest[::-1])[::-1] == np.arange(size + 1)
    for high in range(homogeneous.high, homogeneous.high - homogeneous.period - 1, -1):
        if size - high <= _WIDEST_TOP and closed[high] and closed[high - homogeneous.period]:
            return homogeneous._replace(high=high, one_way=True)
    return homogeneous


def _fingerprints(split: Subordinated) -> np.ndarray:
    """A 64-bit hash of each timed state's timer, and of its moves as seen from that state."""
    marks = scrambled(split.timer_of.astype(np.uint64) + np.uint64(2))
    for matrix in split.non_preempting, split.preempting, split.expiries:
        rows = row_of_entries(matrix)
        lengths = (matrix.indices.astype(np.int64) - rows).view(np.uint64)
        np.add.at(marks, rows, scrambled(scrambled(lengths) + matrix.data.view(np.uint64)))
        marks = scrambled(marks)
    return np.where(split.timer_of >= 0, marks, 0)


def _step_lengths(matrix: sparse.csr_array, position: np.ndarray) -> np.ndarray:
    return position[matrix.indices] - position[row_of_entries(matrix)]


def _bandwidth(graph: sparse.csr_array, position: np.ndarray) -> int:
    return int(np.abs(_step_lengths(graph, position)).max(initial=0))
