"""The kind, the state names and the labels of a chain, for formats that have only comments.

Other programs skip the notes and see a plain file. Each note is one line: ``queuechains``, a key,
and a value in JSON.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from chains.chain import DTMC, Chain
from chains.parsing.entries import KINDS, Entries
from chains.parsing.names import field_names, is_numbered, plain_states, states_from
from chains.parsing.source import Source

_NOTE = re.compile(r"queuechains (kind|fields|state|label|init): (.*)")
# Matrix Market allows 1,024 characters on a line.
_MEMBERS_A_LINE = 50

Labels = Mapping[str, np.ndarray]


def kind_of(chain: Chain) -> str:
    return "dtmc" if isinstance(chain, DTMC) else "ctmc"


def notes_on(chain: Chain, losses: list[str]) -> Iterator[str]:
    """Yield all the notes."""
    yield _note("kind", kind_of(chain))
    yield from state_notes(chain, losses)
    yield from label_notes(chain.labels)


def state_notes(chain: Chain, losses: list[str]) -> Iterator[str]:
    if not is_numbered(chain.states):
        if fields := field_names(chain.states):
            yield _note("fields", fields)
        for state in plain_states(chain.states, losses):
            yield _note("state", state)


def label_notes(labels: Labels) -> Iterator[str]:
    for name, mask in labels.items():
        members = np.flatnonzero(mask).tolist()
        for start in range(0, max(1, len(members)), _MEMBERS_A_LINE):
            yield _note("label", [str(name), members[start : start + _MEMBERS_A_LINE]])


def with_initial_state(chain: Chain) -> tuple[Labels, str]:
    """Return labels with the initial state that model checkers need, and how they were changed."""
    if np.any(chain.labels.get("init", False)):
        return chain.labels, ""
    change = "filled" if "init" in chain.labels else "added"
    return chain.labels | {"init": np.arange(len(chain)) == 0}, change


def initial_notes(change: str) -> list[str]:
    return [_note("init", change)] if change else []


def undo_initial_state(entries: Entries, change: str) -> None:
    """Undo `with_initial_state`, unless someone has chosen other initial states since."""
    if np.flatnonzero(entries.labels.get("init", [])).tolist() == [0]:
        entries.labels["init"][0] = False
        if change == "added":
            del entries.labels["init"]


def apply_notes(source: Source, comments: Iterable[str], entries: Entries) -> None:
    """Complete `entries` from those of the comments that are notes."""
    texts = defaultdict(list)
    for comment in comments:
        if note := _NOTE.search(comment):
            texts[note[1]].append(note[2])
    try:
        _apply({key: json.loads(f"[{','.join(each)}]") for key, each in texts.items()}, entries)
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
        raise source.fault(
            f"the 'queuechains' comments do not fit the matrix ({error}): remove them"
        ) from None


def _apply(notes: dict[str, list[Any]], entries: Entries) -> None:
    for kind in notes.get("kind", []):
        if kind not in KINDS:
            raise ValueError(f"the kind is {kind!r}")
        entries.kind = kind
    for change in notes.get("init", []):
        undo_initial_state(entries, change)
    if "state" in notes:
        names = [_with_tuples(state) for state in notes["state"]]
        entries.states = states_from(names, entries.size, notes.get("fields", [()])[0])
    for name, members in notes.get("label", []):
        if not all(type(member) is int and member >= 0 for member in members):
            raise ValueError(f"the label {name!r} lists a value that is not a state number")
        entries.labels.setdefault(str(name), np.zeros(entries.size, bool))[members] = True


def _note(key: str, value: Any) -> str:
    return f"queuechains {key}: {json.dumps(value)}"


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
