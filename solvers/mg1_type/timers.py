"""One timer of a repeating chain: what happens from its start until it expires or is preempted."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from chains.ingest import SMALL_STATES
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.moments import product
from solvers.mg1_type.lumped import SMALLEST, WHAT, LumpedSeries
from solvers.mg1_type.power_sums import NEGLIGIBLE, PhaseClasses, power_sums
from solvers.mg1_type.process import Jumps, Process
from solvers.mrgp.series import series_rows
from solvers.mrgp.subordinated import APERIODIC_MARGIN
from solvers.mrgp.weights import (
    EPSILON,
    Weights,
    later_weights,
    lattice_tails,
    poisson_tails,
    term_weights,
)

_MOST_JOINT = 48  # boundary states that may be summed as if they were phases
_PHASES_A_PART = 24
_SHORT = 400  # the terms of a series times its states
_STEPS_A_TERM = 20_000  # what one pass of a Python loop counts as against the limit


def matrix_of(rows: Array, columns: Array, weights: Array, size: int) -> Array | sparse.csr_array:
    """Return the square matrix with these entries; a small one is dense, which is quicker."""
    if size > SMALL_STATES:
        return sparse.csr_array((weights, (rows, columns)), shape=(size, size))
    return np.bincount(rows * size + columns, weights, size * size).reshape(size, size) * 1.0


def subordinated_chains(process: Process) -> Iterator["SubordinatedLevels"]:
    """Yield the chain of each timer, in parts if it has many phases that it never connects."""
    from scipy.sparse.csgraph import connected_components

    for number in np.unique(process.timer_of[process.timer_of >= 0]):
        member = process.timer_of == number
        if (phases := member & process.is_phase).sum() <= _PHASES_A_PART:
            yield SubordinatedLevels(process, member)
            continue
        source, target, weight = process.non_preempting.totals()
        graph = sparse.csr_array((weight, (source, target)), shape=(len(member),) * 2)
        component = connected_components(graph, directed=False)[1]
        part = (np.cumsum(np.bincount(component, phases)) // _PHASES_A_PART)[component]
        yield from (
            SubordinatedLevels(process, member & (part == k)) for k in np.unique(part[member])
        )


class SubordinatedLevels:
    """The chain while one timer runs in the mask of states `member`, uniformised.

    Each result comes as a pair: where the timer expires, and the mean time in each state. With a
    `power` p, an expiry or an instant at the age t counts as t^p / p!.

    Attributes
    ----------
    states, phases
        The boundary states and the phases in which the timer runs.
    """

    def __init__(self, process: Process, member: Array) -> None:
        self.law, self._slotted = process.laws[process.timer_of[member.argmax()]], process.slotted
        is_phase = process.is_phase
        self.states = np.flatnonzero(member & ~is_phase)
        self.phases = np.flatnonzero(member[process.boundary :])
        non_preempting = process.non_preempting.between(member, member)
        (source, target, weight), (leaving, _, lost) = (
            non_preempting.totals(),
            process.moves.totals(),
        )
        leaks = np.bincount(leaving, lost, len(member))
        self.rate, stay = 1.0, np.zeros(len(member))
        if not self._slotted:
            exits = leaks + np.bincount(source, weight, len(member))
            self.rate = float(exits[member].max() or 1 / self.law.isf(self.law.sf(0.0) / 2))
            self.rate *= APERIODIC_MARGIN if (source != target)[is_phase[source]].any() else 1.0
            stay = np.where(member, self.rate - exits, 0.0)
        mean = self.law.mean()  # the median costs more, and is needed only for a long tail
        self._typical = self.rate * (mean if self.rate * mean < 100 else float(self.law.median()))
        require(f"one time of {self.law!r}", states=self._typical)
        held = np.flatnonzero(stay)
        steps = Jumps(
            np.append(non_preempting.source, held),
            np.append(non_preempting.target, held),
            np.append(non_preempting.rise, 0 * held),
            np.append(non_preempting.weight, stay[held]) / self.rate,
            tuple(s._replace(weight=s.weight / self.rate) for s in non_preempting.spreads),
        )
        place = np.cumsum(member) - 1 - len(self.states) * is_phase
        self._within, self._entering, self._among = (
            steps.between(sources, targets).renumbered(place, place)
            for sources, targets in [(~is_phase,) * 2, (~is_phase, is_phase), (is_phase,) * 2]
        )
        self._steps = steps.renumbered(*[np.cumsum(member) - 1] * 2)
        self._leaks = leaks[member] > 0
        self._sums: dict[int, LumpedSeries] = {}
        self._table: tuple[Array, Array] = np.zeros(0), np.zeros((0, 0))

    @cached_property
    def error(self) -> float:
        """An estimate of the relative error of the weights, from how they miss their known sums."""
        probs, tails = self._tails(1, 1)
        mean = self.rate * self.law.mean() - self._slotted
        missed = abs(tails[1, 0] / mean - 1) if 0 < mean < math.inf else 0.0
        return float(4 * (missed + abs(probs[0] + tails[0, 1] - 1)))

    @property
    def drift(self) -> float:
        """An estimate of the rounding that adds up over the steps of one timer."""
        inexact = any((steps.weight != 1).any() for steps in (self._within, self._among))
        steps = 10 * self._typical if self._leaks.any() or len(self.states) > _MOST_JOINT else 10
        return EPSILON * inexact * steps

    def among_phases(self, cut: int, order: int, power: int) -> tuple[LumpedSeries, LumpedSeries]:
        """Return the sojourns that begin in `phases`, as series in the rise of the level."""
        if self._is_short(cut):
            return self._joint(
                cut, order, power, slice(len(self.states), None), slice(len(self.states), None)
            )
        step = self._among.series((len(self.phases),) * 2, 0, cut, order)
        return _halves(power_sums(step, self._classes, partial(self._weights, power)))

    def within_boundary(self, power: int) -> tuple[Array, Array, Array, Array]:
        """Return the part of the sojourns that is in `states`, as rows, columns and values."""
        size = len(self.states)
        if size > _MOST_JOINT:
            steps = sparse.csr_array(matrix_of(*self._within.totals(), size))
            rows, columns, values, _ = series_rows(
                steps, np.arange(size), partial(self._terms, power)
            )
            return self.states[rows], self.states[columns], values[:, 0], values[:, 1]
        expiry, time = (s.moments[0] for s in self._joint(1, 0, power, slice(size), slice(size)))
        rows, columns = np.nonzero(expiry + time)
        return self.states[rows], self.states[columns], expiry[rows, columns], time[rows, columns]

    @property
    def crosses(self) -> bool:
        """Whether the timer can run on from the boundary into the levels."""
        return bool(len(self._entering.source) or self._entering.spreads)

    def from_boundary(
        self, begun: Array | None, cut: int, order: int, power: int
    ) -> tuple[LumpedSeries, LumpedSeries]:
        """Return the part in `phases` of the sojourns that begin in `states`, by level.

        There is one row for each state, or a single row if `begun` says how often each begins one.
        """
        size, within = len(self.states), self._within
        # A stay in the boundary that has no bound is better summed in strides, with the rest.
        if not (
            self._is_short(cut) or (size <= _MOST_JOINT and (within.target <= within.source).any())
        ):
            return self._by_steps(begun, cut, order, power)
        expiry, time = self._joint(cut, order, power, slice(size), slice(size, None))
        if begun is None:
            return expiry, time
        return expiry.mapped(partial(product, begun[None])), time.mapped(
            partial(product, begun[None])
        )

    def _is_short(self, cut: int) -> bool:
        """Whether the sums are so small that one of all the states costs no more than a part."""
        return len(self._leaks) <= _MOST_JOINT and cut * len(self._leaks) <= _SHORT

    def _joint(
        self, cut: int, order: int, power: int, rows: slice, columns: slice
    ) -> tuple[LumpedSeries, LumpedSeries]:
        """A block of the sojourns among `states` and `phases` together, the former at level 0."""
        known, size = self._sums.get(power), len(self._leaks)
        if known is None or known.cut < cut or known.order < order:
            step, classes = (
                self._steps.series((size, size), 0, cut, order),
                _classes_of(self._steps, self._leaks),
            )
            known = self._sums[power] = power_sums(step, classes, partial(self._weights, power))
        expiry, time = (half.block(rows, columns) for half in _halves(known.recut(cut, order)))
        return expiry, time

    def _by_steps(
        self, begun: Array | None, cut: int, order: int, power: int
    ) -> tuple[LumpedSeries, LumpedSeries]:
        """Follow the sojourns until they have left the boundary, and sum the rest in strides."""
        size, count = len(self.states), len(self.phases)
        step = self._among.series((count, count), 0, cut, order)
        doors, place = np.unique(self._entering.totals()[0]), np.zeros(size, dtype=int)
        place[doors] = np.arange(len(doors))
        entering = self._entering.renumbered(place, np.arange(count))
        entry = entering.series((len(doors), count), 0, cut, order)
        within = matrix_of(*self._within.totals(), size)
        at_door = 1.0 * (np.arange(size)[:, None] == doors)  # the chance of that, after k steps
        rows, visits, steps = size if begun is None else 1, np.zeros_like(at_door), 0
        inside = LumpedSeries.zero((rows, count), cut, order)
        sums, whole = [inside, inside], self._weights(power, 0, 0, order)[1]
        total = whole[0, 0] if 0 < whole[0, 0] < np.inf else 1.0
        entered, most = np.zeros((rows, len(doors))), 1.0 if begun is None else begun.sum()
        while True:
            flow = at_door if begun is None else (begun @ at_door)[None]
            inside = inside @ step + entry.mapped(partial(product, flow))
            visits, at_door, steps = visits + at_door, within @ at_door, steps + 1
            each, later = self._weights(power, steps, 1, order)
            entered += flow * (lasting := min((later[0, 0] + each[0, 0]) / total, 1.0))
            # Either the boundary has emptied, or the timer has all but surely expired.
            is_empty = lasting <= 0.5 and (at_door <= NEGLIGIBLE * visits).all()
            enough = NEGLIGIBLE * entered.min(initial=most, where=entered > 0) / most
            is_over = (
                visits[at_door > 0].all()
                and np.isfinite(whole).all()
                and (later <= enough * whole).all()
            )
            if is_empty or is_over or at_door.max() * lasting < SMALLEST:
                break
            sums = [s + _times(inside, w) for s, w in zip(sums, each[:, 0], strict=True)]
            require(WHAT, steps=steps * (_STEPS_A_TERM + inside.head.size + at_door.size))
        rest = _halves(power_sums(step, self._classes, partial(self._weights, power), steps))
        return sums[0] + inside @ rest[0], sums[1] + inside @ rest[1]

    @cached_property
    def _classes(self) -> PhaseClasses:
        return _classes_of(self._among, self._leaks[len(self.states) :])

    def _tails(self, count: int, order: int) -> tuple[Array, Array]:
        """The table of `poisson_tails` for the number of steps during the timer."""
        probs, tails = self._table
        if len(probs) <= count or len(tails) <= order:
            count = max(256, len(probs), 2 ** count.bit_length())
            order = max(order, 3, len(tails) - 1)
            if self._slotted:
                probs, tails = lattice_tails(self.law, count + 1, order)
                self._table = probs[1:], tails[:, 1:]
            else:
                self._table = poisson_tails(self.law, self.rate, count, order)
        return self._table

    def _weights(self, power: int, first: int, count: int, order: int) -> tuple[Array, Array]:
        """The `power_sums.Weights` of the expiry and of the time."""
        end = first + count
        probs, tails = self._tails(end + power + 1, order + power + 1)
        each = term_weights(probs, tails, power, first, count)
        if power:
            later = np.column_stack([later_weights(tails, power, end, s) for s in range(order + 1)])
        else:
            later = np.array([tails[: order + 1, end], tails[1 : order + 2, end]])
        scale = self.rate ** -np.array([[power], [power + 1.0]])
        return each * scale, later * scale

    def _terms(self, power: int, count: int) -> Weights:
        """The same weights, as `series_rows` takes them."""
        each, beyond = self._weights(power, 0, max(count, 255), 0)
        later = np.cumsum(np.hstack([beyond, each[:, :0:-1]]), axis=1)[:, ::-1]
        return Weights(np.ascontiguousarray(each.T), np.ascontiguousarray(later.T))


def _classes_of(steps: Jumps, leaks: Array) -> PhaseClasses:
    total, rise = steps.series((len(leaks),) * 2, 0, 0, 1).tail
    return PhaseClasses.of(total, rise.any(axis=1), leaks)


def _halves(both: LumpedSeries) -> tuple[LumpedSeries, LumpedSeries]:
    size, every = both.shape[1], slice(None)
    return both.block(slice(size), every), both.block(slice(size, None), every)


def _times(series: LumpedSeries, weight: float) -> LumpedSeries:
    return series.mapped(lambda terms: weight * terms if weight else np.zeros_like(terms))
