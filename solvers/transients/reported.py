"""Numbers that carry a report."""

from __future__ import annotations

from typing import Any

import numpy as np

from chains.report import Report


class ReportedFloat(float):
    """A float with a `Report`, as ``report``. Arithmetic on it gives a plain float.

    Examples
    --------
    >>> from queuechains import DTMC, expected_reward
    >>> mean = expected_reward(DTMC([[0.5, 0.5], [0, 1]]), 0, [8, 0], t=2)
    >>> mean, mean.report.proven
    (2.0, True)
    """

    report: Report


class ReportedArray(np.ndarray):
    """An array with a `Report`, as ``report``. Slices keep the report, and arithmetic drops it.

    Examples
    --------
    >>> from queuechains import DTMC, expected_reward
    >>> means = expected_reward(DTMC([[0.5, 0.5], [0, 1]]), 0, [8, 0], t=[1, 2])
    >>> means, means.report.proven
    (array([4., 2.]), True)
    """

    report: Report

    def __array_finalize__(self, source: Any) -> None:
        if hasattr(source, "report"):
            self.report = source.report

    def __reduce__(self) -> tuple[Any, ...]:
        return reported, (self.view(np.ndarray), self.report)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def reported(values: np.ndarray, report: Report) -> Any:
    """Return the values as an array, or as a float if they have no axis, with a ``report``."""
    result: Any = values.view(ReportedArray) if values.ndim else ReportedFloat(values)
    result.report = report
    return result
