"""Substitution through the finished fronts. Vectors are in the order of elimination."""

from typing import Any

from solvers.kernels.extended import like, over, plus, scaled, times
from solvers.kernels.fronts import UNSCALE
from solvers.kernels.pointers import Pointer, at, pointer_kernel, smaller


@pointer_kernel
def weigh(tree: Any, store: Any, x: Pointer, root: int, begin: int, end: int) -> None:
    """Turn the flows into the pivots of the fronts `begin` to `end` into their weights.

    The fronts go backwards, and the root's weight is given.
    """
    firsts, border_starts = tree.firsts, tree.border_starts
    for f in range(end - 1, begin - 1, -1):
        own, count = at(x, firsts[f]), firsts[f + 1] - firsts[f]
        border, width = at(tree.borders, border_starts[f]), border_starts[f + 1] - border_starts[f]
        columns = at(store.columns, store.column_starts[f])
        for i in range(count + width - 1, -1, -1):
            row = at(columns, i * count)
            if i >= count:
                weight = x[border[i - count]]
            elif firsts[f] + i == root:
                weight = own[i]
            else:
                weight = own[i] = over(own[i], row[i])
            for j in range(smaller(i, count)):
                own[j] = plus(own[j], times(weight, row[j]))


@pointer_kernel
def pass_on(tree: Any, store: Any, x: Pointer, root: int, begin: int, end: int) -> None:
    """Turn each pivot's reward rate into what it earns before it reaches a later state."""
    firsts, border_starts = tree.firsts, tree.border_starts
    for f in range(begin, end):
        own, count = at(x, firsts[f]), firsts[f + 1] - firsts[f]
        border, width = at(tree.borders, border_starts[f]), border_starts[f + 1] - border_starts[f]
        columns = at(store.columns, store.column_starts[f])
        for i in range(count + width):
            row, total = at(columns, i * count), like(x, 0.0)
            for j in range(smaller(i, count)):
                total = plus(total, times(row[j], own[j]))
            if i >= count:
                x[border[i - count]] = plus(x[border[i - count]], total)
            else:
                own[i] = over(plus(own[i], total), row[i])


@pointer_kernel
def collect(tree: Any, store: Any, x: Pointer, root: int, begin: int, end: int) -> None:
    """Add what is earned from the later states on. The fronts go backwards; the root earns 0."""
    firsts, border_starts = tree.firsts, tree.border_starts
    zero, one, unscale = like(x, 0.0), like(x, 1.0), like(x, UNSCALE)
    x[root] = zero
    for f in range(end - 1, begin - 1, -1):
        own, count = at(x, firsts[f]), firsts[f + 1] - firsts[f]
        border, width = at(tree.borders, border_starts[f]), border_starts[f + 1] - border_starts[f]
        columns = at(store.columns, store.column_starts[f])
        rows = at(store.rows, store.row_starts[f])
        for i in range(count - 1, -1, -1):
            total = zero
            for j in range(width):
                total = plus(total, times(rows[i * width + j], x[border[j]]))
            for j in range(i + 1, count):
                total = plus(total, times(columns[i * count + j], own[j]))
            own[i] = scaled(plus(own[i], times(total, unscale)), one)
