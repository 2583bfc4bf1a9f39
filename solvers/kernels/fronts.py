"""Subtraction-free elimination in dense fronts, of doubles or of extended numbers.

A front is a row-major square: its pivots, then its border, each padded with empty states to a
multiple of four. Its rows are scaled to sum to about 2**1000. A finished entry, below the
diagonal a rate and above it a probability, is scaled to about 2**500. A product of two is then
in scale again, and nothing underflows that is above 2**-1574 of its row. Each column has a
unit of its own, by which its entries are multiplied again where a row is summed.
"""

from typing import Any, NamedTuple

from chains.jit import kernel
from solvers.kernels.extended import like, over, plus, scaled, times
from solvers.kernels.pointers import (
    Pointer,
    at,
    copy,
    larger,
    never_inline,
    pointer_kernel,
    smaller,
)
from solvers.kernels.products import LANES, multiply_add

SCALE = 500
UNSCALE = 2.0**-SCALE
PANEL = 128
# From this mean length on, runs of adjacent columns are added faster as vectors.
_LONG_RUN = 16
ASSEMBLE, ELIMINATE, UPDATE, PUT_AWAY = 1, 2, 4, 8


class Part(NamedTuple):
    """Some stages of the work on a front, for some of its pivots and rows; by default, all."""

    stages: int = ASSEMBLE | ELIMINATE | UPDATE | PUT_AWAY
    first: int = 0
    last: int = 2**31
    top: int = 0
    bottom: int = 2**31


@pointer_kernel
def run(
    tree: Any, rates: Any, store: Any, workspace: Any, fronts: Pointer, number: int, part: Any
) -> None:
    """Do the given `Part` of the work on each of a `number` of `fronts` in turn."""
    front = workspace.front
    for place in range(number):
        f = fronts[place]
        firsts, border_starts = at(tree.firsts, f), at(tree.border_starts, f)
        count, width = firsts[1] - firsts[0], border_starts[1] - border_starts[0]
        pivots = (count + LANES - 1) & -LANES
        side = pivots + ((width + LANES - 1) & -LANES)
        if part.stages & ASSEMBLE:
            _assemble(tree, rates, store, workspace, f, pivots, side)
        first = part.first
        while first < pivots and first < part.last:
            last = smaller(first + PANEL, pivots)
            if part.stages & ELIMINATE:
                _eliminate_panel(front, workspace.units, side, first, last)
            if part.stages & UPDATE:
                _update(front, side, first, last, part)
            first = last
        if part.stages & PUT_AWAY:
            _put_away(store, front, f, count, width, pivots, side)


@kernel
def _assemble(
    tree: Any, rates: Any, store: Any, workspace: Any, f: int, pivots: int, side: int
) -> None:
    """Add up the moves of a front's pivots and what its children left."""
    never_inline()
    firsts, border_starts = tree.firsts, tree.border_starts
    first, last = firsts[f], firsts[f + 1]
    border, width = at(tree.borders, border_starts[f]), border_starts[f + 1] - border_starts[f]
    front, local, slot = workspace.front, workspace.local, workspace.slots
    zero = like(front, 0.0)
    for k in range(side * side):
        front[k] = zero
    order, rank, half, unit = tree.order, tree.rank, rates.half_scale, workspace.units
    for k in range(side):
        j = first + k if first + k < last else -1
        if k >= pivots and k - pivots < width:
            j = border[k - pivots]
        if j >= 0:
            local[j] = k
        unit[k] = like(front, rates.units[order[j]] if j >= 0 else 1.0)

    out_start, target, out_rate = rates.out_starts, rates.targets, rates.out
    in_start, source, in_rate = rates.in_starts, rates.sources, rates.into
    for k in range(last - first):
        state = order[first + k]
        scale = like(front, half[state])
        for move in range(out_start[state], out_start[state + 1]):
            j = rank[target[move]]
            if j >= first:
                rate = like(front, out_rate[move])
                front[k * side + local[j]] = times(times(rate, scale), over(scale, unit[local[j]]))
        for move in range(in_start[state], in_start[state + 1]):
            i = rank[source[move]]
            if i >= last:
                rate, its_scale = like(front, in_rate[move]), like(front, half[source[move]])
                front[local[i] * side + k] = times(times(rate, its_scale), over(its_scale, unit[k]))

    child, sibling, run_starts = tree.eldest[f], tree.siblings, workspace.run_starts
    while child >= 0:
        border = at(tree.borders, border_starts[child])
        width = border_starts[child + 1] - border_starts[child]
        runs = 0
        for k in range(width):
            slot[k] = local[border[k]]
            if k == 0 or slot[k] != slot[k - 1] + 1:
                run_starts[runs], runs = k, runs + 1
        run_starts[runs] = width
        left = at(store.stack, store.stack_starts[child])
        for i in range(width):
            row, added = at(front, slot[i] * side), at(left, i * width)
            if runs * _LONG_RUN > width:
                for j in range(width):
                    row[slot[j]] = plus(row[slot[j]], added[j])
            else:
                for r in range(runs):
                    j = run_starts[r]
                    target, source = at(row, slot[j]), at(added, j)
                    for k in range(run_starts[r + 1] - j):
                        target[k] = plus(target[k], source[k])
        child = sibling[child]


