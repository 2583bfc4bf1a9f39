"""Values that carry their own labels, as those of pandas do. pandas itself is not imported."""

from typing import TYPE_CHECKING, Any

import numpy as np

from chains.errors import ChainError

if TYPE_CHECKING:
    from chains.states import States


def is_series(given: Any) -> bool:
    """Whether this is a pandas Series."""
    return (
        hasattr(given, "to_dict")
        and hasattr(given, "index")
        and not hasattr(type(given), "columns")
    )


def is_default_index(index: Any) -> bool:
    """Whether pandas made this index up, for want of labels."""
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return counts and index.name is None


def is_missing(value: Any) -> bool:
    """Whether this is None, NaN, NaT or ``pandas.NA``."""
    if value is None or type(value).__name__ == "NAType":
        return True
    return isinstance(unequal := value != value, bool | np.bool_) and bool(unequal)


def by_label(states: "States", series: Any) -> dict[Any, Any] | np.ndarray:
    """Return a Series as a mapping from state to value, or as an array if it has no labels."""
    index = series.index
    if is_default_index(index) and len(index) == len(states):
        if not all(label in states for label in index):
            return np.asarray(series)
    elif not index.is_unique:
        raise ChainError(
            f"the Series has the label {index[index.duplicated()].tolist()[0]!r} twice: "
            "give each state one value"
        )
    labels = index.tolist()
    if states.fields and tuple(index.names) == states.fields:
        # As `to_pandas` labels them; the states themselves need not be tuples.
        fields = zip(*(states.column(name).tolist() for name in states.fields), strict=True)
        keys = (key if isinstance(labels[0], tuple) else key[0] for key in fields) if labels else ()
        state_of = dict(zip(keys, states, strict=False))
        labels = [state_of.get(label, label) for label in labels]
    return dict(zip(labels, series.tolist(), strict=True))


def holds_flags(states: "States", series: Any) -> bool:
    """Whether a Series marks states, with truth values or with 0 and 1, or lists them."""
    values = series.tolist()
    if any(map(is_flag, values)):
        if gaps := [label for label, value in series.items() if is_missing(value)]:
            raise ChainError(f"the mask has no value for {gaps[0]!r}: use .fillna(False)")
        return all(map(is_flag, values))
    lists_states = series.is_unique and all(value in states for value in values)
    return len(values) == len(states) and set(values) <= {0, 1} and not lists_states


def is_flag(value: Any) -> bool:
    """Whether this is a truth value, and no number."""
    return isinstance(value, bool | np.bool_)
