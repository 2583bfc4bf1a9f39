"""Reports, and what is done with an error that is too large."""

from __future__ import annotations

import numpy as np

from chains.errors import ToleranceNotMet
from chains.laws.base import Array
from chains.report import Report, Tolerance

EPS = float(np.finfo(float).eps)


def demand(error: float, tol: float, what: str) -> None:
    """Raise unless the error is within the tolerance."""
    Tolerance.of(tol).check(error, f"the closed form of {what}", "solve the chain instead")


def rounding_report(method: str, error: float, tol: float | None) -> Report:
    """The report of an exact formula. Its rounding error is refused only under a given `tol`."""
    if tol is not None:
        demand(error, tol, method)
    return Report(method, 0, error, False)


def as_probabilities(values: Array, error: float) -> Array:
    """Move values that are outside [0, 1] by no more than their error to the nearer end."""
    excess = max(-values.min(initial=0.0), values.max(initial=0.0) - 1)
    if not excess <= error:
        raise ToleranceNotMet(
            f"a closed form gave a probability {excess:.1e} outside [0, 1], beyond its estimated "
            f"error of {error:.1e}: solve the chain instead"
        )
    return np.clip(values, 0.0, 1.0)
