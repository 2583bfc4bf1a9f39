"""The laws that come back as results."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from chains.errors import ChainError, ToleranceNotMet
from chains.laws.base import Array, ArrayFunction, Law, fill_where
from chains.limits import require

if TYPE_CHECKING:
    from chains.report import Report, Tolerance

_ROUNDING = 4 * np.finfo(float).eps
_MARGIN = 10  # the probability beyond a quantile must be this many times the error


def read_only(array: Array) -> Array:
    """The same array, protected from writing."""
    array.flags.writeable = False
    return array


def sums_from(terms: Array) -> Array:
    """``sums[i] = terms[i:].sum()`` for i up to ``len(terms)``, small terms added first."""
    return np.append(np.cumsum(terms[::-1])[::-1], 0.0)


class FiniteLaw(Law):
    """The methods of a law on sorted, distinct ``values`` with probabilities ``probs``."""

    discrete = True
    values: Array
    probs: Array

    @cached_property
    def _cumulative(self) -> tuple[Array, Array]:
        """The mass of the first i values and that of the others, each from its smaller side."""
        below, above = np.append(0.0, np.cumsum(self.probs)), sums_from(self.probs)
        lower_half = below <= above
        return np.where(lower_half, below, 1 - above), np.where(lower_half, 1 - below, above)

    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return float(self.values[0]), float(self.values[-1])

    def var(self) -> float:
        """The variance."""
        return float(self.probs @ (self.values - self.mean()) ** 2)

    def _pmf(self, x: Array) -> Array:
        index = np.searchsorted(self.values, x)
        return np.where(self.values[index] == x, self.probs[index], 0.0)

    def _cdf(self, x: Array) -> Array:
        return self._cumulative[0][np.searchsorted(self.values, x, side="right")]

    def _sf(self, x: Array) -> Array:
        return self._cumulative[1][np.searchsorted(self.values, x, side="right")]

    def _ppf(self, q: Array) -> Array:
        return self.values[np.searchsorted(self._cumulative[0][1:], q * (1 - _ROUNDING))]

    def _isf(self, q: Array) -> Array:
        return self.values[np.searchsorted(-self._cumulative[1][1:], -q * (1 + _ROUNDING))]

    def _moment(self, n: int) -> float:
        held = self.probs > 0
        return self.probs[held] @ self.values[held] ** n


def sorted_table(values: Array, probs: Array) -> tuple[Array, Array]:
    """Read-only copies, sorted by value, with the probabilities of equal values added."""
    if (np.diff(values) > 0).all():
        return read_only(values.copy()), read_only(probs.copy())
    distinct, index = np.unique(values, return_inverse=True)
    return read_only(distinct), read_only(np.bincount(index, probs))


class Tabulated(FiniteLaw):
    """A discrete law from a table.

    ``moments`` maps an order to the moment, where that is known better than the table gives it.
    """

    def __init__(
        self,
        values: ArrayLike,
        probs: ArrayLike,
        report: Report | None = None,
        moments: Mapping[int, float] | None = None,
    ) -> None:
        self.values, self.probs = sorted_table(np.asarray(values, float), np.asarray(probs, float))
        self.report = report
        self._moments = {} if moments is None else moments

    def var(self) -> float:
        """The variance."""
        if math.isinf(self.moment(2)) or 2 in self._moments:
            return Law.var(self)
        return super().var()

    def _moment(self, n: int) -> float:
        known = _known_moment(self._moments, n)
        return super()._moment(n) if known is None else known

    def __repr__(self) -> str:
        low, high = self.support()
        return f"<law on {len(self.values):,} values from {low:g} to {high:g}{_mean_text(self)}>"


class Counting(Law):
    """A law on 0, 1, 2, ... whose table is extended as far as it is asked for.

    Parameters
    ----------
    table : callable
        ``table(count)`` gives the first ``count`` probabilities. It may give more, and gives
        fewer if the rest are 0.
    moments : mapping or callable, optional
        Known moments by order, or a function of the order. The others are summed from the table.
    tail : callable, optional
        ``tail(count)`` gives P(X > k) for k below ``count``. Without it, the tail of a table
        that dies out slowly has only absolute accuracy.
    variance : callable, optional
        Gives the variance, where that is known better than the moments give it.
    """

    discrete = True

    def __init__(
        self,
        table: Callable[[int], Array],
        report: Report | None = None,
        moments: Mapping[int, float] | Callable[[int], float] | None = None,
        tail: Callable[[int], Array] | None = None,
        variance: Callable[[], float] | None = None,
    ) -> None:
        self._table, self._tail, self._variance = table, tail, variance
        self.report = report
        self._moments = {} if moments is None else moments
        self._known: tuple[Array, bool] = np.empty(0), False  # the table, and whether it is whole

    def var(self) -> float:
        """The variance."""
        return super().var() if self._variance is None else self._variance()

    def _reaching(self, k: float) -> tuple[Array, bool]:
        """The table up to k at least, or to its end."""
        probs, whole = self._known
        while len(probs) <= k and not whole:
            # Grow by steps: the table may end long before k.
            count = int(max(64, 2 * len(probs), min(k + 1, 16 * max(len(probs), 256))))
            require(f"the law up to {k:g}", states=count, memory=32 * count)
            probs = np.asarray(self._table(count), dtype=float)
            whole = len(probs) < count or (probs.sum() > 1 - 1e-9 and not probs[count // 2 :].any())
            if whole and len(probs) >= count and self._tail is not None:
                whole = not self._tail(len(probs))[-1]  # a rare, far jump leaves a gap
            self._known = probs, whole
        return probs, whole

    def _pmf(self, x: Array) -> Array:
        probs = np.append(self._reaching(x.max())[0], 0.0)
        return np.where(x == np.floor(x), _at(probs, x), 0.0)

    def _cdf(self, x: Array) -> Array:
        # A running sum of probabilities can pass 1 by rounding.
        return np.minimum(_at(np.cumsum(self._reaching(x.max())[0]), x), 1.0)

    def _sf(self, x: Array) -> Array:
        probs, whole = self._reaching(x.max())
        if self._tail is not None and not whole:
            return _at(self._tail(len(probs)), x)
        while True:
            above = sums_from(probs)[1:]
            left_out = 1.0 - math.fsum(probs)
            last_quarter = above[3 * len(probs) // 4]
            if whole or (left_out < 1e-9 and last_quarter <= 1e-13 * _at(above, x).min()):
                return np.minimum(_at(above, x), 1.0)
            if len(probs) > min(2 * x.max() + 1024, 2**15):
                return np.minimum(_at(above, x) + max(left_out, 0.0), 1.0)
            probs, whole = self._reaching(len(probs))

    def _moment(self, n: int) -> float:
        known = self._moments(n) if callable(self._moments) else _known_moment(self._moments, n)
        if known is not None:
            return known
        probs, whole = self._reaching(0)
        while True:
            terms = probs * np.arange(len(probs), dtype=float) ** n
            settled = terms[3 * len(terms) // 4 :].sum() <= 1e-13 * terms.sum()
            if whole or (settled and probs.sum() > 1 - 1e-6):
                return terms.sum()
            probs, whole = self._reaching(len(probs))

    def __repr__(self) -> str:
        return f"<law on 0, 1, 2, ...{_mean_text(self)}>"


class Computed(Law):
    """A law given by functions of 1-d arrays, which are called only within the support.

    Parameters
    ----------
    moment : callable
        ``moment(n)`` for n >= 1.
    atoms : (values, probs) or callable, optional
        The points that carry probability, or the pmf itself.
    discrete : bool
        Whether the law lives on the whole numbers.
    at_infinity : float or callable
        The probability that the value is infinite, or a function that finds it.
    keeps_digits : bool
        Whether small values of `cdf` and `sf` have relative accuracy. Otherwise a quantile is
        refused where the probability beyond it is lost in the error of the report.
    """

    _at_infinity: float | Callable[[], float] = 0.0
    _keeps_digits = False

    def __init__(
        self,
        cdf: ArrayFunction,
        moment: Callable[[int], float],
        report: Report | None = None,
        sf: ArrayFunction | None = None,
        pdf: ArrayFunction | None = None,
        atoms: tuple[ArrayLike, ArrayLike] | ArrayFunction | None = None,
        support: tuple[float, float] = (0.0, math.inf),
        discrete: bool = False,
        at_infinity: float | Callable[[], float] = 0.0,
        keeps_digits: bool = False,
    ) -> None:
        self._at_infinity, self._keeps_digits = at_infinity, keeps_digits
        self._given_cdf, self._given_sf, self._given_pdf = cdf, sf, pdf
        self._given_moment, self._atoms, self._support = moment, atoms, support
        self._moments: dict[int, float] = {}
        self.report, self.discrete = report, discrete

    def support(self) -> tuple[float, float]:
        """The ends of an interval that holds all the probability."""
        return self._support

    def _cdf(self, x: Array) -> Array:
        return self._given_cdf(np.floor(x) if self.discrete else x)

    def _sf(self, x: Array) -> Array:
        if self._given_sf is None:
            return super()._sf(x)
        return self._given_sf(np.floor(x) if self.discrete else x)

    def _pdf(self, x: Array) -> Array:
        return super()._pdf(x) if self._given_pdf is None else self._given_pdf(x)

    def _pmf(self, x: Array) -> Array:
        if callable(self._atoms):
            return self._atoms(x)
        if self._atoms is not None and np.size(self._atoms[0]):
            return Tabulated(*self._atoms).pmf(x)
        if not self.discrete:
            return super()._pmf(x)
        ends = np.stack([x - 1, x])
        below, above = self.cdf(ends), self.sf(ends)
        steps = np.where(below[1] < 0.5, below[1] - below[0], above[0] - above[1])
        # A difference of equal neighbours may round to either side of 0.
        return np.where(x == np.floor(x), np.maximum(steps, 0.0), 0.0)

    def _ppf(self, q: Array) -> Array:
        return self._quantiles(super()._ppf, q, below=q, above=1 - q)

    def _isf(self, q: Array) -> Array:
        return self._quantiles(super()._isf, q, below=1 - q, above=q)

    def _quantiles(self, search: ArrayFunction, q: Array, below: Array, above: Array) -> Array:
        """Search for the finite quantiles, given the probability on either side of each."""
        defect = self._at_infinity() if callable(self._at_infinity) else self._at_infinity
        self._require_resolved(below, above, defect)
        points = fill_where(np.full(len(q), np.inf), above >= defect, search, q)
        self._require_resolved(below, above, defect)  # the search may have raised the error
        return points

    def _require_resolved(self, below: Array, above: Array, defect: float) -> None:
        if self.report is None or self._keeps_digits:
            return
        error = self.report.error
        require_resolved(np.abs(above - defect), error)
        if below.min() < _MARGIN * error and self.cdf(self._support[0]) < below.min() + error:
            require_resolved(below, error)

    def _note_error(
        self, error: float, tolerance: Tolerance | None = None, what: str = "this law"
    ) -> None:
        """Make the report cover an answer with this error, or refuse it if `tolerance` does."""
        if tolerance is not None:
            tolerance.check(error, what)
        if self.report is not None and error > self.report.error:
            self.report = replace(self.report, error=error, proven=False)

    def _moment(self, n: int) -> float:
        if n not in self._moments:
            self._moments[n] = self._given_moment(n)
        return self._moments[n]

    def _typical_size(self) -> float:
        try:
            return super()._typical_size()
        except ChainError:
            return 1.0

    def __repr__(self) -> str:
        low, high = self._support
        return f"<law from {low:g} to {high:g}{_mean_text(self)}>"


def require_resolved(tails: Array, error: float) -> None:
    """Refuse the quantiles that have these probabilities beyond them, if `error` hides any."""
    if (least := float(tails.min())) < min(_MARGIN * error, 0.5):
        raise ToleranceNotMet(
            f"this quantile depends on a probability of {least:.3g}, and the law has an error of "
            f"{error:.1e}: ask for one with at least {min(_MARGIN * error, 0.5):.2g} on either "
            "side, or for a smaller tol"
        )


def _at(table: Array, x: Array) -> Array:
    """The entries at floor(x), or the last one beyond the table."""
    return table[np.minimum(x, len(table) - 1).astype(np.intp)]


def _known_moment(moments: Mapping[int, float], n: int) -> float | None:
    if n in moments:
        return moments[n]
    return math.inf if any(k < n and math.isinf(moments[k]) for k in moments) else None


def _mean_text(law: Law) -> str:
    try:
        return f", mean {law.mean():.6g}"
    except ChainError:
        return ""