@kernel
def _eliminate_panel(front: Pointer, units: Pointer, side: int, first: int, last: int) -> None:
    """Finish the rows and columns `first` to `last`, four at a time.

    After each four, the last 4, 8, 16, ... pivots are applied to as many of the next rows and
    columns. That is recursive halving without the recursion: nearly all of it is products.
    """
    never_inline()
    zero, one, unscale = like(front, 0.0), like(front, 1.0), like(front, UNSCALE)
    for start in range(first, last, LANES):
        block, unit, rest = at(front, start * side + start), at(units, start), side - start
        for k in range(smaller(LANES, rest)):  # a constant would be unrolled
            row = at(block, k * side)
            for i in range(k):
                row[i] = rate = scaled(row[i], unscale)
                above = at(block, i * side)
                for j in range(i + 1, rest):
                    row[j] = plus(row[j], times(rate, above[j]))
            total = zero
            for j in range(k + 1, rest):
                total = plus(total, times(row[j], unit[j]))
            row[k] = pivot = scaled(total, over(unscale, unit[k]))
            inverse = over(one, pivot) if pivot.real > 0 else zero
            for j in range(k + 1, rest):
                row[j] = scaled(row[j], inverse)
        for i in range(LANES, rest):
            row = at(block, i * side)
            for j in range(LANES):
                total = row[j]
                for k in range(j):
                    total = plus(total, times(row[k], block[k * side + j]))
                row[j] = scaled(total, unscale)

        end = start + LANES
        depth = (end - first) & (first - end)
        ahead, beyond = smaller(depth, last - end), side - end
        corner = at(front, end * side + end)
        left, above = at(front, end * side + end - depth), at(front, (end - depth) * side + end)
        for skip, rows, columns in ((0, ahead, beyond), (ahead * side, beyond - ahead, ahead)):
            multiply_add(at(corner, skip), at(left, skip), above, side, rows, columns, depth)


@kernel
def _update(front: Pointer, side: int, first: int, last: int, part: Part) -> None:
    """Apply the finished pivots `first` to `last` to the part's share of the later rows."""
    top = larger(part.top, last)
    height = smaller(part.bottom, side) - top
    rows, above = at(front, top * side), at(front, first * side + last)
    multiply_add(at(rows, last), at(rows, first), above, side, height, side - last, last - first)


@kernel
def _put_away(
    store: Any, front: Pointer, f: int, count: int, width: int, pivots: int, side: int
) -> None:
    """Keep a front's columns, its rows if they are wanted, and what is left for its parent."""
    square, beside, below = front, at(front, pivots), at(front, pivots * side)
    columns = at(store.columns, store.column_starts[f])
    _pack(square, side, columns, count, count)
    _pack(below, side, at(columns, count * count), width, count)
    left = at(store.stack, store.stack_starts[f])
    _pack(at(below, pivots), side, left, width, width)
    if store.keeps_rows:
        _pack(beside, side, at(store.rows, store.row_starts[f]), count, width)


@kernel
def _pack(source: Pointer, stride: int, target: Pointer, rows: int, columns: int) -> None:
    """Copy `rows` rows of `columns` items, which lie `stride` apart, to one stretch."""
    for i in range(rows):
        copy(at(source, i * stride), at(target, i * columns), columns)
