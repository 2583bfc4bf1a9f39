"""Distributions on the whole numbers that are too long for a table."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from chains.errors import InvalidModel, ToleranceNotMet
from chains.laws.base import Array, fill_where, ppf_by_nearer_tail
from chains.laws.discrete import LatticeLaw
from chains.laws.wrapped.lattice_sums import SHORTEST_SMOOTH, LatticeSums
from chains.laws.wrapped.source import AGREEMENT, Source, Wrapped, quietly
from chains.limits import require

_MOST_LISTED = 2**24


class WrappedLattice(Wrapped, LatticeLaw):
    """A distribution on the whole numbers, plus ``shift``."""

    _fields = ("_source", "_shift")
    _shift: float

    def __init__(self, source: Source, shift: float = 0.0) -> None:
        self._set(_source=source, _shift=shift)
        self._watch(self._first + np.unique(np.floor(2.0 ** np.arange(0, 12, 0.25))) - 1)
        if self.support()[0] == 0 and self.pmf(0) == 1 and self.pmf(1) == 0:
            raise InvalidModel(f"{self!r} is always 0; a time must sometimes be positive")

    @property
    def _first(self) -> float:
        return max(self._source.ends[0], math.ceil(-self._shift))

    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        low = self._first + self._shift
        return low, low + (self._source.ends[1] - self._first)

    def _steps(self, x: Array) -> Array:
        """The greatest k with ``low + k <= x``, whatever ``x - low`` rounds to."""
        low = self.support()[0]
        nearest = np.round(x - low)
        return nearest - (low + nearest > x)

    def _pmf(self, x: Array) -> Array:
        steps = self._steps(x)
        return np.where(self.support()[0] + steps == x, self._mass(self._first + steps), 0.0)

    @property
    def _trusts_scipy(self) -> bool:
        return self._source.stock is not None and self._source.has_formula

    def _summed(self, listed: int, per_octave: int = 8) -> LatticeSums:
        require(f"listing the values of {self!r}", states=listed, memory=64 * listed)
        low, high = self.support()
        return LatticeSums(
            lambda k: self._mass(self._first + k), low, high - low, listed, per_octave
        )

    @cached_property
    def _sums(self) -> LatticeSums:
        """More and more values are listed, until the smooth tail accounts for the rest."""
        listed, most = (2**10, math.inf) if self._source.stock else (SHORTEST_SMOOTH, _MOST_LISTED)
        while True:
            sums = self._summed(listed)
            mass = sums.total(0) if sums.index > 0 else math.inf
            fault = self._disagreement(mass, partial(_lattice_moment, sums))
            whole = listed > self.support()[1] - self.support()[0]
            covered = listed >= SHORTEST_SMOOTH or not sums.head[listed // 2 :].any()
            lacking = mass < 1 - 1e-12 and self._source.stock is None and listed < 2**20
            if whole or listed >= most or (covered and not fault and not lacking):
                break
            listed *= 4
        if fault:
            raise self._refusal(fault)
        return sums

    def _fingerprint(self) -> list[Array]:
        tail = self._sums.beyond(0, len(self._sums.head) * 2.0 ** np.arange(70))
        return [self._sums.head, tail]

    def _cdf(self, x: Array) -> Array:
        steps = self._steps(x)
        if self._trusts_scipy:
            return quietly(self._source.cdf, self._first + steps)
        values, head = 1 - self._sums.beyond(0, steps), self._sums.head
        lower = (values < 0.5) & (steps < len(head))
        return fill_where(values, lower, lambda k: np.cumsum(head)[k.astype(np.intp)], steps)

    def _sf(self, x: Array) -> Array:
        if self._trusts_scipy:
            return quietly(self._source.sf, self._first + self._steps(x))
        values = self._sums.beyond(0, self._steps(x))
        return fill_where(values, values > 0.9, lambda x: 1 - self._cdf(x), x)

    def _ppf(self, q: Array) -> Array:
        return ppf_by_nearer_tail(super()._ppf, self._isf, q)

    @cached_property
    def _other_sums(self) -> LatticeSums:
        return self._summed(2 * len(self._sums.head) + 1, per_octave=7)

    @cached_property
    def _moments(self) -> dict[int, float]:
        return {}

    def _moment(self, n: int) -> float:
        if n not in self._moments:
            self._moments[n] = self._checked_moment(n)
        return self._moments[n]

    def _checked_moment(self, n: int) -> float:
        if self._source.stock is not None and n in self._source.stated_moments:
            stated = [1.0] + [float(quietly(self._source.moment, k)) for k in range(1, n + 1)]
            if all(0 < moment < math.inf for moment in stated) and self._is_light(n):
                return sum(
                    math.comb(n, k) * self._shift ** (n - k) * stated[k] for k in range(n + 1)
                )
        moment, head = _lattice_moment(self._sums, n), self._sums.head
        if math.isinf(moment) or self._source.stock is not None:
            return moment
        doubt = abs(_lattice_moment(self._other_sums, n) - moment)
        last = np.flatnonzero(head)[-1]
        if head[last] < 1e-15 and head[last] % 2.0**-53 == 0:  # a difference of cdf values
            doubt += 2.0**-53 * (self.support()[0] + last) ** n
        if not doubt <= AGREEMENT * moment:
            raise ToleranceNotMet(
                f"moment {n} of {self!r} is known only to {doubt / moment:.0e}, as its pmf is "
                "irregular or inaccurate far out in the tail: write _pmf without a subtraction, "
                "or give the law as Discrete(values, probs)"
            )
        return moment

    def _is_light(self, n: int) -> bool:
        """Whether the pmf falls fast enough for moment n, far out."""
        near, far = self._mass(self._first + np.array([2.0**40, 2.0**41]))
        return bool(far * 2.0 ** (n + 1.001) <= near)

    def _partial_moment(self, n: int, x: Array) -> Array:
        return self._sums.beyond(n, self._steps(x))

    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        low = self.support()[0]
        if degree is not None or not len(breaks) or upto < low + 2 * SHORTEST_SMOOTH:
            return super()._rule(breaks, upto, degree)
        # The breaks show where a function is smooth, and there a few nodes do for many values.
        steps, probs = self._sums.rule(self._steps(breaks))
        return low + steps[probs > 0], probs[probs > 0]


def _lattice_moment(sums: LatticeSums, n: int) -> float:
    return math.inf if n > sums.index - 1e-6 else sums.total(n)
