"""Where the states of a diagram go. Neighbours are about one unit apart."""

import math
from typing import Any

import numpy as np

from chains.states import States

_MOST_ON_A_CIRCLE = 6


def place_states(graph: Any, states: States) -> np.ndarray:
    """Return a point, as a complex number, for each node 0, 1, ... of a networkx graph."""
    import networkx

    if (grid := _by_fields(states)) is not None:
        return grid
    count = len(states)
    plain = networkx.Graph((a, b) for a, b in graph.edges() if a != b)
    plain.add_nodes_from(range(count))
    if all(abs(a - b) == 1 for a, b in plain.edges) and count <= 12:
        return np.arange(count) + 0j
    if (
        count <= _MOST_ON_A_CIRCLE
        or networkx.density(plain) > 0.5
        or not networkx.is_connected(plain)
    ):
        turns = np.exp(1j * (math.pi / 2 - 2 * math.pi * np.arange(count) / count))
        return turns * max(0.85, 0.55 / math.sin(math.pi / count), 0.3 * len(graph.edges) ** 0.5)
    layout = networkx.kamada_kawai_layout(plain)
    points = np.array([complex(*layout[node]) for node in range(count)])
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle((points**2).sum()))  # the long side lies flat
    points *= -1 if points[0].real > 0 else 1
    distances = np.abs(points[:, None] - points)[np.triu_indices(count, 1)]
    typical = np.median([abs(points[a] - points[b]) for a, b in plain.edges])
    return np.asarray(points / max(min(typical, distances.min() / 0.75), typical / 1.8))


def _by_fields(states: States) -> np.ndarray | None:
    """As queues are drawn: the longest field runs across, and the others make the rows."""
    tuples = list(states)
    if not all(isinstance(s, tuple) and len(s) == len(tuples[0]) > 1 for s in tuples):
        return None
    columns = list(zip(*tuples, strict=True))
    numeric = [i for i, column in enumerate(columns) if all(type(x) is int for x in column)]
    if not numeric:
        return None
    across = max(numeric, key=lambda i: len(set(columns[i])))
    levels = sorted(set(columns[across]))
    rests = [state[:across] + state[across + 1 :] for state in tuples]
    rows = list(dict.fromkeys(rests))
    if len(rows) * len(levels) > 3 * len(tuples) or len(levels) > 16:
        return None
    pairs = zip(columns[across], rests, strict=True)
    return np.array([complex(levels.index(level), rows.index(rest)) for level, rest in pairs])
