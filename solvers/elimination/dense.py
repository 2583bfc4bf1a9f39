"""GTH in doubles on a dense matrix or a band, by NumPy and BLAS, so that nothing is compiled.

The states are eliminated from the last down to the root. Afterwards row k holds, left of the
diagonal, the rates out of k into the states that were left, and column k those into it; the
diagonal holds the pivots. Each function gives None where a double could lose digits to its
range, or where the chain turns out to be reducible.

A process that solves many small chains goes over to `solvers.kernels.small_gth`, which does
the same operations in the same order, so no result changes by a bit.
"""

import functools
import math
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.ingest import SMALL_STATES, row_of_entries
from chains.limits import thread_count
from chains.warmup import Warmup
from solvers.elimination.scaled import normalised
from solvers.elimination.threads import ThreadPool
from solvers.kernels.shared import PADDING, TINY

_PANEL = 32
_WORTH_THREADS = 4e6  # the matrices of a stack, times the cube of their size
_DRIFT = 2.0**300
_WHOLE = np.array([0])
_WARMUP = Warmup(seconds=0.15)


class Factors(NamedTuple):
    """A chain that has been reduced to its root."""

    space: np.ndarray  # flat, with entry (i, j) at i * stride + j
    stride: int
    reach: int  # the length of the longest move
    order: np.ndarray  # the state of each row; the root is first
    scales: np.ndarray  # by which the rows were multiplied

    @property
    def matrix(self) -> np.ndarray:
        """A square view. In a band, entries far beyond reach coincide with those of other rows."""
        size = len(self.order)
        return np.ndarray((size, size), float, self.space, strides=(8 * self.stride, 8))

    def shares(self, groups: np.ndarray) -> np.ndarray | None:
        """See `Elimination.shares`."""
        matrix, size = self.matrix, len(self.order)
        weights, shifts = np.ones(size), np.zeros(size, np.int64)
        with np.errstate(all="ignore"):
            for k in range(1, size):
                first = max(0, k - self.reach)
                inflow = _sum_in_turn(weights[first:k] * matrix[first:k, k])
                weights[k] = weight = inflow / matrix[k, k]
                if not (inflow >= TINY and TINY <= weight < np.inf):
                    return None
                if not 1 / _DRIFT < weight < _DRIFT:  # give the weights still in use a new unit
                    shift = np.frexp(weight)[1]
                    weights[first : k + 1] = in_use = np.ldexp(weights[first : k + 1], -shift)
                    shifts[first:] += shift
                    if not TINY <= in_use.min() <= in_use.max() <= 1 / TINY:
                        return None
        rank = np.argsort(self.order)
        mantissas, exponents = np.frexp(weights[rank])
        return normalised(mantissas * self.scales[rank], exponents + shifts[rank], groups)

    def totals(self, reward: np.ndarray) -> np.ndarray | None:
        """See `Elimination.totals`."""
        matrix, steps = self.matrix, range(1, len(self.order))
        try:
            with np.errstate(all="raise"):
                earned = reward[self.order] * self.scales
                for k in reversed(steps):
                    earlier = slice(max(0, k - self.reach), k)
                    earned[k] /= matrix[k, k]
                    earned[earlier] += matrix[earlier, k] * earned[k]
                earned[0] = 0
                for k in steps:
                    earlier = slice(max(0, k - self.reach), k)
                    earned[k] += (matrix[k, earlier] * earned[earlier]).sum() / matrix[k, k]
        except FloatingPointError:
            return None
        return earned[np.argsort(self.order)]


def small_law(rates: np.ndarray) -> np.ndarray | None:
    """Return the stationary law of a small matrix of rates with an empty diagonal."""
    if (laws := compiled_laws(rates[None], 0.0)) is not None:
        return None if math.isnan(laws[0, 0]) else laws[0]
    size = len(rates)
    factors = Factors(rates.flatten(), size, size, np.arange(size), np.ones(size))
    return factors.shares(np.array([0, size])) if _reduce(factors) else None


def compiled_laws(stack: np.ndarray, slack: float) -> np.ndarray | None:
    """Return the law of each small matrix, or None if the kernel is not yet worth its time.

    A law is NaN if doubles will not do, or if the matrix is off by more than `slack` from a chain.
    """
    count, size, _ = stack.shape
    if _WARMUP.allows(count * seconds_for(size, size)):
        return None
    weights = np.empty((count, size))
    if count == 1 or count * size**3 < _WORTH_THREADS or (threads := thread_count()) == 1:
        _kernels().weigh_each(stack, slack, *_space(size, size), weights)
    else:
        parts = zip(
            *(np.array_split(whole, 2 * threads) for whole in (stack, weights)), strict=True
        )
        with ThreadPool(threads) as pool:
            pool.run([_weighed(part, slack, into) for part, into in parts])
    weights /= np.add.reduceat(weights, _WHOLE, axis=1)
    return weights


