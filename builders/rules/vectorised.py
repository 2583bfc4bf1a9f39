"""Apply rules that work on arrays to many states, which are held as columns."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from builders.rules import arrays, checks
from builders.rules.batch import Batch
from builders.rules.graph import Edges
from chains.errors import InvalidModel, TooLarge
from chains.limits import require
from chains.states import ColumnStates, States, fields_of, from_labels, like
from chains.timed import PROBABILITY_SLACK, TimerTable

Columns = list[np.ndarray]
_NO_TIMER, _SEVERAL_TIMERS = -1, -2
_FEW_STATES = 4096


class Unsuited(Exception):
    """This way of exploring does not suit the model, and a plainer one must take over."""


@contextmanager
def on_trial() -> Iterator[None]:
    """Run a user's rule on cells that may be no states, where it has every right to fail.

    Asking one state at a time then names any real fault.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except (TooLarge, MemoryError, TimeoutError):  # the last is from a caller's alarm
        raise
    except Exception as error:
        raise Unsuited from error


class Jumps(NamedTuple):
    """One yield of a rule: the states that take it, where it leads them, and its weight."""

    source: np.ndarray
    following: Columns
    weight: np.ndarray


class BatchJumps(NamedTuple):
    """One yield of a `Batch`. Its function answers for all the states, not only for `source`."""

    source: np.ndarray
    batch: Batch
    weight: np.ndarray


class ArrayRules:
    """A model, with the kind of state that its columns stand for."""

    def __init__(self, model: Any, starts: Sequence[Any]) -> None:
        self.model, self.example, self.name = model, starts[0], type(model).__name__
        try:
            self.starts = as_columns(starts)
        except ValueError:  # the fields are ragged
            raise Unsuited from None
        if any(column.dtype.kind not in "ibU" or column.ndim != 1 for column in self.starts):
            raise Unsuited

    def levels(self, columns: Columns) -> np.ndarray:
        if not self.model._defines("level") or not len(columns[0]):
            return np.zeros(len(columns[0]))
        with on_trial():
            levels = arrays.apply(self.model.level, self.example, columns).astype(float)
        if not np.isfinite(levels).all():
            raise Unsuited
        return levels

    def state(self, columns: Columns, position: Any) -> Any:
        return like(self.example, [column[position].item() for column in columns])

    def states(self, columns: Columns, chosen: Any = slice(None)) -> States:
        columns = [column[chosen] for column in columns]
        if names := getattr(self.example, "_fields", None):
            return ColumnStates(dict(zip(names, columns, strict=True)), type(self.example))
        return from_labels([like(self.example, row) for row in as_rows(columns)])


