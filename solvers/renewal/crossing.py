"""What is read from the partial sums of a law until they cross a threshold, to a tolerance."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from chains.errors import ChainWarning
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.report import GRID_TOL, Report, Tolerance
from solvers.renewal.richardson import MOST_CELLS, Grids, Refined
from solvers.renewal.sums import PartialSums, RoundedSums, exact_sums

_LARGEST_TABLE = 2**26
_TOO_MANY = "the times take many values that are not multiples of a common step: round them"
_EPS = float(np.finfo(float).eps)


class Crossing:
    """Sums of times of one law, which start afresh from 0 whenever they exceed a threshold.

    Parameters
    ----------
    rounding
        The caller's own rounding error.
    share
        The probability that all the sums within the threshold, 0 included, stand for.

    Attributes
    ----------
    exact
        The sums, if they need no grid.
    mean_count, mean_error
        The mean number of times up to the crossing, and the relative error of such means.
    rounding, hidden_atoms
        The parts of the error that no grid removes: of any result, and of a cdf.
    """

    def __init__(
        self, law: TimeLaw, threshold: float, tol: float | None, rounding: float, share: float
    ) -> None:
        self.law, self.threshold = law, threshold
        require(f"the sums up to D = {threshold:g}", states=threshold / law.mean())
        self.rounding = rounding + _EPS * (64 + 4 * threshold / law.mean())
        default = max(GRID_TOL, 4 * self.rounding)
        self.tolerance = Tolerance.of(tol, default, default)
        self.exact = exact_sums(law, threshold)
        aim = max(self.tolerance.target - self.rounding, self.rounding) / 2
        self.grids = Grids(law, aim, anchor=threshold if self.exact is None else None)
        self.unlisted = law.discrete and self.exact is None
        self._rounded: dict[tuple[float, int], RoundedSums] = {}
        self._moments: dict[int, Refined] = {}
        means = self._refined_moments(1)
        self.mean_count, self.level = 1 + float(means.values[0, 0]), means.level
        self.mean_error, self.hidden_atoms = self.rounding + means.errors.max(), 0.0
        if self.unlisted:
            self._allow_for_atoms(share / self.mean_count)
        self.check(self.mean_error, "the means")

    def _allow_for_atoms(self, mass: float) -> None:
        """Count the sums that a grid cannot place on one side of a point."""
        spikes, target = self.sums(self.level).spikes(), self.tolerance.target
        self.mean_error += 2 * spikes[-4:].sum() / self.mean_count
        likeliest = self.law.atoms(1e3 * self.threshold)[1].max()
        self.hidden_atoms = 2 * mass * max(spikes.max(), likeliest**2)
        ceiling = max(12 * self.mean_error, 4 * self.hidden_atoms)
        if not self.tolerance.explicit and ceiling > target:
            self.grids.aim = max(self.grids.aim, self.mean_error)
            self.tolerance = Tolerance(target, ceiling, explicit=False)
            message = f"the error is {ceiling:.0e} and not {target:.0e}, because {_TOO_MANY}"
            warnings.warn(message, ChainWarning, stacklevel=5)

    def cells(self, reach: float = math.inf) -> int:
        """The cells of the first grid up to the threshold, or up to `reach` if that is less."""
        return max(self.grids.cells(min(reach, self.threshold)), 128)

    def sums(self, level: int, reach: float = math.inf) -> RoundedSums:
        """The sums on a grid, up to the threshold or to `reach` if that is less."""
        key = min(reach, self.threshold), level
        if key not in self._rounded:
            self._rounded[key] = RoundedSums(self.law, key[0], int(self.cells(reach) * 2.0**level))
        return self._rounded[key]

    def refine(self, on_grid: Callable[[int], Array], table: bool = False) -> Refined:
        """Refine a function of the level, which reads the `table` of what fits or does not."""
        most = MOST_CELLS / 8 if self.unlisted else MOST_CELLS
        if table:
            most = min(most, _LARGEST_TABLE / self.sums(0).rows)
        return self.grids.refine(on_grid, self.cells(), most, first=-2 if table else 0)

    def measure(self, read: Callable[[PartialSums], Array], table: bool = False) -> Refined:
        """Rows of numbers read from the sums, in the limit of a fine grid."""
        if self.exact is None:
            return self.refine(lambda level: read(self.sums(level)), table)
        values = read(self.exact)
        return Refined(values, np.zeros(len(values)), 0)

    def moments(self, order: int) -> Array:
        """For p, r <= order, the mean total of (x / threshold)^p C(K + r - 1, r).

        It runs over the sums x within the threshold, after each of which K more times cross.
        """
        refined = self._refined_moments(order)
        self.check(refined.errors.max() + self.rounding, f"the moments of order {order}")
        return refined.values.reshape(order + 1, order + 1)

    def _refined_moments(self, order: int) -> Refined:
        def read(sums: PartialSums) -> Array:
            powers = np.vander(sums.points / (self.threshold or 1), order + 1, increasing=True)
            counts = np.column_stack([np.ones(len(sums)), *sums.remaining(order)])
            return ((powers.T * sums.visits) @ counts).reshape(-1, 1)

        if order not in self._moments:
            self._moments[order] = self.measure(read)
        return self._moments[order]

    def check(self, error: float, what: str) -> None:
        """Raise `ToleranceNotMet` unless the error is allowed."""
        cause = "rounding in double precision" if error < 2 * self.rounding else "the finest grid"
        remedy = "round the times to a common step" if self.unlisted else ""
        self.tolerance.check(error, f"{what}, from {cause},", remedy)

    def probabilities(self, values: Array) -> Array:
        """The values, which may have strayed outside [0, 1] by no more than the allowed error."""
        kept = np.clip(values, 0.0, 1.0)
        self.check(float(np.abs(kept - values).max(initial=0.0)), "the probabilities")
        return kept

    def report(self, error: float, level: int | None = None) -> Report:
        """The report of a result with this error, from this grid or else that of the means."""
        if self.exact is not None:
            states, reason = len(self.exact) + 1, "the sums up to D are followed without rounding"
        else:
            states = (self.cells() << (self.level if level is None else level)) + 1
            reason = "the step was halved, and the results extrapolated to a step of 0"
        return Report("cut equations on a grid of work", states, float(error), False, reason)
