"""Two ways to take steps: compiled, and plainly in extended precision."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

from chains.limits import require, thread_count
from solvers.elimination.threads import ThreadPool
from solvers.transients import time_skewing
from solvers.transients.process import EXTENDED, ROUNDOFF, Process, unit_roundoff
from solvers.transients.time_skewing import MOST_STEPS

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
        from solvers.transients.tiles import aligned_zeros, tiled

        self._kernels, self._tile = stepping, stepping.TILE
        self._tiles = tiles = -(-process.size // self._tile)
        padded = tiles * self._tile
        self.block = int(np.clip(4e5 // padded, np.clip(3e7 // padded, 1, 16), most_block))
        require("stepping", memory=40 * process.moves.nnz + 8 * (self.block + 8) * padded)
        self.floor = floor
        self.projection_roundings = self._tile + tiles
        self._matrix = tiled(process)
        diagonals = self._matrix.diagonal_counts()
        self.step_error = compiled_step_error(process, diagonals)
        work = process.moves.nnz + padded
        self._work_in_a_tile = work / tiles
        self._stretch = MOST_STEPS * math.ceil(_WORK_IN_A_CALL / (work + 500) / MOST_STEPS)

        count = self.block + 1
        buffer = aligned_zeros(count * padded + 2 * self._tile)
        live, spans = np.zeros((count, tiles), bool), np.tile([tiles, 0], (count, 1))
        self._vectors = stepping.Vectors(buffer, live, spans)
        self._rows = buffer[self._tile : -self._tile].reshape(count, padded)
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
        threads = _threads_for(self._work_in_a_step)
        stretch = max(int(4 * _WORK_IN_A_CALL / (weights.size * self._tile)), 1)
        stretch = min(stretch, max(math.ceil((last - first) / threads), 1))
        blend = partial(self._kernels.blend, self._vectors, self._remembered, weights)
        parts = [(tile, min(tile + stretch, last), sums) for tile in range(first, last, stretch)]
        _call_for_each(blend, parts, threads)

    def project(self, values: np.ndarray) -> np.ndarray:
        if self._padded_values[0] is not values:
            padded = np.zeros((values.shape[1], self._rows.shape[1]))
            padded[:, : len(values)] = values.T
            self._padded_values = values, padded
        means = np.zeros((len(self._remembered), values.shape[1]))
        threads = _threads_for(self._work_in_a_step)
        shares = np.array_split(self._remembered, threads), np.array_split(means, threads)
        parts = [(chosen, self._padded_values[1], out) for chosen, out in zip(*shares, strict=True)]
        _call_for_each(partial(self._kernels.project, self._vectors), parts, threads)
        return means

    def visited(self) -> slice:
        return slice(self._visited[0] * self._tile, self._visited[1] * self._tile)

    def _follow(
        self, turns: np.ndarray, floor: float, counts: np.ndarray = _NONE, sums: np.ndarray = _NONE
    ) -> np.ndarray:
        """Step through the vectors that lie `turns` after the present one, and return them."""
        route = (self._present + turns) % len(self._rows)
        if self._work_in_a_step < _WORK_WORTH_THREADS:
            arguments = *self._matrix, self._vectors, route, floor, counts, sums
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
        reach = max(self._matrix.feeders.down, self._matrix.feeders.up)
        shares = _threads_for(self._work_in_a_step)
        computed: list[float] = []

        def job(first: int, last: int, schedule: np.ndarray) -> Iterator[float]:
            if len(schedule):
                part = route[first : last + 1], floor, counts[first:last], sums, schedule
                yield self._kernels.advance(*self._matrix, self._vectors, *part)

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


def compiled_step_error(process: Process, diagonals: np.ndarray | None = None) -> float:
    """Return a bound on the rounding errors of one compiled step, over all states.

    Without the number of `diagonals` in each tile, it holds for any layout.
    """
    from solvers.kernels.stepping import RUN
    from solvers.kernels.tiling import FUSED, MOST_DIAGONALS

    roundings = FUSED + (MOST_DIAGONALS if diagonals is None else int(diagonals.max())) // FUSED
    if diagonals is None or not diagonals.all():
        roundings = max(roundings, RUN + 3)
    return min(roundings, process.most_in + 1) * ROUNDOFF + process.matrix_error(np.float64)


def _threads_for(work_in_a_step: float) -> int:
    wanted = int(2 * work_in_a_step / _WORK_WORTH_THREADS)
    return 1 if wanted < 2 else min(wanted, thread_count())


def _call_for_each(kernel: Callable[..., None], parts: list[tuple[Any, ...]], threads: int) -> None:
    def job(arguments: tuple[Any, ...]) -> Iterator[float]:
        kernel(*arguments)
        yield 0

    with ThreadPool(threads) as pool:
        pool.run([job(arguments) for arguments in parts])
