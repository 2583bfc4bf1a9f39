"""From a pattern and the states below it to the process that the solver takes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from builders.rules import checks
from builders.rules.batch import Batch
from builders.rules.repetition.answers import EXPIRY, MOVE, Answers, plain_kind
from builders.rules.repetition.coding import positions
from builders.rules.repetition.pattern import Pattern
from builders.rules.space import StateSpace
from chains.laws.results import FiniteLaw
from chains.states import States
from solvers.mg1_type.process import NO_JUMPS, Jumps, NotMG1Type, Process, Spread

_MOST_PHASES, _MOST_TIMED_PHASES = 2000, 500
_FEWEST_SIZES, _SIZES_COMPARED, _MOST_SIZES = 64, 1024, 1_000_000


class NotClosed(Exception):
    """A move leads to a state that is neither in a block nor below: more must be explored."""


class OddLevel(Exception):
    """The rules differ from those of the pattern at this level, and on most below if `gradual`."""

    def __init__(self, level: float, gradual: bool = False) -> None:
        self.level, self.gradual = level, gradual


class Repetition(NamedTuple):
    """A model as a `Process`, whose level 0 is the block `bottom` of the pattern."""

    space: StateSpace
    pattern: Pattern
    bottom: int
    boundary: np.ndarray  # the positions in `space` of the boundary states
    process: Process


def assemble(
    space: StateSpace, rows: np.ndarray, pattern: Pattern, starts: Mapping[Any, float]
) -> Repetition:
    """Return the repetition with the smallest boundary; `rows` are the coded states of `space`."""
    examiner, keys = pattern.examiner, pattern.examiner.coding.keys
    found = examiner.ask(space.graph.states)
    while True:
        phase_of, block_of = pattern.locate(rows)
        ends = pattern.locate(found.edges.target)
        is_own = (phase_of >= 0) & (block_of == 0)
        phases, blocks = (end[is_own[found.edges.source]] for end in ends)
        if np.count_nonzero(is_own) < len(pattern) or (phases < 0).any():
            raise NotClosed
        if (depth := -int(blocks.min(initial=-1))) * len(pattern) > _MOST_PHASES:
            raise NotMG1Type("a level has too many phases")
        if depth == 1:
            break
        pattern = pattern.widened(depth)  # a process comes down by one level at a time
    own = np.flatnonzero(is_own)[np.argsort(phase_of[is_own])]
    if np.bincount(found.timer_of[own] + 1)[1:].max(initial=0) > _MOST_TIMED_PHASES:
        raise NotMG1Type("a timer runs in too many phases")

    marks = examiner.marks(found, block_of, pattern.shift, pattern.slope)
    differs = marks != marks[own[phase_of]]
    lowest = int(block_of[phase_of >= 0].min())
    bottom = 1 + int(block_of[(phase_of >= 0) & differs].max(initial=lowest))
    if bottom > 1:
        raise OddLevel(pattern.height(bottom))
    ways_down = set(phases[blocks < 0].tolist())
    while not ways_down.issubset(phase_of[block_of == bottom - 1].tolist()):
        if (bottom := bottom + 1) > 1:
            raise NotClosed
    # The states that lead up to the blocks come before those that lead down from them.
    boundary = np.append(
        np.flatnonzero(phase_of < 0), np.flatnonzero((phase_of >= 0) & (block_of < bottom))
    )
    numbering = _Numbering(pattern, bottom, keys(rows[boundary]))
    below = positions(numbering.keys, keys(pattern.rows + (bottom - 1) * pattern.shift))

    numbers = np.full((2, len(rows)), -1)
    numbers[0, boundary] = np.arange(len(boundary))
    numbers[1, own] = len(boundary) + np.arange(len(pattern))
    parts = [
        numbering.jumps(space.graph.states, found, ends, number, from_boundary)
        for number, from_boundary in zip(numbers, (True, False), strict=True)
    ]
    moves, expiries = (_joined(jumps) for jumps in zip(*parts, strict=True))
    timer_of = found.timer_of[np.append(boundary, own)]
    moves, non_preempting = _by_timer(moves, timer_of, np.maximum(below, 0), len(boundary))
    if examiner.model._slotted:
        moves, non_preempting = _with_unit_rows(moves, non_preempting, len(timer_of))
    targets, levels = numbering.of(examiner.coding.rows(list(starts)), from_boundary=True)
    process = Process(
        len(boundary),
        np.maximum(below, 0),
        Jumps(0 * targets, targets, levels, np.array(list(starts.values()), float)),
        moves,
        timer_of,
        non_preempting,
        expiries,
        tuple(examiner.timers.laws),
        examiner.model._slotted,
    )
    return Repetition(space, pattern, bottom, boundary, process)


class _Numbering:
    """Gives coded states the numbers and the levels that they have in the process."""

    def __init__(self, pattern: Pattern, bottom: int, keys: np.ndarray) -> None:
        self.pattern, self.bottom, self.keys = pattern, bottom, keys
        self._sizes_left = _MOST_SIZES

    def of(self, rows: np.ndarray, from_boundary: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the target and the rise of a jump to each state, from the boundary or block 0."""
        return self._located(rows, *self.pattern.locate(rows), from_boundary)

    def _located(
        self, rows: np.ndarray, phases: np.ndarray, blocks: np.ndarray, from_boundary: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        if not len(rows):
            return NO_JUMPS.target, NO_JUMPS.rise
        targets = np.where(phases < 0, -1, len(self.keys) + phases)
        if from_boundary:
            blocks = blocks - self.bottom
            low = (phases < 0) | (blocks < 0)
            targets[low] = positions(self.keys, self.pattern.examiner.coding.keys(rows[low]))
            blocks[low] = 0
        if (targets < 0).any() or (blocks < -1).any():
            raise NotClosed
        return targets, blocks

    def jumps(
        self,
        states: States,
        answers: Answers,
        ends: tuple[np.ndarray, np.ndarray],
        number: np.ndarray,
        from_boundary: bool,
    ) -> tuple[Jumps, Jumps]:
        """Return the moves and the expiries of those `states` that have a `number`.

        `ends` holds the phase and the block of the target of each edge.
        """
        source, rows, weight, kind = answers.edges
        kind, wanted = plain_kind(kind), number[source] >= 0
        moves, expiries = (
            Jumps(
                number[source[at]],
                *self._located(rows[at], ends[0][at], ends[1][at], from_boundary),
                weight[at],
            )
            for at in (np.flatnonzero(wanted & (kind == each)) for each in (MOVE, EXPIRY))
        )
        batches = [
            self._batch(states[at], int(number[at]), batch, rate, from_boundary)
            for at in sorted(set(source[wanted & (kind > EXPIRY)].tolist()))
            for batch, rate in checks.checked_moves(self.pattern.examiner.model, states[at])
            if isinstance(batch, Batch)
        ]
        return _joined([moves, *batches]) if batches else moves, expiries

    def _batch(
        self, state: Any, source: int, batch: Batch, rate: float, from_boundary: bool
    ) -> Jumps:
        """A jump for each small size, and one `Spread` for the sizes that only add to the level."""
        examiner, law, every = self.pattern.examiner, batch.law, batch._sizes
        listed = every.count if isinstance(law, FiniteLaw) else min(_FEWEST_SIZES, every.count)
        while True:
            far = [rank for k in range(1, 41) if (rank := listed << k) < min(every.count, 2**44)]
            sizes = np.array([every.value(rank) for rank in [*range(listed), *far]])
            self._sizes_left -= len(sizes)
            if self._sizes_left < 0:
                raise NotMG1Type(f"{batch!r} leads to too many states that differ")
            after = [checks.after_batch(examiner.model, state, batch, k) for k in sizes.tolist()]
            targets, rises = self.of(examiner.coding.rows(after), from_boundary)
            first, spreads = listed, tuple[Spread, ...]()
            if listed == every.count:
                break
            slope = int((rises[-1] - rises[-2]) // (sizes[-1] - sizes[-2]))
            on_line = (targets == targets[-1]) & (rises == rises[-1] - slope * (sizes[-1] - sizes))
            first = 1 + int(np.flatnonzero(~on_line | (rises < (slope > 0))).max(initial=-1))
            if (
                2 * first <= listed
                and slope >= 0
                and (listed >= _SIZES_COMPARED or law.sf(sizes[listed - 1]) < 1e-17)
            ):
                where = source, int(targets[first]), int(rises[first])
                spreads = (Spread(*where, rate, law, int(sizes[first]), slope),)
                break
            listed = min(4 * listed, every.count)
        chances = law.pmf(sizes[:first])
        if spreads and not spreads[0].slope:
            chances, spreads = np.append(chances, law.sf(sizes[first] - 1)), ()
        held = np.flatnonzero(chances)
        return Jumps(0 * held + source, targets[held], rises[held], rate * chances[held], spreads)


def _joined(parts: Any) -> Jumps:
    source, target, rise, weight = (np.concatenate([part[k] for part in parts]) for k in range(4))
    return Jumps(source, target, rise, weight, tuple(s for part in parts for s in part.spreads))


def _by_timer(
    moves: Jumps, timer_of: np.ndarray, below: np.ndarray, boundary: int
) -> tuple[Jumps, Jumps]:
    """Split the moves into those that leave no timer running and those that keep one."""
    if timer_of.max() < 0:
        return moves, NO_JUMPS
    running = timer_of[moves.source]
    kept, falls = (running >= 0) & (running == timer_of[moves.target]), moves.rise < 0
    kept[falls] |= (running[falls] >= 0) & (
        running[falls] == timer_of[below[moves.target[falls] - boundary]]
    )
    if (kept & falls).any():
        raise NotMG1Type("the level can fall while a timer runs")
    spreads: tuple[list[Spread], list[Spread]] = [], []
    for spread in moves.spreads:
        spreads[int(0 <= timer_of[spread.source] == timer_of[spread.target])].append(spread)
    ending, keeping = (
        Jumps(moves.source[m], moves.target[m], moves.rise[m], moves.weight[m], tuple(spread))
        for m, spread in zip((~kept, kept), spreads, strict=True)
    )
    return ending, keeping


def _with_unit_rows(moves: Jumps, non_preempting: Jumps, size: int) -> tuple[Jumps, Jumps]:
    """The checks let the probabilities of a slot miss 1 by rounding, which a timer adds up."""
    totals = sum(np.bincount(s, w, size) for s, _, w in (moves.totals(), non_preempting.totals()))
    scale = np.where(np.abs(totals - 1) > 1e-14, totals, 1.0)
    ending, keeping = (
        jumps._replace(
            weight=jumps.weight / scale[jumps.source],
            spreads=tuple(s._replace(weight=s.weight / scale[s.source]) for s in jumps.spreads),
        )
        for jumps in (moves, non_preempting)
    )
    return ending, keeping
