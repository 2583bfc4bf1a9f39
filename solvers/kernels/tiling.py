"""A transition matrix laid out for stepping, by tiles of `TILE` neighbouring target states.

In a chain that follows rules, the moves into a tile lie on a few diagonals, and the same pieces of
diagonal occur again and again. Each distinct piece is held once, so the matrix fits in the cache.
A tile whose moves are scattered is held row by row.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from chains.jit import kernel

TILE = 64
FUSED = 4  # diagonals that one pass over a tile takes, besides the main one
MOST_DIAGONALS = 64  # in one tile, besides the main one
_DIAGONALS_FOR_A_MOVE = 5  # a move in a row costs about as much as this many entries of diagonals
_MULTIPLIERS = np.random.default_rng(0).integers(2**64, size=TILE, dtype=np.uint64)  # of the hash


class Diagonals(NamedTuple):
    """Those of each tile: the main one, and then a multiple of `FUSED`, or none for rows."""

    indptr: np.ndarray
    offsets: np.ndarray  # target minus source
    starts: np.ndarray  # of the TILE weights, in `pieces`
    pieces: np.ndarray  # flat; the first piece is all ones


class Rows(NamedTuple):
    """The moves by target state, as CSR, with empty rows up to a whole number of tiles."""

    indptr: np.ndarray
    sources: np.ndarray
    weights: np.ndarray  # set only in the tiles that are held by rows


class Feeders(NamedTuple):
    """The tiles that lead to each tile, as CSR."""

    indptr: np.ndarray
    tiles: np.ndarray
    down: int  # the most tiles that a move goes down
    up: int


@kernel
def list_feeders(rows: Rows, last_fed: np.ndarray, indptr: np.ndarray, feeders: np.ndarray) -> None:
    """List the distinct tiles that lead to each tile; `last_fed` starts as -1."""
    count = 0
    for tile in range(len(last_fed)):
        for k in range(uint64(rows.indptr[tile * TILE]), uint64(rows.indptr[(tile + 1) * TILE])):
            feeder = rows.sources[k] // np.uint32(TILE)
            if last_fed[feeder] != tile:
                last_fed[feeder] = tile
                feeders[count] = feeder
                count += 1
        indptr[tile + 1] = count


@kernel
def lay_out(
    rows: Rows,
    rates: np.ndarray,
    divisors: np.ndarray,
    stay: np.ndarray,
    slot_of: np.ndarray,
    table: np.ndarray,
    staged: np.ndarray,
    diagonals: Diagonals,
) -> None:
    """Fill `diagonals`, and the weights of `rows`, with the rates over their sources' divisors.

    The next three are scratch space, given as zeros. `slot_of` has an entry for each offset, and
    negative offsets count from its end. `table` is a hash table of pieces, which forgets one on a
    collision. `staged` has room for the pieces of one tile.
    """
    indptr, offsets, starts, pieces = diagonals
    bits, staged_bits = pieces.view(np.uint64), staged.view(np.uint64)
    tiles, used = len(indptr) - 1, TILE
    for tile in range(tiles):
        first, base, count = tile * TILE, indptr[tile], 1
        begin, end = rows.indptr[first], rows.indptr[first + TILE]
        room = (len(pieces) - used) // TILE - (tiles - tile) - FUSED  # each needs its main one
        most = min(_DIAGONALS_FOR_A_MOVE * (end - begin) // TILE + FUSED, MOST_DIAGONALS, room)
        fits = room >= 0
        for place in range(min(TILE, len(stay) - first)):
            state = first + place
            staged[uint64(place)] = stay[uint64(state)]
            for k in range(uint64(rows.indptr[state]), uint64(rows.indptr[state + 1])):
                offset = state - np.int64(rows.sources[k])
                if not slot_of[offset]:
                    if count > most:
                        fits = False
                        break
                    slot_of[offset], offsets[base + count] = count, offset
                    count += 1
                weight = rates[k] / divisors[rows.sources[k]]
                staged[uint64(slot_of[offset] * TILE + place)] = weight
        for d in range(1, count):
            slot_of[offsets[base + d]] = 0
        kept = 1 + max((count + FUSED - 2) // FUSED, 1) * FUSED if fits else 1
        if not fits:
            for k in range(uint64(begin), uint64(end)):
                rows.weights[k] = rates[k] / divisors[rows.sources[k]]

        for d in range(kept):
            piece, key, differences = uint64(d * TILE), uint64(0), uint64(0)
            for i in range(uint64(TILE)):
                word = staged_bits[piece + i]
                key += (word ^ (word >> uint64(32))) * _MULTIPLIERS[i]
            slot = (key >> uint64(32)) % uint64(len(table))
            for i in range(uint64(TILE)):
                differences |= staged_bits[piece + i] ^ bits[uint64(table[slot]) + i]
            if differences:
                for i in range(uint64(TILE)):
                    bits[uint64(used) + i] = staged_bits[piece + i]
                table[slot] = used
                used += TILE
            starts[base + d] = table[slot]
            if not 0 < d < count:
                offsets[base + d] = 0
        for i in range(uint64(count * TILE)):
            staged_bits[i] = 0
        indptr[tile + 1] = base + kept
