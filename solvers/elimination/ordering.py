"""Orders of elimination. Each returns the states in order, and where each front opens.

The states `last`, which end with the root, are left out and then make up the final front.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from chains.limits import thread_count
from chains.progress import progress
from solvers.elimination.threads import ThreadPool
from solvers.elimination.tree import front_work

Order = tuple[np.ndarray, np.ndarray]

_THREADED_FROM = 10_000
_REGION_PER_CALL = 200_000


def along_band(size: int, root: int, width: int) -> Order:
    """Work from both ends towards the root, so that every pivot has a likely way onward."""
    block = min(64, max(12, width // 8 * 4))
    order = np.concatenate([np.arange(root), np.arange(size - 1, root - 1, -1)], dtype=np.int32)
    opens = np.zeros(size, dtype=bool)
    opens[:root:block] = opens[root::block] = True
    return order, opens


def nested_dissection(graph: sparse.csr_array, last: np.ndarray, budget: float) -> Order | None:
    """Cut the graph in two, and so on (George, 1973); None if one cut exceeds the `budget`."""
    from solvers.kernels import dissection

    size, inner = graph.shape[0], graph.shape[0] - len(last)
    marks, opens = np.zeros(size, np.int32), np.zeros(size, np.uint8)
    marks[last] = dissection.WALL
    order = np.concatenate([np.flatnonzero(marks == 0), last], dtype=np.int32)
    opens[[0, inner]] = True
    threads = thread_count() if size >= _THREADED_FROM else 1
    whole_up_to = min(_REGION_PER_CALL, size if threads == 1 else size // (4 * threads))
    regions, cuts = [[0, inner, 0]] if inner > dissection.LEAF else [], [0]

    def split(region: list[int]) -> Iterator[float]:
        count = region[1] - region[0]
        stack = np.empty((count // dissection.LEAF + 1, 3), np.int64)
        stack[0] = region
        scratch, splits = np.empty((2, count), np.int32), count if count <= whole_up_to else 1
        left, cut = dissection.dissect(
            graph.indptr, graph.indices, order, marks, opens, *scratch, stack.ravel(), splits
        )
        regions.extend(stack[:left].tolist())
        cuts.append(cut)
        yield count - int(np.sum(stack[:left, 1] - stack[:left, 0]))

    with progress("ordering", size, "state") as advance, ThreadPool(threads, advance) as pool:
        while regions:
            wave = sorted(regions, key=lambda region: region[0] - region[1])
            regions.clear()
            pool.run([split(region) for region in wave])
            if front_work(max(cuts), 0) > budget:
                return None
    return order, opens


def minimum_degree(graph: sparse.csr_array, last: np.ndarray, budget: float) -> Order | None:
    """Always take the state with the fewest neighbours; None once that exceeds the `budget`."""
    from solvers.kernels import minimum_degree as kernels

    inner = np.setdiff1d(np.arange(graph.shape[0]), last, assume_unique=True)
    quotient = kernels.Quotient(**_quotient_arrays(graph[inner][:, inner]))
    size, tally = len(inner), quotient.tally
    with progress("ordering", size, "state") as advance:
        while live := int(tally[4]):
            if tally[1] + size > len(quotient.lists):
                quotient = quotient._replace(lists=np.pad(quotient.lists, (0, len(quotient.lists))))
            budget -= kernels.reduce(quotient, size, len(quotient.lists))
            # The states that are left will hardly have fewer neighbours than the last one.
            if budget < float(tally[4]) * float(tally[2]) ** 2 / 2:
                return None
            advance(live - tally[4])
    places = np.full(size, -1, np.int32)
    kernels.arrange(quotient, places, size)
    opens = np.zeros(graph.shape[0], dtype=bool)
    opens[places] = opens[size] = True
    return np.concatenate([inner[np.argsort(places, kind="stable")], last], dtype=np.int32), opens


def _quotient_arrays(graph: sparse.csr_array) -> dict[str, np.ndarray]:
    size, degrees = graph.shape[0], np.diff(graph.indptr).astype(np.int32)
    unset = ("heads", "following", "previous", "buckets", "parents")
    arrays = {name: np.full(size, -1, np.int32) for name in unset}
    arrays |= {name: np.zeros(size, np.int32) for name in ("elements", "pivots", "sequence")}
    ranked = np.argsort(degrees, kind="stable")
    level = degrees[ranked[1:]] == degrees[ranked[:-1]]
    arrays["following"][ranked[:-1][level]] = ranked[1:][level]
    arrays["previous"][ranked[1:][level]] = ranked[:-1][level]
    heads = np.flatnonzero(arrays["previous"] < 0)
    arrays["heads"][degrees[heads]] = heads
    return arrays | {
        "tally": np.array([0, graph.nnz, 0, 2, size], np.int64),
        "lists": np.pad(graph.indices.astype(np.int32), (0, graph.nnz + 2 * size)),
        "starts": graph.indptr[:-1].astype(np.int64),
        "lengths": degrees.copy(),
        "weights": np.ones(size, np.int32),
        "degrees": degrees,
        "stamps": np.ones(size, np.int64),
        "owners": np.arange(size, dtype=np.int32),
    }