def _weighed(stack: np.ndarray, slack: float, weights: np.ndarray) -> Iterator[float]:
    size = stack.shape[1]
    _kernels().weigh_each(stack, slack, *_space(size, size), weights)
    yield len(stack)


def factorise(moves: sparse.csr_array, root: int) -> Factors | None:
    """Eliminate every state but `root`."""
    size = moves.shape[0]
    order, rows, columns = _from_root(moves, root)
    reach, scales, width = _reach(rows, columns), np.ones(size), size
    if size > SMALL_STATES:
        if moves.data.min(initial=1) < TINY:
            return None
        # Rows that are alike would round alike, and their errors would add up along the chain.
        scales = np.random.default_rng(0).uniform(1, 2, size)
        width = min(size, 2 * (reach + _PANEL))
    space, stride = _space(size, width)
    factors = Factors(space, stride, reach, order, scales)
    with np.errstate(over="ignore"):
        space[rows * stride + columns] = moves.data * scales[rows]
    if size <= SMALL_STATES and not _WARMUP.allows(seconds_for(size, size)):
        return factors if _kernels().reduce(space, size, stride) else None
    return factors if _reduce(factors) else None


def reach_from(moves: sparse.csr_array, root: int) -> int:
    """Return the length of the longest move, in the order in which `factorise` takes the states."""
    return _reach(*_from_root(moves, root)[1:])


def seconds_for(size: int, reach: int) -> float:
    """Predict the time that NumPy takes for an elimination and its substitution."""
    mean_reach = min(reach, size / 2)
    return size * (2.5e-5 + 1e-7 * mean_reach + 2e-10 * mean_reach**2)


def bytes_for(size: int, reach: int) -> int:
    """Predict the memory of `factorise`: the band, and a product as large as one window."""
    return 8 * (size * min(size, 2 * (reach + _PANEL)) + reach**2)


def _space(size: int, width: int) -> tuple[np.ndarray, int]:
    """Return room for a band, and the distance from one row to the next."""
    stride = width + -width % PADDING
    return np.zeros((size + 1) * stride + size), stride


def _from_root(moves: sparse.csr_array, root: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an order that starts with `root`, and the two ends of each move in that order."""
    size, sources = moves.shape[0], row_of_entries(moves)
    others, entering = np.delete(np.arange(size), root), sources[moves.indices == root]
    # A band stays narrow if the states that lead to the root come next to it.
    is_near_the_end = 2 * entering.sum() > size * len(entering)
    order = np.append(root, others[::-1] if is_near_the_end else others)
    rank = np.argsort(order)
    return order, rank[sources], rank[moves.indices]


def _reach(rows: np.ndarray, columns: np.ndarray) -> int:
    return int(np.abs(rows - columns).max(initial=1))


def _reduce(factors: Factors) -> bool:
    """Eliminate in place, a panel of pivots at a time; False if the result cannot be trusted."""
    size = len(factors.order)
    step = size if size <= SMALL_STATES else _PANEL
    with np.errstate(all="ignore"):
        for end in range(size, 1, -step):
            first = max(0, end - step)
            begin = max(0, first - factors.reach)
            if not _reduce_touched(factors.matrix[begin:end, begin:end], first - begin):
                return False
    return True


def _reduce_touched(window: np.ndarray, kept: int) -> bool:
    """`_reduce_panel` on the states that the panel touches, if a long move makes those few."""
    touched = np.flatnonzero(window[:kept, kept:].any(axis=1) | window[kept:, :kept].any(axis=0))
    if not 0 < 4 * len(touched) < kept:
        return _reduce_panel(window, kept)
    at = np.ix_(*[np.append(touched, np.arange(kept, len(window)))] * 2)
    is_sound = _reduce_panel(part := window[at], len(touched))
    window[at] = part
    return is_sound


def _reduce_panel(window: np.ndarray, kept: int) -> bool:
    """Eliminate all but the first `kept` states of a square, or all but the root if that is 0."""
    first, size = max(kept, 1), len(window)
    for k in range(size - 1, first - 1, -1):
        window[k, k] = pivot = _sum_in_turn(window[k, :k])
        onward = window[k, :k] / pivot
        window[kept:k, :k] += window[kept:k, k, None] * onward
        if kept:
            window[:kept, kept:k] += window[:kept, k, None] * onward[kept:]
    pivots = window.diagonal()[first:]
    if kept:
        window[:kept, :kept] += window[:kept, kept:] @ (window[kept:, :kept] / pivots[:, None])
    earlier = np.tri(size - first, size, first - 1, dtype=bool)
    least_out, least_in = (
        rates.min(axis=1, initial=np.inf, where=earlier & (rates > 0))
        for rates in (window[first:], window.T[first:])
    )
    return bool(np.all((pivots > 0) & (least_out / pivots * np.minimum(least_in, 1) >= TINY)))


def _sum_in_turn(terms: np.ndarray) -> float:
    """The sum as a compiled loop takes it."""
    return np.add.accumulate(terms)[-1]


@functools.cache
def _kernels() -> ModuleType:
    from solvers.kernels import small_gth

    return small_gth
