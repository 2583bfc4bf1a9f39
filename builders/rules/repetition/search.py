"""Look for a repetition in a model's rules, check it, and solve it.

Rules are a black box. So every level that holds probability is compared with the pattern, as far
as a budget allows, and levels at growing gaps are compared from there on.
"""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from builders.rules import arrays
from builders.rules.declarations import RULES, is_varied
from builders.rules.region import Region
from builders.rules.repetition.answers import Examiner
from builders.rules.repetition.assembly import NotClosed, OddLevel, Repetition, assemble
from builders.rules.repetition.coding import Coding
from builders.rules.repetition.pattern import LONGEST_PERIOD, Pattern
from builders.rules.space import Explorer, StateSpace
from builders.rules.vectorised import Unsuited
from chains.errors import InvalidModel, TooLarge, UnstableModel
from chains.limits import current_limits
from chains.report import Tolerance
from solvers.mg1_type.drift import NearlyUnstable
from solvers.mg1_type.process import NotMG1Type
from solvers.mg1_type.steady import SteadyLevels

_ALWAYS_COMPARED, _STATES_COMPARED = 2000, 50_000
_FASTER_ON_ARRAYS = 10
_PROBED_STATES = 1500
_MOST_SECONDS = 10  # for rules that are slow, as when each call freezes a SciPy distribution
_NEAR_BLOCKS = 4096  # a rule whose cost grows with the level is not asked any higher
_MOST_ATTEMPTS = 8
_MANY_PHASES, _MANY_TIMED_PHASES, _SMALL_TRUNCATION = 500, 64, 30_000


class Exact(NamedTuple):
    """A repetition and its steady state."""

    repetition: Repetition
    steady: SteadyLevels


def declared_level(model: Any) -> float | None:
    """Return the model's `repeats_from`. A value that is no level is taken for something else."""
    varied = is_varied(model, "repeats_from", (*RULES, "in_use", "in_service"))
    level: Any = None if varied else getattr(model, "repeats_from", None)
    is_level = (
        isinstance(level, Real) and not isinstance(level, bool) and 0 <= float(level) < np.inf
    )
    return float(level) if is_level else None


