"""Two ways to take steps: compiled, and plainly in extended precision."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from chains.limits import require, thread_count
from solvers.elimination.threads import ThreadPool
from solvers.evolution import time_skewing
from solvers.evolution.process import EXTENDED, ROUNDOFF, Process, unit_roundoff
from solvers.evolution.time_skewing import MOST_STEPS

if TYPE_CHECKING:
    from solvers.kernels.stepping import Inflows

_WORK_IN_A_CALL = 5e7  # products between two returns to Python
_WORK_WORTH_THREADS = 6e5  # products in one step
_NONE, _UNSCHEDULED = np.empty(0), np.empty((0, 3), np.int64)


class Stepper(Protocol):
    """A distribution that moves step by step, and remembers a block of its latest values."""

    dtype: Any
    block: int  # the most steps that one `take` may ask for
    floor: float  # entries up to this are dropped
    step_error: float  # a bound on the rounding errors of one step, over all states
    blend_error: float  # what `blend` adds beyond the rounding of `dtype`
    projection_roundings: int

    def restart(self, distribution: np.ndarray) -> None:
        """Stand at `distribution`."""

    def skip(self, steps: int, advance: Callable[[float], None]) -> None:
        """Take steps without remembering them, telling `advance` of the progress."""

    def gather(self, weights: np.ndarray, sums: np.ndarray, chance: float) -> None:
        """Do as `take` and `blend` do for a single time, but without remembering."""

    def take(self, steps: int, chance: float) -> None:
        """Remember the present distribution and take a step, `steps` times.

        `chance` bounds the weight of all later steps: the less it is, the more can be dropped.
        """

    def blend(self, weights: np.ndarray, sums: np.ndarray) -> None:
        """Add ``weights @ remembered`` to `sums`."""

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return ``remembered @ values``."""

    def visited(self) -> slice:
        """Return a range outside which `blend` has added nothing."""


