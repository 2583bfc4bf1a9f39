"""What the rules answer in some states, as one number a state that changes when they do."""

import math
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np

from builders.rules import arrays, checks
from builders.rules.batch import Batch
from builders.rules.vectorised import ArrayRules, Evaluation, Unsuited, on_trial
from chains.errors import ChainError, InvalidModel
from chains.laws import Law, as_law
from chains.laws.convert import is_from_scipy
from chains.timed import TimerTable

_FAULT = -math.pi
_BATCH_SIZES = 1, 2, 8, 64
# Work is counted in plain moves, since a clock would make results depend on the machine.
_WORK_A_LAW, _WORK_A_SCIPY_LAW, _WORK_AN_ARRAY_OF_ONE, _MOVES_ON_ARRAYS = 8, 200, 16, 16


def moments(given: Any) -> tuple[float, float]:
    """Return the first two moments of anything that may stand for a law."""
    law = given if isinstance(given, Law) else as_law(given, "the law")
    return law.mean(), law.moment(2)


class Readings:
    """Reads some `states` in one model after another, as a weighted sum of the rates of each.

    Nothing is checked, as a state may be out of reach at the time. A fault reads as a number too,
    so time is cut around it, and it is named by whoever then follows the rules.

    Attributes
    ----------
    work
        What the readings so far have cost.

    Raises
    ------
    Unsuited
        If the rules cannot be read `on_arrays`.
    """

    def __init__(self, model: Any, states: list[Any], on_arrays: bool) -> None:
        self._states, self.work = states, 0.0
        self._rules = ArrayRules(model, states) if on_arrays else None
        self._weights: dict[Hashable, float] = {}
        self._known_moments = lru_cache(maxsize=64)(self._moments)

    def __call__(self, model: Any) -> np.ndarray:
        if self._rules is not None:
            self._rules.model = model
            with on_trial():
                numbers = self._on_arrays(self._rules)
        else:
            if arrays.takes_arrays(model.moves):
                self.work += _WORK_AN_ARRAY_OF_ONE * len(self._states)
            with np.errstate(all="ignore"):
                numbers = np.fromiter(self._each(model), float)
        return np.where(np.isfinite(numbers), numbers, _FAULT)

    def _each(self, model: Any) -> Iterator[float]:
        read = partial(self._of_one, model, model._defines("timer"))
        for state in self._states:
            try:
                yield checks.asked(model, read, "moves", state)
            except ChainError:
                yield _FAULT

    def _of_one(self, model: Any, is_timed: bool, state: Any) -> float:
        total, known = 0.0, self._weights.get
        for following, rate in islice(checks.as_pairs(model.moves(state)), checks.MOST_MOVES):
            total += float(rate) * (known(following) or self._weight(following))
            self.work += 1
        if is_timed and (timer := model.timer(state)) is not None:
            outcomes = TimerTable(InvalidModel).outcomes(timer, state)
            mean = sum(chance * self._weight(to) for to, chance in outcomes)
            total += mean * self._pace(timer.name, timer.law)
            self.work += 2 + len(outcomes)
        return total

    def _on_arrays(self, rules: ArrayRules) -> np.ndarray:
        said = Evaluation(rules, rules.starts)
        if said.batches:
            raise Unsuited
        totals, timers = np.zeros((2, said.count))
        for sums, yields in (totals, said.moves), (timers, said.expiries):
            for source, following, weight in yields:
                angle = sum(math.sqrt(k) * _as_numbers(f) for k, f in enumerate(following, 2))
                sums += np.bincount(source, weight * (0.75 + np.sin(angle) / 4), said.count)
                self.work += len(source) / _MOVES_ON_ARRAYS
        if said.expiries:
            which = said.timer_numbers(table := TimerTable(InvalidModel))
            totals += timers * np.array([*map(self._pace, table.names, table.laws), 0.0])[which]
        return np.asarray(totals)

    def _weight(self, target: Any) -> float:
        """A number from a half to 1 that tells one target from another."""
        if not isinstance(target, Batch):
            return self._weights.setdefault(target, 0.75 + math.sin(len(self._weights)) / 4)
        parts = [1 - 0.5 / (1 + moment) for moment in self._known_moments(target.law)]
        for size in _BATCH_SIZES:
            with suppress(ChainError):  # the user's function need not take this size
                parts.append(self._weight(checks.after_batch(None, None, target, size)))
        self.work += len(parts)
        return sum(parts) / len(parts)

    def _pace(self, name: Hashable, law: Any) -> float:
        """A rate that changes with a timer, and stays smooth where its law's own rate nears 0."""
        first, second = (self._known_moments if isinstance(law, Hashable) else self._moments)(law)
        return self._weight((name,)) * (1 + 1 / first + 1 / math.sqrt(second))

    def _moments(self, given: Any) -> tuple[float, float]:
        self.work += _WORK_A_SCIPY_LAW if is_from_scipy(given) else _WORK_A_LAW
        return moments(given)


def _as_numbers(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind != "U":
        return column
    letters = np.ascontiguousarray(column).view(np.uint32).reshape(len(column), -1)
    return np.asarray(letters @ np.arange(1, letters.shape[1] + 1) ** 2)
