"""Products of a distribution with a transition matrix, where there is mass to move.

States are grouped in tiles of `TILE` neighbours. A tile is live while it holds mass, and a step
computes only the tiles that a live one leads to. Vectors lie one after another in a flat buffer.
Indices are unsigned in the hot loops, since the check for negative ones prevents vectorising.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numpy import uint64

from chains.jit import instruction, kernel
from solvers.kernels.pointers import Pointer, at, pointer_to, spread
from solvers.kernels.tiling import FUSED, TILE, Diagonals, Feeders, Rows

RUN = 8  # inflows that are added plainly; longer sums are compensated, run by run
_LANES = 8


class Vectors(NamedTuple):
    """A few distributions, with the places where each has mass."""

    buffer: np.ndarray  # with a spare tile at each end, as diagonals read that far with weight 0
    live: np.ndarray  # (vectors, tiles)
    spans: np.ndarray  # (vectors, 2): the first live tile, and one past the last


def _plain_sum_of_products(
    result: Pointer, terms: tuple[tuple[Pointer, Pointer], ...], floor: float
) -> None:
    total = sum(weights[:TILE] * values[:TILE] for weights, values in terms)
    result[:TILE] = np.where(total > floor, total, 0.0)


@instruction(_plain_sum_of_products)
def _sum_of_products(typing_context: Any, result: Any, terms: Any, floor: Any) -> Any:
    """The same in vector registers. A loop would first test all its pointers for overlap."""
    vector = ir.VectorType(ir.DoubleType(), _LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def lanes(pointer: Any, first: int) -> Any:
            place = builder.gep(pointer, [ir.IntType(64)(first)])
            return builder.bitcast(place, vector.as_pointer())

        for first in range(0, TILE, _LANES):
            products = []
            for term in range(len(terms)):
                pair = [builder.extract_value(arguments[1], [term, side]) for side in (0, 1)]
                factors = [builder.load(lanes(pointer, first), align=8) for pointer in pair]
                products.append(builder.fmul(*factors, flags=["contract"]))
            total = reduce(partial(builder.fadd, flags=["contract"]), products)
            kept = builder.fcmp_ordered(">", total, spread(builder, arguments[2], vector))
            total = builder.select(kept, total, vector(None))
            builder.store(total, lanes(arguments[0], first), align=8)

    return types.void(result, terms, types.float64), generate


@kernel(fastmath={"contract"})
def advance(
    diagonals: Diagonals,
    rows: Rows,
    feeders: Feeders,
    vectors: Vectors,
    route: np.ndarray,
    floor: float,
    counts: np.ndarray,
    sums: np.ndarray,
    schedule: np.ndarray,
) -> int:
    """Step from each vector of `route` into the next; return the number of tiles computed.

    Inflows not above `floor` become 0. Unless `counts` is empty, each vector that is left is added
    to `sums` with its weight in `counts`, while it is still in the cache. A `schedule`, unless
    it is empty, lists the (step, first tile, last tile + 1) to compute, and the caller then sets
    the new spans.
    """
    offsets, starts, (indptr, sources, weights) = diagonals.offsets, diagonals.starts, rows
    buffer, live, spans = vectors
    x, w = pointer_to(buffer), pointer_to(diagonals.pieces)
    tiles, computed, one, width = live.shape[1], 0, uint64(1), uint64(TILE)
    for row in range(len(schedule) or len(route) - 1):
        step = schedule[row, 0] if len(schedule) else row
        old, new = uint64(route[step]), uint64(route[step + 1])
        if len(schedule):
            first, last = schedule[row, 1], schedule[row, 2]
        else:
            first = min(max(spans[old, 0] - feeders.down, 0), spans[new, 0])
            last = max(min(spans[old, 1] + feeders.up, tiles), spans[new, 1])
        origin = TILE + route[step] * tiles * TILE
        destination = TILE + route[step + 1] * tiles * TILE
        count = counts[step] if len(counts) else 0.0
        first_live, last_live = tiles, 0
        for number in range(first, last):
            tile, start = uint64(number), uint64(number * TILE)
            here, to = origin + number * TILE, uint64(destination + number * TILE)
            fed = live[old, tile]
            if fed and count:
                if number < tiles - 1:  # a loop of known length is the quicker
                    for i in range(width):
                        sums[start + i] += count * buffer[uint64(here) + i]
                else:
                    for i in range(uint64(min(TILE, len(sums) - number * TILE))):
                        sums[start + i] += count * buffer[uint64(here) + i]
            if not fed:
                for k in range(feeders.indptr[tile], feeders.indptr[tile + one]):
                    if live[old, uint64(feeders.tiles[uint64(k)])]:
                        fed = True
                        break
            if not fed:
                if live[new, tile]:
                    live[new, tile] = False
                    for i in range(width):
                        buffer[to + i] = 0.0
                continue

            computed += 1
            main, stop = uint64(diagonals.indptr[tile]), uint64(diagonals.indptr[tile + one])
            own_weights, own = at(w, starts[main]), at(x, here)
            if stop > main + one:
                result = at(x, destination + number * TILE)
                for d in range(main + one, stop, uint64(FUSED)):
                    d1, d2, d3 = d + one, d + uint64(2), d + uint64(3)
                    terms = (
                        (at(w, starts[d]), at(x, here - offsets[d])),
                        (at(w, starts[d1]), at(x, here - offsets[d1])),
                        (at(w, starts[d2]), at(x, here - offsets[d2])),
                        (at(w, starts[d3]), at(x, here - offsets[d3])),
                        (own_weights, own),
                    )
                    _sum_of_products(result, terms, floor)
                    own_weights, own = w, result  # the first piece is all ones
            else:
                for i in range(width):
                    begin, end = uint64(indptr[start + i]), uint64(indptr[start + i + one])
                    flow = lost = 0.0
                    while end - begin > RUN:
                        run = 0.0
                        for j in range(uint64(RUN)):
                            run += weights[begin + j] * buffer[uint64(origin) + sources[begin + j]]
                        total = flow + run
                        lost += min(flow, run) - (total - max(flow, run))
                        flow, begin = total, begin + uint64(RUN)
                    for j in range(uint64(RUN)):  # a loop of known length is the quicker
                        if begin + j == end:
                            break
                        lost += weights[begin + j] * buffer[uint64(origin) + sources[begin + j]]
                    flow += lost + own_weights[i] * own[i]
                    buffer[to + i] = flow if flow > floor else 0.0

            occupied = buffer[to] > 0
            if not occupied:
                for i in range(width):
                    occupied |= buffer[to + i] > 0
            live[new, tile] = occupied
            if occupied:
                first_live, last_live = min(first_live, number), number + 1
        if not len(schedule):
            spans[new, 0], spans[new, 1] = first_live, last_live
    return computed


@kernel(fastmath={"contract"})
def blend(
    vectors: Vectors,
    chosen: np.ndarray,
    weights: np.ndarray,
    first: int,
    last: int,
    sums: np.ndarray,
) -> None:
    """Add ``weights @ vectors[chosen]`` to `sums`, on the tiles from `first` up to `last`."""
    buffer, live, _ = vectors
    tiles, count = live.shape[1], len(chosen)
    subtotal = np.empty(TILE)
    for tile in range(first, last):
        occupied = False
        for vector in chosen:
            occupied |= live[vector, tile]
        if not occupied:
            continue
        here, stride = TILE + tile * TILE, tiles * TILE
        for row in range(len(weights)):
            for i in range(TILE):
                subtotal[i] = 0.0
            for k in range(0, count, FUSED):
                k1, k2, k3 = min(k + 1, count - 1), min(k + 2, count - 1), min(k + 3, count - 1)
                w0 = weights[row, k]
                w1 = weights[row, k1] if k + 1 < count else 0.0
                w2 = weights[row, k2] if k + 2 < count else 0.0
                w3 = weights[row, k3] if k + 3 < count else 0.0
                x0, x1 = uint64(here + chosen[k] * stride), uint64(here + chosen[k1] * stride)
                x2, x3 = uint64(here + chosen[k2] * stride), uint64(here + chosen[k3] * stride)
                for j in range(uint64(TILE)):
                    subtotal[j] += (
                        w0 * buffer[x0 + j]
                        + w1 * buffer[x1 + j]
                        + w2 * buffer[x2 + j]
                        + w3 * buffer[x3 + j]
                    )
            for j in range(uint64(min(TILE, sums.shape[1] - tile * TILE))):
                sums[row, uint64(tile * TILE) + j] += subtotal[j]


@kernel(fastmath={"contract", "reassoc"})
def project(vectors: Vectors, chosen: np.ndarray, values: np.ndarray, means: np.ndarray) -> None:
    """Add ``vectors[chosen] @ values.T`` to `means`; `values` is padded to whole tiles."""
    buffer, live, spans = vectors
    for row in range(len(chosen)):
        vector = chosen[row]
        for tile in range(spans[vector, 0], spans[vector, 1]):
            if live[vector, tile]:
                here = uint64(TILE + (vector * live.shape[1] + tile) * TILE)
                for column in range(len(values)):
                    subtotal = 0.0
                    for i in range(uint64(TILE)):
                        subtotal += buffer[here + i] * values[column, uint64(tile * TILE) + i]
                    means[row, column] += subtotal
