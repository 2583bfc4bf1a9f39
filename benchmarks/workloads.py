"""The matrices of the benchmark, and reference answers in extended precision."""

import itertools
import sys
from pathlib import Path

import numpy as np
from scipy import sparse, stats

# The root too, or the folder tests/chains would hide an editable install of that package.
sys.path += [str(Path(__file__).parent.parent / folder) for folder in (".", "tests")]

from support.matrices import generator, imbalance, mm1, nearly_decomposable, tandem

__all__ = ["generator", "imbalance", "mm1", "nearly_decomposable", "tandem"]

KANBAN_THROUGHPUT = 0.3071247593  # with 5 cards, from the Quantitative Verification Benchmark Set


def machine_repair(sources, load):
    """M/D/1//N at departures: each source that is thinking fires during a service, or does not."""
    left, following = np.ogrid[:sources, :sources]
    present = np.maximum(left, 1)
    fires = -np.expm1(-load / sources)
    return sparse.csr_array(stats.binom.pmf(following - present + 1, sources - present, fires))


def three_in_tandem(side):
    """Rates of three stations in a row, each of which waits for room in the next."""
    up, down, same = (sparse.eye_array(side, k=k) for k in (1, -1, 0))
    moves = {1.0: (up, same, same), 1.25: (down, up, same), 1.2: (same, down, up)}
    moves[1.3] = same, same, down
    return sum(rate * sparse.kron(sparse.kron(a, b), c, "csr") for rate, (a, b, c) in moves.items())


def kanban(cards):
    """Rates of the four-cell line of Ciardo and Tilgner, and the states in which a part enters."""
    places = np.array([p for p in itertools.product(range(cards + 1), repeat=3) if sum(p) <= cards])
    held, count = places.sum(axis=1), len(places)
    cells = np.indices((count,) * 4, dtype=np.int8).reshape(4, -1)
    valid = held[cells[1]] == held[cells[2]]  # the two middle cells take and give parts together
    number, cells = np.cumsum(valid, dtype=np.int32) - 1, cells[:, valid]
    position = {tuple(place): k for k, place in enumerate(places)}

    def shifted(change):  # of the parts in work, in rework and finished
        return np.array([position.get(tuple(place + change), -1) for place in places], np.int8)

    enter, leave = (1, 0, 0), (0, 0, -1)
    events = [
        (1.0, {0: enter}),
        (0.4, {0: leave, 1: enter, 2: enter}),
        (0.5, {1: leave, 2: leave, 3: enter}),
        (0.9, {3: leave}),
    ]
    for cell, speed in enumerate([1.2, 1.4, 1.3, 1.1]):
        changes = (-1, 1, 0), (-1, 0, 1), (1, -1, 0)
        events += [
            (r, {cell: c}) for r, c in zip((0.3 * speed, 0.7 * speed, 0.3), changes, strict=True)
        ]
    rates = sparse.csr_array((cells.shape[1],) * 2)
    for rate, changes in events:
        after = cells.copy()
        for cell, change in changes.items():
            after[cell] = shifted(change)[cells[cell]]
        source = np.flatnonzero((after >= 0).all(axis=0)).astype(np.int32)
        target = number[np.ravel_multi_index(after[:, source], (count,) * 4)]
        rates += sparse.csr_array((np.full(len(source), rate), (source, target)), rates.shape)
    return rates, held[cells[0]] < cards


def exact_line(size, arrival=0.9):
    powers = np.longdouble(arrival) ** np.arange(size)
    return powers / powers.sum()


def exact_skip_free(P):
    """The flow down across each cut equals the flow up."""
    P = P.toarray().astype(np.longdouble)
    above, pi = np.cumsum(P[:, ::-1], axis=1)[:, ::-1], np.ones(len(P), np.longdouble)
    for k in range(1, len(P)):
        pi[k] = pi[:k] @ above[:k, k] / P[k, k - 1]
    return pi / pi.sum()


def exact_dense(P):
    """Plain GTH."""
    P, pi = P.astype(np.longdouble), np.ones(len(P), np.longdouble)
    for k in range(len(P) - 1, 0, -1):
        P[:k, k] /= P[k, :k].sum()
        P[:k, :k] += np.outer(P[:k, k], P[k, :k])
    for k in range(1, len(P)):
        pi[k] = pi[:k] @ P[:k, k]
    return pi / pi.sum()


def exact_transient(Q, t, start=None):
    """Plain uniformisation from `start` or state 0, far into the tail of its series."""
    Q = Q.astype(np.longdouble)
    pace = -Q.diagonal().min()
    step = sparse.csr_array(sparse.eye_array(Q.shape[0], dtype=np.longdouble) + Q.T / pace)
    vector = (np.eye(1, Q.shape[0])[0] if start is None else start).astype(np.longdouble)
    weight = np.exp(-pace * t)
    total = weight * vector
    for k in range(1, int(pace * t + 12 * np.sqrt(pace * t))):
        vector, weight = step @ vector, weight * pace * t / k
        total += weight * vector
    return total


def worst_relative(got, exact, floor):
    """The worst relative error among the entries whose exact value is above `floor`."""
    counted = exact > floor
    return float(np.max(np.abs(got[counted] / exact[counted] - 1)))
