"""The matrix of one step, in the form that the stepping kernel reads."""

from typing import NamedTuple

import numpy as np

from solvers.kernels import tiling
from solvers.kernels.tiling import FUSED, MOST_DIAGONALS, TILE, Diagonals, Feeders, Rows
from solvers.transients.process import Process


class TiledMatrix(NamedTuple):
    """See `solvers.kernels.tiling`."""

    diagonals: Diagonals
    rows: Rows
    feeders: Feeders

    def diagonal_counts(self) -> np.ndarray:
        """Return each tile's number besides the main one, which is 0 if it is held by rows."""
        return np.diff(self.diagonals.indptr) - 1


def tiled(process: Process) -> TiledMatrix:
    """Lay out the matrix of one step."""
    inflows, tiles = process.inflows, -(-process.size // TILE)
    down, up = process.chain.bandwidth
    indptr = np.full(tiles * TILE + 1, inflows.nnz, np.int64)
    indptr[: process.size] = inflows.indptr[:-1]
    sources = inflows.indices.astype(np.int32, copy=False).view(np.uint32)
    rows = Rows(indptr, sources, np.empty(inflows.nnz))

    # Pieces that are not shared may take twice the room of the entries. Beyond that, rows win.
    room = 2 * (inflows.nnz // TILE + tiles) + 2 * MOST_DIAGONALS
    offsets, starts = np.empty((2, tiles * (1 + MOST_DIAGONALS)), np.int64)
    pieces = aligned_zeros(room * TILE)
    pieces[:TILE] = 1
    diagonals = Diagonals(np.zeros(tiles + 1, np.int64), offsets, starts, pieces)
    slot_of, table = np.zeros(down + up + 1, np.int32), np.zeros(2 * room, np.int64)
    staged = np.zeros((1 + MOST_DIAGONALS + FUSED) * TILE)
    divisors, stay = process.scaling(np.float64)
    tiling.lay_out(rows, inflows.data, divisors, stay, slot_of, table, staged, diagonals)

    lists = np.zeros(tiles + 1, np.int64), np.empty(inflows.nnz, np.int32)
    tiling.list_feeders(rows, np.full(tiles, -1), *lists)
    return TiledMatrix(diagonals, rows, Feeders(*lists, -(-down // TILE), -(-up // TILE)))


def aligned_zeros(count: int) -> np.ndarray:
    """Zeros that begin on a cache line, so that no vector instruction straddles two."""
    zeros = np.zeros(count + 8)
    return zeros[-zeros.ctypes.data % 64 // 8 :][:count]
