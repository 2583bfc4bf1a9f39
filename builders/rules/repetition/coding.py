"""States as rows of integers, so that a shift of them is a vector."""

from collections.abc import Hashable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from builders.rules.arrays import columns_of
from chains.numerics.hashing import scrambled
from chains.states import ColumnStates, States, fields_of


class Coding:
    """Whole-number fields stand for themselves, and other values get a number as they are met.

    A state of another kind than the example is numbered as a whole, in a last column.
    """

    def __init__(self, example: Any) -> None:
        self._kind = tuple if isinstance(example, tuple) else type(example)
        self.counted = np.array([*map(_is_count, fields_of(example)), False])
        self._numbers: dict[Hashable, int] = {False: 0, True: 1}
        self._factors = (
            scrambled(np.arange(1, len(self.counted) + 1, dtype=np.uint64)).view(np.int64) | 1
        )

    def number(self, value: Hashable) -> int:
        """Return the number of any value."""
        return self._numbers.setdefault(value, len(self._numbers))

    def rows(self, states: Sequence[Any] | States) -> np.ndarray:
        """Return a row for each state."""
        width = len(self.counted) - 1
        if isinstance(states, ColumnStates):
            columns: Sequence[Any] = columns_of(states)
        elif self._kind is int and set(map(type, states)) == {int}:
            columns = [np.array(list(states))]
        elif all(issubclass(kind, self._kind) for kind in set(map(type, states))):
            fields = states if self._kind is tuple else list(map(fields_of, states))
            # zip(*fields) would make an iterator for each state, and so set off full collections.
            places = range(width if set(map(len, fields)) == {width} else 0)
            columns = [list(map(itemgetter(k), fields)) for k in places]
        else:
            columns = ()
        rows = self.of_columns(columns) if len(columns) == width else None
        if rows is None:
            rows = np.array([self._row(state) for state in states], np.int64)
        return rows.reshape(len(states), width + 1)

    def of_columns(self, columns: Sequence[Any]) -> np.ndarray | None:
        """Return the rows of states that are given by field; None if a count is no whole number."""
        rows = np.zeros((len(columns[0]), len(self.counted)), np.int64, order="F")
        for k, column in enumerate(columns):
            if self.counted[k]:
                if not isinstance(column, np.ndarray) or column.dtype == object:
                    if not all(
                        issubclass(kind, int | np.integer) for kind in set(map(type, column))
                    ):
                        return None
                    column = np.array(list(column))
                if column.dtype.kind not in "iub":
                    return None
                rows[:, k] = column
            elif not isinstance(column, np.ndarray):
                numbers = {value: self.number(value) for value in set(column)}
                rows[:, k] = [numbers[value] for value in column]
            elif column.dtype.kind in "bO":
                rows[:, k] = column if column.dtype == bool else list(map(self.number, column))
            else:
                values, group = np.unique(column, return_inverse=True)
                rows[:, k] = np.array(list(map(self.number, values.tolist())))[group]
        return rows

    def keys(self, rows: np.ndarray) -> np.ndarray:
        """Return a 64-bit hash of each row. It is linear, so a shift adds its own key."""
        return np.asarray(rows @ self._factors)

    def _row(self, state: Any) -> list[int]:
        fields, counted = fields_of(state), self.counted[:-1].tolist()
        if len(fields) == len(counted) and isinstance(state, tuple) == (self._kind is tuple):
            pairs = list(zip(fields, counted, strict=True))
            if all(isinstance(v, int | np.integer) and abs(int(v)) < 2**62 for v, c in pairs if c):
                return [*(int(v) if c else self.number(v) for v, c in pairs), 0]
        return [0] * len(counted) + [1 + self.number(state)]


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def positions(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where each of the `wanted` keys stands among `keys`; -1 if it is missing."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = keys.argsort()
    found = order[keys[order[:-1]].searchsorted(wanted)]
    return np.where(keys[found] == wanted, found, -1)
