"""Find the states of a model by following its rules, one state at a time."""

from array import array
from collections.abc import Callable, Sequence
from itertools import islice
from types import GeneratorType
from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.found import CUT, Edges, Found
from chains.errors import InvalidModel
from chains.limits import current_limits, require
from chains.progress import progress
from chains.states import from_labels
from chains.timed import PROBABILITY_SLACK, TimerTable

_WORK_BETWEEN_CHECKS = 20_000
_BYTES_A_STATE, _BYTES_AN_EDGE = 250, 150


def walk(model: Any, starts: Sequence[Any], max_level: float) -> Found:
    """Explore breadth first from `starts`, cutting every edge that leads above `max_level`."""
    walker = _Walker(model, max_level)
    for state in starts:
        walker.number_of(state)
    with progress("finding states", unit="state") as advance:
        walker.follow_rules(advance)
    return walker.found()


class _Rows:
    """Edges, collected one source state after another."""

    def __init__(self) -> None:
        self.targets, self.weights, self.ends = array("i"), array("d"), array("q", [0])

    def edges(self, first: int = 0) -> Edges:
        """Return the edges out of the states from `first` on."""
        counts, begin = np.diff(self.ends[first:]), self.ends[first]
        sources = np.repeat(np.arange(first, first + len(counts), dtype=np.int32), counts)
        return Edges(sources, np.array(self.targets[begin:]), np.array(self.weights[begin:]))


class _Walker:
    def __init__(self, model: Any, max_level: float) -> None:
        self.model, self.max_level = model, max_level
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self.levels = array("d")
        self.moves, self.rings = _Rows(), _Rows()
        self.timer_of = array("i")
        self.timers = TimerTable(InvalidModel)
        self.highest_cut = 0.0
        self.checked = 0

    def follow_rules(self, advance: Callable[[float], None]) -> None:
        """The hot loop. It trusts the rules, and asks `checks` only once something is amiss."""
        moves, level_of = self.model.moves, self.model.level
        states, numbers, max_level = self.states, self.numbers, self.max_level
        known, add_level = numbers.get, self.levels.append
        targets, add_target = self.moves.targets, self.moves.targets.append
        add_weight, add_end = self.moves.weights.append, self.moves.ends.append
        timed, next_check = self.model._defines("timer"), 0
        for state in states:  # the list grows as we go
            try:
                answer = moves(state)
                if type(answer) is not GeneratorType:
                    answer = checks.as_pairs(answer)
                for following, weight in islice(answer, checks.MOST_MOVES):
                    target = known(following)
                    if target is None:
                        if weight == 0:
                            continue
                        level = level_of(following)
                        if 0 <= level <= max_level:
                            target = numbers[following] = len(states)
                            states.append(following)
                            add_level(level)
                        else:
                            target = self.number_of(following)
                    add_target(target)
                    add_weight(weight)
            except Exception:
                for following, _ in checks.checked_moves(self.model, state):
                    checks.checked_level(self.model, following)
                raise
            add_end(len(targets))
            if timed:
                self.follow_timer(state)
            if len(targets) + len(states) >= next_check:
                advance(self.check(state))
                next_check = len(targets) + len(states) + _WORK_BETWEEN_CHECKS
        self.check(states[-1])

    def follow_timer(self, state: Any) -> None:
        number, outcomes = checks.checked_timer(self.model, state, self.timers)
        self.timer_of.append(number)
        for following, chance in outcomes:
            self.rings.targets.append(self.number_of(following))
            self.rings.weights.append(chance)
        self.rings.ends.append(len(self.rings.targets))

    def number_of(self, state: Any) -> int:
        if state in self.numbers:
            return self.numbers[state]
        level = checks.checked_level(self.model, state)
        if level > self.max_level:
            self.highest_cut = max(self.highest_cut, level)
            return CUT
        self.numbers[state] = len(self.states)
        self.states.append(state)
        self.levels.append(level)
        return len(self.states) - 1

    def check(self, current: Any) -> int:
        """Check the limits and the rows since the last check; return how many those are."""
        first, done = self.checked, len(self.moves.ends) - 1
        source, _, weight = self.moves.edges(first)
        suspects = np.diff(self.moves.ends[first:]) >= checks.MOST_MOVES // 2
        suspects[source[~((weight >= 0) & (weight < np.inf))] - first] = True
        if self.model._slotted:
            totals = np.bincount(source - first, weight, minlength=done - first)
            suspects |= np.abs(totals - 1) > PROBABILITY_SLACK
        for row in np.flatnonzero(suspects):
            checks.checked_moves(self.model, self.states[first + row])
        count, edges = len(self.states), len(self.moves.targets) + len(self.rings.targets)
        if count > current_limits().rule_states:
            sample = from_labels(self.states[:: 1 + count // 100_003])
            move = current, self.farthest_from(current)
            raise checks.too_many_states(self.model, sample, self.max_level, move)
        memory = _BYTES_A_STATE * count + _BYTES_AN_EDGE * edges
        require(type(self.model).__name__, states=count, nonzeros=edges, memory=memory)
        self.checked = done
        return done - first

    def farthest_from(self, state: Any) -> Any:
        """Of the states that follow `state`, the one that was found last."""
        edges = checks.checked_moves(self.model, state)
        if self.model._defines("timer"):
            edges += checks.checked_timer(self.model, state, self.timers)[1]
        return max((to for to, _ in edges), key=lambda to: self.numbers.get(to, CUT), default=state)

    def found(self) -> Found:
        moves = self.moves.edges()
        timer_of = np.array(self.timer_of) if self.timer_of else np.full(len(self.states), -1)
        return Found(
            from_labels(self.states),
            np.array(self.levels),
            moves.where(moves.weight > 0),
            self.rings.edges(),
            timer_of,
            self.timers,
            self.highest_cut,
        )
