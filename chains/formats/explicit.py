"""The ``.tra`` files of PRISM (its manual, "Explicit Model Files"), of Storm and of MRMC.

PRISM's ``.pexp`` is a ``.tra``, a ``.sta``, a ``.lab`` and rewards in one file.
"""

import re
from collections.abc import Iterator
from itertools import compress, islice

import numpy as np

from chains.chain import Chain
from chains.formats.companions import read_companions
from chains.formats.listing import entry_lines, transitions
from chains.formats.notes import kind_of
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
from chains.parsing.numerals import number
from chains.parsing.options import extension_of
from chains.parsing.records import Records
from chains.parsing.source import Source, shown

_COMMENTED_KIND = re.compile(r"\s*#\s*Transitions\s*\((\w+)\)", re.IGNORECASE)
_SECTION = re.compile(
    r"\n# (Transitions|States|Labels|Observations|(?:State|Transition) rewards)"
    r"(?: \(\w+\))?[ \t]*(?=\n)"
)
_MRMC_COUNT = re.compile(r"(?:STATES|TRANSITIONS)\s+(\d{1,99})")
_LAYOUT = "source target value"


def read_explicit(source: Source) -> Entries:
    sections = _sections(source)
    entries, first = _read_transitions(sections.get("transitions", source))
    read_companions(source, entries, first, sections)
    return entries


def _sections(source: Source) -> dict[str, Source]:
    """The parts of PRISM's combined export, by their headings; none for a plain ``.tra``."""
    text, sections = source.text, {}
    found = list(_SECTION.finditer("\n" + text))
    if len(found) < 2 and extension_of(source.path) != ".pexp":
        return {}
    for heading, stop in zip(found, [*(each.start() for each in found[1:]), None], strict=False):
        name, line = heading[1].lower(), text.count("\n", 0, heading.start())
        if name in sections and "reward" not in name:
            raise source.fault(f"a second section of {name} starts here: keep one model", line)
        sections[name] = source.holding(text[heading.start() : stop], first_line=line)
    if "transitions" not in sections:
        raise source.fault("there is no line '# Transitions': export the model again")
    return sections


def _read_transitions(source: Source) -> tuple[Entries, int]:
    """Return the entries, and the number from which the file counts its states."""
    head = list(islice(source.filled_lines(), 3))
    if not head:
        raise source.fault("there are only comments, and no transitions")
    kind, first = _commented_kind(source, head[0][0]), 0
    if head[0][1].replace(" ", "").isalpha():
        line, word = head.pop(0)
        kind = declared_kind(source, word, line)
    if not head:
        raise source.fault("there are no transitions")
    line, header = head[0]
    counts = whole_numbers(header)
    if mrmc := [int(found[1]) for _, text in head[:2] if (found := _MRMC_COUNT.fullmatch(text))]:
        if len(mrmc) != 2:
            raise source.fault("expected a line 'STATES n' and a line 'TRANSITIONS m'", line)
        counts, line, first = mrmc, head[1][0], 1
    elif counts and len(counts) > 2 and _counts_choices(source, counts, head):
        raise decision_process(source, f"the header {shown(header)} counts choices", line)
    if counts and len(counts) == 2:
        source.require_room(*counts)
        entries = _transitions(source, line + 1)
        entries.size = counts[0]
        check_count(source, len(entries.values), counts[1], "transitions", line)
    else:
        entries = _transitions(source, line)
        entries.size = 1 + int(max(entries.rows.max(initial=0), entries.columns.max(initial=0)))
        source.require_room(entries.size, len(entries.values))
    if first:
        entries.rows, entries.columns = entries.rows - first, entries.columns - first
    entries.kind = kind
    check_state_numbers(source, entries, first)
    return entries, first


def prism_text(chain: Chain) -> Iterator[str]:
    matrix = transitions(chain)
    yield f"# Transitions ({kind_of(chain).upper()})\n{len(chain)} {matrix.nnz}\n"
    yield from entry_lines(matrix)


def storm_text(chain: Chain) -> Iterator[str]:
    yield f"{kind_of(chain)}\n"
    yield from entry_lines(transitions(chain))


def _commented_kind(source: Source, stop: int) -> str | None:
    for line, text in enumerate(source.lines[:stop]):
        if found := _COMMENTED_KIND.match(text):
            return declared_kind(source, found[1], line)
    return None


def _counts_choices(source: Source, counts: list[int], head: list[tuple[int, str]]) -> bool:
    """Tell the header of an MDP from a first transition of Storm's, such as ``2 0 1``."""
    if counts[0] == 0 or len(head) < 2:
        return False
    following = head[1][1].split()
    if len(counts) > 3 or ":" in head[1][1] or (len(following) > 3 and number(following[3]) >= 0):
        return True
    # Without probabilities, only the count of lines gives a transition system away.
    rest = islice(source.filled_lines(head[1][0]), counts[2] + 1 if counts[2] < 2**62 else 0)
    sources = [whole_numbers(text) for _, text in rest]
    return len(sources) == counts[2] and all(s and s[0] < counts[0] for s in sources)


def _transitions(source: Source, start: int) -> Entries:
    sample = [text for _, text in islice(source.filled_lines(start), 1000)]
    for line, text in islice(source.filled_lines(start), len(sample)):
        if INTERVAL.search(text):
            raise interval_model(source, f"{shown(text)} has an interval", line)
    if any(":" in text for text in sample):
        return _row_form(source, start)
    for line, text in islice(source.filled_lines(start), 1):
        words = text.split()
        if len(words) > 3 and number(words[3]) >= 0:
            raise decision_process(source, f"{shown(text)} has a column of choices", line)
    records = Records(source, source.lines[start:], start.__add__, _LAYOUT, actions=True)
    rows, columns = records.states
    return Entries(0, rows, columns, records.values, records.locate, MODEL_CHECKER)


def _row_form(source: Source, start: int) -> Entries:
    """Read lines of ``source value:target value:target:action ...``."""
    lines = source.lines[start:]
    if source.text.find("#", sum(map(len, source.lines[:start])) + start) >= 0:
        lines = [line.partition("#")[0] for line in lines]
    words = "\n".join(lines).split()
    counts = np.fromiter(map(len, map(str.split, lines)), np.int64, len(lines))
    filled = np.flatnonzero(counts)
    is_move = np.ones(len(words), bool)
    is_move[(np.cumsum(counts) - counts)[filled]] = False
    line_of_move = np.repeat(filled + start, counts[filled] - 1)
    sources = list(compress(words, (~is_move).tolist()))
    origins = Records(source, sources, lambda k: start + int(filled[k]), "source")
    moves = Records(
        source,
        list(compress(words, is_move.tolist())),
        lambda k: int(line_of_move[k]),
        "value target",
        delimiter=":",
        actions=True,
    )
    rows = np.repeat(origins.states[0], counts[filled] - 1)
    return Entries(0, rows, moves.states[0], moves.values, moves.locate, MODEL_CHECKER)