class Evaluation:
    """What the rules say of some states. Nothing is checked until `check` is called."""

    def __init__(self, rules: ArrayRules, columns: Columns) -> None:
        self.rules, self.columns, self.count = rules, columns, len(columns[0])
        for column in columns:
            column.flags.writeable = False  # `customers += 1` in a rule would corrupt them
        model, states = rules.model, like(rules.example, columns)
        self.batches: list[BatchJumps] = []
        self.expiries: list[Jumps] = []
        self._timer_of = np.full(self.count, _NO_TIMER)
        with on_trial():
            self.moves = self._jumps(model.moves(states))
            self._timers = arrays.timers_in(model.timer(states))
            for k, timer in enumerate(self._timers):
                running = self._full(np.asarray(timer.where, dtype=bool))
                alone = self._timer_of[running] == _NO_TIMER
                self._timer_of[running] = np.where(alone, k, _SEVERAL_TIMERS)
                self.expiries += self._jumps(arrays.branches(timer.then), running)

    def after_batch(self, jumps: BatchJumps, size: int) -> Columns:
        """The states that a batch of one `size` leads to from ``jumps.source``."""
        with on_trial():
            return self._columns(jumps.batch.function(size), jumps.source)

    def check(self, moves: Edges, expiries: Edges, reached: Any = True) -> None:
        """Raise the error of a faulty state among those `reached`, if there is one."""
        model, faulty = self.rules.model, self._timer_of == _SEVERAL_TIMERS
        for edges, sums_to_one in (moves, model._slotted), (expiries, self._timer_of >= 0):
            faulty[edges.source[~((edges.weight > 0) & (edges.weight < np.inf))]] = True
            if np.any(sums_to_one):
                totals = np.bincount(edges.source, edges.weight, minlength=self.count)
                faulty |= sums_to_one & (np.abs(totals - 1) > PROBABILITY_SLACK)
        if (faulty & reached).any():
            state = self.rules.state(self.columns, (faulty & reached).argmax())
            checks.checked_moves(model, state)
            checks.checked_timer(model, state, TimerTable(InvalidModel))
            raise Unsuited

    def timer_numbers(self, table: TimerTable, reached: Any = True) -> np.ndarray:
        """The number in `table` of the timer in each state that is `reached`; -1 for none."""
        numbers = np.full(self.count, _NO_TIMER)
        for k, timer in enumerate(self._timers):
            if (running := (self._timer_of == k) & reached).any():
                state = self.rules.state(self.columns, running.argmax())
                numbers[running] = table.number(timer, state)
        return numbers

    def _jumps(self, pairs: Any, among: np.ndarray | None = None) -> list[Jumps]:
        result, total = [], 0
        for yielded, (following, weights) in enumerate(pairs):
            if yielded == checks.MOST_MOVES // 100:
                raise Unsuited
            weights = self._full(np.asarray(weights, dtype=float))
            (source,) = (weights != 0 if among is None else (weights != 0) & among).nonzero()
            if not len(source):
                continue
            chosen = slice(None) if len(source) == self.count else source
            total += len(source) * (len(following) if isinstance(following, Mapping) else 1)
            require(self.rules.name, nonzeros=total, memory=100 * total)
            if isinstance(following, Batch) and among is None:
                self.batches.append(BatchJumps(source, following, weights[chosen]))
            elif isinstance(following, Mapping):
                weight = np.outer(weights[chosen], list(following.values())).ravel()
                which, outcome = np.divmod(np.flatnonzero(weight), len(following))
                columns = [column[outcome] for column in as_columns(list(following))]
                result.append(Jumps(source[which], columns, weight[weight != 0]))
            else:
                result.append(Jumps(source, self._columns(following, chosen), weights[chosen]))
        return result

    def _columns(self, following: Any, chosen: np.ndarray | slice) -> Columns:
        columns = [self._full(np.asarray(f))[chosen] for f in fields_of(following)]
        if len(columns) != len(self.columns) or any(c.dtype.kind not in "ibU" for c in columns):
            raise Unsuited
        return columns

    def _full(self, values: np.ndarray) -> np.ndarray:
        if not values.ndim and self.count < _FEW_STATES:  # quicker than a view
            return values.repeat(self.count)
        return values if values.shape == (self.count,) else np.broadcast_to(values, self.count)


def joined(jumps: list[Jumps], targets: list[np.ndarray]) -> Edges:
    """The edges of all the `jumps`, given the position that each of them leads to."""
    none = np.zeros(0, dtype=np.int32)
    return Edges(
        np.concatenate([none, *(jump.source for jump in jumps)], dtype=np.int32),
        np.concatenate([none, *targets], dtype=np.int32),
        np.concatenate([np.zeros(0), *(jump.weight for jump in jumps)]),
    )


def as_columns(states: Sequence[Any]) -> Columns:
    """Turn states into one array a field."""
    rows = states if set(map(type, states)) == {tuple} else map(fields_of, states)
    return [np.array(field) for field in zip(*rows, strict=True)]


def as_rows(columns: Columns) -> list[tuple[Any, ...]]:
    """Turn columns into one plain tuple a state."""
    return list(zip(*(column.tolist() for column in columns), strict=True))
