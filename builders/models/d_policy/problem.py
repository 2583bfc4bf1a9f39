"""A stable D-policy queue, with its grids and the accuracy that is asked of it."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np

from builders.models.d_policy.accumulation import Accumulation, GridAccumulation
from builders.models.d_policy.atoms import exact_accumulation
from builders.models.grids.measures import common_step
from chains.errors import ChainWarning, ToleranceNotMet
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.report import GRID_TOL, Report, checked_tol
from solvers.renewal.richardson import Refined, error_powers, extrapolate

MOST_CELLS = 2**21
_LARGEST_TABLE = 2**26
_FEWEST_LEVELS = 5
_SCATTERED = "service times with many values on no common step (round them to avoid this)"
_EPS = float(np.finfo(float).eps)


class Problem:
    """What all the fields of one steady state share.

    Attributes
    ----------
    exact
        The idle chain, where it needs no grid.
    scattered
        Whether the service has separate values, with too many sums to follow them all.
    aim, allowed
        The error at which refinement stops, and the error beyond which a result is refused.
    rounding
        The part of any error that no grid removes.
    """

    def __init__(self, rate: float, service: TimeLaw, D: float, tol: float | None) -> None:
        self.rate, self.service, self.D = rate, service, D
        self.load = rate * service.mean()
        require(f"the queue at load {self.load!r}", states=1 / (1 - self.load))
        require(f"the idle period up to D = {D:g}", states=D / service.mean())
        self.rounding = _EPS * (64 + 4 * D / service.mean() + 8 / (1 - self.load))
        self.tol = checked_tol(tol, max(GRID_TOL, 4 * self.rounding))
        self.allowed, self.aim = self.tol, max(self.tol - self.rounding, self.rounding) / 2
        self.exact = exact_accumulation(service, D)
        self.scattered = service.discrete and self.exact is None
        self.powers = [2.0] if self.scattered else error_powers(service)
        self._grids: dict[tuple[float, int], GridAccumulation] = {}
        self._sums: dict[int, Refined] = {}
        self.mean_error = self.rounding + self._refined_sums(1).errors.max()
        self.mean_arrivals = 1 + float(self.sums(1, check=False)[0, 0])
        self.prob_empty = (1 - self.load) / self.mean_arrivals
        self.hidden_atoms = 0.0
        if self.scattered:
            self._allow_for_scatter(tol)
        self.accept(self.mean_error, "the means")

    def _allow_for_scatter(self, tol: float | None) -> None:
        """Count the sums of services that a grid cannot place on one side of a point."""
        spikes = self.grid(self._refined_sums(1).level).spikes()
        self.mean_error += 2 * spikes[-4:].sum() / self.mean_arrivals
        likeliest = self.service.atoms(1e3 * self.D)[1].max()
        self.hidden_atoms = 2 * self.prob_empty * max(spikes.max(), likeliest**2)
        if tol is None:
            self.aim = max(self.aim, self.mean_error)
            self.allowed = max(self.tol, 12 * self.mean_error, 4 * self.hidden_atoms)
            if self.allowed > self.tol:
                warnings.warn(
                    f"the D-policy is solved to {self.allowed:.0e} and not to {self.tol:.0e}, "
                    f"because of {_SCATTERED}",
                    ChainWarning,
                    stacklevel=4,
                )

    @cached_property
    def _detail(self) -> float:
        """The length of the law's finest ripples. Grids that all miss them would agree falsely."""
        service, mean = self.service, self.service.mean()
        if service.discrete:
            return max(common_step(service) or 0.0, mean / 256)
        between_kinks = np.diff(service.kinks()).min(initial=mean)
        return min(service.std(), max(between_kinks, mean / 256))

    def cells(self, reach: float) -> int:
        """The cells of the coarsest grid from 0 to ``reach``: a power of 2 that sees the law."""
        wanted = 2 * reach / max(self._detail, reach / 2**16)
        return 2 ** math.ceil(math.log2(max(wanted, 2**14 if self.scattered else 128)))

    def grid(self, level: int, reach: float = math.inf) -> GridAccumulation:
        """The idle chain on a grid, up to ``reach`` if that is less than D."""
        key = min(reach, self.D), level
        if key not in self._grids:
            cells = int(self.cells(key[0]) * 2.0**level)
            self._grids[key] = GridAccumulation(self.service, key[0], cells)
        return self._grids[key]

    def refine(self, on_grid: Callable[[int], Array], cells: int, table: bool = False) -> Refined:
        """Refine a grid that starts with so many cells, and has a table of customers or not."""
        most = MOST_CELLS / 8 if self.scattered else MOST_CELLS
        if table:
            most = min(most, _LARGEST_TABLE / self.grid(0).rows)
        levels = max(_FEWEST_LEVELS, 1 + int(math.log2(most / cells)))
        return extrapolate(on_grid, levels, self.powers, self.aim, first=-2 if table else 0)

    def measure(self, read: Callable[[Accumulation], Array], table: bool = False) -> Refined:
        """Rows of numbers read from the idle chain, in the limit of a fine grid."""
        if self.exact is not None:
            values = read(self.exact)
            return Refined(values, np.zeros(len(values)), 0)
        return self.refine(lambda level: read(self.grid(level)), self.cells(self.D), table)

    def sums(self, order: int, check: bool = True) -> Array:
        """Sums over the arrivals of a cycle that leave the server idle, for p, r <= order.

        Entry (p, r) is the mean sum of (x / D)^p C(K + r - 1, r), where the arrival leaves work
        x, and K more arrive up to the start.
        """
        refined = self._refined_sums(order)
        if check:
            self.accept(refined.errors.max() + self.rounding, f"the moments of order {order}")
        return refined.values.reshape(order + 1, order + 1)

    def _refined_sums(self, order: int) -> Refined:
        def read(idle: Accumulation) -> Array:
            powers = np.vander(idle.points / (self.D or 1), order + 1, increasing=True)
            room = np.column_stack([np.ones_like(idle.visits), *idle.room(order)])
            return ((powers.T * idle.visits) @ room).reshape(-1, 1)

        if order not in self._sums:
            self._sums[order] = self.measure(read)
        return self._sums[order]

    def accept(self, error: float, what: str) -> None:
        """Raise `ToleranceNotMet` unless the error is allowed."""
        if error <= self.allowed:
            return
        if error < 2 * self.rounding:
            cause = "rounding in double precision"
        elif self.scattered:
            cause = _SCATTERED
        else:
            cause = f"the finest grid of work, which does not resolve {self.service!r}"
        raise ToleranceNotMet(
            f"{what} of the D-policy can be had to {error:.1e} and not to {self.allowed:.1e}, "
            f"because of {cause}: ask for tol={max(3 * error, 2 * self.tol):.0e}"
        )

    def probabilities(self, values: Array) -> Array:
        """The values, which may have strayed outside [0, 1] by no more than the allowed error."""
        kept = np.clip(values, 0.0, 1.0)
        self.accept(float(np.abs(kept - values).max(initial=0.0)), "the probabilities")
        return kept

    def report(self, error: float, level: int | None = None) -> Report:
        """The report of a result with this error, from this grid or else that of the means."""
        if self.exact is not None:
            states, reason = len(self.exact.points) + 1, "idle work is followed without rounding"
        else:
            level = self._refined_sums(1).level if level is None else level
            states = (self.cells(self.D) << level) + 1
            reason = "the step was halved, and the results extrapolated to a step of 0"
        return Report("cut equations on a grid of work", states, float(error), False, reason)
