"""The law of a partial sum plus the delay until the crossing, if times come in a Poisson stream.

A sum x and its delay exceed t, though x alone does not, if the crossing has not yet come a time
t - x later.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from chains.laws.base import Array, fill_where
from chains.laws.poisson import log_poisson
from chains.numerics.lattice import SAME_INSTANT
from solvers.renewal.crossing import Crossing
from solvers.renewal.discretise import interpolate
from solvers.renewal.sums import PartialSums


class DelayedSums:
    """Shares of the sums within the threshold. The times come at `rate`."""

    def __init__(self, crossing: Crossing, rate: float) -> None:
        self._crossing, self._rate = crossing, rate
        self._sweeps: dict[tuple[float, int], tuple[Array, Array]] = {}

    def cdf(self, t: Array) -> tuple[Array, Array]:
        """The share of the sums, 0 included, that are at most t, and its error."""
        exact = self._crossing.exact
        if exact is None:
            return self._refined(self._cdf_on_grid, t, table=False)
        passed = np.searchsorted(exact.points, t * (1 + SAME_INSTANT), "right")
        return np.cumsum(np.append(1.0, exact.visits))[passed] / exact.mean_count, np.zeros(len(t))

    def late(self, t: Array, ahead: int) -> tuple[Array, Array]:
        """The share of the sums that only their delay takes past t, and its error.

        With ``ahead=1`` the delay begins once one more time has been added, and 0 is a sum too.
        """
        exact = self._crossing.exact
        if exact is None:
            return self._refined(partial(self._late_on_grid, ahead), t, table=True)
        values = np.zeros(len(t))
        if len(exact):
            t, end = np.minimum(t, 1e300) * (1 + SAME_INSTANT), exact.points[-1]
            values = self._later(self._exact_state[ahead:], np.maximum(t - end, 0.0))
            early = np.flatnonzero(t < end)
            early = early[np.argsort(t[early])]
            values[early] = self._sweep(exact, exact.fits[1], t[early])[0][ahead]
        return self._with_zero(exact, values, t, ahead), np.zeros(len(t))

    def _refined(
        self, on_grid: Callable[[Array, float, int], Array], t: Array, table: bool
    ) -> tuple[Array, Array]:
        crossing, (values, errors) = self._crossing, np.empty((2, len(t)))
        whole, t = crossing.threshold, t * (1 + SAME_INSTANT * crossing.unlisted)
        for reach, chosen in crossing.grids.octaves(np.minimum(t, whole)):
            # A shorter grid is worth having only if it is finer.
            finer = reach < whole and crossing.cells(reach) > crossing.cells() * reach / whole
            read = partial(on_grid, t[chosen], reach if finer else whole)
            refined = crossing.refine(read, table)
            values[chosen], errors[chosen] = refined.values[:, 0], refined.errors
        return values, errors

    def _cdf_on_grid(self, t: Array, reach: float, level: int) -> Array:
        whole, part = self._crossing.sums(level), self._crossing.sums(level, reach)
        t, visits = np.minimum(t, reach), np.cumsum(part.visits) - part.halves(part.visits)
        return (1 + interpolate(visits, t / part.step) + part.blur(t))[:, None] / whole.mean_count

    @cached_property
    def _exact_state(self) -> Array:
        sums = self._crossing.exact
        assert sums is not None
        return self._sweep(sums, sums.fits[1], sums.points[-1:])[1]

    def _late_on_grid(self, ahead: int, t: Array, reach: float, level: int) -> Array:
        law, threshold = self._crossing.law, self._crossing.threshold
        whole, part = self._crossing.sums(level), self._crossing.sums(level, reach)
        if (reach, level) not in self._sweeps:
            fits = whole.fits[1]
            if part is not whole:
                fits = interpolate(fits, part.points / whole.step)
                fits[1] = law.cdf(threshold - part.points)
            heads, last = self._sweep(part, fits, part.points)
            self._sweeps[reach, level] = heads - part.halves(part.visits) * fits[:2], last
        heads, last = self._sweeps[reach, level]

        def early(t: Array) -> Array:
            fitting = law.cdf(threshold - t) if ahead else 1.0
            return interpolate(heads[ahead], t / part.step) + fitting * part.blur(t)

        values = fill_where(np.empty_like(t), t < threshold, early, t)
        fill_where(values, t >= threshold, partial(self._later, last[ahead:]), t - threshold)
        return self._with_zero(whole, values, t, ahead)[:, None]

    def _with_zero(self, sums: PartialSums, values: Array, t: Array, ahead: int) -> Array:
        """Add the sum of no times if it counts, and divide by the number of sums."""
        return (values + (self._later(sums.fits[0][1:], t) if ahead else 0.0)) / sums.mean_count

    def _later(self, state: Array, elapsed: Array) -> Array:
        """The first entry of a state of the sweep, after each time that has elapsed."""
        counts, means = np.arange(len(state)), self._rate * np.minimum(elapsed, 1e290)
        blocks = np.array_split(means, len(means) * len(state) // 2**20 + 1)
        return np.concatenate([np.exp(log_poisson(counts, b[:, None])) @ state for b in blocks])

    def _sweep(self, sums: PartialSums, fits: Array, times: Array) -> tuple[Array, Array]:
        from solvers.kernels.poisson_sweep import poisson_sweep

        fits, times = np.ascontiguousarray(fits), np.ascontiguousarray(times)
        return poisson_sweep(sums.points, sums.visits, fits, self._rate, times)
