"""The linear equations of a chain, by preconditioned BiCGSTAB and iterative refinement.

Stationary laws and passage times both use this. It promises nothing by itself: it hands back
residuals that are known almost exactly, from which the callers prove their bounds.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.limits import require
from solvers.kernels import bicgstab as kernels

# 0 would be symmetric Gauss-Seidel, and 1 a factorisation as singular as the matrix.
_RELAXATION = 0.75
_MOST_REDUCTION = 1e-9  # by one run in doubles, whose own residual drifts from the true one
_MARGIN = 5.0  # the true residual is a few times the preconditioned one
_ROUNDS = 8


class Residual(NamedTuple):
    """What each equation lacks."""

    values: np.ndarray
    doubts: np.ndarray  # a bound on the rounding error of each value
    sizes: np.ndarray  # the sum of the absolute values of the equation's terms

    def bounds(self) -> np.ndarray:
        """Return a bound on the absolute value of each true residual."""
        return np.abs(self.values) + self.doubts


class Equations:
    """The matrix A, where -A is the generator of a chain, and its preconditioner.

    That is a relaxed, modified incomplete LU factorisation which changes only the diagonal. It
    then costs no more than the product that it replaces (Eisenstat, 1981).
    """

    def __init__(self, moves: sparse.csr_array, exit_rates: np.ndarray) -> None:
        self.size = size = len(exit_rates)
        require("iteration on this chain", memory=12 * moves.nnz + 420 * size)
        self._moves = moves.indptr, moves.indices, moves.data
        self.lower, self.upper = (
            kernels.Triangle(
                np.empty(size + 1, np.uint32),
                np.empty(count, np.uint32),
                np.empty(count),
                np.empty(size),
            )
            for count in kernels.count_far_moves(moves.indptr, moves.indices)
        )
        self.pivots = np.empty(size)
        factors = self.lower, self.upper, self.pivots
        kernels.factorise(*self._moves, exit_rates, _RELAXATION, *factors, np.empty(size))
        with np.errstate(all="ignore"):
            self.excess = 2 - exit_rates / self.pivots

    def residual(
        self, pairs: np.ndarray, constant: np.ndarray | float, transposed: bool
    ) -> Residual:
        """Return ``constant - A x``, or ``constant - x A`` if `transposed`."""
        sums = np.zeros((self.size, 4))
        sums[:, 0] = constant
        kernels.subtract_product(*self._moves, transposed, pairs, sums)
        residual = Residual(*np.empty((3, self.size)))
        kernels.round_sums(sums, *residual)
        return residual


class Approximation:
    """An approximate solution of ``A x = constant``, or of ``x A = constant`` if `transposed`.

    Its methods yield 1 for each iteration, so that a thread pool can count them and stop them.

    Parameters
    ----------
    patience
        BiCGSTAB has stalled after this many iterations without progress, and as many more as
        have brought some; or after 20 times as many in all.
    grace
        So many iterations may pass before the first progress. Where the chain has a strong
        drift, the residual must be carried across it before it falls.

    Attributes
    ----------
    pairs
        A column of doubles, and one of what rounding took from them. So refinement goes on
        below the rounding error of a double, as a tight bound needs.
    residual
        That of `pairs`.
    stalled
        Whether BiCGSTAB has failed. The last step is then not taken.
    """

    def __init__(
        self,
        equations: Equations,
        constant: np.ndarray,
        patience: int,
        guess: np.ndarray | None = None,
        transposed: bool = False,
        grace: int = 0,
    ) -> None:
        self._equations, self._constant, self._transposed = equations, constant, transposed
        self._patience, self._grace = patience, grace
        self.pairs, self.iterations, self.stalled = np.zeros((equations.size, 2)), 0, False
        self.residual = Residual(constant, *np.zeros((2, equations.size)))
        if guess is not None:
            self._add(guess)

    @property
    def values(self) -> np.ndarray:
        """The solution, rounded to doubles."""
        return self.pairs[:, 0]

    def refine(self, allowed: np.ndarray) -> Iterator[float]:
        """Improve until the residual is within `allowed`, or stops falling."""
        least = math.inf
        for _ in range(_ROUNDS):
            before = self.pairs, self.residual
            yield from self.improve(allowed)
            if not (excess := largest_ratio(self.residual.bounds(), allowed)) < least:
                self.pairs, self.residual = before
            if self.stalled or not 1 < excess < least / 2:
                return
            least = excess

    def improve(self, allowed: np.ndarray) -> Iterator[float]:
        """Run BiCGSTAB (van der Vorst, 1992) once, in the norm that `allowed` weighs."""
        step = yield from self._step(allowed)  # whose vectors are freed before more are taken
        self.stalled = step is None
        if step is not None:
            with np.errstate(all="ignore"):
                self._add(step)

    def _step(self, allowed: np.ndarray) -> Generator[float, None, np.ndarray | None]:
        equations, transposed = self._equations, self._transposed
        back, forward = (equations.upper, equations.lower)[:: -1 if transposed else 1]
        left, step, image, left_image, work = np.zeros((5, equations.size))

        def multiply(vector: np.ndarray, result: np.ndarray) -> None:
            kernels.sweep_back(back, transposed, vector, result, work)
            kernels.sweep_forward(forward, transposed, equations.excess, vector, result, work)

        with np.errstate(all="ignore"):
            given, scales = self.residual.values, _MARGIN / allowed
            if not transposed:
                given, scales = given / equations.pivots, scales * equations.pivots
            kernels.sweep_forward(forward, transposed, equations.excess, given, left, work)
            del given
            # A shadow equal to the residual breaks down if that lies in a few states.
            shadow = scales * np.random.default_rng(self.iterations).uniform(-1, 1, len(left))
            rho, first = float(np.sum(shadow * left)), float(np.sum(np.square(scales * left)))
        direction, least, squares, unmet = left.copy(), first, first, 1
        done = progressed = 0
        while unmet and rho and _MOST_REDUCTION**2 * first < squares < math.inf:
            is_idle = done > max(2 * progressed + self._patience, self._grace)
            if is_idle or self.iterations >= 20 * self._patience:
                return None
            multiply(direction, image)
            alpha = kernels.half_step(shadow, image, rho, left)
            multiply(left, left_image)
            rho, squares, unmet = kernels.full_step(
                shadow, scales, rho, alpha, image, left_image, left, direction, step
            )
            done, self.iterations = done + 1, self.iterations + 1
            if squares < least / 4:
                least, progressed = squares, done
            yield 1
        if not squares < math.inf:
            return None
        kernels.sweep_back(back, transposed, step, direction, work)
        with np.errstate(all="ignore"):
            return direction / equations.pivots if transposed else direction

    def _add(self, step: np.ndarray) -> None:
        self.pairs = self.pairs.copy()  # `refine` may go back to the old ones
        kernels.add_to(self.pairs, step)
        self.residual = self._equations.residual(self.pairs, self._constant, self._transposed)


def largest_ratio(values: np.ndarray, yardsticks: np.ndarray) -> float:
    """Return the largest ``values / yardsticks``, which is NaN if any is."""
    with np.errstate(all="ignore"):
        return float(np.max(values / yardsticks))
