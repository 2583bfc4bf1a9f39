"""Storm's direct encoding: ``@`` sections, then each state with its labels and its moves."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, repeat

import numpy as np

from chains.chain import DTMC, Chain
from chains.formats.companions import label_masks, label_names, labelled_states
from chains.formats.entries import (
    MODEL_CHECKER,
    Entries,
    check_count,
    check_state_numbers,
    decision_process,
    declared_kind,
    whole_numbers,
)
from chains.formats.listing import transitions
from chains.formats.notes import apply_notes, kind_of, label_notes, state_notes
from chains.formats.numerals import numbers
from chains.formats.records import Records
from chains.formats.source import Source, shown
from chains.ingest import row_sums

_MODEL = re.compile(r"@model[ \t]*$", re.MULTILINE)
# Number, exit rate and labels; then rewards, comments and the one action, which are passed over.
_STATE = re.compile(
    r"\nstate[ \t]+(\d{1,18})\b[ \t]*(?:!(\S+)[ \t]*)?(?:\[[^]\n]*\])?(.*)"
    r"(?:\s*+//.*)*+(?:\s*+action\b.*)?"
)
_LABEL = re.compile(r'"([^"]*)"|([^\s"]+)')
# Old versions of Storm print six digits.
_EXIT_RATE_SLACK = 1e-4

_Sections = dict[str, tuple[int, list[str]]]


def read_drn(source: Source) -> Entries:
    if not (model := _MODEL.search(source.text)):
        raise source.fault("there is no line '@model': export the chain again")
    head = source.text[: model.start()].split("\n")
    sections = _sections(head)
    kind, size = _kind_and_size(source, sections)
    body = _Body(source, source.text[model.end() :], len(head) - 1)
    check_count(source, len(body.states), size, "states", sections["nr_states"][0])
    if (np.sort(body.states) != np.arange(size)).any():
        raise source.fault(f"the states are not numbered from 0 to {size - 1}, each once")
    entries = body.entries(_placeholders(sections))
    entries.kind, entries.labels = kind, body.labels()
    check_state_numbers(source, entries)
    apply_notes(source, head, entries)
    return entries


def drn_text(chain: Chain, losses: list[str]) -> Iterator[str]:
    names = label_names(chain, r'"|^$')
    unused = {name: mask for name, mask in chain.labels.items() if not np.any(mask)}
    yield from (f"// {note}\n" for note in state_notes(chain, losses))
    yield from (f"// {note}\n" for note in label_notes(unused))
    yield f"@type: {kind_of(chain).upper()}\n@parameters\n\n@reward_models\n\n"
    yield f"@nr_states\n{len(chain)}\n@nr_choices\n{len(chain)}\n@model\n"
    tags = [name if name.isidentifier() else f'"{name}"' for name in names]
    labels, matrix = dict(labelled_states(chain, tags)), transitions(chain)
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
    """What follows ``@model``, cut at each state."""

    def __init__(self, source: Source, text: str, line: int) -> None:
        self._source, self._text, self._line = source, text, line
        before, *parts = _STATE.split(text)
        if re.sub("//.*", "", before).strip():
            raise source.fault(f"expected 'state 0', but found {shown(before)}", line + 1)
        self.states = np.array(parts[0::4], dtype=np.int64)
        self._exit_rates, self._labels, self._blocks = parts[1::4], parts[2::4], parts[3::4]
        self._block_lines: list[int] = []

    def entries(self, placeholders: dict[str, str]) -> Entries:
        blocks = self._blocks
        if "//" in (moves := "".join(blocks)):
            blocks = [re.sub("//.*", "", block) for block in blocks]
            moves = "".join(blocks)
        if "action" in moves:
            k = next(k for k, block in enumerate(blocks) if "action" in block)
            sign = f"state {self.states[k]} has several actions"
            raise decision_process(self._source, sign, self._line_of_block(k))
        if placeholders:
            moves = re.sub(r"\$\w+", lambda name: placeholders.get(name[0], name[0]), moves)

        def line_number(position: int) -> int:
            ends = np.cumsum(_counts(blocks, "\n")) if not known_ends else known_ends[0]
            known_ends[:] = [ends]
            k = int(np.searchsorted(ends, position, side="right"))
            return self._line_of_block(k) + 1 + position - int(ends[k - 1] if k else 0)

        known_ends: list[np.ndarray] = []
        lines = moves.replace(":", " ").split("\n")[1:]
        records = Records(self._source, lines, line_number, "target value")
        rows = np.repeat(self.states, _counts(blocks, ":"))
        if len(rows) != len(records.values):
            raise self._source.fault("each move must be one line of the form 'target : value'")
        self._check_exit_rates(rows, records.values, placeholders)
        size, columns = len(self.states), records.states[0]
        return Entries(size, rows, columns, records.values, records.locate, MODEL_CHECKER)

    def labels(self) -> dict[str, np.ndarray]:
        by_text, members = defaultdict(list), defaultdict(list)
        for state, text in zip(self.states.tolist(), self._labels, strict=True):
            if text:
                by_text[text].append(state)
        for text, states in by_text.items():
            for quoted, bare in _LABEL.findall(text):
                members[quoted or bare] += states
        return label_masks(self._source, members, len(self.states))

    def _check_exit_rates(
        self, rows: np.ndarray, values: np.ndarray, placeholders: dict[str, str]
    ) -> None:
        """No sum to 1 guards a CTMC against lost lines, but its exit rates do."""
        if not any(self._exit_rates):
            return
        texts = self._exit_rates
        if placeholders or None in texts:
            texts = [placeholders.get(text, text or "") for text in texts]
        declared, found = numbers(texts), np.bincount(rows, values, len(texts))[self.states]
        with np.errstate(all="ignore"):
            off = np.abs(found - declared) > _EXIT_RATE_SLACK * declared
        if off.any():
            k = int(off.argmax())
            raise self._source.fault(
                f"state {self.states[k]} has the exit rate {texts[k]}, but its rates sum to "
                f"{found[k]:.12g}: the file may be cut short; export it again",
                self._line_of_block(k),
            )

    def _line_of_block(self, k: int) -> int:
        """The last line before the moves of the `k`th state."""
        if k >= len(self._block_lines):
            self._block_lines, line, position = [], self._line, 0
            for state in islice(_STATE.finditer(self._text), 2 * k + 1):
                line += self._text.count("\n", position, state.end())
                position = state.end()
                self._block_lines.append(line)
        return self._block_lines[k]


def _counts(blocks: list[str], mark: str) -> np.ndarray:
    return np.fromiter(map(str.count, blocks, repeat(mark)), np.int64, len(blocks))
