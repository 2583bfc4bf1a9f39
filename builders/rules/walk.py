"""Find the states of a model by following its rules, one state at a time."""

from array import array
from collections.abc import Callable, Sequence
from itertools import islice
from types import GeneratorType
from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.batch import Batch
from builders.rules.graph import CUT, Edges, Graph
from chains.errors import InvalidModel
from chains.limits import current_limits
from chains.progress import progress
from chains.states import from_labels
from chains.timed import PROBABILITY_SLACK, TimerTable

_WORK_BETWEEN_CHECKS = 20_000


def walk(model: Any, starts: Sequence[Any], max_level: float) -> Graph:
    """Explore breadth first from `starts`, cutting every edge that leads above `max_level`."""
    walker = _Walker(model, max_level)
    for state in starts:
        walker.number_of(state, walker.cut_moves)
    with progress("finding states", unit="state") as advance:
        walker.follow_rules(advance)
    return walker.found()


class _Rows:
    """Edges, collected one source state after another."""

    def __init__(self) -> None:
        # Lists are the quickest to append to; `pack` moves them into arrays.
        self.targets: list[int] = []
        self.weights: list[float] = []
        self.ends: list[int] = []
        self.packed: list[Edges] = []
        self.rows = self.count = 0

    def pack(self) -> Edges:
        """Return the edges that were added since the last call."""
        counts = np.diff(np.array([0, *self.ends]))
        sources = np.repeat(np.arange(self.rows, self.rows + len(counts), dtype=np.int32), counts)
        weights = np.frombuffer(array("d", self.weights))  # refuses text, which NumPy would parse
        self.packed.append(Edges(sources, np.array(self.targets, dtype=np.int32), weights))
        self.rows, self.count = self.rows + len(counts), self.count + len(sources)
        del self.targets[:], self.weights[:], self.ends[:]
        return self.packed[-1]

    def edges(self) -> Edges:
        return Edges(*map(np.concatenate, zip(*self.packed, strict=True)))


class _Walker:
    def __init__(self, model: Any, max_level: float) -> None:
        self.model, self.max_level = model, max_level
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self.levels = array("d")
        self.moves, self.rings = _Rows(), _Rows()
        self.timer_of = array("i")
        self.timers = TimerTable(InvalidModel)
        self.cut_moves, self.cut_rings = array("d"), array("d")  # the levels that they lead to

    def follow_rules(self, advance: Callable[[float], None]) -> None:
        """The hot loop. It trusts the rules, and asks `checks` only once something is amiss."""
        moves, level_of = self.model.moves, self.model.level
        states, numbers, levels, max_level = self.states, self.numbers, self.levels, self.max_level
        targets, weights, ends = self.moves.targets, self.moves.weights, self.moves.ends
        timed, levelled = self.model._defines("timer"), self.model._defines("level")
        most = checks.MOST_MOVES
        for state in states:  # the list grows as we go
            try:
                answer = moves(state)
                if type(answer) is not GeneratorType:
                    answer = checks.as_pairs(answer)
                for following, weight in islice(answer, most):
                    target = numbers.get(following)
                    if target is None:
                        if weight == 0:
                            continue
                        if type(following) is Batch:
                            self.follow_batch(state, following, weight)
                            continue
                        if not levelled or 0 <= (level := level_of(following)) <= max_level:
                            target = numbers[following] = len(states)
                            states.append(following)
                            if levelled:
                                levels.append(level)
                        else:
                            target = self.number_of(following, self.cut_moves)
                    targets.append(target)
                    weights.append(weight)
                if type(answer) is GeneratorType and answer.gi_frame is not None:
                    checks.checked_moves(self.model, state)  # they do not end
            except Exception:
                for following, _ in checks.checked_moves(self.model, state):
                    if not isinstance(following, Batch):
                        checks.checked_level(self.model, following)
                raise
            ends.append(work := len(targets))
            if timed:
                self.follow_timer(state)
                work += len(self.rings.targets)
            if work >= _WORK_BETWEEN_CHECKS:
                advance(self.check())
        self.check()

    def follow_batch(self, state: Any, batch: Batch, weight: float) -> None:
        def is_cut(following: Any) -> bool:
            if following in self.numbers:
                return False
            return checks.checked_level(self.model, following) > self.max_level

        for following, chance in checks.expanded(self.model, state, batch, is_cut):
            if weight * chance:
                self.moves.targets.append(self.number_of(following, self.cut_moves))
                self.moves.weights.append(weight * chance)

    def follow_timer(self, state: Any) -> None:
        number, outcomes = checks.checked_timer(self.model, state, self.timers)
        self.timer_of.append(number)
        for following, chance in outcomes:
            self.rings.targets.append(self.number_of(following, self.cut_rings))
            self.rings.weights.append(chance)
        self.rings.ends.append(len(self.rings.targets))

    def number_of(self, state: Any, cut_levels: "array[float]") -> int:
        if state in self.numbers:
            return self.numbers[state]
        level = checks.checked_level(self.model, state)
        if level > self.max_level:
            cut_levels.append(level)
            return CUT
        self.numbers[state] = len(self.states)
        self.states.append(state)
        self.levels.append(level)
        return len(self.states) - 1

    def check(self) -> int:
        """Check the limits and the rows since the last check; return how many those are."""
        first, done = self.moves.rows, self.moves.rows + len(self.moves.ends)
        try:
            source, _, weight = self.moves.pack()
        except (TypeError, OverflowError):
            for state in self.states[first:done]:
                checks.checked_moves(self.model, state)
            raise
        self.rings.pack()
        suspects = np.bincount(source - first, minlength=done - first) >= checks.MOST_MOVES
        suspects[source[~((weight >= 0) & (weight < np.inf))] - first] = True
        if self.model._slotted:
            totals = np.bincount(source - first, weight, minlength=done - first)
            suspects |= np.abs(totals - 1) > PROBABILITY_SLACK
        for row in np.flatnonzero(suspects):
            checks.checked_moves(self.model, self.states[first + row])
        if checks.passes_limit(self.model, len(self.states), self.moves.count + self.rings.count):
            sample = from_labels(self.states[:: 1 + len(self.states) // 100_003])
            raise checks.too_many_states(self.model, sample, self.max_level)
        if first < current_limits().rule_states / 10 <= done:
            self.look_for_endless_field(done)
        return done - first

    def look_for_endless_field(self, count: int) -> None:
        """Plain rules take long to reach the limit, so a clear case is named on the way."""
        sample = from_labels(self.states[:: 1 + count // 50_021])
        if self.model._defines("level"):
            variety = 30 * (self.max_level + 1)
        else:  # it may well be finite, which is worth finding out unless timers make that slow
            variety = len(sample) / 10 if self.model._defines("timer") else len(sample)
        if error := checks.endless_field(self.model, sample, count, variety):
            raise error

    def found(self) -> Graph:
        moves = self.moves.edges()
        timer_of = np.array(self.timer_of) if self.timer_of else np.full(len(self.states), -1)
        return Graph(
            from_labels(self.states),
            np.array(self.levels) if self.model._defines("level") else np.zeros(len(self.states)),
            moves.where(moves.weight > 0),
            self.rings.edges(),
            timer_of,
            self.timers,
            np.append(self.cut_moves, self.cut_rings),
        )
