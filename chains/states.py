"""The labels of a chain's states, stored as compactly as their kind allows."""

import dataclasses
from collections import namedtuple
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from itertools import starmap
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chains.errors import ChainError, InvalidChain
from chains.labelled import by_label, holds_flags, is_flag, is_series
from chains.typing import Mask, TargetsLike

_SCANS_BEFORE_INDEXING = 32
_CHUNK = 65_536


class States(Sequence[Any]):
    """The states of a chain: a read-only sequence of distinct labels, with selection by field.

    Examples
    --------
    >>> from queuechains import DTMC
    >>> states = DTMC([[0, 1], [1, 0]], states={"jobs": [0, 4], "on": [False, True]}).states
    >>> states[1], states.column("jobs").tolist(), states.matching(on=True).tolist()
    (State(jobs=4, on=True), [0, 4], [False, True])
    """

    _columns: Mapping[str, np.ndarray] = {}

    @property
    def fields(self) -> tuple[str, ...]:
        """The names that `column` accepts."""
        return tuple(self._columns)

    def column(self, name: str) -> np.ndarray:
        """Return one field of every state, as a read-only array."""
        if name not in self._columns:
            known = f"they have {', '.join(self.fields)}" if self.fields else "they have none"
            raise ChainError(
                f"the states have no field {name!r} ({known}): use a NamedTuple as the state"
            )
        view = self._columns[name].view()
        view.flags.writeable = False
        return view

    def index(self, state: Hashable) -> int:  # type: ignore[override]
        """Return the position of `state`."""
        try:
            position = self._find(state)
        except TypeError:  # unhashable
            position = None
        if position is None:
            raise ChainError(f"{state!r} is not a state of this chain; choose one of {self!r}")
        return position

    def matching(self, **fields: object) -> Mask:
        """Return the mask of states whose fields have the given values (None matches all).

        A value may also be a list, set or range of values.
        """
        mask = np.ones(len(self), dtype=bool)
        for name, value in fields.items():
            if isinstance(value, list | set | frozenset | range | np.ndarray):
                mask &= np.isin(self.column(name), list(value))
            elif value is not None:
                mask &= _equal(self.column(name), value)
        return mask

    def mask(self, targets: TargetsLike) -> Mask:
        """Return the mask of `targets`: states, one state, a boolean mask or a predicate.

        Truth values in a pandas Series or a mapping are matched to the states by label.
        """
        return self._mask(targets)

    def _mask(self, targets: Any) -> Mask:
        """The kinds of `targets` are told apart by what they can do, which no type expresses."""
        if callable(targets):
            return np.fromiter(map(targets, self), dtype=bool, count=len(self))
        mask = np.zeros(len(self), dtype=bool)
        if is_series(targets) and holds_flags(self, targets):
            targets = by_label(self, targets.astype(bool))
        if isinstance(targets, Mapping) and all(map(is_flag, targets.values())):
            mask[[self.index(state) for state in targets]] = list(targets.values())
            return mask
        if isinstance(targets, str) or not isinstance(targets, Iterable) or targets in self:
            mask[self.index(targets)] = True
            return mask
        chosen = np.asarray(targets) if hasattr(targets, "dtype") else list(targets)
        if len(chosen) and is_flag(chosen[0]):
            if np.shape(chosen) != mask.shape:
                raise ChainError(
                    f"a mask needs one entry for each of the {len(self)} states, "
                    f"but has shape {np.shape(chosen)}"
                )
            return np.array(chosen, dtype=bool)
        mask[[self.index(state) for state in chosen]] = True
        return mask

    def evaluate(self, function: Callable[[Any], float]) -> np.ndarray:
        """Return ``function(state)`` for every state, as floats."""
        return np.fromiter(map(function, self), dtype=float, count=len(self))

    def take(self, indices: ArrayLike) -> "States":
        """Return the states at the given positions."""
        return ListedStates([self[i] for i in np.asarray(indices).tolist()], self._taken(indices))

    def _taken(self, indices: Any) -> dict[str, np.ndarray]:
        return {name: column[indices] for name, column in self._columns.items()}

    def _with_columns(self, columns: Mapping[str, np.ndarray]) -> "States":
        """The same states with more fields, worked out from them."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, _columns={**self._columns, **columns})
        return other

    def _find(self, state: Any) -> int | None:
        return self._positions.get(state)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {state: i for i, state in enumerate(self)}

    def _label(self, position: int) -> Any:
        raise NotImplementedError

    def __getitem__(self, position: Any) -> Any:
        chosen = range(len(self))[position]
        return (
            [self._label(i) for i in chosen] if isinstance(chosen, range) else self._label(chosen)
        )

    def __contains__(self, state: object) -> bool:
        try:
            return self._find(state) is not None
        except TypeError:
            return False

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence) or isinstance(other, str):
            return NotImplemented
        return len(self) == len(other) and all(a == b for a, b in zip(self, other, strict=True))

    def __repr__(self) -> str:
        if len(self) <= 6:
            return repr(list(self))
        return f"[{self[0]!r}, {self[1]!r}, {self[2]!r}, ..., {self[-1]!r}]"


class NumberedStates(States):
    """The states 0, ..., n - 1."""

    def __init__(self, count: int) -> None:
        self._count = int(count)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        return iter(range(self._count))

    def _label(self, position: int) -> int:
        return position

    def _find(self, state: Any) -> int | None:
        number: Any = state
        if isinstance(state, Real) and 0 <= number < self._count and number == int(number):
            return int(number)
        return None


class ListedStates(States):
    """Any hashable labels."""

    def __init__(self, labels: list[Any], columns: Mapping[str, np.ndarray] | None = None) -> None:
        self._labels = labels
        self._columns = columns or {}

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    def _label(self, position: int) -> Any:
        return self._labels[position]


class ColumnStates(States):
    """Named tuples, stored as one array a field and made only when asked for."""

    def __init__(self, columns: Mapping[str, np.ndarray], kind: type | None = None) -> None:
        self._columns = dict(columns)
        self._own = tuple(columns)
        self._given_kind = kind
        self._scans = 0

    @property
    def _kind(self) -> Any:
        return self._given_kind or _state_type(self._own)

    def take(self, indices: ArrayLike) -> States:
        taken = self._taken(indices)
        own = {name: taken[name] for name in self._own}
        return ColumnStates(own, self._given_kind)._with_columns(taken)

    def __len__(self) -> int:
        return len(self._columns[self._own[0]])

    def __iter__(self) -> Iterator[Any]:
        for start in range(0, len(self), _CHUNK):
            parts = [self._columns[name][start : start + _CHUNK].tolist() for name in self._own]
            yield from starmap(self._kind, zip(*parts, strict=True))

    def _label(self, position: int) -> Any:
        return self._kind(*(self._columns[name].item(position) for name in self._own))

    def _find(self, state: Any) -> int | None:
        if not isinstance(state, tuple) or len(state) != len(self._own):
            return None
        # A few look-ups are cheaper by scanning than by making every state an object.
        self._scans += 1
        if self._scans > _SCANS_BEFORE_INDEXING:
            return self._positions.get(state)
        found = np.ones(len(self), dtype=bool)
        for name, value in zip(self._own, state, strict=True):
            found &= _equal(self._columns[name], value)
        return int(found.argmax()) if found.any() else None


def as_states(labels: Any, count: int) -> States:
    """Check what a user gave as ``states=``: labels, or a mapping from field to column."""
    if labels is None or (isinstance(labels, range) and labels == range(count)):
        return NumberedStates(count)
    if isinstance(labels, States):
        states = labels
    elif isinstance(labels, Mapping) or getattr(getattr(labels, "dtype", None), "names", None):
        states = _from_columns(labels)
    elif isinstance(labels, set | frozenset) or not isinstance(labels, Iterable):
        raise InvalidChain(
            f"states={labels!r} is not ordered: give a list with one label for each row"
        )
    else:
        listed = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
        _require_distinct(listed)
        states = from_labels(listed)
    if len(states) != count:
        raise InvalidChain(
            f"{len(states)} labels were given for a matrix of {count} rows: give one for each row"
        )
    return states


def fields_of(state: Any) -> Sequence[Any]:
    """Return the fields of a tuple or a dataclass; any other state is its own single field."""
    if isinstance(state, tuple):
        return state
    names = _init_names(state.__class__)
    return [getattr(state, name) for name in names] if names else (state,)


def like(example: Any, fields: Sequence[Any]) -> Any:
    """Return a state of the same kind as `example`, with these fields."""
    if isinstance(example, tuple):
        return example._make(fields) if hasattr(example, "_make") else tuple(fields)
    names = _init_names(example.__class__)
    return type(example)(**dict(zip(names, fields, strict=True))) if names else fields[0]


@cache
def _init_names(kind: type) -> tuple[str, ...]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return tuple(field.name for field in fields if field.init)


def from_labels(labels: list[Any]) -> States:
    """Store distinct labels: as columns if all are the same kind of named tuple."""
    kind = type(labels[0]) if labels else object
    names = getattr(kind, "_fields", ())
    if names and issubclass(kind, tuple) and set(map(type, labels)) == {kind}:
        columns = {name: as_column([s[i] for s in labels]) for i, name in enumerate(names)}
        return ColumnStates(columns, kind)
    names = getattr(kind, "__dataclass_fields__", names)
    if not all(hasattr(label, name) for name in names for label in labels):
        names = ()
    return ListedStates(labels, {n: as_column([getattr(s, n) for s in labels]) for n in names})


def as_column(values: Sequence[Any]) -> np.ndarray:
    """Return a numeric array if the values are all numbers, else an array of the objects."""
    if all(issubclass(kind, np.number | np.bool_) or kind in (int, float, bool)
           for kind in set(map(type, values))):  # fmt: skip
        column = np.array(values)
        if column.dtype.kind != "f" or column.tolist() == list(values):  # no digits were lost
            return column
    return np.fromiter(values, dtype=object, count=len(values))


def _from_columns(table: Any) -> States:
    names = tuple(table) if isinstance(table, Mapping) else table.dtype.names
    try:
        _state_type(names)
        columns = {
            name: table[name].copy()
            if isinstance(table[name], np.ndarray)
            else as_column(list(table[name]))
            for name in names
        }
    except (TypeError, ValueError) as error:
        raise InvalidChain(f"states must map field names to columns: {error}") from None
    if len({column.shape for column in columns.values()}) != 1 or columns[names[0]].ndim != 1:
        shapes = {name: column.shape for name, column in columns.items()}
        raise InvalidChain(f"the columns of states must be flat and equally long, not {shapes}")
    states = ColumnStates(columns)
    if any(column.dtype == object for column in columns.values()):
        _require_distinct(list(states))
        return states
    order = np.lexsort(tuple(columns.values()))
    repeats = np.logical_and.reduce([c[order[1:]] == c[order[:-1]] for c in columns.values()])
    if repeats.any():
        _require_distinct([states[order[repeats.argmax()]]] * 2)
    return states


def _require_distinct(labels: list[Any]) -> None:
    seen = set()
    for label in labels:
        try:
            repeated = label in seen
            seen.add(label)
        except TypeError:
            raise InvalidChain(
                f"the state {label!r} is not hashable: use a tuple, a string or a number"
            ) from None
        if repeated:
            raise InvalidChain(f"the state {label!r} occurs twice: give each row its own label")


def _equal(column: np.ndarray, value: Any) -> np.ndarray:
    if isinstance(value, tuple):  # keep NumPy from taking it for an array
        value = as_column([value])
    return np.asarray(column == value)


@cache
def _state_type(names: tuple[str, ...]) -> type:
    """A named tuple that can be pickled although no module holds it."""
    base: Any = namedtuple("State", names)  # type: ignore[misc]
    members = {"__slots__": (), "__reduce__": lambda s: (_rebuild_state, (names, tuple(s)))}
    return type("State", (base,), members)


def _rebuild_state(names: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return _state_type(names)(*values)
