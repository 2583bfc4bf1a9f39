"""The matrix G: the phase in which a stable repeating chain first comes down by one level.

References
----------
M. F. Neuts, "Structured Stochastic Matrices of M/G/1 Type and Their Applications", 1989.
D. A. Bini, G. Latouche and B. Meini, "Numerical Methods for Structured Markov Chains", 2005.
"""

import numpy as np

from chains.errors import ToleranceNotMet
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.moments import binomials, product
from chains.progress import progress
from solvers.mg1_type.lumped import SMALLEST, WHAT, LumpedSeries, moment_product, no_tail
from solvers.mg1_type.power_sums import NEGLIGIBLE

_SMALLEST_HALF = 50
_FEW_PHASES = 32  # cyclic reduction is then as quick as anything
_MOST_REDUCTIONS, _PASSES_A_CHECK = 200, 4
_NEARLY_SETTLED, _SETTLED = 1e-8, 1e-14
_PRODUCTS_A_PASS = 500_000  # what one pass of a Python loop costs
_PRODUCTS_A_STEP = 200


def inverse(rates: Array, exits: Array) -> Array:
    """Invert the M-matrix with the entries -`rates` off the diagonal and the row sums `exits`.

    Each pivot is a sum, so nothing is subtracted (Grassmann, Taksar and Heyman, Operations
    Research 33, 1985). The diagonal of `rates` is not read.
    """
    size, half = len(exits), len(exits) // 2
    if size <= _SMALLEST_HALF:
        from scipy.linalg.blas import dasum, dger

        # Gauss-Jordan steps on whole rows, which costs less than slicing off what is spent.
        work, pivots = np.zeros((size, 2 * size + 1), order="F"), []
        flat = work.reshape(-1, order="F")
        work[:, :size], work[:, size], flat[size * (size + 1) :: size + 1] = rates, exits, 1.0
        with np.errstate(over="ignore"):
            for k, row in enumerate(work):
                row[k] = 0.0
                pivots.append(dasum(flat, size - k, (k + 1) * size + k, size))
                dger(1.0, work[:, k], row / pivots[k], 1, 1, work, 1, 1, 1)
        return work[:, size + 1 :] / np.array(pivots)[:, None]
    across, back = rates[:half, half:], rates[half:, :half]
    first = inverse(rates[:half, :half], exits[:half] + across.sum(axis=1))
    onward, returning = first @ across, back @ first
    second = inverse(rates[half:, half:] + back @ onward, exits[half:] + returning @ exits[:half])
    lower = second @ returning
    result = np.empty((size, size))
    result[:half, :half], result[:half, half:] = first + onward @ lower, onward @ second
    result[half:, :half], result[half:, half:] = lower, second
    return result


class Descent:
    """G, held by its nonzero `columns`, and what a series of jumps becomes after the way down.

    Attributes
    ----------
    staying
        The visits to each phase of a level, from each, before the first passage to the level below.
    """

    def __init__(self, transitions: LumpedSeries) -> None:
        blocks = _with_lump(transitions)
        self._sums: dict[tuple[int, int], tuple[Array, Array]] = {}
        self.columns = np.flatnonzero(blocks[0].any(axis=0))
        if len(self.columns) == 1:
            self._powers = [np.ones((transitions.shape[0], 1))]
        elif found := _by_iteration(blocks, self.columns):
            self._powers, self.staying = [found[0]], found[1]
            return
        else:
            self._powers = [_by_cyclic_reduction(blocks)[:, self.columns]]
        falls = blocks[0].sum(axis=1)
        returns = self._suffix_sums(blocks[1:])[0] if len(blocks) > 1 else 0 * blocks[0]
        self.staying = inverse(returns, falls)

    def suffices(self, series: LumpedSeries, cut: int) -> bool:
        """Whether `series` reaches so far past `cut` that its lump can be folded as one."""
        if not series.has_tail or len(self.columns) == 1:
            return True
        lumped, beyond = (s.tail.sum(axis=2) for s in (series, series.recut(cut, series.order)))
        if (np.isfinite(lumped) & (lumped <= NEGLIGIBLE * beyond)).all():
            return True
        # What is left of the second eigenvalue half way is squared by the end.
        doublings = (series.cut - cut).bit_length() - 2
        half_way = self._power(doublings)
        later = half_way @ self._powers[0][self.columns], self._power(doublings + 1)
        slack = _NEARLY_SETTLED * half_way + NEGLIGIBLE**2
        return all((np.abs(power - half_way) <= slack).all() for power in later)

    def folded(self, series: LumpedSeries, cut: int) -> LumpedSeries:
        """Return the series whose term j is the sum of A[l] G^(l - j) over l >= j.

        Its order is one less than that of `series`, whose own cut must suffice.
        """
        order, lead = series.order - 1, series.cut - cut
        tail = no_tail(series.shape, order)
        if series.has_tail:
            # The lump is folded as if it lay at its cut. Its excess adds to the moments alone.
            if (lead, order) not in self._sums:
                self._sums[lead, order] = self._sums_of_powers(lead, order)
            farthest, powers = self._sums[lead, order]
            tail = product(series.tail[1:], farthest)
            if order:
                tail[1:] += moment_product(series.tail[1:-1], powers)
        return LumpedSeries.of(self._suffix_sums(_with_lump(series)), 0, cut, tail)

    def _sums_of_powers(self, lead: int, order: int) -> tuple[Array, Array]:
        """G^lead, and the sums of C(lead - i, r) G^i over i up to `lead`, for r below `order`."""
        size, columns = len(self._powers[0]), self.columns
        squares = np.zeros((lead, len(columns), len(columns)))
        squares[0] = np.eye(len(columns))
        for doublings in range((lead - 1).bit_length()):
            later = squares[2**doublings : 2 ** (doublings + 1)]
            later[:] = squares[: len(later)] @ self._power(doublings)[columns]
        weights = binomials(lead - np.arange(lead + 1), order)[:order]
        farthest, sums = np.zeros((size, size)), weights[:, :1, None] * np.eye(size)
        farthest[:, columns] = self._powers[0] @ squares[-1]
        sums[:, :, columns] += self._powers[0] @ np.tensordot(weights[:, 1:], squares, 1)
        return farthest, sums

    def _suffix_sums(self, terms: Array) -> Array:
        """Replace each term by its sum with the later ones, each times its power of G."""
        if len(self.columns) == 1:  # every power of G is G
            later = np.cumsum(terms[:0:-1].sum(axis=2), axis=0, dtype=np.longdouble)
            terms[:-1, :, self.columns[0]] += later[::-1]
            return terms
        for doublings in range(max(len(terms) - 1, 0).bit_length()):
            later = terms[2**doublings :]
            added = later.reshape(-1, later.shape[2]) @ self._power(doublings)
            terms[: len(later), :, self.columns] += added.reshape(*later.shape[:2], -1)
        return terms

    def _power(self, doublings: int) -> Array:
        while len(self._powers) <= doublings:
            last = self._powers[-1]
            # Squaring would double the rounding of the row sums, which are known to be 1.
            self._powers.append(_stochastic(last @ last[self.columns]))
        return self._powers[doublings]


