"""The laws of the waiting and the response time, each value refined when it is asked for."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from builders.waits.line import Line
from builders.waits.moments import extrapolated, rest_of
from builders.waits.tagged import Tagged
from chains.errors import ToleranceNotMet, TooLarge
from chains.laws import Law, TimeLaw
from chains.laws.base import Array, fill_where
from chains.laws.estimated import Estimated
from chains.report import DEFAULT_TOL, GRID_TOL, Report, Tolerance

T = TypeVar("T")

SHARE_OF_TOL = 1 / 4  # the error of a steady state that leaves room for a law of a time
_CEILING = 1e-6
_FIRST_PLACES = 32
# A tagged chain is doubled for the sake of a moment's aim, and of its ceiling, up to these sizes.
_USUAL_NUMBERS, _MOST_NUMBERS = 2**19, 2**23
_JUST_BEFORE, _AN_INSTANT = 1 - 1e-11, 1e-90


@dataclass
class Basis:
    """One solution of the model, and the tagged chains that have been built on it.

    Attributes
    ----------
    line
        ``line(count)`` is the model as far as it matters to so many places.
    throughput, service, slotted
        As for `Tagged`.
    origin, is_cut
        The report of the steady state, and whether the model was truncated.
    is_open
        Whether the truncation is what ends the line.
    """

    line: Callable[[int], Line]
    throughput: float
    service: float | None
    slotted: bool
    origin: Report
    is_cut: bool
    is_open: bool
    _chains: list[Tagged] = field(default_factory=list)
    _enough: dict[int, tuple[Tagged, float]] = field(default_factory=dict)

    @property
    def inherited(self) -> float:
        """The error that the steady state causes in a probability."""
        return 2 * self.origin.error + 1e-13

    @property
    def least_aim(self) -> float:
        """The error that leaves room for the tagged chain's own."""
        return 1.5 * self.inherited

    def chain(self, level: int) -> Tagged:
        """Return the tagged chain that follows twice as many places as that of the level before."""
        while len(self._chains) <= level:
            count = 2 * self._chains[-1].count if self._chains else self._first_count()
            options = self.throughput, self.service, self.slotted
            self._chains.append(Tagged(self.line(count), count, *options))
        return self._chains[level]

    def _first_count(self) -> int:
        return _FIRST_PLACES + 2 * int(self.line(1).in_service.max())

    def left_out(self, chain: Tagged) -> float:
        """Return the share of the arrivals who are further back than `chain` follows."""
        return max(chain.left_out - self.inherited, 0.0)

    def cdf(self, x: Array, tolerance: Tolerance) -> tuple[Array, Array]:
        """Return the cdf and its errors, each from as short a chain as will do."""
        tolerance = replace(tolerance, target=max(tolerance.target, self.least_aim))
        values, errors = np.empty((2, len(x)))
        octaves = np.frexp(x)[1]
        for octave in np.unique(octaves).tolist():
            chain, missed = self._enough_for(octave, tolerance.target / 20)
            chosen = octaves == octave
            values[chosen], errors[chosen] = chain.cdf(x[chosen], tolerance)
            errors[chosen] += missed + self.inherited
        return values, errors

    def _enough_for(self, octave: int, allowed: float) -> tuple[Tagged, float]:
        """The shortest chain for the times below 2^octave, and the probability that it misses."""
        level = 0
        while octave not in self._enough:
            missed = self.left_out(chain := self.chain(level))
            if missed > allowed and not chain.is_whole:
                missed *= chain.chance_beyond(2.0 ** min(octave, 300))
            if missed <= allowed or chain.is_whole:
                self._enough[octave] = chain, missed
            level += 1
        return self._enough[octave]


