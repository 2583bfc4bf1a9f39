"""The busy period of the M/G/1 queue, which no policy for starting the server changes.

Its law is equation (4) of Böhm, "A transient analysis of M/G/1 queues with N-policy".
"""

from __future__ import annotations

import math
from functools import cache, partial

import numpy as np

from builders.closed_forms.numerics.accuracy import EPS, rounding_report
from builders.closed_forms.numerics.atoms import constant_of, partial_sums
from builders.closed_forms.numerics.laws import InvertedCdf, checked_law
from builders.closed_forms.numerics.transforms import lst, moment_of, residual_lst
from chains.errors import NoClosedForm, ToleranceNotMet
from chains.laws import Computed, Counting, Law, TimeLaw
from chains.laws.base import Array
from chains.laws.poisson import log_poisson
from chains.numerics.atoms import AT_ZERO, Atoms
from chains.numerics.inversion import octaves, time_scale
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import Series
from chains.report import GRID_TOL, Tolerance


def busy_complement(arrival_rate: float, service: TimeLaw, s: Array) -> Array:
    """One less the transform of the busy period: the root u of u = 1 - B(s + rate * u).

    Secant steps find it. Where one would leave the disc that holds only this root, a plain
    iteration, which cannot, takes its place.
    """
    root = service.lst_complement(s + arrival_rate)
    before, miss_before = np.ones_like(root), root - 1
    left = np.arange(len(s))
    # The rounding of a large phase s * x makes the transform itself uneven.
    uneven = 1e-13 * (1 + np.abs(s) * time_scale(service) / 10)
    for _ in range(500):
        u = root[left]
        miss = service.lst_complement(s[left] + arrival_rate * u) - u
        stalled = (np.abs(miss) >= np.abs(miss_before) / 2) & (
            np.abs(miss) <= uneven[left] * abs(u)
        )
        going = (np.abs(miss) > 2 * EPS * np.abs(u)) & ~stalled
        if not going.any():
            return root
        left, u, miss = left[going], u[going], miss[going]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            secant = u - miss * ((u - before[going]) / (miss - miss_before[going]))
            inside = np.abs(secant) ** 2 <= 2 * secant.real
        root[left] = np.where(inside, secant, u + miss)
        before, miss_before = u, miss
    raise ToleranceNotMet(
        f"the transform of the busy period did not converge at s={s[left[0]]:.3g}: "
        "solve the chain instead"
    )


def first_passages(customers: int | Array, served: Array, arrivals: Array) -> Array:
    """The factor of dB_j in equation (4), for j = ``served`` and this mean number of arrivals."""
    extra = served - customers
    terms = customers / np.maximum(served, 1) * np.exp(log_poisson(np.maximum(extra, 0), arrivals))
    return np.where(extra >= 0, np.where(served == 0, 1.0, terms), 0.0)


def busy_period(arrival_rate: float, service: TimeLaw, customers: int, tol: float | None) -> Law:
    """The law of the busy period begun by this many. In overload it may never end."""
    period = _BusyPeriod(arrival_rate, service, customers)
    if (value := constant_of(service)) is not None:
        return period.borel_tanner(value, tol)
    goal = Tolerance.of(tol, GRID_TOL).target
    return checked_law(
        "the busy period", period.cdf, period.moment, period.pmf, goal, period.never_ends
    )


class _BusyPeriod:
    def __init__(self, arrival_rate: float, service: TimeLaw, customers: int) -> None:
        self.rate, self.service, self.customers = arrival_rate, service, customers
        self.load = arrival_rate * service.mean()
        self.at_zero = AT_ZERO.times(service.cdf(0) ** customers)
        self.inverted = InvertedCdf(self.transform, service, arrival_rate, self.at_zero)
        self.listed = cache(self._listed)

    def transform(self, s: Array) -> Array:
        return (1 - busy_complement(self.rate, self.service, s)) ** self.customers

    def never_ends(self) -> float:
        """The probability that the busy period is infinite."""
        nearly_zero = np.array([1e-100 / time_scale(self.service)])
        return 1 - float(self.transform(nearly_zero)[0]) if self.load > 1 else 0.0

    def moment(self, n: int) -> float:
        return moment_of(partial(self._lagrange, n), n) if self.load < 1 else math.inf

    def _lagrange(self, n: int, s: Series) -> Series:
        """A series with the n-th term of the transform, by Lagrange's inversion formula."""
        work = (lst(self.service, s) ** self.customers).terms
        slope = Series(work[1:] * np.arange(1, n + 1))
        stretch = 1 - self.load * residual_lst(self.service, Series(s.terms[:n]))
        return Series([0.0, *(slope * stretch**-n / n).terms])

    def _listed(self, horizon: float) -> Atoms | None:
        """All the law up to the horizon, if the service is discrete and its sums are few."""
        sums = partial_sums(self.service, horizon) if self.service.discrete else None
        if sums is None:
            return None
        served, values, probs = sums
        return Atoms.merged(
            values, probs * first_passages(self.customers, served, self.rate * values)
        )

    def cdf(self, x: Array, tol: float) -> tuple[Array, Array]:
        values, errors = self.at_zero.cdf(x), np.zeros(len(x))
        positive = np.flatnonzero(x > 0)
        for horizon, members in octaves(np.minimum(x[positive], 1e300), self.service):
            at = positive[members]
            if (atoms := self.listed(horizon)) is not None:
                values[at], errors[at] = atoms.cdf(x[at]), 64 * EPS
            else:
                values[at], errors[at] = self.inverted(x[at], tol)
        return values, errors

    def pmf(self, x: Array) -> Array:
        atoms = self.listed(float(x.max())) if self.service.discrete else self.at_zero
        if atoms is None:
            raise NoClosedForm(f"the busy period has too many atoms up to {x.max():g}: use its cdf")
        return atoms.pmf(x)

    def borel_tanner(self, value: float, tol: float | None) -> Law:
        """The law for a constant service time."""
        m, load = self.customers, self.load
        report = rounding_report("the Borel-Tanner law", 64 * EPS, tol)

        def table(count: int) -> Array:
            served = m + np.arange(count)
            probs = first_passages(m, served, load * served)
            ended = probs.any() and probs[-1] == 0
            return np.trim_zeros(probs, "b") if ended else probs

        extra = Counting(table)

        def cdf(x: Array) -> Array:
            return extra.cdf(np.floor(x / value * (1 + SAME_INSTANT)) - m)

        def pmf(x: Array) -> Array:
            served = np.rint(x / value)
            on_atom = np.abs(served * value - x) <= SAME_INSTANT * x
            return on_atom * first_passages(m, served, load * served)

        return Computed(cdf, self.moment, report, atoms=pmf, at_infinity=self.never_ends)
