"""Which elimination to use, or whether to iterate instead."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from chains.errors import ChainError, ToleranceNotMet, TooLarge
from chains.ingest import SMALL_STATES, bandwidth_of, row_sums
from chains.limits import current_limits
from chains.report import DEFAULT_TOL, Report
from chains.warmup import Warmup
from solvers.elimination import dense, dense_rows
from solvers.elimination.decimal_gth import DecimalElimination

METHODS = ("auto", "direct", "banded", "dense", "multifrontal", "iterative")

# The compiled elimination takes about a second to load, and ten to compile.
_WARMUP = Warmup(seconds=0.2, longest=1.0)
# NumPy takes this long to put a move in its place.
_SECONDS_PER_MOVE = 1e-7
# Decimals take this long for each multiplication; so few of them are not worth avoiding.
_DECIMAL_SECONDS, _FEW_DECIMALS = 4e-7, 40_000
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
        elimination = eliminate(moves, exit_rates, method, root, budget, tol)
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
    tol: float | None = None,
) -> Elimination:
    """Plan an elimination, or raise `TooLarge` if it needs more than `budget` operations."""
    size, task = len(exit_rates), _Task(moves, exit_rates, method, root, budget)
    if size == 1:
        return DecimalElimination(moves, 0, "the chain has one state")
    if method not in ("auto", "direct"):
        return task.in_fronts()
    if size <= SMALL_STATES:
        report = small_report(size, task.stride)
        if tol is not None and tol < report.error:
            return DecimalElimination(moves, root or 0, f"doubles cannot reach tol={tol:g}")
    elif reach := reach_for_numpy(moves, root or 0, _WARMUP, budget):
        error = rounding_error(size, task.stride, int(dense_rows.hub_moves(moves).max()))
        name = "dense GTH" if 2 * reach >= size else "banded GTH"
        report = Report(name, size, error, False, "NumPy is faster than loading a kernel")
    else:
        return task.in_fronts()
    factors = dense.factorise(moves, root or 0)
    return _InDoubles(factors, report, task) if factors else task.in_any_range()


@functools.cache
def small_report(size: int, stride: float = 1.5) -> Report:
    """Return the account of a small chain in doubles, whose rows may all round alike."""
    error = rounding_error(size, stride, alike=size)
    return Report("dense GTH", size, error, False, "the chain is small")


def reach_for_numpy(
    moves: sparse.csr_array, root: int, warmup: Warmup, budget: float = math.inf
) -> int | None:
    """Return the half-width of the band if `dense.factorise` should take the chain, else None."""
    size = moves.shape[0]
    could_pay = dense.seconds_for(size, 1) <= warmup.longest
    reach = dense.reach_from(moves, root) if could_pay else size
    fits = dense.bytes_for(size, reach) <= current_limits().memory and size * reach**2 <= budget
    seconds = dense.seconds_for(size, reach) + _SECONDS_PER_MOVE * moves.nnz
    return reach if warmup.allows(seconds) and fits else None


class _Task(NamedTuple):
    """The arguments of `eliminate`, and the ways that no range of numbers can defeat."""

    moves: sparse.csr_array
    exit_rates: np.ndarray
    method: str
    root: int | None
    budget: float

    @property
    def stride(self) -> float:
        """The errors of probabilities partly cancel in a sum. Of totals, the worst one counts."""
        return 1.5 if self.root is None else 3

    def in_any_range(self) -> Elimination:
        work = len(self.exit_rates) * math.prod(width + 1 for width in bandwidth_of(self.moves))
        if work <= _FEW_DECIMALS or _WARMUP.allows(work * _DECIMAL_SECONDS):
            return DecimalElimination(self.moves, self.root or 0, "doubles lack the range")
        return self.in_fronts()

    def in_fronts(self) -> Elimination:
        from solvers.elimination.frontal import FrontalElimination

        moves, exit_rates, method, root, budget = self
        size, hubs = len(exit_rates), dense_rows.hub_moves(moves) > dense_rows.MOST_MOVES
        if hubs.any() and method not in ("banded", "dense"):
            moves = dense_rows.split_rows(moves, hubs)
            exit_rates = row_sums(moves)
        error = rounding_error(size, self.stride, int(dense_rows.hub_moves(moves).max()))
        whole = FrontalElimination(moves, exit_rates, root, method, budget, error)
        added = len(exit_rates) - size
        return dense_rows.Unsplit(whole, added) if added else whole


class _InDoubles:
    """An `Elimination` by `dense.Factors`, which gives way to another when doubles will not do."""

    def __init__(self, factors: dense.Factors, report: Report, task: _Task) -> None:
        self._factors, self._task = factors, task
        self.method, self.reason, self.error = report.method, report.reason, report.error

    def shares(self, groups: np.ndarray) -> np.ndarray:
        found = self._factors.shares(groups)
        return self._credited(self._fallback.shares(groups)) if found is None else found

    def totals(self, reward: np.ndarray) -> np.ndarray:
        found = self._factors.totals(reward)
        return self._credited(self._fallback.totals(reward)) if found is None else found

    @functools.cached_property
    def _fallback(self) -> Elimination:
        return self._task.in_any_range()

    def _credited(self, result: np.ndarray) -> np.ndarray:
        """Let the report name the fallback, which has just given this result."""
        self.method, self.reason = self._fallback.method, self._fallback.reason
        self.error = max(self.error, self._fallback.error)
        return result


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
