"""Storm's direct encoding: ``@`` sections, then each state with its labels and its moves."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import compress

import numpy as np

from chains.chain import DTMC, Chain
from chains.formats.companions import label_masks, label_names, labelled_states
from chains.formats.listing import transitions
from chains.formats.notes import (
    apply_notes,
    initial_notes,
    kind_of,
    label_notes,
    state_notes,
    with_initial_state,
)
from chains.ingest import row_sums
from chains.parsing.entries import (
    INTERVAL,
    MODEL_CHECKER,
    Entries,
    check_count,
    check_state_numbers,
    decision_process,
    declared_kind,
    interval_model,
    whole_numbers,
)
from chains.parsing.numerals import numbers
from chains.parsing.records import Records, parsed
from chains.parsing.source import Source, shown

# Up to the labels: the number, the exit rate and the rewards.
_STATE = re.compile(r"\s*\S+\s+\S+\s*(?:!\S+\s*)?(?:\[[^]]*\])?")
_PLACEHOLDER = re.compile(r"\$\w+")
_LABEL = re.compile(r'"([^"]*)"|([^\s"]+)')
# Old versions of Storm print six digits.
_EXIT_RATE_SLACK = 1e-4
# Storm indents with this many tabs at most; other lines are looked at one by one.
_USUAL_INDENT = 2
_MOVES_SAMPLED = 1000

_Sections = dict[str, tuple[int, list[str]]]


def read_drn(source: Source) -> Entries:
    model = next((i for i, text in enumerate(source.lines) if text.strip() == "@model"), None)
    if model is None:
        raise source.fault("there is no line '@model': export the chain again")
    head = source.lines[:model]
    sections = _sections(head)
    kind, size = _kind_and_size(source, sections)
    body = _Body(source, model + 1, timed=kind == "ctmc")
    check_count(source, len(body.states), size, "states", sections["nr_states"][0])
    if (np.sort(body.states) != np.arange(size)).any():
        raise source.fault(f"the states are not numbered from 0 to {size - 1}, each once")
    entries = body.entries(_placeholders(sections))
    entries.kind, entries.labels = kind, body.labels()
    check_state_numbers(source, entries)
    apply_notes(source, head, entries)
    return entries


def drn_text(chain: Chain, losses: list[str]) -> Iterator[str]:
    masks, change = with_initial_state(chain)
    names = label_names(masks, r'"|^$')
    unused = {name: mask for name, mask in masks.items() if not np.any(mask)}
    yield from (f"// {note}\n" for note in state_notes(chain, losses))
    yield from (f"// {note}\n" for note in [*label_notes(unused), *initial_notes(change)])
    yield f"@type: {kind_of(chain).upper()}\n@parameters\n\n@reward_models\n\n"
    yield f"@nr_states\n{len(chain)}\n@nr_choices\n{len(chain)}\n@model\n"
    tags = [name if name.isidentifier() else f'"{name}"' for name in names]
    labels, matrix = dict(labelled_states(masks, tags)), transitions(chain)
    starts = matrix.indptr.tolist()
    for state, total in enumerate(row_sums(matrix).tolist()):
        rate = "" if isinstance(chain, DTMC) else f" !{total!r}"
        row = slice(starts[state], starts[state + 1])
        moves = zip(matrix.indices[row].tolist(), matrix.data[row].tolist(), strict=True)
        yield f"state {state}{rate} {labels.get(state, '')}".rstrip() + "\n\taction 0\n"
        yield "".join(f"\t\t{target} : {value!r}\n" for target, value in moves)


def _sections(head: list[str]) -> _Sections:
    """Return the line and the contents of each ``@`` section."""
    sections: _Sections = {}
    contents: list[str] = []
    for line, text in enumerate(map(str.strip, head)):
        if text.startswith("@"):
            name, _, text = text[1:].partition(":")
            contents = []
            sections[name.strip()] = line, contents
        if text.strip() and not text.startswith("//"):
            contents.append(text.strip())
    return sections


def _kind_and_size(source: Source, sections: _Sections) -> tuple[str, int]:
    for name in "type", "nr_states":
        if name not in sections or len(sections[name][1]) != 1:
            raise source.fault(f"expected a section '@{name}' with one value above '@model'")
    line, value_type = sections.get("value_type", (0, []))
    if "interval" in "".join(value_type).lower():
        raise interval_model(source, f"the values are of the type {shown(value_type[0])}", line)
    kind = declared_kind(source, sections["type"][1][0], sections["type"][0])
    line, parameters = sections.get("parameters", (0, []))
    if parameters:
        raise source.fault(
            f"the model has the parameters {shown(parameters[0])}: give them values in Storm", line
        )
    line, (text,) = sections["nr_states"]
    counts = whole_numbers(text)
    if not counts or len(counts) > 1:
        raise source.fault(f"expected the number of states, but found {shown(text)}", line)
    source.require_room(counts[0], 0)
    return kind, counts[0]


def _placeholders(sections: _Sections) -> dict[str, str]:
    pairs = (text.partition(":") for text in sections.get("placeholders", (0, []))[1])
    return {name.strip(): value.strip() for name, _, value in pairs}


class _Body:
    """The lines after ``@model``, sorted by their first letter into states, actions and moves."""

    def __init__(self, source: Source, start: int, timed: bool) -> None:
        self._source = source
        letters = _first_letters(source)
        letters[:start] = ord("\n")
        self._is_move = ~np.isin(letters, list(b"\n/sa"), kind="table")
        self._is_state = letters == ord("s")
        self._state_lines = np.flatnonzero(self._is_state)
        self._action_lines = np.flatnonzero(letters == ord("a"))
        self._headers = list(compress(source.lines, self._is_state.tolist()))
        table = _leading_words(source, self._headers, timed)
        if table is None or (table["word"] != "state").any():
            line = next(
                i
                for i in self._state_lines.tolist()
                if not _is_header(source, source.lines[i], timed)
            )
            expected = "state n !rate" if timed else "state n"
            raise source.fault(
                f"expected '{expected}', but found {shown(source.lines[line])}", line
            )
        self.states = np.ascontiguousarray(table["number"])
        self._exit_rates = table["rate"].tolist() if timed else []

    def entries(self, placeholders: dict[str, str]) -> Entries:
        source, owner = self._source, np.cumsum(self._is_state) - 1
        if (repeated := np.diff(owner[self._action_lines], prepend=-2) == 0).any():
            line = int(self._action_lines[repeated.argmax()])
            raise decision_process(source, "a state has several actions", line)
        lines = np.flatnonzero(self._is_move)
        if len(lines) and owner[lines[0]] < 0:
            raise source.fault("expected 'state 0' before the first move", int(lines[0]))
        moves = list(compress(source.lines, self._is_move.tolist()))
        if placeholders:
            moves = [_PLACEHOLDER.sub(lambda x: placeholders.get(x[0], x[0]), m) for m in moves]
        for line, move in zip(lines[:_MOVES_SAMPLED].tolist(), moves, strict=False):
            if INTERVAL.search(move):
                raise interval_model(source, f"{shown(move)} has an interval", line)
        records = Records(source, moves, lambda k: int(lines[k]), "target value", delimiter=":")
        if len(records.values) != len(lines):
            raise source.fault("each move must be one line of the form 'target : value'")
        rows = self.states[owner[lines]]
        self._check_exit_rates(rows, records.values, placeholders)
        size, columns = len(self.states), records.states[0]
        return Entries(size, rows, columns, records.values, records.locate, MODEL_CHECKER)

    def labels(self) -> dict[str, np.ndarray]:
        by_text = defaultdict(list)
        members: dict[str, list[int]] = defaultdict(list)
        lengths = np.fromiter(map(len, map(str.split, self._headers)), int, len(self._headers))
        for k in np.flatnonzero(lengths > 2 + bool(self._exit_rates)).tolist():
            by_text[_STATE.sub("", self._headers[k], count=1)].append(self.states.item(k))
        for text, states in by_text.items():
            for quoted, bare in _LABEL.findall(text):
                members[quoted or bare] += states
        return label_masks(self._source, members, len(self.states))

    def _check_exit_rates(
        self, rows: np.ndarray, values: np.ndarray, placeholders: dict[str, str]
    ) -> None:
        """No sum to 1 guards a CTMC against lost lines, but its exit rates do."""
        if not self._exit_rates:
            return
        texts = "\n".join(self._exit_rates).replace("!", "").split("\n")
        if placeholders:
            texts = [placeholders.get(text, text) for text in texts]
        declared, found = numbers(texts), np.bincount(rows, values, len(texts))[self.states]
        with np.errstate(all="ignore"):
            off = np.abs(found - declared) > _EXIT_RATE_SLACK * declared
        if off.any():
            k = int(off.argmax())
            raise self._source.fault(
                f"state {self.states[k]} has the exit rate {texts[k]}, but its rates sum to "
                f"{found[k]:.12g}: the file may be cut short; export it again",
                int(self._state_lines[k]),
            )


def _leading_words(source: Source, headers: list[str], timed: bool) -> np.ndarray | None:
    dtype = [("word", "U6"), ("number", "i8"), ("rate", "O")][: 2 + timed]
    return parsed(source, headers, dtype, usecols=range(len(dtype)))


def _is_header(source: Source, text: str, timed: bool) -> bool:
    table = _leading_words(source, [text], timed)
    return table is not None and bool((table["word"] == "state").all())


def _first_letters(source: Source) -> np.ndarray:
    """The first byte of each line after its indentation; a line end if it is blank."""
    codes = np.frombuffer(f"\n{source.text}\n".encode(), np.uint8)
    places = np.flatnonzero(codes == ord("\n"))[: len(source.lines)] + 1
    for _ in range(_USUAL_INDENT):
        places += codes[places] == ord("\t")
    letters = codes[places]
    for line in np.flatnonzero((letters == ord("\t")) | (letters == ord(" "))).tolist():
        letters[line] = (source.lines[line].lstrip()[:1] or "\n").encode()[0]
    return letters
