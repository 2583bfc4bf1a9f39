"""The infinite tail of a distribution: levels that are computed as far as they are asked for."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from chains.errors import ToleranceNotMet
from chains.laws import Counting, Law
from chains.levels import LevelStates
from chains.numerics.moments import binomials, product
from chains.report import Report
from chains.states import States

# ``table(count, order)`` gives a row for each of the first `count` levels, and the binomial moments
# of the excess over `count` of all the others. A row begins with the probability of each phase.
LevelTable = Callable[[int, int], tuple[np.ndarray, np.ndarray]]
Values = Callable[[States], np.ndarray]

NEGLIGIBLE = 1e-17
_FIRST_LEVELS = 128
_MORE_LEVELS, _MOST_STATES = 2**16, 2**22  # how far a light tail is listed
_HEAVY_TAIL_STATES = 2**12
_CHEAP_STATES = 2**15
_MOST_DEGREE = 2
_MOST_COMPARED = 2**18
_LEVELS_COMPARED = 16  # as a multiple of the levels listed: a geometric tail has ended by then


class Terms(NamedTuple):
    """A count that is ``offset + slope * k`` at the k-th level, with weights for table columns."""

    columns: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    slope: int


class Tail:
    """The probabilities of a `LevelStates`."""

    def __init__(self, states: LevelStates, boundary: np.ndarray, table: LevelTable) -> None:
        self.states, self.boundary, self.table = states, boundary, table
        self._size = len(states.phases)

    def lumped(self, count: int) -> tuple[States, np.ndarray]:
        """Return the states up to level `count`, which stands for itself and all those above."""
        rows, beyond = self.table(count, 0)
        levels = np.vstack([rows, beyond])[:, : self._size]
        return self.states.first(count + 1), np.append(self.boundary, levels)

    def beyond(self, count: int) -> float:
        """Return the probability of the levels from `count` on."""
        return float(self.table(count, 0)[1][0, : self._size].sum())

    @cached_property
    def width(self) -> int:
        """The levels that are listed: all that matter of a light tail, the bulk of a heavy one."""
        count = _FIRST_LEVELS
        while (left := self.beyond(count)) > NEGLIGIBLE:
            decay, more = left / self.beyond(count // 2), math.inf
            if decay < 1:
                more = count / 2 * math.log(NEGLIGIBLE / left) / math.log(decay)
            heavy = _HEAVY_TAIL_STATES * (1 if left < 0.05 else 64) // self._size
            is_near = more <= _MORE_LEVELS and count + more <= _MOST_STATES / self._size
            if is_near and (count < heavy or self._is_geometric(count)):
                count += math.ceil(min(max(1.1 * more, count / 4), 7 * count))
            elif count < heavy:
                count = min(4 * count, heavy)
            else:
                return count
        small = np.cumsum(self.table(count, 0)[0][::-1, : self._size].sum(axis=1)) + left
        return max(count - int(np.searchsorted(small, NEGLIGIBLE)), 1)

    def listed(self) -> tuple[States, np.ndarray]:
        """Return the distinct states of the first `width` levels in order, the top one lumped."""
        states, probabilities = self.lumped(self.width)
        below, first, step = self.states.heights
        heights = np.append(below, np.add.outer(step * np.arange(self.width + 1), first))
        # A phase need not occur on every level.
        held = np.flatnonzero((probabilities > 0) | (np.arange(len(heights)) < len(below)))
        order = held[np.argsort(heights[held], kind="stable")]
        states, probabilities = states.take(order), probabilities[order]
        if len(set(self.states.phases)) == self._size:
            return states, probabilities
        number: dict[Any, int] = {}
        groups = [number.setdefault(state, len(number)) for state in states]
        return states.take(np.unique(groups, return_index=True)[1]), np.bincount(
            groups, probabilities
        )

    def reaching(self, level: int) -> int:
        """Return a number of levels that passes `level`, or beyond which nothing is left."""
        count = _FIRST_LEVELS
        while count <= level and self.beyond(count):
            count = min(8 * count, level + 1)
        return min(count, level + 1)

    def probability(self, state: Any) -> float | None:
        """Return the probability of one state, or None if there is no such state."""
        places, boundary = self.states.locate(state), self.states.boundary
        below = (
            [p for other, p in zip(boundary, self.boundary, strict=True) if other == state]
            if state in boundary
            else []
        )
        if not places and not below:
            return None
        rows = self.table(self.reaching(max((level for level, _ in places), default=0)), 0)[0]
        return float(sum(below) + sum(rows[place] for place in places if place[0] < len(rows)))

    def stop_loss(self, first: int) -> float:
        """Return the mean number of levels by which the chain is above the level `first`."""
        return float(self.table(first, 1)[1][1, : self._size].sum())

    def mean(self, values: Values) -> float:
        """Return the mean of a function of the states, which is a black box.

        Levels are added until the rest no longer counts. Over a tail that is too long for that,
        the function must look like a polynomial of the level.
        """
        count, terms = self.width, np.zeros(0)
        try:
            while True:
                states, probabilities = self.lumped(count)
                terms, left = probabilities * values(states), probabilities[-self._size :].sum()
                enough = 10 * NEGLIGIBLE * np.abs(terms).sum()
                if left <= NEGLIGIBLE:
                    # The digits of a rare event are worth more levels, while these are cheap.
                    if len(terms) > _CHEAP_STATES:
                        enough = max(enough, 10 * NEGLIGIBLE)
                    if not left or np.abs(terms[-self._size :]).sum() < enough:
                        return float(terms.sum())
                    if 2 * count <= self.width + _MORE_LEVELS:
                        count *= 2
                        continue
                return self._long_mean(values, count, float(terms.sum()))
        except LookupError:  # the function may read a table that ends with the listed states
            if not len(terms) or self.beyond(self.width) > NEGLIGIBLE:
                raise
            return float(terms.sum())
        except OverflowError:
            raise ToleranceNotMet(
                "this function overflows at the high levels that its mean depends on, so the mean "
                "may be infinite: cap the function, or accept a truncation"
            ) from None

    def marginal(self, values: Values, is_field: bool, report: Report) -> Law | None:
        """Return the law of a count that rises with the level, or None if `listed` will do."""
        count, size = 1 if is_field else self.width, self._size
        states, probabilities = self.lumped(count)
        near, (steps, far_states) = values(states), self._far_states(count)
        is_listed = not is_field and self.beyond(count) <= NEGLIGIBLE
        top = near[len(self.boundary) :: size][-3:]
        if is_listed and (near.dtype.kind not in "iu" or np.diff(top, 2).any()):
            return None  # far up, a function such as 2**n could take hours
        try:
            far = values(far_states).reshape(len(steps), size)
        except LookupError:
            if is_listed:
                return None
            raise
        if near.dtype.kind in "iu" and far.dtype.kind in "iu" and near.min() >= 0:
            slope = int(far[1, 0] - far[0, 0])
            if slope > 0 and (far == far[0] + slope * steps[:, None]).all():
                terms = Terms(np.arange(size), np.ones(size), far[0], slope)
                return self.law(near[:-size], probabilities[:-size], terms, count, report)
        if self.beyond(self.width) > NEGLIGIBLE:
            steps, phases, between = self._next_states(count)
            if (far != far[0]).any() or (
                not is_field and (values(between) != far[0, phases]).any()
            ):
                raise self._refusal("this marginal")
        return None

    def _far_states(self, count: int) -> tuple[np.ndarray, States]:
        """Return some steps above the level `count`, at growing gaps, and the states there."""
        steps = np.unique(np.append(np.arange(8), np.geomspace(8, 2**24 * count, 120).astype(int)))
        phases = np.tile(np.arange(self._size), len(steps))
        return steps, self.states.at(np.repeat(count + steps, self._size), phases)

    def law(
        self, values: np.ndarray, probs: np.ndarray, terms: Terms, first: int, report: Report
    ) -> Law:
        """Return the law with `probs` at `values`, and with `terms` from the level `first` on."""
        count = _Count(self.table, values, probs, terms, first)
        return Counting(count.probabilities, report, count.moment, count.more_than, count.variance)

    def _refusal(self, what: str) -> ToleranceNotMet:
        """Return the error for a question that hangs on more levels than can be listed."""
        return ToleranceNotMet(
            f"the states that are not listed hold the probability {self.beyond(self.width):.1e}, "
            f"and {what} cannot be summed over them: use the law of a field, such as "
            "queue_length or marginal(name), or accept a truncation"
        )

    def _is_geometric(self, count: int) -> bool:
        quarter, half, whole = (math.log(self.beyond(count * k // 4)) for k in (2, 3, 4))
        return half - whole >= 0.95 * (quarter - half)

    def _long_mean(self, values: Values, count: int, total: float) -> float:
        """Go on from the `total` up to `count`, until the function is simple or negligible."""
        first, left = count, self.beyond(count)
        is_light = left > NEGLIGIBLE and self._is_geometric(count)
        decay = (left / self.beyond(count // 2)) ** 2 if is_light else 1.0
        most = (_MOST_STATES // 4 if is_light else 8 * _HEAVY_TAIL_STATES) // self._size
        while (series := self._polynomial(values, count)) is None:
            if (count := 2 * count) > most:
                raise self._refusal("this function")
            if is_light and left * decay ** (count / first - 1) <= NEGLIGIBLE / 1000:
                break
        if count > first:
            states, probabilities = self.lumped(count)
            terms = probabilities * values(states)
            total, at_top = float(terms.sum()), np.abs(terms[-self._size :]).sum()
            if series is None and at_top > 10 * NEGLIGIBLE * max(np.abs(terms).sum(), 1.0):
                raise self._refusal("this function")
        return total if series is None else total + self._added_beyond(series, count)

    def _holds_between(self, values: Values, count: int, series: np.ndarray) -> bool:
        """Whether Newton's `series` holds on each of the next levels."""
        steps, phases, states = self._next_states(count)
        expected = (binomials(steps, len(series) - 1) * series[:, phases]).sum(axis=0)
        return bool(np.allclose(expected, values(states), rtol=1e-9, atol=1e-15))

    def _next_states(self, count: int) -> tuple[np.ndarray, np.ndarray, States]:
        """Return a step, a phase and its state for each of many levels from `count` on."""
        held = np.flatnonzero(self._occurring())
        steps = np.arange(min(last := _LEVELS_COMPARED * count, _MOST_COMPARED))
        if last > len(steps):
            steps = np.append(steps, np.geomspace(len(steps), last, len(steps) // 8).astype(int))
        phases = held[np.arange(len(steps)) % len(held)]
        return steps, phases, self.states.at(count + steps, phases)

    def _occurring(self) -> np.ndarray:
        return self.table(self.width, 0)[1][0, : self._size] > 0

    def _polynomial(self, values: Values, count: int) -> np.ndarray | None:
        """Return Newton's series at the level `count` for each phase, if the function has one."""
        steps, states = self._far_states(count)
        found = np.where(self._occurring(), values(states).reshape(len(steps), self._size), 0.0)
        basis = binomials(steps, _MOST_DEGREE).T
        # The fit is on points that lie far apart: else rounding would pass for curvature.
        nodes = np.searchsorted(steps, [0, count, 4 * count])
        series, open_ = np.zeros((_MOST_DEGREE + 1, found.shape[1])), np.ones(found.shape[1], bool)
        for terms in range(1, _MOST_DEGREE + 2):
            fit = np.linalg.solve(basis[nodes[:terms], :terms], found[nodes[:terms]])
            fits = open_ & np.isclose(basis[:, :terms] @ fit, found, rtol=1e-9, atol=1e-15).all(
                axis=0
            )
            series[:terms, fits], open_ = fit[:, fits], open_ & ~fits
        return None if open_.any() or not self._holds_between(values, count, series) else series

    def _added_beyond(self, series: np.ndarray, count: int) -> float:
        """What the levels above `count` add to the mean of a function with this `series`."""
        degree = int(np.flatnonzero(series.any(axis=1)).max(initial=0))
        moments = self.table(count, degree)[1][:, : self._size]
        added = 0.0
        for r in range(1, degree + 1):  # an infinite term of a higher degree outweighs the others
            term = (series[r] * np.where(series[r] != 0, moments[r], 0.0)).sum()
            added = term if math.isinf(term) else added + term
        return float(added)


class _Count:
    """A count with finitely many `values` below the level `first`, and `terms` from there on."""

    def __init__(
        self, table: LevelTable, values: np.ndarray, probs: np.ndarray, terms: Terms, first: int
    ) -> None:
        self._table, self._values, self._probs = table, values.astype(np.int64), probs
        self._first, self._slope = first, terms.slope
        self._offsets, group = np.unique(terms.offsets.astype(np.int64), return_inverse=True)
        self._weights = np.zeros((table(first, 0)[1].shape[1], len(self._offsets)))
        np.add.at(self._weights, (terms.columns, group), terms.weights)

    def probabilities(self, count: int) -> np.ndarray:
        return self._split(count)[:-1]

    def more_than(self, count: int) -> np.ndarray:
        return np.minimum(np.cumsum(self._split(count)[:0:-1])[::-1], 1.0)  # 1 may round upwards

    def variance(self) -> float:
        if math.isinf(mean := self.moment(1)):
            return mean
        centre = round(mean)  # moments about 0 would cancel, where the count is far from it
        return self.moment(2, centre) - self.moment(1, centre) ** 2

    def moment(self, order: int, centre: int = 0) -> float:
        moments = product(self._table(self._first, order)[1], self._weights)
        total = self._probs @ (self._values - float(centre)) ** order
        for offset, column in zip(self._offsets.tolist(), moments.T, strict=True):
            powers = np.array(
                [(offset - centre + self._slope * k) ** order for k in range(order + 1)], object
            )
            differences = [float(np.diff(powers, r)[0]) for r in range(order + 1)]
            total += product(column, np.array(differences))
        return float(total)

    def _split(self, count: int) -> np.ndarray:
        """The probabilities of the values below `count`, and last that of all the others."""
        levels = max(-((int(self._offsets[0]) - count) // self._slope), 0)
        rows, beyond = self._table(self._first + levels, 0)
        probs = np.vstack([rows[self._first :], beyond]) @ self._weights
        values = np.add.outer(self._slope * np.arange(levels + 1), self._offsets)
        values = np.minimum(np.append(self._values, values), count)
        return np.bincount(values, np.append(self._probs, probs), count + 1)
