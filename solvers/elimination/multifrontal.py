"""Run the fronts of a tree on a pool of threads (Duff and Reid's multifrontal method, 1983)."""

from collections.abc import Iterator
from contextlib import nullcontext
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from chains.limits import require, thread_count
from chains.progress import progress
from solvers.elimination.threads import ThreadPool, serial_blas
from solvers.elimination.tree import Tree, front_work
from solvers.kernels import fronts, symbolic
from solvers.kernels.products import LANES

# Costs are times, counted in the operations that BLAS does meanwhile.
_COST_PER_ENTRY = 60
_COST_PER_FRONT = 20_000
_COST_PER_CALL = 4e9
_WORTH_THREADS = 1e8
_EXTENDED_SLOWDOWN = 20


class Rates(NamedTuple):
    """The moves out of and into each state, and the scales of its row and its column."""

    out_starts: np.ndarray
    targets: np.ndarray
    out: np.ndarray
    in_starts: np.ndarray
    sources: np.ndarray
    into: np.ndarray
    half_scale: np.ndarray  # the square root of the factor for the row
    units: np.ndarray  # the column is divided by this, which lies between 1 and 2


class Store(NamedTuple):
    """What the fronts leave behind, and where each one's part begins."""

    columns: np.ndarray  # the pivots' columns, with the whole square of the pivots on top
    column_starts: np.ndarray
    rows: np.ndarray  # the pivots' rows over the border
    row_starts: np.ndarray
    stack: np.ndarray  # the square over the border, until the parent takes it
    stack_starts: np.ndarray
    keeps_rows: bool


class Workspace(NamedTuple):
    """One thread's working space."""

    front: np.ndarray
    units: np.ndarray  # of the columns of the front
    local: np.ndarray  # the row in the front of each position
    slots: np.ndarray  # the same for the border of one child
    run_starts: np.ndarray  # where in that border each run of adjacent slots begins


def factorise(tree: Tree, rates: Rates, dtype: type, keep_rows: bool) -> Store:
    """Eliminate in numbers of the given type, or raise `TooLarge` before taking the memory.

    Each thread first has a lane of whole subtrees to itself. The trunk above them comes last,
    and there the threads share each large front.
    """
    pivots, border = tree.sizes()
    sides = _padded(pivots) + _padded(border)
    costs = front_work(pivots, border) + _COST_PER_ENTRY * sides**2 + _COST_PER_FRONT
    if dtype is not np.float64:
        costs *= _EXTENDED_SLOWDOWN
    threads = thread_count() if costs.sum() >= _WORTH_THREADS else 1
    lane_of = _share_out(tree.parents, costs, threads)
    stack_starts, stack_size = _stack_up(tree.parents, lane_of, border**2, threads + 1)
    lanes = [np.flatnonzero(lane_of == lane) for lane in range(threads + 1)]
    widest = [int(sides[lane].max(initial=0)) for lane in lanes]
    widest[0] = max(widest[0], widest.pop())  # the trunk takes over the first workspace

    column_starts = np.append(0, np.cumsum(pivots * (pivots + border)))
    row_starts = np.append(0, np.cumsum(pivots * border * keep_rows))
    entries = int(column_starts[-1] + row_starts[-1]) + stack_size + sum(w * w for w in widest)
    vectors = (72 + 4 * threads) * len(tree.order)
    require("elimination of this chain", memory=entries * np.dtype(dtype).itemsize + vectors)
    store = Store(
        np.empty(column_starts[-1], dtype),
        column_starts,
        np.empty(row_starts[-1], dtype),
        row_starts,
        np.empty(stack_size, dtype),
        stack_starts,
        keep_rows,
    )
    workspaces = [
        Workspace(
            _aligned(w * w, dtype),
            np.empty(w, dtype),
            np.empty(len(tree.order), np.int32),
            np.empty(w, np.int32),
            np.empty(w + 1, np.int32),
        )
        for w in widest
    ]
    with (
        serial_blas() if max(widest) > fronts.PANEL // 2 else nullcontext(),
        progress("eliminating", float(costs.sum()), "op") as advance,
        ThreadPool(threads, advance) as pool,
    ):
        job = _Job(tree, rates, store, costs)
        pool.run(
            [job.steps(lane, workspace) for lane, workspace in zip(lanes, workspaces, strict=False)]
        )
        pool.run([job.steps(lanes[-1], workspaces[0], pool)])
    return store._replace(stack=np.empty(0, dtype))


