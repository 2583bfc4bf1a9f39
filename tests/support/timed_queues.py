"""Timed chains of a few familiar shapes, made straight from their matrices."""

import numpy as np
from scipy import sparse

from chains import TimedChain
from chains.laws import as_law


def timed_chain(size, moves, rings, timer_of, laws):
    """`moves` and `rings` are lists of (sources, targets, value)."""

    def matrix(entries):
        parts = [np.broadcast_arrays(*map(np.atleast_1d, entry)) for entry in entries]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        inside = (columns >= 0) & (columns < size)
        return sparse.csr_array(
            (values[inside].astype(float), (rows[inside], columns[inside])), shape=(size, size)
        )

    names = range(len(laws))
    laws = [as_law(law, "law") for law in laws]
    return TimedChain._trusted(matrix(moves), np.asarray(timer_of), names, laws, matrix(rings))


def mg1(size, rate, law, batches=(1.0,), impatience=0.0):
    """Batches that do not fit are lost; `impatience` is the rate at which one waiter leaves."""
    k = np.arange(size)
    moves = [(k, k + j, rate * p) for j, p in enumerate(batches, start=1)]
    moves += [(k[2:], k[2:] - 1, impatience)] if impatience else []
    return timed_chain(size, moves, [(k[1:], k[1:] - 1, 1)], np.where(k > 0, 0, -1), [law])


def gm1(size, law, rate):
    k = np.arange(size)
    return timed_chain(
        size, [(k, k - 1, rate)], [(k, np.minimum(k + 1, size - 1), 1)], 0 * k, [law]
    )


def breakdowns(levels, rate, service, failure, repair):
    """State 2k is up, and 2k + 1 is under repair. A failure drops the service."""
    up = 2 * np.arange(levels)
    down = up + 1
    moves = [(up, up + 2, rate), (down, down + 2, rate), (up[1:], down[1:], failure)]
    rings = [(up[1:], up[1:] - 2, 1), (down, up, 1)]
    timer_of = np.append(-1, np.arange(1, 2 * levels) % 2)
    return timed_chain(2 * levels, moves, rings, timer_of, [service, repair])


def retrials(levels, rate, service, retry):
    """State 2k is idle with k in orbit, and 2k + 1 is busy."""
    k = np.arange(levels)
    idle, busy = 2 * k, 2 * k + 1
    moves = [(idle, busy, rate), (busy, busy + 2, rate), (idle[1:], busy[:-1], retry * k[1:])]
    timer_of = np.arange(2 * levels) % 2 - 1
    return timed_chain(2 * levels, moves, [(busy, idle, 1)], timer_of, [service])
