"""The renewal process of the service times up to a threshold D, for the D-policy.

As in Park and Chae's paper, S^(n) is the law of n services together, m is the sum of the S^(n)
for n >= 1, and N is the first n at which the sum is above D.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from builders.closed_forms.numerics.accuracy import EPS
from builders.closed_forms.numerics.atoms import partial_sums
from builders.closed_forms.numerics.laws import Cdf, InvertedCdf
from builders.closed_forms.numerics.transforms import Transform, lst, residual_lst
from chains.errors import NoClosedForm
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.atoms import Atoms
from chains.numerics.breakpoints import rough_points
from chains.numerics.exponentials import exp_sum
from chains.numerics.inversion import Inverter
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.piecewise import Piecewise, panel_rule

_RULE_ORDER = 20  # enough for the products of a few polynomials of a `Piecewise`


class Renewals(ABC):
    """What the D-policy's formulas need of the services that gather in an idle period.

    Attributes
    ----------
    count, pairs, work : float
        E N, E N(N - 1) / 2, and the integral of x dm(x) over [0, D].
    error : float
        Their relative error.
    """

    count: float
    pairs: float
    work: float
    error: float

    @abstractmethod
    def within_threshold(self) -> tuple[Array, float]:
        """S^(n)(D) for n = 1, 2, ..., and the sum of their errors."""

    @abstractmethod
    def within(self, room: Array) -> Array:
        """S^(n)(room), a row for each room in [0, D] and a column for each n = 1, 2, ..."""

    @abstractmethod
    def rule(self, upto: float, breaks: Array) -> tuple[Array, Array]:
        """Nodes and weights for dm on [0, upto], fit for `within` and for these breaks."""

    @abstractmethod
    def plus_idle_work(self, transform: Transform, rate: float, atoms: Atoms) -> Cdf:
        """The cdf of a time with this transform and atoms, plus the work met by an idle server.

        That work has the law (unit mass at 0 + dm on [0, D]) / E N.
        """

    def rule_from_empty(self, upto: float, breaks: ArrayLike = ()) -> Atoms:
        """`rule` after a first node: the unit mass at 0 that stands for the empty system."""
        nodes, weights = self.rule(upto, np.asarray(breaks, dtype=float))
        return Atoms(np.append(0.0, nodes), np.append(1.0, weights))

    @property
    def rule_error(self) -> float:
        """The error of an integral by `rule` of a function of size 1, divided by E N."""
        return self.error


def renewals(service: TimeLaw, D: float, tol: float) -> Renewals:
    """Exact sums where the service has few enough atoms, and otherwise inverted transforms."""
    sums = partial_sums(service, D) if service.discrete or D == 0 else None
    return InvertedRenewals(service, D, tol) if sums is None else ListedRenewals(service, *sums)


class ListedRenewals(Renewals):
    """From a list of the atoms of every S^(n)."""

    def __init__(self, service: TimeLaw, orders: Array, values: Array, probs: Array) -> None:
        self._service = service
        self._orders, self._values, self._probs = orders, values, probs
        self._measure = Atoms.merged(values, probs)
        self.count = 1 + float(probs.sum())
        self.pairs, self.work = float(orders @ probs), float(values @ probs)
        self.error = 16 * EPS * math.sqrt(1 + orders.max(initial=0))

    def within_threshold(self) -> tuple[Array, float]:
        return np.bincount(self._orders, self._probs, 1)[1:].astype(float), self.error

    def within(self, room: Array) -> Array:
        most = int(self._orders.max(initial=0))
        require(
            "the laws of the D-policy", steps=most * (len(room) + 500), memory=40 * most * len(room)
        )
        # The room is a difference, so its rounding is that of the whole threshold.
        room = room + SAME_INSTANT * self._values.max(initial=0)
        ends = np.searchsorted(self._orders, np.arange(1, most + 2))
        table = np.empty((len(room), most))
        for n, (first, last) in enumerate(pairwise(ends)):
            table[:, n] = Atoms(self._values[first:last], self._probs[first:last]).cdf(room)
        return table

    def rule(self, upto: float, breaks: Array) -> tuple[Array, Array]:
        kept = self._measure.values <= upto * (1 + SAME_INSTANT)
        return self._measure.values[kept], self._measure.probs[kept]

    def plus_idle_work(self, transform: Transform, rate: float, atoms: Atoms) -> Cdf:
        met = Atoms.merged(*self.rule_from_empty(math.inf)).times(1 / self.count)
        require("the laws of the D-policy", memory=100 * len(met.values) * len(atoms.values))
        both = met.plus(atoms)
        return InvertedCdf(lambda s: transform(s) * exp_sum(-s, *met), self._service, rate, both)


class InvertedRenewals(Renewals):
    """From the transform of the service."""

    def __init__(self, service: TimeLaw, D: float, tol: float) -> None:
        self._service, self._D, self._tol = service, D, tol
        size = 1 + D / service.mean()  # E N is at least about this
        require("the D-policy", steps=size)

        def transforms(s: Array) -> Array:
            count = 1 / (residual_lst(service, s) * s * service.mean() * size)
            return np.stack([count, lst(service, s) * count**2, count / (s * D)], axis=1)

        values, errors = Inverter(transforms, service, columns=3)(np.array([D]), tol / 10)
        count, pairs, average = values[0].tolist()
        # Rounding may leave these just below 0 where no service is as short as D.
        self.count, self.pairs = max(count * size, 1.0), max(pairs, 0.0) * size * size
        self.work = max(count - average, 0.0) * size * D
        # The inversion wraps around later values, and these functions grow like D^2.
        self.error = 4 * float(errors[0]) + 1e-11

    @cached_property
    def _most(self) -> int:
        """An n beyond which S^(n)(D) is below 1e-17, by Chernoff's bound."""
        s = 2.0 ** np.arange(0, 24, 0.5) / self._D
        decay = -np.log1p(-np.minimum(self._service.lst_complement(s), 1 - EPS))
        return math.ceil(((s * self._D + 40) / decay).min())

    @cached_property
    def _powers(self) -> Inverter:
        require("the laws of the D-policy", states=self._most)
        return Inverter(self._of_sums, self._service, columns=self._most)

    def _of_sums(self, s: Array) -> Array:
        return np.asarray(lst(self._service, s)[:, None] ** np.arange(1, self._most + 1))

    def within_threshold(self) -> tuple[Array, float]:
        values, errors = self._powers(np.array([self._D]), self._tol / 10)
        return values[0], float(errors[0])

    @cached_property
    def _table(self) -> Piecewise:
        if self._service.discrete:
            raise NoClosedForm(
                f"the sums of {self._service!r} up to D={self._D:g} take too many values for the "
                "laws of the D-policy: round the times to fewer digits, or use the chain"
            )
        require("the laws of the D-policy", steps=10 * self._most**2)
        edges = panel_edges(self._service, 0.0, self._D)
        return Piecewise.fit(self._powers, edges, self._tol / 100)

    @cached_property
    def _density(self) -> Piecewise:
        return self._table.slope_of_sum()

    def within(self, room: Array) -> Array:
        return self._table(room)

    def rule(self, upto: float, breaks: Array) -> tuple[Array, Array]:
        edges = np.concatenate([self._table.edges, self._D - self._table.edges, breaks])
        edges = np.unique(np.clip(edges, 0.0, min(upto, self._D)))
        nodes, weights = map(np.ravel, panel_rule(edges[:-1], edges[1:], _RULE_ORDER))
        return nodes, weights * self._density(nodes)[:, 0]

    @property
    def rule_error(self) -> float:
        return self.error + 10 * self._table.error  # the errors of the panels add up

    def plus_idle_work(self, transform: Transform, rate: float, atoms: Atoms) -> Cdf:
        # The cut at D leaves no transform in closed form, so the sum is taken after inverting.
        alone = InvertedCdf(transform, self._service, rate, atoms)
        unit = max(self._D, self._service.mean())

        @cache
        def piece(octave: int) -> Piecewise:
            high = math.ldexp(unit, octave)
            edges = panel_edges(self._service, high / 2 if octave else 0.0, high)
            return Piecewise.fit(alone, edges, self._tol / 100)

        def at(x: float) -> tuple[float, float]:
            if x == 0:
                return float(atoms.cdf(np.zeros(1))[0]) / self.count, self.error
            error = self.rule_error
            first, last = (math.ceil(math.log2(max(y / unit, 1))) for y in (x - self._D, x))
            table = Piecewise.joined([piece(octave) for octave in range(first, last + 1)])
            nodes, weights = self.rule_from_empty(x, x - table.edges)
            return weights @ table(x - nodes)[:, 0] / self.count, error + 10 * table.error

        def cdf(x: Array, tol: float) -> tuple[Array, Array]:
            values, errors = np.array([at(min(y, 1e100 * unit)) for y in x.tolist()]).T
            return values, errors

        return cdf


def panel_edges(service: TimeLaw, low: float, high: float) -> Array:
    """The ends of an interval, and the sums of a few kinks of the service's density within it."""
    kinks = np.append(0.0, rough_points(service, high))
    sums = kinks
    for _ in range(5):
        if len(sums) * len(kinks) < 200:
            sums = np.add.outer(sums, kinks).ravel()
            sums = Atoms.merged(sums, sums).values
    # A nearly constant service makes steps so sharp that a wide panel could miss them.
    if service.std() < service.mean() / 4 and high < 500 * service.mean():
        sums = np.append(sums, np.arange(0.0, high, service.mean()))
        sums = Atoms.merged(sums, sums).values
    inside = sums[(sums > low * (1 + 1e-12)) & (sums < high * (1 - 1e-12))]
    return np.concatenate([[low], inside, [high]])