class Search:
    """The search in one model. It gives an `Exact`, all the states if they end, or None."""

    def __init__(
        self, model: Any, starts: Mapping[Any, float], tolerance: Tolerance, declared: float | None
    ) -> None:
        self._model, self._starts, self._tolerance = model, starts, tolerance
        self._explorer: Explorer | None = None
        on_arrays = arrays.takes_arrays(model.moves)
        self._budget = _STATES_COMPARED * (_FASTER_ON_ARRAYS if on_arrays else 1)
        self._at_once = 2**12 if on_arrays else 2**9  # plain states burden the garbage collector
        self._farthest = 1e9 if on_arrays else 1e6
        self._hopeless = not model._defines("level")
        within_reach = declared is not None and declared < current_limits().rule_states
        self._declared = declared if within_reach else None

    def as_declared(self) -> Exact | StateSpace | None:
        """Follow the model's `repeats_from`."""
        if self._declared is None or self._hopeless:
            return None
        return self._from(self._declared, margin=2)

    def at(self, space: StateSpace) -> Exact | StateSpace | None:
        """Look at the states of a truncation."""
        if self._hopeless:
            return None
        if space.outline is not None:  # its levels are incomplete
            worth_it = len(space) < self._budget and _growing_fields(space) == 1
            return self._from(0.75 * space.max_level, space.max_level / 4) if worth_it else None
        try:
            with suppress(NotClosed):
                return self._attempt(space, 0.0)
            return self._attempt(space, 0.75 * space.max_level)  # the phases may end only up there
        except NotClosed:
            return None
        except OddLevel as odd:
            # A far change of the rules is worth following only once the truncation is near it.
            states = len(space) * odd.level / max(space.max_level, 1)
            # Under a timer, each level whose rules differ has a costly row of its own.
            cheap = 0 if odd.gradual and space.timers.names else self._budget / 10
            near = states <= min(max(cheap, 4 * len(space)), 2 * self._budget)
            return self._from(odd.level, margin=16) if near else None

    def _from(self, level: float, margin: float) -> Exact | StateSpace | None:
        """Explore past `level`, from which the rules seem to repeat."""
        self._explorer = self._explorer or Explorer(self._model, list(self._starts))
        level, first, top = max(level, self._explorer.start_level), 0, 0.0
        for _ in range(_MOST_ATTEMPTS):
            top = max(top, level + margin)
            space = self._explorer.within(Region(top))
            if not space.is_cut:
                return space
            try:
                return self._attempt(space, level)
            except NotClosed:
                margin *= 4
            except OddLevel as odd:
                level = max(level, odd.level)
            first = first or len(space)
            expected = len(space) * (level + margin) / top
            if expected > min(max(2 * self._budget, 2 * first), current_limits().rule_states / 4):
                break
        else:
            self._hopeless = True
        return None

    def _attempt(self, space: StateSpace, level: float) -> Exact | None:
        """Take the pattern half way between `level` and the cut."""
        states = space.graph.states
        examiner = Examiner(self._model, states[-1])
        rows = examiner.coding.rows(states)
        pattern = Pattern.of(space, examiner, rows, (level + space.max_level) / 2)
        if pattern is None:
            raise NotClosed
        try:
            if (
                self._can_wait(len(pattern), space)
                or (pattern := self._probed(pattern, space)) is None
            ):
                return None
            repetition = assemble(space, rows, pattern, self._starts)
            return (
                None if self._can_wait(len(repetition.pattern), space) else self._solved(repetition)
            )
        except NearlyUnstable:
            raise
        except (Unsuited, NotMG1Type, TooLarge):
            self._hopeless = True
            return None

    def _can_wait(self, phases: int, space: StateSpace) -> bool:
        """Whether the blocks are so large that a small truncation is worth trying first."""
        many = phases > (_MANY_TIMED_PHASES if space.timers.names else _MANY_PHASES)
        return many and self._declared is None and len(space) < _SMALL_TRUNCATION

    def _probed(self, pattern: Pattern, space: StateSpace, widened: bool = False) -> Pattern | None:
        """Return the pattern, widened to the period of the rules, if far blocks agree with it."""
        probes = _PROBED_STATES / len(pattern) / (1 if self._declared is None else 4)
        ratio = max(1.1 if self._declared is None else 2.0, _NEAR_BLOCKS ** (1 / max(probes, 3)))
        blocks = np.append(np.arange(3), _spaced(3, _NEAR_BLOCKS, ratio))
        far = _spaced(2 * _NEAR_BLOCKS + 1, self._farthest, ratio**3)
        if self._declared is not None:
            blocks, far = np.append(blocks, far), far[:0]
        marks = pattern.block_marks(blocks)
        if len(far) and marks[-1] == marks[-2]:
            blocks, marks = np.append(blocks, far), np.append(marks, pattern.block_marks(far))
        if (marks == marks[0]).all():
            return pattern
        if not widened and (period := _period(pattern)) > 1:
            return self._probed(pattern.widened(period), space, widened=True)
        if self._declared is not None and pattern.height(0) >= self._declared:
            if np.count_nonzero(pattern.shift) > 1 and space.max_level < self._declared + 16:
                raise NotClosed  # so few levels may pass off a field that cycles as one that rises
            other = int(blocks[(marks != marks[0]).argmax()])
            raise InvalidModel(
                f"{type(self._model).__name__} has repeats_from={self._declared:g}, but its rules "
                f"at level {pattern.height(other):,.0f} are not those at level "
                f"{pattern.height(0):,.0f}, shifted: raise repeats_from, or leave it out"
            )
        if len(set(marks[-3:])) > 1:
            return None
        below = np.flatnonzero(marks != marks[-1])[-1] + 1
        raise OddLevel(pattern.height(blocks[below]), len(set(marks[:below])) > max(below / 2, 2))

    def _solved(self, repetition: Repetition) -> Exact | None:
        pattern, process = repetition.pattern, repetition.process
        most = max((self._budget - 2 * len(repetition.space)) // len(pattern), 8)
        try:
            steady = SteadyLevels(process)
        except UnstableModel as error:
            if repetition.space.settles_below_cut:  # a truncation can tell if the chain comes back
                raise NotMG1Type("the levels that repeat are transient") from None
            compared = self._compare(repetition, most)
            raise UnstableModel(
                f"{type(self._model).__name__} is unstable: {error} ({compared}). "
                "Lower the load, use transient(), or pass max_level to accept a truncation"
            ) from None
        report = steady.report
        if report.error > self._tolerance.ceiling and not process.laws:
            raise NotMG1Type("a truncated chain has a smaller rounding error")
        self._tolerance.check(report.error, report.method)
        count = 0
        if self._declared is None:  # one odd level can trap the chain, however seldom it gets there
            held = _held(steady, self._tolerance.target / 100, most, bool(process.laws))
            count = max(held, _ALWAYS_COMPARED // len(pattern))
        reason = f"{report.reason}; {self._compare(repetition, count)}"
        steady.report = replace(report, reason=reason)
        return Exact(repetition, steady)

    def _compare(self, repetition: Repetition, count: int) -> str:
        """Compare the first `count` blocks with the pattern, and say what has been compared."""
        pattern = repetition.pattern
        first = f"the rules repeat from level {pattern.height(repetition.bottom):,.0f}"
        probed = f"at growing gaps up to level {pattern.height(int(self._farthest)):.0e}"
        if self._declared is not None:
            return f"{first}, as repeats_from says; checked {probed}"
        own, deadline = pattern.block_marks(np.zeros(1, int)), time.monotonic() + _MOST_SECONDS
        done, at_once = 1, self._at_once // len(pattern) + 1
        while done < count and time.monotonic() < deadline:
            blocks = np.arange(done, min(done + min(4 * done + 60, at_once), count))
            if len(odd := blocks[pattern.block_marks(blocks) != own]):
                raise OddLevel(pattern.height(odd[-1] + 1))
            done += len(blocks)
        every = max(pattern.height(done - 1), repetition.space.max_level)
        return f"{first}: compared up to level {every:,.0f}, then {probed}, and assumed elsewhere"


def _growing_fields(space: StateSpace) -> int:
    """How many fields end elsewhere in the top quarter of the levels: they grow, or are cut."""
    rows = np.abs(Coding(space.graph.states[-1]).rows(space.graph.states))
    top = space.levels > 0.75 * space.max_level
    return int((rows[top].max(axis=0, initial=0) != rows[~top].max(axis=0)).sum())


@cache
def _spaced(first: float, last: float, ratio: float) -> np.ndarray:
    count = math.ceil(math.log(last / first) / math.log(ratio)) + 1
    return np.unique(np.geomspace(first, last, count).round().astype(np.int64))


def _period(pattern: Pattern) -> int:
    """The number of blocks after which the rules come again, far up; 0 if they do not."""
    marks = pattern.block_marks(_NEAR_BLOCKS + np.arange(2 * LONGEST_PERIOD))
    periods = (p for p in range(1, LONGEST_PERIOD + 1) if (marks[p:] == marks[:-p]).all())
    return next(periods, 0)


def _held(steady: SteadyLevels, least: float, most: int, timed: bool) -> int:
    """The blocks that hold all but `least`, up to `most`. A power law is assumed, to be safe."""
    size = len(steady.table(1, 0)[1][0]) // 2
    count = min(max(256 // size, 8), 64, most)
    costly = 4096 / size ** (1.5 if timed else 1)  # more blocks are quicker compared than solved
    while True:
        far, near = (steady.table(n, 0)[1][0, :size].sum() for n in (count, count // 2))
        if far <= least:
            return count
        power = math.log2(near / far)
        needed = count * math.exp(min(math.log(far / least) / max(power, 1e-3), 50))
        if needed <= 4 * count or 4 * count >= min(most, costly):
            return int(min(needed, most))
        count *= 4
