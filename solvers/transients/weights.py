"""The law of the number of steps taken by each of several times."""

import math
from typing import Any

import numpy as np

from chains.numerics.poisson import poisson_window
from solvers.transients.process import Process, unit_roundoff


class StepCounts:
    """The weights of the steps for increasing times of a DTMC, handed out block by block.

    Attributes
    ----------
    first, last
        For each time, the steps that have a weight are ``range(first, last)``.
    totals
        The sum of the weights handed out, by which the caller divides.
    error
        A bound on the sum of the errors of one time's weights.
    """

    def __init__(self, times: np.ndarray) -> None:
        self.first = times.astype(np.int64)
        self.last = self.first + 1
        self.totals = np.ones(len(times))
        self.error = 0.0

    def block(self, rows: slice, steps: np.ndarray) -> np.ndarray:
        """Return the weights of consecutive `steps`, the next ones due, for the times in `rows`."""
        return (steps == self.first[rows, None]).astype(float)

    def crowd(self) -> int:
        """Return the most times that one step has a weight for."""
        return int((np.searchsorted(self.first, self.last) - np.arange(len(self.last))).max())

    def chance_of_reaching(self, step: int) -> float:
        """Return a bound on the weight of `step` and all later ones, for any of the times."""
        return 1.0


class PoissonCounts(StepCounts):
    """The same for a CTMC: by recurrence and normalised at the end, as in Fox and Glynn (1988)."""

    def __init__(self, means: np.ndarray, floor: float) -> None:
        first, last = poisson_window(means.astype(float), floor)
        self.first = np.minimum.accumulate(first[::-1])[::-1]
        self.last = np.maximum.accumulate(last)
        self.totals = np.zeros_like(means)
        self._means = means
        # Any first weight would do, but this one puts the largest near 1.
        logs = np.log(np.maximum(self.first, 1) / np.maximum(means, 1))
        self._latest = np.exp(self.first - means - self.first * logs)
        # A weight is two roundings a step away from the mode's, and the mean has one of its own.
        spread = float(np.sqrt(means[-1])) + 1
        self.error = 4 * floor + 6 * spread * unit_roundoff(means.dtype)

    def block(self, rows: slice, steps: np.ndarray) -> np.ndarray:
        first = self.first[rows, None]
        ratios = np.where(steps > first, self._means[rows, None] / np.maximum(steps, 1), 1)
        ratios[:, 0] *= self._latest[rows]
        weights = np.cumprod(ratios, axis=1)
        self._latest[rows] = weights[:, -1]
        weights[(steps < first) | (steps >= self.last[rows, None])] = 0
        self.totals[rows] += weights.sum(axis=1)
        return weights

    def chance_of_reaching(self, step: int) -> float:
        mean = max(float(self._means[-1]), 1e-300)
        if step <= mean:
            return 1.0
        return max(math.exp(step - mean - step * math.log(step / mean)), 1e-300)


def step_counts(process: Process, times: np.ndarray, floor: float, dtype: Any) -> StepCounts:
    """Return the weights for increasing `times`, leaving out tails of at most `floor`."""
    if process.discrete:
        return StepCounts(times)
    return PoissonCounts(times.astype(dtype) * process.rate, floor)
