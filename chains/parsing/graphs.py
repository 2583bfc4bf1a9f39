"""The matrix of a ``networkx`` graph."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import TYPE_CHECKING

from scipy import sparse

from chains.errors import ChainWarning, InvalidChain

if TYPE_CHECKING:
    import networkx


def _check_weight(graph: networkx.Graph, weight: str | None) -> None:
    """networkx takes a missing weight for 1, which is meant only in a graph without numbers."""
    edges = [attributes for *_, attributes in graph.edges(data=True)]
    missing = sum(weight not in attributes for attributes in edges)
    if weight is None or not missing:
        return
    if missing < len(edges):
        message = f"{missing:,} of the {len(edges):,} edges have no {weight!r}, and count as 1"
        warnings.warn(message, ChainWarning, stacklevel=4)
        return
    numeric = {key for each in edges for key, value in each.items() if isinstance(value, Real)}
    others = f"one of {sorted(numeric, key=str)} as weight, or " if numeric else ""
    message = f"no edge has the attribute {weight!r}: pass {others}weight=None to count each as 1"
    if numeric or weight != "weight":
        raise InvalidChain(message)


def adjacency(graph: networkx.Graph, weight: str | None) -> sparse.csr_array:
    """Return the `weight` of each edge, with the nodes in the order of the graph."""
    import networkx

    _check_weight(graph, weight)
    try:
        return networkx.to_scipy_sparse_array(graph, weight=weight, dtype=float, format="csr")
    except (networkx.NetworkXError, TypeError, ValueError) as error:
        raise InvalidChain(
            f"the graph needs nodes, and a number as the {weight!r} of each edge: {error}"
        ) from None
