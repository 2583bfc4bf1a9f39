"""Counting the transitions in observed sequences and pairs."""

import warnings
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
from scipy import sparse

from chains.errors import ChainWarning, InvalidChain
from chains.labelled import is_missing
from chains.states import States, as_states

PANEL_ADVICE = 'DTMC.fit(frame.sort_values("time").groupby("id")["state"])'


def count_pairs(origins: Sequence[Any], targets: Sequence[Any], states: States) -> sparse.csr_array:
    """Return how often each state is followed by each; a pair with a gap is not counted."""
    position = {
        name: -1 if is_missing(name) and name not in states else states.index(name)
        for name in {*origins, *targets}
    }
    rows, columns = (
        np.fromiter(map(position.__getitem__, side), np.int32, len(side))
        for side in (origins, targets)
    )
    seen = (rows >= 0) & (columns >= 0)
    ones = np.ones(np.count_nonzero(seen))
    return sparse.csr_array((ones, (rows[seen], columns[seen])), shape=(len(states), len(states)))


def observed_states(observations: Iterable[Any]) -> list[Any]:
    """Return the distinct states: numbers in rising order, and others as they first come."""
    try:
        distinct = dict.fromkeys(observations)
    except TypeError as error:
        raise InvalidChain(
            f"a state must be a number, a string or a tuple, but Python says: {error}"
        ) from None
    found = [x.item() if isinstance(x, np.number | np.str_) else x for x in distinct]
    found = [state for state in found if not is_missing(state)]
    if not all(type(state) in (int, float) for state in found):
        return found
    # A gap turns a column of whole numbers into floats.
    return sorted(map(int, found) if all(state % 1 == 0 for state in found) else found)


def count_sequences(sequences: Any, labels: Any) -> tuple[sparse.csr_array, States]:
    """Return the counts and the states for `DTMC.fit`; a state never left gets a self-loop."""
    paths = _as_paths(sequences)
    found = observed_states(state for path in paths for state in path)
    if labels is None:
        labels = range(len(found)) if found == list(range(len(found))) else found
    elif isinstance(labels, Iterable) and not isinstance(labels, Sequence | Set):
        labels = list(labels)
    states = as_states(labels, len(labels) if isinstance(labels, Sequence) else 0)
    origins = [state for path in paths for state in path[:-1]]
    counts = count_pairs(origins, [state for path in paths for state in path[1:]], states)
    if not counts.nnz:
        raise InvalidChain(
            "there is no transition to count: give sequences of at least two states, "
            'such as [["dry", "dry", "wet"], ["wet", "dry"]]'
        )
    never_left = np.diff(counts.indptr) == 0
    if never_left.any():
        warnings.warn(
            f"no move out of {states.take(np.flatnonzero(never_left))!r} was observed, so the "
            "fitted chain is absorbing there",
            ChainWarning,
            stacklevel=3,
        )
    return sparse.csr_array(counts + sparse.diags_array(never_left.astype(float))), states


def _as_paths(sequences: Any) -> list[list[Any]]:
    if getattr(sequences, "_fields", None) == ("times", "states"):  # from CTMC.sample
        raise InvalidChain(
            "a path in continuous time holds times as well as states: pass [path.states] to fit "
            "the chain of its jumps"
        )
    if hasattr(sequences, "ngroups"):  # a pandas groupby yields pairs of a key and a group
        sequences = [group for _, group in sequences]
    elif isinstance(sequences, Mapping):
        sequences = sequences.values()
    items = _as_list(sequences)
    nested = [_is_sequence(item) for item in items]
    if all(nested):
        return [_as_list(item) for item in items]
    if any(nested):
        raise InvalidChain(
            f"{items[nested.index(False)]!r} is a single state in a list of sequences: put each "
            "state in a sequence"
        )
    if all(isinstance(x, str) and len(x) > 1 for x in items) and len(set(items)) == len(items):
        raise InvalidChain(
            f"{items[0]!r} may be a state or a sequence of letters: pass [states] for one "
            "sequence, or [list(text) for text in texts]"
        )
    return [items]


def _is_sequence(item: Any) -> bool:
    return isinstance(item, Iterable) and not (isinstance(item, str) or hasattr(item, "_fields"))


def _as_list(sequence: Any) -> list[Any]:
    if hasattr(sequence, "columns"):
        raise InvalidChain(
            "a DataFrame does not say which cells are sequences: pass frame.to_numpy() if each "
            f"row is one, or for one observation a row, {PANEL_ADVICE}"
        )
    if not isinstance(sequence, Iterable) or isinstance(sequence, Set):
        raise InvalidChain(f"{sequence!r} is not a sequence: give a list of states in their order")
    is_plain = isinstance(sequence, np.ndarray) and sequence.dtype.kind not in "mM"
    return sequence.tolist() if is_plain else list(sequence)  # type: ignore[attr-defined]
