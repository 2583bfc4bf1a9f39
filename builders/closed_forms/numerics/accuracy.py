"""Reports, and what is done with an error that is too large."""

from __future__ import annotations

import math

import numpy as np

from chains.errors import ToleranceNotMet
from chains.laws.base import Array
from chains.report import Report, checked_tol

EPS = float(np.finfo(float).eps)


def demand(error: float, tol: float, what: str) -> None:
    """Raise unless the error is within the tolerance."""
    if error <= tol:
        return
    if not error < 0.1:
        raise ToleranceNotMet(
            f"the closed form of {what} cannot be evaluated to tol={tol:g}, nor to any tolerance "
            "of use: solve the chain instead"
        )
    within_reach = 10.0 ** math.ceil(math.log10(error))
    raise ToleranceNotMet(
        f"the closed form of {what} reaches an error of {error:.1e}, above tol={tol:g}: "
        f"ask for tol={within_reach:g} or more"
    )


def rounding_report(method: str, error: float, tol: float | None) -> Report:
    """The report of an exact formula. Its rounding error is refused only under a given `tol`."""
    if tol is not None:
        demand(error, checked_tol(tol), method)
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
