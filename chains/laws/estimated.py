"""Laws from grids or from an inversion, whose error is absolute."""

from collections.abc import Callable

import numpy as np

from chains.laws.base import Array, ArrayFunction, fill_where
from chains.laws.results import Computed, Tabulated, require_resolved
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

    def __init__(
        self,
        what: str,
        estimate: Estimate,
        moment: Callable[[int], float],
        pmf: ArrayFunction,
        report: Report,
        tolerance: Tolerance,
        least: float = 0.0,
        at_infinity: float | Callable[[], float] = 0.0,
    ) -> None:
        self._what, self._estimate, self._tolerance = what, estimate, tolerance
        super().__init__(
            self._with_zero,
            moment,
            report,
            atoms=pmf,
            support=(least, np.inf),
            at_infinity=at_infinity,
        )

    def _with_zero(self, x: Array) -> Array:
        values = fill_where(np.empty_like(x), x > 0, self._checked, x)
        return fill_where(values, x == 0, self._pmf, x)

    def _checked(self, x: Array) -> Array:
        values, errors = self._estimate(x)
        kept = np.clip(values, 0.0, 1.0)
        errors = np.maximum(errors, np.abs(kept - values))
        worst = errors.argmax()
        self._note_error(float(errors[worst]), self._tolerance, f"{self._what} at {x[worst]:g}")
        return kept


class EstimatedTable(Tabulated):
    """A table whose small entries may be noise. A quantile that depends on them is refused."""

    def _ppf(self, q: Array) -> Array:
        self._require_resolved(q, 1 - q)
        return super()._ppf(q)

    def _isf(self, q: Array) -> Array:
        self._require_resolved(1 - q, q)
        return super()._isf(q)

    def _require_resolved(self, below: Array, above: Array) -> None:
        if self.report is not None and len(self.values) > 1:
            # Nothing lies below the first value, if that is surely there.
            require_resolved(np.minimum(np.maximum(below, self.probs[0]), above), self.report.error)
