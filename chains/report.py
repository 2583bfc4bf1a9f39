"""How a result was computed, and how far it can be trusted."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Self

from chains.errors import ChainError, ToleranceNotMet

DEFAULT_TOL = 1e-12
GRID_TOL = 1e-8
SMALLEST_TOL = 1e-15


@dataclass(frozen=True, repr=False)
class Report:
    """How a result was computed, and how accurate it is. Every result has one, as ``report``.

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

    Examples
    --------
    >>> from queuechains import CTMC, stationary
    >>> report = stationary(CTMC([[0, 3], [1, 0]])).report
    >>> report.states, report.error < 1e-12
    (2, True)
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


def _checked_tol(tol: float | None, default: float = DEFAULT_TOL) -> float:
    """Return the tolerance to aim at, refusing one that no result could meet."""
    if tol is None:
        return default
    if not isinstance(tol, Real) or math.isnan(tol) or not 0 <= tol < 1:
        raise ChainError(
            f"tol={tol!r} is not a valid tolerance: give a number between {SMALLEST_TOL} and 1"
        )
    if tol < SMALLEST_TOL:
        raise ToleranceNotMet(
            f"tol={tol:g} is below the rounding error of double precision: "
            f"ask for tol={SMALLEST_TOL:g} or more"
        )
    return float(tol)


@dataclass(frozen=True)
class Tolerance:
    """The error that a computation aims at, and the most that it may return.

    Attributes
    ----------
    target
        Work goes on until the error is below this.
    ceiling
        The largest error that is still an answer, where the target is out of reach.
    explicit
        Whether the caller gave the target, which is then the ceiling too.
    """

    target: float
    ceiling: float
    explicit: bool

    @classmethod
    def of(cls, tol: float | None, default: float = DEFAULT_TOL, ceiling: float = 1.0) -> Self:
        """Return the tolerance for a caller's `tol`; the other two apply where that is None."""
        target = _checked_tol(tol, default)
        return cls(target, ceiling if tol is None else target, tol is not None)

    @property
    def given(self) -> float | None:
        """The caller's `tol`, to pass on to another public function."""
        return self.target if self.explicit else None

    def check(self, error: float, what: str, remedy: str = "") -> None:
        """Refuse the result `what` if its error is above the ceiling, and say what can be had."""
        if error <= self.ceiling:
            return
        limit = f"tol={self.target:g}" if self.explicit else f"{self.ceiling:g}"
        ways = [f"ask for tol={1.1 * error:.1e} or more" if error < 0.5 else "", remedy]
        raise ToleranceNotMet(
            f"the error of {what} is about {error:.1e}, which is above {limit}: "
            + (", or ".join(filter(None, ways)) or "no tolerance can be met")
        )