class ExtendedStepper:
    """Steps over all states by SciPy, with about 2,000 times less rounding error on x86."""

    dtype = EXTENDED

    def __init__(self, process: Process, floor: float, tol: float = 0) -> None:
        self.block = int(np.clip(2e5 // process.size, 1, 64))
        require("stepping", memory=60 * process.moves.nnz + 16 * (self.block + 5) * process.size)
        self.floor = floor
        self.step_error = (process.most_in + 1) * unit_roundoff(EXTENDED)
        self.step_error += process.matrix_error(EXTENDED)
        in_doubles = (self.block + 2) * ROUNDOFF  # BLAS blends a hundred times faster
        self.blend_error = in_doubles if 10 * in_doubles < tol else 0.0
        self.projection_roundings = process.size
        self._inflows = process.step_matrix(EXTENDED).T.tocsr()

    def restart(self, distribution: np.ndarray) -> None:
        self._present = distribution.astype(EXTENDED)

    def skip(self, steps: int, advance: Callable[[float], None]) -> None:
        for _ in range(steps):
            self._step(self.floor)
            advance(1)

    def gather(self, weights: np.ndarray, sums: np.ndarray, chance: float) -> None:
        for weight in weights:
            sums += weight * self._step(self.floor / chance)

    def take(self, steps: int, chance: float) -> None:
        self._remembered = np.array([self._step(self.floor / chance) for _ in range(steps)])

    def blend(self, weights: np.ndarray, sums: np.ndarray) -> None:
        occupied = np.flatnonzero(self._remembered.any(axis=0))
        by_state = self._remembered.T[occupied]
        if self.blend_error:
            sums[:, occupied] += weights.astype(float) @ by_state.T.astype(float)
            return
        for row, row_weights in zip(sums, weights, strict=True):
            row[occupied] += np.dot(by_state, row_weights)

    def project(self, values: np.ndarray) -> np.ndarray:
        return self._remembered @ values

    def visited(self) -> slice:
        return slice(None)

    def _step(self, floor: float) -> np.ndarray:
        left, self._present = self._present, self._inflows @ self._present
        self._present[self._present <= floor] = 0
        return left


class CompiledStepper:
    """Steps by the kernel, which visits only the tiles of states that carry mass."""

    dtype, blend_error = np.float64, 0.0

    def __init__(self, process: Process, floor: float, most_block: int = 256) -> None:
        from solvers.kernels import stepping

        self._kernels, self._tile = stepping, stepping.TILE
        self._tiles = tiles = -(-process.size // self._tile)
        padded = tiles * self._tile
        self.block = int(np.clip(4e5 // padded, np.clip(3e7 // padded, 1, 16), most_block))
        require("stepping", memory=40 * process.moves.nnz + 8 * (self.block + 8) * padded)
        self.floor = floor
        self.step_error = compiled_step_error(process)
        self.projection_roundings = self._tile + tiles
        self._inflows = _inflows(process, tiles)
        work = self._inflows.patterns.size * self._tile or len(self._inflows.weights)
        self._work_in_a_tile = work / tiles
        self._stretch = MOST_STEPS * math.ceil(_WORK_IN_A_CALL / (work + 500) / MOST_STEPS)

        count = self.block + 1
        margin = -(-int(np.abs(self._inflows.offsets).max(initial=0)) // 8) * 8
        buffer = _aligned_zeros(count * padded + 2 * margin)
        live, spans = np.zeros((count, tiles), bool), np.tile([tiles, 0], (count, 1))
        self._vectors = stepping.Vectors(buffer, margin, live, spans)
        self._rows = buffer[margin : margin + count * padded].reshape(count, padded)
        self._present = 0
        self._padded_values: tuple[Any, Any] = None, None

    def restart(self, distribution: np.ndarray) -> None:
        row = self._rows[self._present]
        row[: len(distribution)] = distribution
        self._vectors.live[self._present] = row.reshape(self._tiles, -1).any(axis=1)
        self._find_span(self._present)
        self._visited = [self._tiles, 0]
        self._work_in_a_step = self._work_in_a_tile * self._vectors.live[self._present].sum()

    def skip(self, steps: int, advance: Callable[[float], None]) -> None:
        for done in range(0, steps, self._stretch):
            count = min(self._stretch, steps - done)
            self._follow(np.arange(count + 1) % 2, self.floor)
            advance(count)

    def gather(self, weights: np.ndarray, sums: np.ndarray, chance: float) -> None:
        for done in range(0, len(weights), self._stretch):
            counts = weights[done : done + self._stretch]
            self._follow(np.arange(len(counts) + 1) % 2, self.floor / chance, counts, sums)

    def take(self, steps: int, chance: float) -> None:
        self._remembered = self._follow(np.arange(steps + 1), self.floor / chance)[:-1]

    def blend(self, weights: np.ndarray, sums: np.ndarray) -> None:
        spans = self._vectors.spans[self._remembered]
        first, last = int(spans[:, 0].min()), int(spans[:, 1].max())
        self._visited = [min(first, self._visited[0]), max(last, self._visited[1])]
        stretch = max(int(4 * _WORK_IN_A_CALL / (weights.size * self._tile)), 1)
        for tile in range(first, last, stretch):
            end = min(tile + stretch, last)
            self._kernels.blend(self._vectors, self._remembered, weights, tile, end, sums)

    def project(self, values: np.ndarray) -> np.ndarray:
        if self._padded_values[0] is not values:
            padded = np.zeros((values.shape[1], self._rows.shape[1]))
            padded[:, : len(values)] = values.T
            self._padded_values = values, padded
        means = np.zeros((len(self._remembered), values.shape[1]))
        self._kernels.project(self._vectors, self._remembered, self._padded_values[1], means)
        return means

    def visited(self) -> slice:
        return slice(self._visited[0] * self._tile, self._visited[1] * self._tile)

    def _follow(
        self, turns: np.ndarray, floor: float, counts: np.ndarray = _NONE, sums: np.ndarray = _NONE
    ) -> np.ndarray:
        """Step through the vectors that lie `turns` after the present one, and return them."""
        route = (self._present + turns) % len(self._rows)
        if self._work_in_a_step < _WORK_WORTH_THREADS:
            arguments = self._inflows, self._vectors, route, floor, counts, sums
            computed = self._kernels.advance(*arguments, _UNSCHEDULED)
        else:
            computed = self._follow_in_passes(route, floor, counts, sums)
        self._work_in_a_step = computed * self._work_in_a_tile / (len(route) - 1)
        self._present = int(route[-1])
        return route

    def _follow_in_passes(
        self, route: np.ndarray, floor: float, counts: np.ndarray, sums: np.ndarray
    ) -> int:
        """Take a few steps in each pass through memory, on threads; return the tiles computed."""
        inflows, vectors = self._inflows, self._vectors
        reach, computed = max(inflows.tiles_down, inflows.tiles_up), []
        shares = min(int(2 * self._work_in_a_step / _WORK_WORTH_THREADS), thread_count())

        def job(first: int, last: int, schedule: np.ndarray) -> Iterator[float]:
            part = route[first : last + 1], floor, counts[first:last], sums
            yield self._kernels.advance(inflows, vectors, *part, schedule) if len(schedule) else 0

        # A pool that outlived the call would be dead in a forked child.
        with ThreadPool(shares, computed.append) as pool:
            done = 0
            while done < len(route) - 1:
                bounds = self._bounds(route[done : done + MOST_STEPS + 1], reach, shares)
                steps = min(time_skewing.steps_in_a_pass(bounds, reach), len(route) - 1 - done)
                for together in time_skewing.schedules(bounds, reach, steps):
                    pool.run([job(done, done + steps, schedule) for schedule in together])
                for vector in route[done + 1 : done + steps + 1]:
                    self._find_span(vector)
                done += steps
        return int(sum(computed))

    def _bounds(self, route: np.ndarray, reach: int, shares: int) -> tuple[int, ...]:
        """Cut the tiles that the steps of `route` may fill, or must clear, into `shares`."""
        spans, spread = self._vectors.spans[route], reach * (len(route) - 1)
        first = max(int(spans[:, 0].min()) - spread, 0)
        last = min(int(spans[:, 1].max()) + spread, self._tiles)
        cuts = time_skewing.balanced_cuts(self._vectors.live[route[0], first:last], shares)
        return first, *(first + cut for cut in cuts), last

    def _find_span(self, vector: int) -> None:
        live = self._vectors.live[vector]
        self._vectors.spans[vector] = live.argmax(), self._tiles - live[::-1].argmax()


def compiled_step_error(process: Process) -> float:
    """Return a bound on the rounding errors of one compiled step, over all states."""
    from solvers.kernels.stepping import FUSED, RUN

    if process.diagonals is None:
        roundings = min(process.most_in + 1, RUN + 2)
    else:
        diagonals = len(process.diagonals)
        roundings = min(diagonals, FUSED) + max(math.ceil(diagonals / FUSED), 1)
    return roundings * ROUNDOFF + process.matrix_error(np.float64)


def _aligned_zeros(count: int) -> np.ndarray:
    """Zeros that begin on a cache line, so that no vector instruction straddles two."""
    zeros = np.zeros(count + 8)
    return zeros[-zeros.ctypes.data % 64 // 8 :][:count]


def _inflows(process: Process, tiles: int) -> "Inflows":
    from solvers.kernels.stepping import TILE, Inflows

    offsets = process.diagonals
    arrays = _by_rows(process, tiles) if offsets is None else _by_diagonals(process, tiles, offsets)
    lower, upper = process.chain.bandwidth
    return Inflows._make([*arrays, -(-lower // TILE), -(-upper // TILE)])


def _by_diagonals(process: Process, tiles: int, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
    from solvers.kernels.stepping import FUSED, TILE, fill_diagonals, share_patterns

    moves, (lower, upper) = process.moves, process.chain.bandwidth
    slot_of = np.zeros(lower + upper + 1, np.int32)
    slot_of[offsets + lower] = 1 + np.arange(len(offsets))
    padded = np.zeros(1 + FUSED * max(math.ceil(len(offsets) / FUSED), 1), np.int64)
    padded[1 : len(offsets) + 1] = offsets
    divisors, stay = process.scaling(np.float64)
    pieces = _aligned_zeros((1 + tiles * len(padded)) * TILE).reshape(-1, TILE)
    pieces[0], weights = 1, pieces[1:].reshape(tiles, len(padded), TILE)
    weights[:, 0] = np.append(stay, np.zeros(tiles * TILE - len(stay))).reshape(tiles, TILE)
    fill_diagonals(moves.indptr, moves.indices, moves.data, divisors, slot_of, lower, weights)
    # Most chains repeat a few rates, so the distinct pieces of their diagonals fit in the cache.
    starts, table = np.empty(len(pieces), np.int64), np.full(4 * len(pieces), -1)
    distinct = pieces[: share_patterns(pieces.view(np.uint64), table, starts)]
    patterns = starts[1:].reshape(tiles, len(padded))

    shifts = np.union1d(-padded // TILE, (TILE - 1 - padded) // TILE)
    feeders = np.clip(np.arange(tiles)[:, None] + shifts, 0, tiles - 1).astype(np.int32).ravel()
    unused = np.empty(0, np.int64), np.empty(0, np.uint32)
    return padded, patterns, *unused, distinct.ravel(), np.arange(tiles + 1) * len(shifts), feeders


def _by_rows(process: Process, tiles: int) -> tuple[np.ndarray, ...]:
    from solvers.kernels.stepping import TILE, list_feeders

    inflows = process.step_matrix(np.float64).tocsc()
    indptr = np.full(tiles * TILE + 1, inflows.nnz, np.int64)
    indptr[: process.size] = inflows.indptr[:-1]
    sources = inflows.indices.astype(np.uint32)
    feeder_indptr, feeders = np.zeros(tiles + 1, np.int64), np.empty(inflows.nnz, np.int32)
    list_feeders(indptr, sources, np.full(tiles, -1), feeder_indptr, feeders)
    unused = np.empty(0, np.int64), np.empty((0, 0), np.int64)
    return *unused, indptr, sources, inflows.data, feeder_indptr, feeders
