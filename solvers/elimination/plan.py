"""Choose the order of elimination from the graph, before any front is allocated."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.errors import TooLarge
from chains.ingest import csr_from_arrays
from chains.limits import require
from solvers.elimination import ordering
from solvers.elimination.tree import Tree, front_work, traced_tree, unlinked_tree

# Up to these, finding a better order would take longer than it saves.
_DENSE_STATES = 200
_DENSE_WORK_PER_MOVE = 5_000
_NARROW_BAND = 64
_WORK_PER_EDGE = 15_000
# The size of the part of a large graph on which minimum degree is tried first.
_SAMPLE = 20_000
# A sample within the short radius means many dimensions, and is tried before all else.
_SHORT_RADIUS, _WIDE_RADIUS = 30, 200


class Plan(NamedTuple):
    """An elimination that is ready to run."""

    method: str
    reason: str
    tree: Tree
    incoming: sparse.csr_array  # the transposed moves; none are needed for a single front


def make_plan(moves: sparse.csr_array, root: int, method: str, budget: float) -> Plan:
    """Plan the elimination of all states but `root`, in at most `budget` operations."""
    size = moves.shape[0]
    dense_work = float(front_work(size, 0))
    is_dense = size <= _DENSE_STATES or dense_work <= _DENSE_WORK_PER_MOVE * moves.nnz
    if method == "dense" or (method in ("auto", "direct") and is_dense):
        order = np.append(np.delete(np.arange(size), root), root).astype(np.int32)
        tree = unlinked_tree(order, opens=order == order[0])
        reason = f"{moves.nnz / size**2:.0%} of the matrix is filled"
        return Plan("dense GTH", reason, tree, sparse.csr_array(moves.shape))

    if size > 20 * _SAMPLE and _is_hopeless(moves, budget):
        raise _too_large(budget)
    require("ordering this chain", memory=24 * moves.nnz + 80 * size)
    incoming = moves.T.tocsr()
    graph = _pattern(moves) + _pattern(incoming)
    width = _bandwidth(graph, root)
    is_banded = width <= _NARROW_BAND or width * size <= 2 * graph.nnz
    found = None
    if method == "multifrontal" or not (method == "banded" or is_banded):
        band_work = math.inf if method == "multifrontal" else 2.0 * size * width**2
        found = _fill_reducing(graph, root, min(budget, band_work))
        if found:
            return Plan("multifrontal GTH", *found, incoming)
        is_banded = band_work <= budget
    if method == "banded" or is_banded:
        banded = traced_tree(graph, *ordering.along_band(size, root, width), budget)
        if banded:
            return Plan("banded GTH", f"no move is longer than {width:,}", banded, incoming)
    raise _too_large(budget)


def _pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    return csr_from_arrays(np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr)


def _bandwidth(graph: sparse.csr_array, root: int) -> int:
    """The longest edge, but for those of a root at the end, which adds just one to each front."""
    rows = graph.shape[0] - (root == graph.shape[0] - 1)
    return int(np.max(np.arange(rows) - graph.indices[graph.indptr[:rows]], initial=1))


def _fill_reducing(graph: sparse.csr_array, root: int, budget: float) -> tuple[str, Tree] | None:
    """Nested dissection, unless it does worse than on a plane and minimum degree does better."""
    size, last = graph.shape[0], _hubs_and_root(graph, root)
    best = None
    order = ordering.nested_dissection(graph, last, budget)
    if order and (tree := traced_tree(graph, *order, budget)):
        budget = tree.work()
        best = f"nested dissection, {budget:.1e} operations", tree
        if budget <= graph.nnz * max(_WORK_PER_EDGE, 15 * math.sqrt(size)):
            return best
    if _outgrows(graph, budget):
        return best
    order = ordering.minimum_degree(graph, last, budget)
    if order and (tree := traced_tree(graph, *order, budget)):
        return f"minimum degree, {tree.work():.1e} operations", tree
    return best


def _hubs_and_root(graph: sparse.csr_array, root: int) -> np.ndarray:
    """States with very many neighbours would make every search shallow, so they go last."""
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    degrees[root] = 0
    hubs = np.flatnonzero(degrees > max(32, 8 * graph.nnz / size))
    greatest = hubs[np.argsort(-degrees[hubs], kind="stable")[: 2 * math.isqrt(size)]]
    return np.append(greatest, root)


def _is_hopeless(moves: sparse.csr_array, budget: float) -> bool:
    """Whether a ball in a large graph is too much work for its share of the budget."""
    ball = _ball(moves, _SHORT_RADIUS)
    return ball is not None and _work_on(ball, budget * _SAMPLE / moves.shape[0]) == math.inf


def _outgrows(graph: sparse.csr_array, budget: float) -> bool:
    """Whether minimum degree would far exceed the budget, by how its work grows with a ball."""
    times = graph.shape[0] / _SAMPLE
    if times <= 2 or (ball := _ball(graph, _WIDE_RADIUS)) is None:
        return False
    whole = _work_on(ball, budget / times)
    quarter = _work_on(ball[: _SAMPLE // 4, : _SAMPLE // 4], budget / times)
    if math.inf in (whole, quarter):
        return True
    return whole * times ** min(2, math.log(whole / quarter, 4)) > 2 * budget


def _ball(edges: sparse.csr_array, radius: int) -> sparse.csr_array | None:
    """The graph of the states nearest to the middle one, from the inside out; None if thin."""
    unseen = np.ones(edges.shape[0], dtype=bool)
    ball = rim = np.array([len(unseen) // 2])
    for _ in range(radius):
        unseen[rim] = False
        rim = np.unique(edges[rim].indices)
        rim = rim[unseen[rim]][: _SAMPLE - len(ball)]
        ball = np.concatenate([ball, rim])
        if len(ball) == _SAMPLE:
            sample = _pattern(edges[ball][:, ball].sorted_indices())
            return sample + sample.T.tocsr()
    return None


def _work_on(sample: sparse.csr_array, budget: float) -> float:
    """The work in the order of minimum degree, or inf if that exceeds the `budget`."""
    order = ordering.minimum_degree(sample, _hubs_and_root(sample, 0), budget)
    tree = order and traced_tree(sample, *order, math.inf)
    return tree.work() if tree else math.inf


def _too_large(budget: float) -> TooLarge:
    return TooLarge(
        f"elimination would take over {budget:.1e} operations or more memory than the limit: "
        "use method='iterative', or raise the limit with queuechains.limits(memory=...)"
    )
