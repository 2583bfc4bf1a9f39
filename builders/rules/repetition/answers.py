"""Everything that the rules say of some states, in a form that can be compared across levels."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import islice
from types import GeneratorType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from builders.rules import arrays, checks
from builders.rules.batch import Batch
from builders.rules.repetition.coding import Coding
from builders.rules.vectorised import ArrayRules, Evaluation, Unsuited, on_trial
from chains.errors import InvalidModel
from chains.numerics.hashing import scrambled
from chains.states import States
from chains.timed import TimerTable

MOVE, EXPIRY = 0, 1  # a higher kind is a sample of a Batch, and stands for its law and its size
_LEAVERS = 2**32  # the number who leave along an edge is kept in the high bits of its kind
_MOST_EDGES, _STATES_AT_ONCE = 4_000_000, 128


class _Edges(NamedTuple):
    source: np.ndarray
    target: np.ndarray  # coded, a row each
    weight: np.ndarray
    kind: np.ndarray


@dataclass(frozen=True)
class Answers:
    """The edges out of some states, their timers, and a hash of their counts but `customers`."""

    edges: _Edges
    timer_of: np.ndarray
    customers: np.ndarray
    counts: np.ndarray


class Examiner:
    """Asks the rules about states that may not be reachable. It raises `Unsuited` if they fail."""

    def __init__(self, model: Any, example: Any) -> None:
        self.model, self.coding = model, Coding(example)
        self.timers = TimerTable(InvalidModel)
        self._rules = [model.busy] * model._defines("busy") + [
            rule for name in ("in_use", "in_service") for rule in checks.optional_rules(model, name)
        ]

    def ask(self, states: States) -> Answers:
        """Return what the rules say of `states`."""
        model, timer_of = self.model, np.full(len(states), -1)
        listed = cache(lambda: list(states))  # for the rules that take one state at a time
        edges = self._on_arrays(states, "moves", timer_of) or self._moves(listed())
        if model._defines("timer"):
            edges += self._on_arrays(states, "timer", timer_of) or self._expiries(
                listed(), timer_of
            )
        joined = _Edges(*map(np.concatenate, zip(*edges, strict=True)))
        counts = np.zeros(len(states), np.uint64)
        for rule in self._rules:
            counts = scrambled(counts + _values(rule, states, listed).view(np.uint64))
        return Answers(joined, timer_of, self.customers(states, listed), counts)

    def customers(self, states: States, listed: Callable[[], Sequence[Any]]) -> np.ndarray:
        """Return what the rule `customers` says of each state, or 0 if there is none."""
        defined = self.model._defines("customers")
        return _values(self.model.customers, states, listed) if defined else np.zeros(len(states))

    def marks(
        self, answers: Answers, levels: np.ndarray, shift: np.ndarray, slope: float
    ) -> np.ndarray:
        """Return a hash for each state that is the same for one that only lies on another level."""
        source, target, weight, kind = answers.edges
        seen = self.coding.keys(target) - levels[source] * self.coding.keys(shift)
        marks = scrambled(answers.counts + answers.timer_of.astype(np.uint64))
        marks = scrambled(marks + (answers.customers - slope * levels + 0.0).view(np.uint64))
        each = scrambled(scrambled((seen + kind).view(np.uint64)) + weight.view(np.uint64))
        np.add.at(marks, source, each)
        return marks

    def _on_arrays(self, states: States, name: str, timer_of: np.ndarray) -> list[_Edges] | None:
        rule, counts_leavers = getattr(self.model, name), self.model._defines("departures")
        if not arrays.takes_arrays(rule) or (
            counts_leavers and not arrays.takes_arrays(self.model.departures)
        ):
            return None
        alone = SimpleNamespace(**{"moves": _nothing, "timer": _nothing, name: rule})
        try:
            with on_trial():
                columns = [
                    c.astype(str) if c.dtype == object else c for c in arrays.columns_of(states)
                ]
            found = Evaluation(ArrayRules(alone, [states[0]]), [c.view() for c in columns])
            parts = [(*jumps, MOVE) for jumps in found.moves] + [
                (*j, EXPIRY) for j in found.expiries
            ]
            for jumps in found.batches:
                for size, kind in self._samples(jumps.batch):
                    parts.append((jumps.source, found.after_batch(jumps, size), jumps.weight, kind))
            if name == "timer":
                with on_trial():
                    timer_of[:] = found.timer_numbers(self.timers)
        except Unsuited:
            return None
        edges = []
        for source, following, weight, kind in parts:
            if (target := self.coding.of_columns(following)) is None:
                return None
            kinds = np.full(len(source), kind)
            if counts_leavers:
                with suppress(Unsuited), on_trial():
                    before = [column[source] for column in columns]
                    kinds += _LEAVERS * arrays.apply(
                        self.model.departures, states[0], before, following
                    )
            edges.append(_Edges(source, target, weight, kinds))
        return edges or [self._listed([], [], [], [], states)]

    def _moves(self, states: Sequence[Any]) -> list[_Edges]:
        """A few states at a time: many live targets would set off full garbage collections."""
        parts, room = [], _MOST_EDGES
        for first in range(0, max(len(states), 1), _STATES_AT_ONCE):
            edges = self._moves_of_few(states[first : first + _STATES_AT_ONCE], room)
            parts.append(edges._replace(source=edges.source + first))
            room -= len(edges.source)
        return parts

    def _moves_of_few(self, states: Sequence[Any], room: int) -> _Edges:
        moves, ends, targets, weights = self.model.moves, [], [], []
        with on_trial():
            for state in states:
                if type(answer := moves(state)) is not GeneratorType:
                    answer = checks.as_pairs(answer)
                for following, weight in islice(answer, _MOST_EDGES):
                    if weight:
                        targets.append(following)
                        weights.append(weight)
                ends.append(len(targets))
                if len(targets) >= room:
                    raise Unsuited
            sources = np.repeat(np.arange(len(ends)), np.diff([0, *ends])).tolist()
            kinds = [MOVE] * len(targets)
            if Batch in set(map(type, targets)):
                sampled = list(self._sampled(sources, targets, weights))
                sources, targets, weights, kinds = map(list, zip(*sampled, strict=True))
            return self._listed(sources, targets, weights, kinds, states)

    def _sampled(
        self, sources: list[int], targets: list[Any], weights: list[float]
    ) -> Iterator[tuple[int, Any, float, int]]:
        for source, target, weight in zip(sources, targets, weights, strict=True):
            if not isinstance(target, Batch):
                yield source, target, weight, MOVE
                continue
            for size, kind in self._samples(target):
                yield source, target.function(size), weight, kind

    def _samples(self, batch: Batch) -> list[tuple[int, int]]:
        """The smallest sizes of a batch and a far one, each with a kind of its own."""
        sizes, kind = batch._sizes, 2 + 4 * self.coding.number(batch.law)
        ranks = sorted({min(rank, sizes.count - 1) for rank in (0, 1, 2, 2**24)})
        return [(sizes.value(rank), kind + k) for k, rank in enumerate(ranks)]

    def _expiries(self, states: Sequence[Any], timer_of: np.ndarray) -> list[_Edges]:
        sources, targets, weights, rule = [], [], [], self.model.timer
        name, law, number, kind = None, None, -1, type(states[0])
        with on_trial():
            for source, state in enumerate(states):
                if (timer := rule(state)) is None:
                    continue
                if (
                    timer.law is not law or timer.name != name
                ):  # mostly it is that of the last state
                    name, law, number = timer.name, timer.law, self.timers.number(timer, state)
                timer_of[source] = number
                is_plain = type(timer.then) is kind
                for to, chance in (
                    [(timer.then, 1.0)] if is_plain else self.timers.outcomes(timer, state)
                ):
                    sources.append(source)
                    targets.append(to)
                    weights.append(chance)
            return [self._listed(sources, targets, weights, [EXPIRY] * len(sources), states)]

    def _listed(
        self,
        sources: list[int],
        targets: list[Any],
        weights: list[float],
        kinds: list[int],
        states: Sequence[Any],
    ) -> _Edges:
        kind = np.array(kinds, np.int64)
        if targets and self.model._defines("departures"):
            with suppress(Unsuited), on_trial():
                before = map(states.__getitem__, sources)
                kind += _LEAVERS * np.array(list(map(self.model.departures, before, targets)))
        return _Edges(
            np.array(sources, np.int64), self.coding.rows(targets), np.array(weights, float), kind
        )


def plain_kind(kind: np.ndarray) -> np.ndarray:
    """Return `MOVE`, `EXPIRY` or a higher number for each edge."""
    return kind % _LEAVERS


def _nothing(states: Any) -> tuple[()]:
    return ()


def _values(
    rule: Callable[[Any], Any], states: States, listed: Callable[[], Sequence[Any]]
) -> np.ndarray:
    """What a rule counts in each state. If it is faulty, that is said when its measure is read."""
    with suppress(Unsuited), on_trial():
        if arrays.takes_arrays(rule):
            return arrays.apply(rule, states[0], arrays.columns_of(states)).astype(float)
        return np.fromiter(map(rule, listed()), float, len(states))
    return np.zeros(len(states))
