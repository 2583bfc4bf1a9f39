"""One timer of a repeating chain: what happens from its start until it expires or is preempted."""

import itertools
from collections.abc import Iterator
from functools import cached_property, partial, reduce
from operator import add, matmul

import numpy as np
from scipy import sparse

from chains.ingest import SMALL_STATES
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.moments import product
from solvers.mg1_type.counts import StepCount
from solvers.mg1_type.lumped import SMALLEST, WHAT, LumpedSeries
from solvers.mg1_type.power_sums import NEGLIGIBLE, PhaseClasses, after_entries, halves, power_sums
from solvers.mg1_type.process import Jumps, Process
from solvers.mrgp.series import series_rows
from solvers.mrgp.subordinated import APERIODIC_MARGIN
from solvers.mrgp.weights import EPSILON

_MOST_JOINT = 48  # boundary states that may be summed as if they were phases
_PHASES_A_PART = 24
_SHORT = 400  # the terms of a series times its states
_LONGEST_STACK, _ENTRIES_A_STACK = 64, 2**18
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
    only_counts
        Whether each step in `phases` is a rise by one level and no more, so that the rise has the
        law of the number of steps.
    """

    def __init__(self, process: Process, member: Array) -> None:
        law, is_phase = process.laws[process.timer_of[member.argmax()]], process.is_phase
        self.states = np.flatnonzero(member & ~is_phase)
        self.phases = np.flatnonzero(member[process.boundary :])
        leaving, _, lost = process.moves.totals()
        leaks = np.bincount(leaving, lost, len(member))
        steps, self.count = _uniformised(process, member, law, leaks)
        rate, mean = self.count.rate, law.mean()
        # The median costs more, and is needed only for a long tail.
        self._typical = rate * (mean if rate * mean < 100 else float(law.median()))
        require(f"one time of {law!r}", states=self._typical)
        place = np.cumsum(member) - 1 - len(self.states) * is_phase
        self._within, self._entering, self._among = (
            steps.between(sources, targets).renumbered(place, place)
            for sources, targets in [(~is_phase,) * 2, (~is_phase, is_phase), (is_phase,) * 2]
        )
        self._steps = steps.renumbered(*[np.cumsum(member) - 1] * 2)
        self._leaks = leaks[member] > 0
        self._sums: dict[int, LumpedSeries] = {}
        source, target, rise, weight, spreads = self._among
        self.only_counts = len(source) == len(self.phases) and bool(
            not spreads
            and ((source == target) & (rise == 1) & (weight == 1)).all()
            and not self._leaks[len(self.states) :].any()
        )
        self._may_cycle = bool((self._within.target <= self._within.source).any())

    @property
    def drift(self) -> float:
        """An estimate of the rounding that adds up over the steps of one timer."""
        inexact = any((steps.weight != 1).any() for steps in (self._within, self._among))
        steps = 10 * self._typical if self._leaks.any() or len(self.states) > _MOST_JOINT else 10
        return EPSILON * inexact * steps

    @property
    def is_cheap(self) -> bool:
        """Whether a hundred terms of its series cost little more than one."""
        return (self.only_counts or len(self.states) > _MOST_JOINT) and self.count.is_cheap

    def among_phases(self, cut: int, order: int, power: int) -> list[LumpedSeries]:
        """Return the sojourns that begin in `phases`, as series in the rise of the level."""
        if self.only_counts:
            return self.count.after(np.eye(len(self.phases))[None], 0, cut, order, power)
        if self._is_short(cut):
            return self._joint(
                cut, order, power, slice(len(self.states), None), slice(len(self.states), None)
            )
        step = self._among.series((len(self.phases),) * 2, 0, cut, order)
        return halves(power_sums(step, self._classes, partial(self.count.weights, power)))

    def within_boundary(self, power: int) -> tuple[Array, Array, Array, Array]:
        """Return the part of the sojourns that is in `states`, as rows, columns and values."""
        size = len(self.states)
        if size > _MOST_JOINT:
            steps = sparse.csr_array(self._inner)
            rows, columns, values, _ = series_rows(
                steps, np.arange(size), partial(self.count.terms, power)
            )
            return self.states[rows], self.states[columns], values[:, 0], values[:, 1]
        if self._may_cycle:
            sums = self._joint(1, 0, power, slice(size), slice(size))
            expiry, time = (series.moments[0] for series in sums)
        else:
            each = self.count.weights(power, 0, size, 0)[0]
            powers = list(
                itertools.accumulate([self._inner] * (size - 1), matmul, initial=np.eye(size))
            )
            expiry, time = (each @ np.reshape(powers, (size, -1))).reshape(2, size, size)
        rows, columns = np.nonzero(expiry + time)
        return self.states[rows], self.states[columns], expiry[rows, columns], time[rows, columns]

    @property
    def crosses(self) -> bool:
        """Whether the timer can run on from the boundary into the levels."""
        return bool(len(self._entering.source) or self._entering.spreads)

    def from_boundary(
        self, begun: Array | None, cut: int, order: int, power: int
    ) -> list[LumpedSeries]:
        """Return the part in `phases` of the sojourns that begin in `states`, by level.

        There is one row for each state, or a single row if `begun` says how often each begins one.
        """
        size = len(self.states)
        if self._lingers or (self._is_short(cut) and not self.only_counts):
            sums = self._joint(cut, order, power, slice(size), slice(size, None))
            return (
                sums if begun is None else [s.mapped(partial(product, begun[None])) for s in sums]
            )
        doors, count = np.unique(self._entering.totals()[0]), len(self.phases)
        entering = self._entering.renumbered(
            np.searchsorted(doors, np.arange(size)), np.arange(count)
        )
        entry = entering.series((len(doors), count), 0, cut, order)
        if self.only_counts:
            parts = [
                self.count.after(stack, 1 + k * len(stack), cut, order, power)
                for k, stack in enumerate(self._flows(begun, doors, order, power, 0))
            ]
            return [reduce(add, series) @ entry for series in zip(*parts, strict=True)]
        step = self._among.series((count, count), 0, cut, order)
        flows = self._flows(begun, doors, order, power, entry.head.size + step.head.size)
        return after_entries(flows, entry, step, self._classes, partial(self.count.weights, power))

    def _is_short(self, cut: int) -> bool:
        """Whether the sums are so small that one of all the states costs no more than a part."""
        return len(self._leaks) <= _MOST_JOINT and cut * len(self._leaks) <= _SHORT

    def _joint(
        self, cut: int, order: int, power: int, rows: slice, columns: slice
    ) -> list[LumpedSeries]:
        """A block of the sojourns among `states` and `phases` together, the former at level 0."""
        known, size = self._sums.get(power), len(self._leaks)
        if known is None or known.cut < cut or known.order < order:
            step, classes = (
                self._steps.series((size, size), 0, cut, order),
                _classes_of(self._steps, self._leaks),
            )
            known = self._sums[power] = power_sums(
                step, classes, partial(self.count.weights, power)
            )
        return [half.block(rows, columns) for half in halves(known.recut(cut, order))]

    def _flows(
        self, begun: Array | None, doors: Array, order: int, power: int, entries: int
    ) -> Iterator[Array]:
        """The chance of being at each of the `doors` after each step, for as long as it matters.

        It comes in stacks, which are shorter if the series of a step have many `entries`.
        """
        size = len(self.states)
        room = _ENTRIES_A_STACK // max(entries, len(doors) * (size if begun is None else 1))
        length = min(_LONGEST_STACK, 2 ** (size - 1).bit_length(), 2 ** (room.bit_length() // 2))
        at_door = 1.0 * (np.arange(size)[:, None] == doors)
        visits, entered = np.zeros_like(at_door), np.zeros(1)
        for steps in itertools.count(length, length):
            flows = []
            for _ in range(length):
                flows.append(at_door if begun is None else (begun @ at_door)[None])
                visits, at_door = visits + at_door, self._inner @ at_door
            yield (stack := np.array(flows))
            if not at_door.any():
                return
            whole = self.count.weights(power, 0, 0, order)[1]
            each, later = self.count.weights(power, steps, 1, order)
            total = whole[0, 0] if 0 < whole[0, 0] < np.inf else 1.0
            lasting = min((later[0, 0] + each[0, 0]) / total, 1.0)
            entered, most = (
                entered + stack.sum(axis=0) * lasting,
                1.0 if begun is None else begun.sum(),
            )
            # Either the boundary has emptied, or the timer has all but surely expired.
            is_empty = lasting <= 0.5 and (at_door <= NEGLIGIBLE * visits).all()
            enough = NEGLIGIBLE * entered.min(initial=most, where=entered > 0) / most
            is_over = (
                visits[at_door > 0].all()
                and np.isfinite(whole).all()
                and (later <= enough * whole).all()
            )
            if is_empty or is_over or at_door.max() * lasting < SMALLEST:
                return
            require(WHAT, steps=steps * (_STEPS_A_TERM + at_door.size))

    @cached_property
    def _lingers(self) -> bool:
        """Whether a small boundary holds the chain so long that it is best summed with the rest."""
        if len(self.states) > _MOST_JOINT or not self._may_cycle:
            return False
        return bool(np.linalg.matrix_power(self._inner, _LONGEST_STACK).max() > NEGLIGIBLE)

    @cached_property
    def _inner(self) -> Array | sparse.csr_array:
        """One step within the boundary."""
        return matrix_of(*self._within.totals(), len(self.states))

    @cached_property
    def _classes(self) -> PhaseClasses:
        return _classes_of(self._among, self._leaks[len(self.states) :])


def _uniformised(
    process: Process, member: Array, law: TimeLaw, leaks: Array
) -> tuple[Jumps, StepCount]:
    """One step of the chain under a timer, and the law of the number of steps."""
    moves, size = process.non_preempting.between(member, member), len(member)
    source, target, _ = moves.totals()
    changes_phase = (source != target)[source >= process.boundary].any()
    is_loop, idle = (moves.source == moves.target) & (moves.rise == 0), 0.0
    if process.slotted:
        # A slot in which nothing happens is no step, if it is as likely in every state.
        loops = np.bincount(moves.source[is_loop], moves.weight[is_loop], size)[member]
        if changes_phase or not 0 < loops.min() == loops.max() < 1:
            return moves, StepCount(law, 1.0, True, idle)
        source, target, rise, weight = (column[~is_loop] for column in moves[:4])
        moves, idle = Jumps(source, target, rise, weight, moves.spreads), loops[0]
    source, _, weight = moves.totals()
    exits = leaks + np.bincount(source, weight, size)
    rate = float(exits[member].max() or 1 / law.isf(law.sf(0.0) / 2))
    rate *= APERIODIC_MARGIN if changes_phase else 1.0
    held = np.flatnonzero(member & (exits < rate))
    steps = Jumps(
        np.append(moves.source, held),
        np.append(moves.target, held),
        np.append(moves.rise, 0 * held),
        np.append(moves.weight, rate - exits[held]) / rate,
        tuple(s._replace(weight=s.weight / rate) for s in moves.spreads),
    )
    return steps, StepCount(law, rate, process.slotted, idle)


def _classes_of(steps: Jumps, leaks: Array) -> PhaseClasses:
    total, rise = steps.series((len(leaks),) * 2, 0, 0, 1).tail
    return PhaseClasses.of(total, rise.any(axis=1), leaks)
