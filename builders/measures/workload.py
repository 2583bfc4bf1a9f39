"""Waiting and response times of one server with a general law, first come first served.

An arrival that finds the server busy waits for the workload that it finds. That workload drains
down through each level as often as services take it up across it, so with an infinite buffer

    workload = idle workload + load * (workload + the residual of a service).

Each function here returns the law of the wait, or with ``served=True`` that of the response time.
`tol` is as for `stationary`, and `origin` is the report of the steady state, whose error is added.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from chains.errors import ToleranceNotMet
from chains.laws import Exponential, Law, TimeLaw
from chains.laws.base import Array
from chains.laws.estimated import Estimated
from chains.numerics.atoms import AT_ZERO
from chains.numerics.series import Series, nth_moment, power_sum
from chains.report import GRID_TOL, Report, Tolerance
from solvers.renewal.discretise import MomentSeries, Terms
from solvers.renewal.equation import GridCdf, Rough, renewed
from solvers.renewal.richardson import Grids

_LAST_RESORT = 1e-4  # what a law that no grid resolves must still meet, if no tol was given


def with_threshold(
    arrival_rate: float,
    service: TimeLaw,
    N: int,
    *,
    served: bool = False,
    tol: float | None = None,
    origin: Report | None = None,
) -> Law:
    """Return the law of the wait if the server starts once N customers are there."""
    load = arrival_rate * service.mean()
    each_place = (1 - load) / N  # the server is idle equally long at each level
    series = partial(_n_policy_series, load, service, Exponential(arrival_rate), N)
    corner = Rough(AT_ZERO.times(each_place * load), service, residual=True)
    return Wait(series, service, served, each_place, N - 1, corner).law(tol, origin)


def with_vacations(
    arrival_rate: float,
    service: TimeLaw,
    vacation: TimeLaw,
    *,
    served: bool = False,
    tol: float | None = None,
    origin: Report | None = None,
) -> Law:
    """Return the law of the wait under multiple vacations, the rest of which counts as work."""
    load = arrival_rate * service.mean()
    series = partial(_vacation_series, load, service, vacation)
    corner = Rough(AT_ZERO.times(1 - load), vacation, residual=True)
    return Wait(series, service, served, prompt=0.0, corner=corner).law(tol, origin)


def _n_policy_series(load: float, service: TimeLaw, gap: TimeLaw, N: int, terms: Terms) -> Series:
    one = terms.of(service)
    idle = (1 - load) / N * power_sum(one, 1.0, N)
    workload = renewed(idle, load, service, terms)
    if N == 1:
        return workload
    # One who finds j waiting waits for their services, and for the arrivals still missing.
    return workload - idle + (1 - load) / N * power_sum(one, terms.of(gap), N)


def _vacation_series(load: float, service: TimeLaw, vacation: TimeLaw, terms: Terms) -> Series:
    return renewed((1 - load) * terms.of(vacation, residual=True), load, service, terms)


@dataclass(frozen=True)
class Wait:
    """What is known of a waiting time, to which the customer's own service is added if `served`.

    Attributes
    ----------
    series
        The whole law of the wait.
    prompt, ahead
        With probability `prompt` the wait is just `ahead` whole services. Only these customers
        can make the cdf jump.
    corner
        The part of the wait that gives its cdf corners.
    pace, width
        As for `Grids` and `GridCdf`.
    """

    series: Callable[[Terms], Series]
    service: TimeLaw
    served: bool
    prompt: float
    ahead: int = 0
    corner: Rough | None = None
    pace: float = 0.0
    width: int = 1

    def law(self, tol: float | None, origin: Report | None) -> Law:
        """Return the law, whose values are refined as they are asked for."""
        states, given = (0, 0.0) if origin is None else (origin.states, origin.error)
        asked = Tolerance.of(tol, GRID_TOL, _LAST_RESORT)
        aim = max(asked.target, 4 * given)
        grids = Grids(self.service, aim / 2, pace=self.pace)
        cdf = GridCdf(grids, self._whole, self._rough, width=self.width)
        reason = "the step is halved until the extrapolated results agree"
        return Estimated(
            "the response time" if self.served else "the waiting time",
            partial(self._estimate, cdf, aim, given),
            self._moment,
            self._pmf,
            Report("balance of work on a grid", states, aim, False, reason),
            Tolerance(aim, max(asked.ceiling, aim), asked.explicit),
        )

    def _whole(self, terms: Terms) -> Series:
        return self.series(terms) * terms.of(self.service) if self.served else self.series(terms)

    def _moment(self, order: int) -> float:
        unit = self.service.mean()
        return nth_moment(lambda: self._whole(MomentSeries(unit, order)), order, unit)

    @cached_property
    def _mean(self) -> float:
        return self._moment(1)

    @cached_property
    def _high_moments(self) -> dict[int, float]:
        return {1: self._mean, 2: self._moment(2), 8: self._moment(8)}

    def _estimate(self, cdf: GridCdf, aim: float, given: float, x: Array) -> tuple[Array, Array]:
        horizon = math.inf
        if x.max() > 30 * self._mean:  # Markov's inequality puts a far tail well below the error
            horizon = min((1e3 * m / aim) ** (1 / n) for n, m in self._high_moments.items())
        values, errors = np.ones(len(x)), np.zeros(len(x))
        values[x < horizon], errors[x < horizon] = cdf(x[x < horizon])
        return values, errors + given

    def _jumps(self, upto: float) -> Rough | None:
        """The prompt customers' time, unless it is smooth or has too many atoms to list."""
        count, atoms = self.ahead + self.served, AT_ZERO.times(self.prompt)
        return Rough(atoms, self.service).later(count - 1, upto) if count else Rough(atoms)

    def _rough(self, upto: float) -> list[Rough]:
        corner = self.corner
        if corner and self.served:
            corner = corner.later(1, upto) if corner.added == self.service else None
        return [part for part in (self._jumps(upto), corner) if part]

    def _pmf(self, x: Array) -> Array:
        jumps = self._jumps(x.max())
        if jumps is None and self.service.discrete:
            raise ToleranceNotMet(
                f"the sums of {self.ahead + self.served} times of {self.service!r} are too many to "
                "list: use cdf, or round the values to a common step"
            )
        return np.zeros_like(x) if jumps is None else jumps.pmf(x)