class TaggedLaw(Estimated):
    """The law of a tagged customer's time, for which the line is followed as far as it matters.

    Parameters
    ----------
    recut
        ``recut(tol)`` is the basis on another truncation, if the truncation is ours to choose.
    found
        The law of the number that an arrival finds.
    mean
        The mean by Little's law, or None where that does not give it.
    tol
        The tolerance that was asked of the steady state.
    """

    def __init__(
        self,
        what: str,
        basis: Basis,
        *,
        recut: Callable[[float], Basis] | None,
        found: Law,
        mean: float | None,
        tol: float | None,
    ) -> None:
        self._basis, self._recut, self._found, self._mean = basis, recut, found, mean
        asked, origin = Tolerance.of(tol, GRID_TOL, _CEILING), basis.origin
        if asked.explicit:
            asked.check(basis.least_aim, what, "raise max_level" * (basis.is_cut and not recut))
        self._aim = aim = max(asked.target, basis.least_aim)
        report = Report("tagged customer", origin.states, aim, False, origin.method)
        tolerance = Tolerance(aim, max(asked.ceiling, aim), asked.explicit)
        super().__init__(what, self._values, self._power, self._jumps, report, tolerance)
        self.discrete = basis.slotted

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_recut": None}  # the rules may not be ones that can be stored

    def _affordably(self, compute: Callable[[Basis], T]) -> T:
        """Compute on the basis, or if that is too large, on the smallest that gives an answer."""
        basis, coarse = self._basis, SHARE_OF_TOL * self._tolerance.ceiling
        try:
            try:
                return compute(basis)
            except TooLarge:
                if (
                    self._recut is None
                    or self._tolerance.explicit
                    or basis.inherited > coarse / 100
                ):
                    raise
            result = compute(basis := self._recut(coarse))
        except TooLarge as refusal:
            if not basis.is_cut:
                raise
            larger = min(max(1e-3, 10 * self._tolerance.ceiling), 0.5)
            remedy = f"a larger tol, such as {larger:g}" if self._recut else "a lower max_level"
            raise TooLarge(
                f"{self._what} is out of reach on a truncation of {basis.origin.states:,} states, "
                f"which is smaller if stationary is given {remedy}. As it is, {refusal}"
            ) from None
        assert self.report is not None
        self._basis, self._aim = basis, max(self._aim, basis.least_aim)
        error = max(self.report.error, self._aim)
        self.report = replace(self.report, states=basis.origin.states, error=error)
        return result

    def _values(self, x: Array) -> tuple[Array, Array]:
        """The cdf and its errors. A time beyond the end of the tail is read at that end."""
        end = 64 * (self._mean or (self._found.mean() + 1) / self._basis.throughput)
        end = np.ceil(end) if self.discrete else end
        while end < x.max() / 4:
            if (tail := 1 - self._by_octaves(np.array([end]))[0][0]) < self._aim / 4:
                values, errors = self._by_octaves(np.minimum(x, end))
                return values, errors + abs(tail) * (x > end)
            end *= 4
        return self._by_octaves(x)

    def _by_octaves(self, x: Array) -> tuple[Array, Array]:
        return self._affordably(lambda basis: basis.cdf(x, self._tolerance))

    def _jumps(self, x: Array) -> Array:
        chain, later = self._affordably(lambda basis: basis.chain(0)), x > 0
        jumps, laws = np.where(later, 0.0, chain.at_once), self._discrete_laws
        if self.discrete:
            return fill_where(jumps, later & (x == np.floor(x)), self._in_slots, x)
        if any(law.pmf(0) for law in laws):  # a timer may take no time at all
            jumps = fill_where(jumps, ~later, self._checked, x + _AN_INSTANT)
        return fill_where(jumps, later & bool(laws), self._at_instants, x)

    @cached_property
    def _discrete_laws(self) -> list[TimeLaw]:
        return [law for law in self._basis.line(1).laws if law.discrete]

    def _in_slots(self, x: Array) -> Array:
        # A difference of equal neighbours may round to either side of 0.
        return np.maximum(np.subtract(*self.cdf(np.stack([x, x - 1]))), 0.0)

    def _at_instants(self, x: Array) -> Array:
        jumps = np.subtract(*self.cdf(np.stack([x, x * _JUST_BEFORE])))
        return np.where(jumps > self._aim, jumps, 0.0)  # the rest is the error of the cdf

    def _power(self, order: int) -> float:
        if order == 1 and self._mean is not None:
            return self._mean
        if math.isinf(self._found.moment(order)):
            return math.inf
        return self._passage_moment(order)

    def _passage_moment(self, order: int) -> float:
        error, value = self._affordably(partial(self._moment_on, order))
        tol, ceiling = self._basis.origin.error, self._tolerance.ceiling
        with suppress(ToleranceNotMet, TooLarge):  # the refusal below says what can be had
            # A moment hangs on the tail more than a probability does, so its error falls slower.
            while error > ceiling and self._recut and tol > 10 * DEFAULT_TOL:
                tol = max(tol * max((ceiling / error) ** 2 / 10, 1e-4), DEFAULT_TOL)
                error, value = min((error, value), self._moment_on(order, self._recut(tol)))
        self._note_error(error, self._tolerance, f"moment {order} of {self._what}")
        return value

    def _moment_on(self, order: int, basis: Basis) -> tuple[float, float]:
        """The relative error and the value of a moment."""
        line, best, ceiling = basis.line(1), (math.inf, 0.0), self._tolerance.ceiling
        aim = max(self._aim, basis.least_aim)
        for level in itertools.count():
            try:
                terms = (chain := basis.chain(level)).terms(order)
            except TooLarge:
                if math.isinf(best[0]) or (basis.is_cut and best[0] > ceiling):
                    raise
                break
            if math.isinf(value := float(terms.sum())) or (chain.is_whole and not basis.is_open):
                return 0.0, value
            if basis.is_open and chain.is_whole:  # the empty places beyond the cut show no decay
                terms = np.trim_zeros(terms, "b")
            error = max(rest_of(terms) / value if value else 0.0, basis.left_out(chain))
            best, is_enough = min(best, (error, value)), error <= aim / 100 or chain.is_whole
            if line.phases and value and not is_enough:
                value, misfit = extrapolated(terms, order, self._found, line.settled, line.period)
                scale = value - self.mean() ** 2 if order == 2 else value  # to cover the variance
                best = min(best, (misfit / scale if scale > 0 else math.inf, value))
                # Under a long tail, more places cost much and gain little.
                is_costly = chain.numbers > _USUAL_NUMBERS and not self._tolerance.explicit
                is_enough = best[0] <= aim / 10 or (is_costly and best[0] <= ceiling < error)
            if is_enough or chain.numbers > _MOST_NUMBERS:
                break
        return best
