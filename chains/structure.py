"""The graph of a chain: communicating classes and periods."""

import numpy as np
from scipy import sparse

from chains.ingest import row_of_entries


def components(moves: sparse.csr_array) -> tuple[int, np.ndarray]:
    """Return the number of communicating classes and the class of each state."""
    from scipy.sparse import csgraph

    count, class_of = csgraph.connected_components(moves, connection="strong")
    return count, class_of


def communicating_classes(moves: sparse.csr_array) -> list[np.ndarray]:
    """Return the positions in each communicating class, in the order of their first states."""
    return _groups(components(moves)[1], np.arange(moves.shape[0]))


def closed_classes(moves: sparse.csr_array) -> list[np.ndarray]:
    """Return the positions in each class that no move leaves."""
    count, class_of = components(moves)
    if count == 1:
        return [np.arange(moves.shape[0])]
    sources = class_of[row_of_entries(moves)]
    closed = np.ones(count, dtype=bool)
    closed[sources[sources != class_of[moves.indices]]] = False
    return _groups(class_of, np.flatnonzero(closed[class_of]))


def period(moves: sparse.csr_array, stays: np.ndarray) -> int:
    """Return the least common multiple of the periods of the closed classes.

    The period of a class is the gcd of ``depth[i] + 1 - depth[j]`` over its moves, where depth
    is the distance from any one of its states.
    """
    from scipy.sparse import csgraph

    result = 1
    for members in closed_classes(moves):
        if not stays[members].any():
            inside = moves[members][:, members]
            depth = csgraph.dijkstra(inside, indices=0, unweighted=True).astype(int)
            cycle = np.gcd.reduce(depth[row_of_entries(inside)] + 1 - depth[inside.indices])
            result = int(np.lcm(result, cycle, dtype=object))
    return result


def _groups(class_of: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
    ordered = positions[np.argsort(class_of[positions], kind="stable")]
    groups = np.split(ordered, np.flatnonzero(np.diff(class_of[ordered])) + 1)
    return sorted(groups, key=lambda members: members[0])
