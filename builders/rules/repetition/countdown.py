"""A field of a slotted model that counts down the slots of a timer, taken for what it is.

Its values from 2 up become one state with a timer, whose expiry leads to the value 1. The number of
states then no longer depends on how long the timer may run.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.batch import Batch
from builders.rules.declarations import is_varied
from builders.rules.snapshot import snapshot
from chains.errors import InvalidModel
from chains.laws import Discrete, Law
from chains.states import fields_of, from_labels, like
from chains.timed import Timer

# While the k-th law runs, the field holds _RUNNING + k * _APART.
_RUNNING, _APART = 2**40, 2**10
_FEW_VALUES = 2, 3, 1000
_MANY_VALUES = *range(2, 300), *np.geomspace(300, 1e9, 160).astype(int).tolist()


class NoCountdown(InvalidModel):
    """The rules do more with the field than count it down."""


class Countdown:
    """The rules of a model whose field `name` counts down, with timers in its place.

    Attributes
    ----------
    model, starts
        A copy of the model with those rules, and its start.
    """

    def __init__(self, model: Any, name: str, starts: Mapping[Any, float]) -> None:
        self._original, self.name = model, name
        self._place = from_labels([next(iter(starts))]).fields.index(name)
        self._laws: list[Any] = []
        self.model = snapshot(model)
        vars(self.model).update(moves=self._moves, timer=self._timer)
        self.starts = dict(self._timed(starts.items(), 0))

    @classmethod
    def of(cls, model: Any, starts: Mapping[Any, float]) -> "Countdown | None":
        """Return the countdown that a slotted model names, if it names one."""
        name = getattr(model, "countdown", None) if model._slotted else None
        if not isinstance(name, str) or name not in from_labels([next(iter(starts))]).fields:
            return None
        return cls(model, name, starts)

    def check(self, states: Iterable[Any]) -> None:
        """Refuse rules that depend on how much is left of the countdown in one of the `states`."""
        model = self._original
        values = _MANY_VALUES if is_varied(model, "countdown") else _FEW_VALUES
        rules = [getattr(model, r) for r in ("level", "customers", "busy") if model._defines(r)]
        for state in states:
            if (own := self._value(state)) < _RUNNING:
                continue
            moves, counts = self._seen(state), [rule(state) for rule in rules]
            for value in values:
                other = self._with(state, value)
                if [rule(other) for rule in rules] != counts or self._seen(other) != [
                    (self._with(to, value - 1) if self._value(to) == own - 1 else to, chance)
                    for to, chance in moves
                ]:
                    raise self._refusal(
                        other, "behaves differently from the states with other values above 1"
                    )

    def _seen(self, state: Any) -> list[tuple[Any, float]]:
        moves = checks.checked_moves(self._original, state)
        return [(to.function(7) if isinstance(to, Batch) else to, chance) for to, chance in moves]

    def _moves(self, state: Any) -> list[tuple[Any, float]]:
        return list(
            self._timed(checks.checked_moves(self._original, state), self._value(state), state)
        )

    def _timer(self, state: Any) -> Timer | None:
        if (value := self._value(state)) < _RUNNING:
            return None
        return Timer(value, self._laws[(value - _RUNNING) // _APART], then=self._with(state, 1))

    def _timed(
        self, moves: Iterable[tuple[Any, float]], own: int, state: Any = None
    ) -> Iterator[tuple[Any, float]]:
        """The `moves` out of a state whose field is `own`, with each fresh count as one timer."""
        fresh: dict[Any, list[tuple[Any, int, float]]] = defaultdict(list)
        place = self._place
        for to, chance in moves:
            if isinstance(to, Batch):
                yield self._batch(to, own, state), chance
            elif 2 <= (fields := fields_of(to))[place] < _RUNNING // 2:
                fresh[type(to), *fields[:place], *fields[place + 1 :]].append(
                    (to, fields[place], chance)
                )
            else:
                yield self._carried(own, to), chance
        for group in fresh.values():
            values, chances = (np.array([entry[k] for entry in group], float) for k in (1, 2))
            law = Discrete(values, chances / chances.sum())
            yield self._started(group[0][0], law, own, state), float(chances.sum())

    def _batch(self, batch: Batch, own: int, state: Any) -> Any:
        sizes = [batch._sizes.value(min(rank, batch._sizes.count - 1)) for rank in (0, 1, 2**20)]
        after = [batch.function(size) for size in sizes]
        if sizes[0] >= 1 and after == [self._with(after[0], size) for size in sizes]:
            return self._started(after[0], batch.law, own, state)
        return Batch(batch.law, partial(self._after, own, batch))

    def _after(self, own: int, batch: Batch, size: int) -> Any:
        return self._carried(own, batch.function(size))

    def _carried(self, own: int, to: Any) -> Any:
        """The state `to` of a move in which the countdown goes on, or is not running."""
        if (value := self._value(to)) <= 1:
            return to
        if own < _RUNNING or value != own - 1:
            raise self._refusal(
                self._with(to, 2),
                "is reached neither by counting down nor by starting a new countdown",
            )
        return self._with(to, own)

    def _started(self, to: Any, law: Law, own: int, state: Any) -> Any:
        if (
            number := next((k for k, known in enumerate(self._laws) if _same(known, law)), None)
        ) is None:
            number = len(self._laws)
            self._laws.append(law)
        if _RUNNING + number * _APART == own:
            raise self._refusal(self._with(state, 2), "starts the running count again")
        return self._with(to, _RUNNING + number * _APART)

    def _value(self, state: Any) -> int:
        return int(fields_of(state)[self._place])

    def _with(self, state: Any, value: int) -> Any:
        fields = list(fields_of(state))
        fields[self._place] = value
        return like(state, fields)

    def _refusal(self, state: Any, fault: str) -> NoCountdown:
        return NoCountdown(
            f"{type(self._original).__name__} has countdown={self.name!r}, but the state {state!r} "
            f"{fault}: the field must fall by 1 in each slot, and only its value 1 may matter"
        )


def _same(known: Law, law: Law) -> bool:
    """Two moves with different probabilities may give one table, but for rounding."""
    if isinstance(known, Discrete) and isinstance(law, Discrete):
        return np.array_equal(known.values, law.values) and np.allclose(
            known.probs, law.probs, 1e-15, 0
        )
    return known == law
