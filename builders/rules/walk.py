"""Find the states of a model by following its rules, one state at a time."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice
from types import GeneratorType
from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.batch import Batch
from builders.rules.graph import CUT, Edges, Graph, concatenated, without_cut_rows
from builders.rules.region import Region
from chains.errors import InvalidModel
from chains.limits import current_limits
from chains.progress import progress
from chains.states import from_labels
from chains.timed import PROBABILITY_SLACK, TimerTable

_WORK_BETWEEN_CHECKS = 20_000


class _Rows:
    """Edges, collected one source state after another."""

    def __init__(self, earlier: Edges) -> None:
        # Lists are the quickest to append to; `pack` moves them into arrays.
        self.targets: list[int] = []
        self.weights: list[float] = []
        self.ends: list[int] = []
        self.cut_levels = array("d")
        self.packed, self.count = [earlier], len(earlier.source)

    def pack(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Store the edges out of `sources`; return the row and the weight of each."""
        row = np.repeat(np.arange(len(self.ends)), np.diff(np.array([0, *self.ends])))
        weights = np.frombuffer(array("d", self.weights))  # refuses text, which NumPy would parse
        self.packed.append(Edges(sources[row], np.array(self.targets, dtype=np.int32), weights))
        self.count += len(row)
        del self.targets[:], self.weights[:], self.ends[:]
        return row, weights


class Walk:
    """Breadth-first search. A larger region goes on from the edges that were cut."""

    def __init__(self, model: Any, starts: Sequence[Any]) -> None:
        self.model, self.states = model, list(starts)
        self.numbers = {state: k for k, state in enumerate(starts)}
        self.levels = array("d", (checks.checked_level(model, state) for state in starts))
        self.timers, self.timer_of = TimerTable(InvalidModel), array("i")
        self.edges = concatenated([]), concatenated([])
        self.done = 0  # the states before this one have been asked for their moves
        self.unchecked: list[int] = []

    def within(self, region: Region) -> Graph:
        """Return the states that can be reached without leaving `region`."""
        again, moves, expiries = without_cut_rows(*self.edges, self.done)
        self.region, self.moves, self.expiries = region, _Rows(moves), _Rows(expiries)
        old = [(k, self.states[k]) for k in again.tolist()]
        new = islice(enumerate(self.states), self.done, None)  # the list grows as we go
        with progress("finding states", unit="state") as advance:
            self.follow_rules(chain(old, new), advance)
        self.edges = moves, expiries = (
            concatenated(self.moves.packed),
            concatenated(self.expiries.packed),
        )
        count = len(self.states)
        return Graph(
            from_labels(list(self.states)),
            np.array(self.levels) if self.model._defines("level") else np.zeros(count),
            moves if moves.weight.all() else moves.where(moves.weight > 0),
            expiries,
            np.array(self.timer_of) if self.timer_of else np.full(count, -1),
            self.timers,
            np.append(self.moves.cut_levels, self.expiries.cut_levels),
        )

    def follow_rules(
        self, queue: Iterable[tuple[int, Any]], advance: Callable[[float], None]
    ) -> None:
        """The hot loop. It trusts the rules, and asks `checks` only once something is amiss."""
        moves, level_of = self.model.moves, self.model.level
        states, numbers, levels = self.states, self.numbers, self.levels
        targets, weights, ends = self.moves.targets, self.moves.weights, self.moves.ends
        timed, levelled = self.model._defines("timer"), self.model._defines("level")
        most, full_level, unchecked = checks.MOST_MOVES, self.region.full_level, self.unchecked
        for number, state in queue:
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
                        if not levelled or 0 <= (level := level_of(following)) <= full_level:
                            target = numbers[following] = len(states)
                            states.append(following)
                            if levelled:
                                levels.append(level)
                        else:
                            target = self.number_of(following, self.moves)
                    targets.append(target)
                    weights.append(weight)
            except Exception:  # ask the rules again, with care, to name the one at fault
                for following, _ in checks.checked_moves(self.model, state):
                    if not isinstance(following, Batch):
                        checks.checked_level(self.model, following)
                raise
            if type(answer) is GeneratorType and answer.gi_frame is not None:
                raise checks.too_many_moves(self.model, state, (following, weight))
            ends.append(work := len(targets))
            unchecked.append(number)
            if timed:
                self.follow_timer(number, state)
                work += len(self.expiries.targets)
            if work >= _WORK_BETWEEN_CHECKS:
                advance(self.check())
        self.check()

    def follow_batch(self, state: Any, batch: Batch, weight: float) -> None:
        def is_cut(following: Any) -> bool:
            if following in self.numbers:
                return False
            return not self.region.holds(following, checks.checked_level(self.model, following))

        for following, chance in checks.expanded(self.model, state, batch, is_cut):
            if weight * chance:
                self.moves.targets.append(self.number_of(following, self.moves))
                self.moves.weights.append(weight * chance)

    def follow_timer(self, number: int, state: Any) -> None:
        timer, outcomes = checks.checked_timer(self.model, state, self.timers)
        if number == len(self.timer_of):
            self.timer_of.append(timer)
        for following, chance in outcomes:
            self.expiries.targets.append(self.number_of(following, self.expiries))
            self.expiries.weights.append(chance)
        self.expiries.ends.append(len(self.expiries.targets))

    def number_of(self, state: Any, rows: _Rows) -> int:
        if state in self.numbers:
            return self.numbers[state]
        level = checks.checked_level(self.model, state)
        if not self.region.holds(state, level):
            rows.cut_levels.append(level)
            return CUT
        self.numbers[state] = len(self.states)
        self.states.append(state)
        self.levels.append(level)
        return len(self.states) - 1

    def check(self) -> int:
        """Check the limits and the rows since the last check; return how many states are new."""
        sources = np.array(self.unchecked, dtype=np.int32)
        try:
            row, weight = self.moves.pack(sources)
        except (TypeError, OverflowError):
            for number in self.unchecked:
                checks.checked_moves(self.model, self.states[number])
            raise
        self.expiries.pack(sources)
        del self.unchecked[:]
        suspects = np.bincount(row, minlength=len(sources)) >= checks.MOST_MOVES
        suspects[row[~((weight >= 0) & (weight < np.inf))]] = True
        if self.model._slotted:
            totals = np.bincount(row, weight, minlength=len(sources))
            suspects |= np.abs(totals - 1) > PROBABILITY_SLACK
        for number in sources[suspects]:
            checks.checked_moves(self.model, self.states[number])
        if checks.passes_limit(
            self.model, len(self.states), self.moves.count + self.expiries.count
        ):
            sample = from_labels(self.states[:: 1 + len(self.states) // 100_003])
            raise checks.too_many_states(self.model, sample, self.region.max_level)
        before, self.done = self.done, max(self.done, int(sources.max(initial=-1)) + 1)
        if before < current_limits().rule_states / 10 <= self.done:
            self.look_for_unbounded_field(self.done)
        return self.done - before

    def look_for_unbounded_field(self, count: int) -> None:
        """Plain rules take long to reach the limit, so a clear case is named on the way."""
        sample = from_labels(self.states[:: 1 + count // 50_021])
        if self.model._defines("level"):
            variety = 30 * (self.region.max_level + 1)
        else:  # it may well be finite, which is worth finding out unless timers make that slow
            variety = len(sample) / 10 if self.model._defines("timer") else len(sample)
        if error := checks.unbounded_field(self.model, sample, count, variety):
            raise error
