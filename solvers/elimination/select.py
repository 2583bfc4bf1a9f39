"""Which elimination to use, or whether to iterate instead."""

import dataclasses
import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from chains.errors import ChainError, ToleranceNotMet, TooLarge
from chains.ingest import row_of_entries, row_sums
from chains.report import DEFAULT_TOL, Report
from solvers.elimination import dense_rows
from solvers.elimination.decimal_gth import DecimalElimination

METHODS = ("auto", "direct", "banded", "dense", "multifrontal", "iterative")

# Decimals take a few milliseconds up to here.
_SMALL_STATES = 128
_SMALL_WORK = 40_000
# Iteration costs about as much as this many operations of elimination for each move.
_WORK_PER_MOVE = 1e5
# Elimination keeps every digit, so it gets some seconds anyway; fewer if digits matter less.
_WORK_FOR_DIGITS = 5e11
_WORK_AT_LEAST = 3e10
# Where iteration has failed, elimination may take hours, but not days.
_WORK_AT_MOST = 1e15

Result = TypeVar("Result")


class Elimination(Protocol):
    """A chain reduced to one state, its root, which every state can reach."""

    method: str
    reason: str
    error: float

    def shares(self, groups: np.ndarray) -> np.ndarray:
        """Return the stationary law within each range of states ``groups[g]:groups[g + 1]``."""

    def totals(self, reward: np.ndarray) -> np.ndarray:
        """Return the mean reward earned on the way to the root, at the rates `reward` >= 0."""


def directly_or_iteratively(
    moves: sparse.csr_array,
    exit_rates: np.ndarray,
    method: str,
    tol: float | None,
    *,
    directly: Callable[[Elimination], Result],
    iteratively: Callable[[], tuple[Result, Report]],
    root: int | None = None,
) -> tuple[Result, Report]:
    """Solve by elimination if the predicted work and memory allow, and otherwise by iteration.

    Without a `root` the chain must be irreducible, and any state may be taken for one.
    """

    def by_elimination(budget: float, why: str = "") -> tuple[Result, Report]:
        elimination = eliminate(moves, exit_rates, method, root, budget)
        result = directly(elimination)
        reason = why + elimination.reason
        return result, Report(elimination.method, len(exit_rates), elimination.error, False, reason)

    if method == "iterative":
        return iteratively()
    if method != "auto":
        return by_elimination(_WORK_AT_MOST)
    patience = _WORK_AT_LEAST if tol is not None and tol > DEFAULT_TOL else _WORK_FOR_DIGITS
    budget = max(patience, _WORK_PER_MOVE * moves.nnz)
    try:
        return by_elimination(budget)
    except TooLarge:
        cause = f"elimination would take over {budget:.1e} operations or too much memory"
    try:
        result, report = iteratively()
    except ToleranceNotMet as failure:
        try:
            return by_elimination(_WORK_AT_MOST, "iteration did not converge; ")
        except TooLarge as refusal:
            raise ToleranceNotMet(f"{failure}. No direct method can help, as {refusal}") from None
    return result, dataclasses.replace(report, reason=f"{cause}; {report.reason}".rstrip("; "))


def eliminate(
    moves: sparse.csr_array,
    exit_rates: np.ndarray,
    method: str = "direct",
    root: int | None = None,
    budget: float = _WORK_AT_MOST,
) -> Elimination:
    """Plan an elimination, or raise `TooLarge` if it needs more than `budget` operations."""
    size = len(exit_rates)
    if size == 1 or (
        method in ("auto", "direct")
        and size <= _SMALL_STATES
        and is_small(size, bandwidth_of(moves))
    ):
        return DecimalElimination(moves, root or 0)
    from solvers.elimination.frontal import FrontalElimination

    hubs = dense_rows.hub_moves(moves) > dense_rows.MOST_MOVES
    if hubs.any() and method not in ("banded", "dense"):
        moves = dense_rows.split_rows(moves, hubs)
        exit_rates = row_sums(moves)
    # The errors of probabilities partly cancel in their sum. Of totals, the worst one counts.
    error = rounding_error(size, 1.5 if root is None else 3, int(dense_rows.hub_moves(moves).max()))
    whole = FrontalElimination(moves, exit_rates, root, method, budget, error)
    return dense_rows.Unsplit(whole, len(exit_rates) - size) if len(exit_rates) > size else whole


def is_small(size: int, bandwidth: tuple[int, int]) -> bool:
    """Whether decimals solve the chain too quickly to be worth a compiled kernel."""
    return size <= _SMALL_STATES and size * (bandwidth[0] + 1) * (bandwidth[1] + 1) <= _SMALL_WORK


def bandwidth_of(moves: sparse.csr_array) -> tuple[int, int]:
    """Return the longest step down and the longest step up."""
    steps = moves.indices - row_of_entries(moves)
    return -int(steps.min(initial=0)), int(steps.max(initial=0))


def rounding_error(size: int, stride: float = 0.5, alike: int = 0) -> float:
    """Estimate the error of an elimination in doubles.

    Roundings add like a random walk, by a `stride` for each state. But `alike` of them, such as
    those in a running sum of equal terms, may all go the same way.
    """
    return 2**-53 * (4 + stride * math.sqrt(size) + alike / 4)


def check_method(method: str, known: tuple[str, ...]) -> None:
    """Refuse a method that is not among the `known` ones."""
    if not isinstance(method, str) or method not in known:
        raise ChainError(f"method={method!r} is unknown: use one of {', '.join(map(repr, known))}")


def check_reached(report: Report, tol: float | None) -> None:
    """Refuse a result whose error exceeds a tolerance that the user gave."""
    if tol is not None and report.error > tol:
        raise ToleranceNotMet(
            f"tol={tol:g} is below the error of {report.method} on {report.states:,} states, "
            f"about {report.error:.1e}: ask for tol={1.1 * report.error:.1e} or more"
        )
