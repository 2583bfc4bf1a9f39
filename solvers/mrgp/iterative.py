"""The long run of a timed chain by iteration on its embedded chain, which is never formed.

In several dimensions a row of the embedded chain holds thousands of entries, while its product
with a vector takes a few dozen steps of the uniformised chain (German, "Iterative analysis of
Markov regenerative models", TOOLS 2000). GMRES solves for each correction. Its preconditioner is
the same chain with exponential timers, which is sparse and mixes at much the same pace.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from chains.errors import ToleranceNotMet
from chains.ingest import row_of_entries
from chains.limits import require
from chains.progress import progress
from chains.report import Report, Tolerance
from solvers.elimination.threads import serial_blas
from solvers.mrgp.homogeneous import homogeneous_part
from solvers.mrgp.series import series_rows
from solvers.mrgp.subordinated import Clock, Subordinated
from solvers.mrgp.weights import WEIGHT_ERROR, timer_weights

_FEWEST_STATES = 1500
_NARROWEST = 12  # a chain with narrower levels has a band that elimination can afford
_WORK_FOR_DIGITS = 2e9  # elimination keeps every digit, so it gets a second or so anyway
_MOST_TERMS = 2**12
_NEGLIGIBLE = 1e-16
_SHIFT = 1e-12  # makes the preconditioner regular
_WIDEST_EXACT = 1200  # a chain with wider levels gets an incomplete factorisation
_RESTART, _MOST_RESTARTS, _REDUCTION = 30, 10, 1e-4
_MOST_CORRECTIONS = 10
_RETURNED = 1e-6  # how near a perturbed solution must come back
_WORST_ERROR = 1e-9
_REMEDY = "use method='direct'"


def is_worth_iterating(split: Subordinated) -> bool:
    """Whether the embedded chain has long rows that do not repeat, judging by a few of them."""
    if len(split) < _FEWEST_STATES or not split.clocks:
        return False
    if _width(split.graph) < _NARROWEST:
        return False
    if (homogeneous := homogeneous_part(split)) and homogeneous.high - homogeneous.low > 0.8 * len(
        split
    ):
        return False
    clock = max(split.clocks, key=lambda each: len(each.members))
    sample = clock.members[len(clock.members) * np.arange(1, 4) // 8]
    rows = series_rows(split.steps, sample, lambda n: timer_weights(clock.law, clock.rate, 0, n))
    reach = float(np.abs(rows.columns - rows.rows).max())
    return bool(len(clock.members) * reach * len(rows.rows) / len(sample) > _WORK_FOR_DIGITS)


def iterate(split: Subordinated, tol: float | None) -> tuple[np.ndarray, np.ndarray, Report]:
    """Return the share of time and the rate of expiries in each state of an irreducible chain.

    Raises
    ------
    ToleranceNotMet
        If the iteration does not converge, or comes to rest elsewhere when it is perturbed.
    """
    tolerance = Tolerance.of(tol, ceiling=_WORST_ERROR)
    require("iteration on this timed chain", memory=4000 * len(split))
    with progress("iterating", unit="iteration") as advance:
        embedded = _Embedded(split, advance)
        with serial_blas():  # on vectors, its threads cost far more than they save
            begun, error = embedded.converged(embedded.first_guess(), tolerance.target / 4)
            embedded.require_return(begun, max(_RETURNED, 10 * error))
            expiries, time = embedded.sojourns(embedded.step(np.maximum(begun, 0)))
    # What is below 0 is rounding in states with next to no probability, and counts as error.
    error += WEIGHT_ERROR * math.sqrt(len(split)) - 2 * begun[begun < 0].sum()
    tolerance.check(error, "iteration on this timed chain", _REMEDY)
    reason = f"its rows are too long to form; {embedded.products} products"
    report = Report("embedded chain, matrix-free iteration", len(split), error, False, reason)
    return time / time.sum(), expiries / time.sum(), report


def _series(split: Subordinated, clock: Clock) -> tuple[sparse.csr_array, np.ndarray] | None:
    """The transposed steps under a timer, and the weights of their powers; None if too many.

    The series ends where the weights die out, or where the powers no longer change.
    """
    steps = sparse.csr_array(split.steps[clock.members][:, clock.members].T)
    now, each, later = np.random.default_rng(0).random(len(clock.members)), *np.zeros((2, 0, 2))
    for term in range(_MOST_TERMS):
        if term == len(each):
            each, later = timer_weights(clock.law, clock.rate, 0, 2 * term)
        if not np.isfinite(later[term]).all():
            break
        before, now = now, steps @ now
        change = min(np.abs(now - before).sum(), 1.0)
        if (later[term] * change <= _NEGLIGIBLE * each.sum(axis=0)).all():
            return steps, np.vstack([each[:term], each[term] + later[term]])
    return None


class _Embedded:
    """The embedded chain as an operator on the rates at which sojourns begin."""

    def __init__(self, split: Subordinated, advance: Callable[[float], None]) -> None:
        self.split, self._advance, self.products = split, advance, 0
        self._series, speeds = [], np.zeros(len(split))
        for clock in split.clocks:
            if (series := _series(split, clock)) is None:
                raise _failure(
                    f"would need over {_MOST_TERMS:,} terms for the tail of {clock.law!r}"
                )
            self._series.append((clock.members, *series))
            speeds[clock.members] = 1 / clock.law.mean()
        self._untimed = np.flatnonzero(split.timer_of < 0)
        self._expiries, self._preempting = (
            sparse.csr_array(m.T) for m in (split.expiries, split.preempting)
        )
        self._leaving = sparse.csr_array(
            self._expiries @ sparse.diags_array(speeds) + self._preempting
        )
        diagonal = sparse.diags_array((1 + _SHIFT) * (split.exit_rates + speeds))
        self._solve_twin = _factorised(
            sparse.csc_array(diagonal - split.non_preempting.T - self._leaving)
        )

    def sojourns(self, begun: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expiries in each state, and the time spent there."""
        from scipy.linalg.blas import daxpy

        expiry, spent = np.zeros((2, len(begun)))
        spent[self._untimed] = begun[self._untimed] / self.split.exit_rates[self._untimed]
        for members, steps, weights in self._series:
            now, expiring, staying = begun[members], *np.zeros((2, len(members)))
            for fire, stay in weights.tolist():
                expiring, staying = daxpy(now, expiring, a=fire), daxpy(now, staying, a=stay)
                now = steps @ now
            expiry[members], spent[members] = expiring, staying
        return expiry, spent

    def step(self, begun: np.ndarray) -> np.ndarray:
        self.products += 1
        self._advance(1)
        expiry, spent = self.sojourns(begun)
        return np.asarray(self._expiries @ expiry + self._preempting @ spent)

    def first_guess(self) -> np.ndarray:
        """The solution for exponential timers, by inverse iteration."""
        begun = np.eye(1, len(self.split))[0]
        for _ in range(3):
            begun = self._leaving @ self._solve_twin(begun)
            begun /= begun.sum()
        return np.asarray(begun)

    def converged(self, begun: np.ndarray, target: float) -> tuple[np.ndarray, float]:
        """Correct `begun` until a correction is below `target` or stalls, and give its size."""
        previous = size = math.inf
        for _ in range(_MOST_CORRECTIONS):
            correction = self._correction(begun)
            begun, size = begun + correction, float(np.abs(correction).sum())
            if size <= target:
                break
            if previous / 2 <= size <= 1e-3:
                return begun, 2 * max(size, previous)
            previous = size
        return begun, size

    def require_return(self, begun: np.ndarray, distance: float) -> None:
        """Perturb the solution. A small correction does not show a weak link, but this does."""
        other = begun * np.random.default_rng(0).lognormal(size=len(begun))
        other /= other.sum()
        for _ in range(_MOST_CORRECTIONS // 2):
            other += self._correction(other)
            if np.abs(other - begun).sum() <= distance:
                return
        raise _failure("depends on where it starts, as it does across a weak link")

    def _correction(self, begun: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import LinearOperator, gmres

        # In this norm the unlikely states count too, as they do for a reversible chain.
        scale = np.sqrt(np.abs(begun) + 1e-20)

        def preconditioned(scaled: np.ndarray) -> np.ndarray:
            residual = scaled * scale
            residual -= residual.sum() * begun
            change = residual + self._leaving @ self._solve_twin(residual)
            return np.asarray(change - change.sum() * begun)

        def balance(scaled: np.ndarray) -> np.ndarray:
            change = preconditioned(scaled)
            return np.asarray((change - self.step(change)) / scale)

        residual = self.step(begun) - begun
        residual -= residual.sum() * begun
        operator = LinearOperator((len(begun), len(begun)), balance, dtype=float)
        scaled, failed = gmres(
            operator, residual / scale, rtol=_REDUCTION, restart=_RESTART, maxiter=_MOST_RESTARTS
        )
        if failed:
            raise _failure(f"does not converge in {_RESTART * _MOST_RESTARTS} steps")
        return preconditioned(scaled)


def _failure(cause: str) -> ToleranceNotMet:
    return ToleranceNotMet(f"iteration on this timed chain {cause}: {_REMEDY}")


def _width(matrix: sparse.csr_array | sparse.csc_array) -> float:
    """The length of a long step, leaving out the few that cross the whole chain."""
    return float(np.percentile(np.abs(matrix.indices - row_of_entries(matrix)), 90))


def _factorised(matrix: sparse.csc_array) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for an M-matrix, which needs no pivoting; only approximate if it would fill in."""
    from scipy.sparse.linalg import spilu, splu

    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    if _width(matrix) <= _WIDEST_EXACT:
        return splu(matrix, **options).solve
    return spilu(matrix, drop_tol=1e-2, fill_factor=10, **options).solve