def _with_lump(series: LumpedSeries) -> Array:
    """The terms from z^0 on, with the lump as the last."""
    if not series.has_tail:
        return series.terms(series.low + len(series.head))
    terms = series.terms(series.cut + 1)
    terms[-1] = series.tail[0]
    return terms


def _stochastic(matrix: Array) -> Array:
    sums = np.maximum(matrix @ np.ones(matrix.shape[1]), SMALLEST)
    return (matrix >= SMALLEST) * matrix / sums[:, None]


def _by_iteration(blocks: Array, columns: Array) -> tuple[Array, Array] | None:
    """Iterate G = sum(A[l] G^l) among stochastic matrices; None if cyclic reduction is quicker.

    It gives G and `Descent.staying`. The rate is set by the second eigenvalue of G, so a drift
    near 0 does not slow it.
    """
    size, rises = blocks.shape[1], max(len(blocks) - 2, 1)
    if size * rises <= _FEW_PHASES or len(blocks) < 3:
        return None
    work = _PRODUCTS_A_PASS + rises * size**2 * len(columns)
    passes = max(100 * (size * rises) ** 3 // work, 400)
    staying = inverse(blocks[1], blocks[0].sum(axis=1) + blocks[2:].sum(axis=(0, 2)))
    down, up = staying @ blocks[0][:, columns], staying @ np.hstack(list(blocks[2:]))
    matrix, check_at = _stochastic(down), None
    falls, inner_passes = down[columns], min(size // (3 * len(columns)), 3)
    with progress("first passages down", unit="pass") as advance:
        for done in range(1, passes):
            before = powers = matrix
            stride = own = matrix.take(columns, axis=0)
            while len(powers) < rises * size:
                powers, stride = np.vstack([powers, powers @ stride]), _stochastic(stride @ stride)
            # Returns from above land in `columns` alone, so following them further costs little.
            returns = up @ powers[: rises * size]
            again = returns.take(columns, axis=0)
            for _ in range(inner_passes):
                own = falls + again.dot(own)
            matrix = down + returns @ own
            if done % _PASSES_A_CHECK:
                continue
            matrix = _stochastic(matrix)
            if check_at is None or done == check_at:
                slack = _NEARLY_SETTLED if check_at is None else _SETTLED
                close = (np.abs(matrix - before) <= slack * matrix).all()
                if close and check_at is not None:
                    again = inverse(again, falls.sum(axis=1))
                    return matrix, staying + returns @ (again @ staying[columns])
                check_at = 2 * done if close or check_at else None
            if not done % 100:
                require(WHAT, steps=done * work / _PRODUCTS_A_STEP)
                advance(100)
    return None


def _by_cyclic_reduction(blocks: Array) -> Array:
    """Group the levels into a quasi-birth-death chain, and halve their number again and again."""
    size, rises = blocks.shape[1], max(len(blocks) - 2, 1)
    width = size * rises
    require(WHAT, memory=100 * width**2, steps=100 * width**3 / _PRODUCTS_A_STEP)
    rows = np.zeros((rises, size, 3 * rises, size))
    for level in range(rises):
        rows[level, :, rises + level - 1 :][:, : len(blocks)] = blocks.transpose(1, 0, 2)
    first_down, local, up = np.hsplit(rows.reshape(width, 3 * width), 3)
    down, returns = first_down, local.copy()
    for _ in range(_MOST_REDUCTIONS):
        staying = inverse(local, (down + up).sum(axis=1))
        falls, climbs = (np.where(m >= SMALLEST, m, 0.0) for m in (staying @ down, staying @ up))
        from_above = up @ falls
        returns += from_above
        if climbs.max() <= NEGLIGIBLE**4:
            matrix = inverse(returns, first_down.sum(axis=1)) @ first_down
            return matrix[:size, -size:]
        local, down, up = local + from_above + down @ climbs, down @ falls, up @ climbs
    raise ToleranceNotMet(
        "the level of this chain falls too slowly for double precision: move its rates "
        "further from the edge of stability"
    )
