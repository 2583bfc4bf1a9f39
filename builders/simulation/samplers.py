"""Sample paths, drawn by following a model's rules one state at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator
from itertools import accumulate, chain, count
from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.batch import Batch, forget_sizes
from builders.rules.graph import Edges, Graph
from builders.rules.space import StateSpace
from chains.errors import InvalidModel, TooLarge
from chains.laws import Law
from chains.limits import current_limits, require
from chains.states import from_labels
from chains.timed import TimerTable

Visit = tuple[int, float]  # the number of a state, and the time at which it is left

_MOST_CACHED_MOVES = 500_000
_BYTES_A_STATE = 400
# Asking the rules takes as long as this many events. Counting it keeps a run both short and
# reproducible, which reading a clock would not.
_WORK_A_STATE, _WORK_A_MOVE = 20, 6


class Sampler(ABC):
    """Draws paths of one model, and numbers the states as they are visited."""

    def __init__(self, model: Any, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        self.states: list[Any] = []
        self.overhead = 0
        self._numbers: dict[Any, int] = {}
        self._levels: list[float] = []
        self._exponential = draws(rng.standard_exponential)

    @abstractmethod
    def visits(self, state: Any) -> Iterator[Visit]:
        """A path from `state` at time 0. It ends only in a state that is never left."""

    def space(self) -> StateSpace:
        """The states seen so far, for reading their fields and counts. It holds no moves."""
        no_edges = Edges(*np.empty((3, 0)))
        states, levels = from_labels(list(self.states)), np.array(self._levels)
        none, timers = np.empty(0), TimerTable(InvalidModel)
        return StateSpace(
            self.model, Graph(states, levels, no_edges, no_edges, none, timers, none), math.inf
        )

    def _number(self, state: Any) -> int:
        number = self._numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            if number >= current_limits().rule_states:
                raise TooLarge(
                    f"the simulation of {type(self.model).__name__} has visited {number:,} "
                    f"different states, the last being {state!r}: simulate less, see whether a "
                    "field grows without end, or raise queuechains.limits(rule_states=...)"
                )
            if number % 4096 == 0:
                require("the simulation", memory=_BYTES_A_STATE * number)
            self.states.append(state)
            self._levels.append(checks.checked_level(self.model, state))
        return number


class RuleSampler(Sampler):
    """Follows `moves` and `timer`. What they answer is cached by state, within a bound."""

    def __init__(self, model: Any, rng: np.random.Generator) -> None:
        super().__init__(model, rng)
        forget_sizes()
        self._uniform = draws(rng.random)
        self._timers = TimerTable(InvalidModel)
        self._durations: dict[int, Callable[[], float]] = {}
        self._sizes: dict[Law, Callable[[], float]] = {}
        self._cache: dict[Any, tuple] = {}
        self._cached_moves = 0

    def visits(self, state: Any) -> Iterator[Visit]:
        known, uniform, exponential = self._cache.get, self._uniform, self._exponential
        slotted, never = self.model._slotted, math.inf
        clock, running, expires_at = 0.0, None, never
        while True:
            number, mean, cuts, targets, timer, expiry = known(state) or self._learn(state)
            if timer is not running:  # another name, or the last one has expired
                running, expires_at = timer, clock + timer() if timer else never
            stay = exponential() * mean if targets else never
            clock += stay // 1 + 1 if slotted and targets else stay
            if clock >= expires_at:
                if timer is None:
                    yield number, never
                    return
                clock, running, expires_at = expires_at, None, never
                cuts, targets = expiry
            yield number, clock
            following = targets[bisect_right(cuts, uniform())] if cuts else targets[0]
            state = self._after(state, following) if type(following) is Batch else following

    def _after(self, state: Any, batch: Batch) -> Any:
        """Draw the size of a batch, and return the state that it leads to."""
        law = batch.law
        if law not in self._sizes:
            self._sizes[law] = draws(lambda count: law.rvs(count, self.rng))
        return checks.after_batch(self.model, state, batch, int(self._sizes[law]()))

    def _learn(self, state: Any) -> tuple:
        """Ask the rules about a state, and put their answers in the form that `visits` reads."""
        number = self._number(state)
        moves = checks.checked_moves(self.model, state)
        which, outcomes = checks.checked_timer(self.model, state, self._timers)
        if outcomes and which not in self._durations:
            law = self._timers.laws[which]
            self._durations[which] = draws(lambda size: law.rvs(size, self.rng))
        size = len(moves) + len(outcomes)
        self.overhead += _WORK_A_STATE + _WORK_A_MOVE * size
        self._cached_moves += size
        if self._cached_moves > _MOST_CACHED_MOVES:
            self._cache.clear()
            self._cached_moves = size

        # Staying put is skipped in one draw, unless customers pass through meanwhile.
        away = [move for move in moves if move[0] != state]
        if len(away) < len(moves) and self._departs_in_place(state):
            away = moves
        rate = math.fsum(weight for _, weight in away)
        if self.model._slotted:  # a geometric time is an exponential one, rounded up
            rate = -math.log1p(-rate) if away is not moves and rate < 1 else math.inf
        mean = 1 / rate if rate else math.inf
        entry = number, mean, *categorical(away), self._durations.get(which), categorical(outcomes)
        self._cache[state] = entry
        return entry

    def _departs_in_place(self, state: Any) -> bool:
        if not self.model._defines("departures"):
            return False
        return bool(checks.asked(self.model, self.model.departures, "departures", state, state))


def categorical(weighted: list[tuple[Any, float]]) -> tuple[list[float], list[Any]]:
    """The cuts that divide [0, 1) among some states, and those states."""
    sums = list(accumulate(weight for _, weight in weighted))
    return [each / sums[-1] for each in sums[:-1]], [state for state, _ in weighted]


def draws(sample: Callable[[int], Any]) -> Callable[[], float]:
    """One random number a call, from blocks that grow, since many laws are little used."""
    blocks = (sample(8 << min(block, 10)).tolist() for block in count())
    return chain.from_iterable(blocks).__next__
