"""A law whose cdf is computed point by point, from grids or by inversion."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from chains.laws.base import Array, ArrayFunction, fill_where
from chains.laws.results import Computed
from chains.report import Report, Tolerance

Estimate = Callable[[Array], tuple[Array, Array]]  # points -> (values, their errors)


class Estimated(Computed):
    """A law each of whose probabilities is within the error in its report, or is refused.

    Parameters
    ----------
    what
        The name of the law, for messages.
    estimate
        The cdf at positive points, and the error of each value.
    pmf
        The probability of exactly x.
    tolerance
        A value whose error lies between the report's and the ceiling raises that of the report.
    """

    report: Report

    def __init__(
        self,
        what: str,
        estimate: Estimate,
        moment: Callable[[int], float],
        pmf: ArrayFunction,
        report: Report,
        tolerance: Tolerance,
        least: float = 0.0,
    ) -> None:
        self._what, self._estimate, self._tolerance = what, estimate, tolerance
        super().__init__(self._with_zero, moment, report, atoms=pmf, support=(least, np.inf))

    def _with_zero(self, x: Array) -> Array:
        values = fill_where(np.empty_like(x), x > 0, self._checked, x)
        return fill_where(values, x == 0, self._pmf, x)

    def _checked(self, x: Array) -> Array:
        values, errors = self._estimate(x)
        kept = np.clip(values, 0.0, 1.0)
        errors = np.maximum(errors, np.abs(kept - values))
        worst = errors.argmax()
        self._tolerance.check(errors[worst], f"the cdf of {self._what} at {x[worst]:g}")
        if errors[worst] > self.report.error:
            self.report = replace(self.report, error=float(errors[worst]))
        return kept
