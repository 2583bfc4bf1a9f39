"""How a result was computed, and how far it can be trusted."""

import math
from dataclasses import dataclass
from numbers import Real

from chains.errors import ChainError, ToleranceNotMet

DEFAULT_TOL = 1e-12
GRID_TOL = 1e-8
SMALLEST_TOL = 1e-15


@dataclass(frozen=True, repr=False)
class Report:
    """The account that every result gives of itself.

    Attributes
    ----------
    method
        The algorithm that ran.
    states
        The number of states that it ran on.
    error
        Absolute error of the probability of any set of states, from truncation, grid, series
        and rounding together. For a model's mean it is relative to ``max(1, abs(mean))``, and
        for a reward it is the absolute error of the value.
    proven
        True if `error` is a proven bound, False if it is an estimate.
    reason
        Why this method, and this truncation, were chosen.
    """

    method: str
    states: int
    error: float
    proven: bool
    reason: str = ""

    def __repr__(self) -> str:
        size = f" on {self.states:,} state{'s' * (self.states != 1)}" if self.states else ""
        kind = "error bound" if self.proven else "estimated error"
        why = f" ({self.reason})" if self.reason else ""
        return f"{self.method}{size}, {kind} {self.error:.1e}{why}"


def checked_tol(tol: float | None, default: float = DEFAULT_TOL) -> float:
    """Return the tolerance to aim at, refusing one that no result could meet."""
    if tol is None:
        return default
    if not isinstance(tol, Real) or math.isnan(tol) or not 0 <= tol < 1:
        raise ChainError(f"tol={tol!r} is no tolerance: give a number from {SMALLEST_TOL} up to 1")
    if tol < SMALLEST_TOL:
        raise ToleranceNotMet(
            f"tol={tol:g} is below the rounding error of double precision: "
            f"ask for tol={SMALLEST_TOL:g} or more"
        )
    return float(tol)