class _Job(NamedTuple):
    tree: Tree
    rates: Rates
    store: Store
    costs: np.ndarray

    def steps(
        self, lane: np.ndarray, workspace: Workspace, pool: ThreadPool | None = None
    ) -> Iterator[float]:
        """Run small fronts many to a call, and a large one in many calls."""
        costs = self.costs[lane]
        large = costs > (_WORTH_THREADS if pool and pool.size > 1 else _COST_PER_CALL)
        breaks = large[:-1] | large[1:] | (np.diff(np.cumsum(costs) // _COST_PER_CALL) > 0)
        for first, last in pairwise([0, *(np.flatnonzero(breaks) + 1), len(lane)]):
            if large[first:last].any():
                yield from self._large_front(lane[first:last], workspace, pool)
            elif first < last:
                self._run(lane[first:last], workspace)
                yield costs[first:last].sum()

    def _run(self, chosen: np.ndarray, workspace: Workspace, *part: int) -> None:
        fronts.run(
            self.tree, self.rates, self.store, workspace, chosen, len(chosen), fronts.Part(*part)
        )

    def _large_front(
        self, front: np.ndarray, workspace: Workspace, pool: ThreadPool | None
    ) -> Iterator[float]:
        def do(*part: int) -> Iterator[float]:
            self._run(front, workspace, *part)
            yield 0

        f = front[0]
        pivots = _padded(int(self.tree.firsts[f + 1] - self.tree.firsts[f]))
        side = pivots + _padded(int(self.tree.border_starts[f + 1] - self.tree.border_starts[f]))
        panels = list(pairwise([*range(0, pivots, fronts.PANEL), pivots]))
        unit = self.costs[f] / sum((last - first) * (side - first) ** 2 for first, last in panels)
        yield from do(fronts.ASSEMBLE)
        for first, last in panels:
            yield from do(fronts.ELIMINATE, first, last)
            cost = unit * (last - first) * (side - first) ** 2
            pieces = (pool.size if pool else 1) * (1 + int(cost / _COST_PER_CALL))
            tops = [*range(last, side, _padded((side - last) // pieces + 1)), side]
            updates = [do(fronts.UPDATE, first, last, *rows) for rows in pairwise(tops)]
            if pool:
                pool.run(updates)
            else:
                for each in updates:
                    yield from each
            yield cost
        yield from do(fronts.PUT_AWAY)


def _padded(count: Any) -> Any:
    return (count + LANES - 1) // LANES * LANES


def _aligned(count: int, dtype: type) -> np.ndarray:
    """An array that starts on a cache line, so that no vector of four entries straddles two."""
    spare: np.ndarray = np.empty(count + 8, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :]


def _share_out(parents: np.ndarray, costs: np.ndarray, threads: int) -> np.ndarray:
    """Return the lane of each subtree's top, `threads` for the trunk, and -1 for other fronts."""
    best_time, best = np.inf, np.full(len(parents), threads, np.int32)
    if threads == 1:
        return best
    below = costs.copy()
    symbolic.add_up_subtrees(parents, below, len(parents))
    shared = np.where(costs > _WORTH_THREADS, costs * (0.5 + 0.5 / threads), costs)
    for limit in below[-1] * 1.3 / threads / 1.5 ** np.arange(8):
        trunk = below > limit
        tops = np.flatnonzero(~trunk & trunk[parents])
        tops = tops[np.argsort(-below[tops], kind="stable")]
        lanes = np.arange(len(tops)) % threads  # the smallest are simply dealt round
        few = 32 * threads
        loads = np.bincount(lanes[few:], below[tops[few:]], threads).astype(float)
        for k, top in enumerate(tops[:few]):
            lanes[k] = loads.argmin()
            loads[lanes[k]] += below[top]
        if (time := loads.max() + shared[trunk].sum()) < best_time:
            best_time, best = time, np.where(trunk, threads, -1).astype(np.int32)
            best[tops] = lanes
    return best


def _stack_up(
    parents: np.ndarray, lane_of: np.ndarray, sizes: np.ndarray, lanes: int
) -> tuple[np.ndarray, int]:
    """Complete `lane_of`; return each front's place on the lanes' stacks, and their total size."""
    (starts, links), state = np.empty((2, len(parents)), np.int64), np.full(2 * lanes, -1)
    symbolic.stack_up(parents, lane_of, sizes, starts, links, state, len(parents))
    bases = np.append(0, np.cumsum(np.maximum(state[1::2], 0)))
    return starts + bases[lane_of], int(bases[-1])
