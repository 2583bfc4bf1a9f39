"""The workload and the customers' times in the steady state of the D-policy.

A customer's time is the workload that it finds, with its own service for the response time, and
if the server is idle, the delay until the server starts.
"""

from functools import cached_property, partial

import numpy as np

from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.laws.estimated import Estimated
from chains.limits import require
from chains.numerics.atoms import AT_ZERO, Atoms
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import Series, nth_moment, taylor_terms
from solvers.renewal.crossing import Crossing
from solvers.renewal.delay import DelayedSums
from solvers.renewal.discretise import Grid, MomentSeries
from solvers.renewal.equation import GridCdf, Rough, renewed

WORK, WAIT, RESPONSE = "work", "waiting time", "response time"


class Workload:
    """A stable D-policy queue: what all the fields of one steady state share."""

    def __init__(self, rate: float, service: TimeLaw, D: float, tol: float | None) -> None:
        self.rate, self.service, self.D = rate, service, D
        self.load = load = rate * service.mean()
        require(f"the queue at load {load!r}", states=1 / (1 - load))
        rounding = 8 * float(np.finfo(float).eps) / (1 - load)
        self.idle = Crossing(service, D, tol, rounding, share=1 - load)
        self.prob_empty = (1 - load) / self.idle.mean_count
        self.report = self.idle.report(self.idle.tolerance.ceiling)
        self._delayed = DelayedSums(self.idle, rate)
        self._on_grids = [
            GridCdf(
                self.idle.grids,
                partial(self._series, served),
                partial(self._rough, served),
                extent=D + 4 * service.mean(),
            )
            for served in (False, True)
        ]

    def law(self, what: str) -> Law:
        """The law of `WORK`, `WAIT` or `RESPONSE`."""
        cdf, pmf = partial(self._cdf, what), partial(self._pmf, what)
        moment = partial(self.moment, what)
        least = self.service.support()[0] if what == RESPONSE else 0.0
        return Estimated(f"the {what}", cdf, moment, pmf, self.report, self.idle.tolerance, least)

    def _cdf(self, what: str, x: Array) -> tuple[Array, Array]:
        idle = np.zeros((2, len(x)))
        if what != RESPONSE:
            idle += self._delayed.cdf(x)
        if what != WORK:
            late, errors = self._delayed.late(x, ahead=int(what == WAIT))
            idle += -late, errors
        values, errors = self._on_grids[what == RESPONSE](x) + (1 - self.load) * idle
        return values, errors + self.idle.rounding + self.idle.hidden_atoms

    def _series(self, served: bool, grid: Grid) -> Series:
        """The workload of a busy server; or all of it, with a service added."""
        sums = whole = self.idle.exact
        if sums is None or whole is None:
            whole, sums = self.idle.sums(grid.level), self.idle.sums(grid.level, grid.reach)
        idle = (1 - self.load) / whole.mean_count * (1 + grid.rounded(sums.points, sums.visits))
        workload = renewed(idle, self.load, self.service, grid)
        return workload * grid.of(self.service) if served else workload - idle

    def _rough(self, served: bool, upto: float) -> list[Rough]:
        """The atoms of the idle workload carry the jumps, and their up-crossings the corners."""
        corners = Rough(self._atoms.times(self.load), self.service, residual=True)
        parts = [Rough(self._atoms, self.service), corners.later(1, upto)] if served else [corners]
        return [part for part in parts if part]

    @cached_property
    def _atoms(self) -> Atoms:
        """The atoms of the workload; of sums too many to list, only that at 0."""
        sums = self.idle.exact
        if sums is None:
            return AT_ZERO.times(self.prob_empty / (1 - self.service.pmf(0)))
        points, masses = np.append(0.0, sums.points), self.prob_empty * np.append(1.0, sums.visits)
        return Atoms.merged(points[masses != 0], masses[masses != 0])

    def _pmf(self, what: str, x: Array) -> Array:
        limit, served = self.D * (1 + SAME_INSTANT), Rough(self._atoms, self.service)
        if what == RESPONSE:  # only the customer who starts the server does not wait for it
            return self.idle.probabilities(served.pmf(x) * (x > limit))
        probs = self._atoms.pmf(x)
        if self.idle.unlisted:  # of the sums, only the single services stand out
            probs += served.pmf(x) * (x > 0) * (x <= limit)
        return self.idle.probabilities(probs * (self.service.sf(limit - x) if what == WAIT else 1))

    def moment(self, what: str, n: int) -> float:
        """Moment n of one of the laws. The sums run over all levels, with no truncation."""
        return nth_moment(partial(self._moment_series, what, n), n, 1 / self.rate)

    def _moment_series(self, what: str, order: int) -> Series:
        """The moment generating function, with the mean gap between arrivals as unit of time."""
        terms = MomentSeries(1 / self.rate, order)
        s = Series([0.0, 1.0], order + 1)
        # Column r is the series in the idle workload, weighted by C(K + r - 1, r), which is also
        # term r of the series of K gaps.
        scales = taylor_terms(lambda n: (self.rate * self.D) ** n, order + 1)
        table = self.prob_empty * self.idle.moments(order) * np.array(scales)[:, None]
        columns = [Series(column) for column in table.T]
        work = renewed(columns[0] + self.prob_empty, self.load, self.service, terms)
        if what == RESPONSE:
            return work * terms.of(self.service) + s.polynomial([0.0, *columns[1:]])
        # For its wait, an arrival finds a sum or an empty system, and is the first of the K itself.
        found = np.vstack([table[:1, 1:], np.diff(table[1:], axis=1)])
        return work + s.polynomial([0.0, *map(Series, found.T)]) if what == WAIT else work
