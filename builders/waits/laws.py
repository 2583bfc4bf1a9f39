"""The laws of the waiting and the response time, each value refined when it is asked for."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from builders.waits.line import Line
from builders.waits.moments import extrapolated, rest_of
from builders.waits.tagged import Tagged
from chains.laws import Law, TimeLaw
from chains.laws.base import Array, fill_where
from chains.laws.estimated import Estimated
from chains.report import GRID_TOL, Report, Tolerance

_CEILING = 1e-6
_FIRST_PLACES = 32
# A tagged chain is doubled for the sake of a moment's aim, and of its ceiling, up to these sizes.
_USUAL_NUMBERS, _MOST_NUMBERS = 2**19, 2**23
_JUST_BEFORE, _AN_INSTANT = 1 - 1e-11, 1e-90


class TaggedLaw(Estimated):
    """The law of a tagged customer's time, for which the line is followed as far as it matters.

    Parameters
    ----------
    line
        ``line(count)`` is the model as far as it matters to so many places.
    throughput, service, slotted
        As for `Tagged`.
    found
        The law of the number that an arrival finds.
    mean
        The mean by Little's law, or None where that does not give it.
    origin, tol
        The report of the steady state, and the tolerance that was asked of it.
    is_cut
        Whether the model was truncated.
    """

    def __init__(
        self,
        what: str,
        line: Callable[[int], Line],
        *,
        throughput: float,
        service: float | None,
        slotted: bool,
        found: Law,
        mean: float | None,
        origin: Report,
        tol: float | None,
        is_cut: bool,
    ) -> None:
        self._line, self._options = line, (throughput, service, slotted)
        self._found, self._mean, self._is_cut = found, mean, is_cut
        self._inherited = 2 * origin.error + 1e-13
        asked = Tolerance.of(tol, GRID_TOL, _CEILING)
        self._aim = aim = max(asked.target, 2 * self._inherited)
        self._chains: list[Tagged] = []
        self._enough: dict[int, tuple[Tagged, float]] = {}
        report = Report("tagged customer", origin.states, aim, False, origin.method)
        tolerance = Tolerance(aim, max(asked.ceiling, aim), asked.explicit)
        super().__init__(what, self._values, self._power, self._jumps, report, tolerance)
        self.discrete = slotted

    def _chain(self, level: int) -> Tagged:
        """The tagged chain that follows twice as many places as that of the level before."""
        while len(self._chains) <= level:
            count = 2 * self._chains[-1].count if self._chains else self._first_count()
            self._chains.append(Tagged(self._line(count), count, *self._options))
        return self._chains[level]

    def _first_count(self) -> int:
        return _FIRST_PLACES + 2 * int(self._line(1).in_service.max())

    def _left_out(self, chain: Tagged) -> float:
        return max(chain.left_out - self._inherited, 0.0)

    def _values(self, x: Array) -> tuple[Array, Array]:
        """The cdf and its errors. A time beyond the end of the tail is read at that end."""
        end = 64 * (self._mean or (self._found.mean() + 1) / self._options[0])
        end = np.ceil(end) if self.discrete else end
        while end < x.max() / 4:
            if (tail := 1 - self._by_octaves(np.array([end]))[0][0]) < self._aim / 4:
                values, errors = self._by_octaves(np.minimum(x, end))
                return values, errors + abs(tail) * (x > end)
            end *= 4
        return self._by_octaves(x)

    def _by_octaves(self, x: Array) -> tuple[Array, Array]:
        values, errors = np.empty((2, len(x)))
        octaves = np.frexp(x)[1]
        for octave in np.unique(octaves).tolist():
            chosen, (chain, missed) = octaves == octave, self._enough_for(octave)
            values[chosen], errors[chosen] = chain.cdf(x[chosen], self._tolerance)
            errors[chosen] += missed + self._inherited
        return values, errors

    def _enough_for(self, octave: int) -> tuple[Tagged, float]:
        """The shortest chain for the times below 2^octave, and the probability that it misses."""
        level = 0
        while octave not in self._enough:
            missed = self._left_out(chain := self._chain(level))
            if missed > self._aim / 20 and not chain.is_whole:
                missed *= chain.chance_beyond(2.0 ** min(octave, 300))
            if missed <= self._aim / 20 or chain.is_whole:
                self._enough[octave] = chain, missed
            level += 1
        return self._enough[octave]

    def _jumps(self, x: Array) -> Array:
        chain, later = self._chain(0), x > 0
        jumps, laws = np.where(later, 0.0, chain.at_once), self._discrete_laws
        if self.discrete:
            return fill_where(jumps, later & (x == np.floor(x)), self._in_slots, x)
        if any(law.pmf(0) for law in laws):  # a timer may take no time at all
            jumps = fill_where(jumps, ~later, self._checked, x + _AN_INSTANT)
        return fill_where(jumps, later & bool(laws), self._at_instants, x)

    @cached_property
    def _discrete_laws(self) -> list[TimeLaw]:
        return [law for law in self._line(1).laws if law.discrete]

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
        line, best = self._line(1), (math.inf, 0.0)
        for chain in map(self._chain, itertools.count()):
            value = float((terms := chain.terms(order)).sum())
            if math.isinf(value) or (chain.is_whole and not self._is_cut):
                return value
            error = max(rest_of(terms) / value if value else 0.0, self._left_out(chain))
            best, is_enough = min(best, (error, value)), error <= self._aim / 100 or chain.is_whole
            if line.phases and value and not is_enough:
                value, misfit = extrapolated(terms, order, self._found, line.settled, line.period)
                scale = value - self.mean() ** 2 if order == 2 else value  # to cover the variance
                best = min(best, (misfit / scale if scale > 0 else math.inf, value))
                # Under a long tail, more places cost much and gain little.
                is_costly = chain.numbers > _USUAL_NUMBERS and not self._tolerance.explicit
                is_enough = best[0] <= self._aim / 10 or (
                    is_costly and best[0] <= self._tolerance.ceiling < error
                )
            if is_enough or chain.numbers > _MOST_NUMBERS:
                break
        self._note_error(best[0], self._tolerance, f"moment {order} of {self._what}")
        return best[1]
