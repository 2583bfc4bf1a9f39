"""A table with one line for each move: from, to, value."""

import re
from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from chains.formats.entries import TABLE, Entries, decision_process
from chains.formats.names import names_from, states_from
from chains.formats.numerals import numbers
from chains.formats.records import parsed
from chains.formats.source import shown
from chains.formats.tables.numbering import number_integers, number_texts
from chains.formats.tables.sheet import Row, Sheet
from chains.states import ListedStates, NumberedStates, States

_HEADINGS = {
    "origin": "from source src origin start current i row tail var1 state s",
    "target": "to target dst dest destination end next j col column head var2 tgt",
    "dtmc": "probability probabilities prob p pr chance percent percentage pct",
    "ctmc": "rate rates intensity q lambda",
    "value": "value val weight w x count counts n freq frequency data",
    "action": "action choice decision",
}
_ROLES = {word: role for role, words in _HEADINGS.items() for word in words.split()}
_ROWS_SURVEYED = 30
_WIDEST = 40


class EdgeLayout(NamedTuple):
    """The line at which the edges start, and their columns."""

    start: int
    origin: int
    target: int
    value: int
    kind: str | None = None
    action: int | None = None
    width: int = 3


class _Edges(NamedTuple):
    states: States
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    text_of: Callable[[int], tuple[int, str]]


def find_edge_list(sheet: Sheet, certain: bool) -> EdgeLayout | None:
    """Return the layout if the table is a list of edges, as it is taken to be when `certain`."""
    head: list[Row] = []
    for row in islice(sheet.rows(), _ROWS_SURVEYED):
        if row.count > _WIDEST:
            break
        head.append(row)
    else:
        for i, row in enumerate(head[:-1]):
            if layout := _by_heading(row, head[i + 1 :]):
                return layout
        if layout := _by_shape(sheet, head, certain):
            return layout
    if certain:
        raise sheet.source.fault('form="edges" needs three columns: from, to and value')
    return None


def read_edges(sheet: Sheet, layout: EdgeLayout) -> Entries:
    states, rows, columns, values, text_of = _in_bulk(sheet, layout) or _row_by_row(sheet, layout)

    def locate(k: int) -> tuple[int, str]:
        line, text = text_of(k)
        return line, "".join(sheet.cells(text)[layout.value : layout.value + 1])

    if layout.action is not None and layout.kind != "ctmc":
        _refuse_choices(sheet, layout.action, rows, values, text_of)
    size = len(states)
    return Entries(size, rows, columns, values, locate, TABLE, states, likely_kind=layout.kind)


def _role(heading: str) -> str | None:
    """What a heading such as "From state", "nextState" or "transition_rate" stands for."""
    words = re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:50]).lower())
    telling = [word for word in words if word not in ("state", "transition", "node", "id")]
    roles = {_ROLES.get(word) for word in telling or words}
    return roles.pop() if len(roles) == 1 else None


def _by_heading(header: Row, below: list[Row]) -> EdgeLayout | None:
    columns: dict[str | None, int] = {}
    for j, heading in header.words.items():
        columns.setdefault(_role(heading), j)
    body = [row for row in below if row.count]
    if not {"origin", "target"} <= set(columns) or not body:
        return None
    if all(row.cell(0) in header.cells for row in body):  # a matrix whose states have these names
        return None
    # R writes row names without a heading.
    shift = int(all(len(row.cells) == len(header.cells) + 1 == row.last + 1 for row in body))
    kinds = [role for role in ("dtmc", "ctmc") if role in columns]
    others = [j for j in header.words if _role(header.words[j]) is None and j > 0]
    named = [columns[role] for role in (*kinds, "value") if role in columns]
    if not named and len(others) != 1:
        return None
    origin, target, value = (
        j + shift for j in (columns["origin"], columns["target"], (named or others)[0])
    )
    if len(body) <= len(header.words) and any(_is_fractional(row, origin) for row in body):
        return None
    action = columns["action"] + shift if "action" in columns else None
    kind = kinds[0] if kinds else None
    start = _first_edge(below, body, origin, target)
    return EdgeLayout(start, origin, target, value, kind, action, len(header.cells) + shift)


def _first_edge(rows: list[Row], body: list[Row], origin: int, target: int) -> int:
    """The first line that names a state of `body`: a faulty value does not make it a title."""
    states = {row.cell(j) for row in body for j in (origin, target)} - {""}
    edges = (r for r in rows if r.cell(target) and {r.cell(origin), r.cell(target)} & states)
    return min(body[0].line, next(edges, body[0]).line)


def _is_fractional(row: Row, column: int) -> bool:
    return column < len(row.values) and bool(row.values[column] % 1 > 0)


def _by_shape(sheet: Sheet, head: list[Row], certain: bool) -> EdgeLayout | None:
    """Three columns without telling headings, of which the first two hold states."""
    triples = [row for row in head if np.count_nonzero(row.filled) == 3 and not row.is_comment]
    triples = [row for row in triples if row.is_number[row.last]]
    if not triples or any(row.count > 3 and not row.is_comment for row in head):
        return None
    origin, target, value = np.flatnonzero(triples[-1].filled).tolist()
    body = [row for row in triples if row.last == value and row.filled[[origin, target]].all()]
    if 2 * len(body) <= sum(row.count > 1 or row in triples for row in head):
        return None
    if body[0].words and not any(row.words for row in body[1:]) and len(body) > 2:
        body = body[1:]  # a title, or the header of a matrix
    kinds = [_role(row.cell(value)) for row in head if row.line < body[0].line]
    kind = kinds[-1] if kinds and kinds[-1] in ("dtmc", "ctmc") else None
    layout = EdgeLayout(
        _first_edge(head, body, origin, target), origin, target, value, kind, None, value + 1
    )
    if certain or 2 * sum(target in row.words for row in body) > len(body):
        return layout
    if any(_is_fractional(row, j) for row in body for j in (origin, target)):
        return None
    pairs = [(row.cell(origin), row.cell(target)) for row in body]
    if len(body) > 4:
        return layout if 2 * len(set(pairs)) > len(pairs) else None
    # So few rows may be a matrix, whose entries would not run through the states like this.
    seen = sorted({float(row.values[j]) for row in body for j in (origin, target)})
    in_a_run = seen in ([*range(len(seen))], [*range(1, len(seen) + 1)])
    values = [row.values[value] for row in body]
    if not in_a_run or len(set(pairs)) < len(pairs) or 0 in values or len(body) < len(head) - 5:
        return None
    if any(row.line < body[0].line and row.count > 1 for row in head):
        return None
    if len(body) == 3 and all(v % 1 == 0 for v in values) and set(values) != {1}:
        raise sheet.source.fault(
            'these nine whole numbers may be either form: pass form="matrix" or form="edges"'
        )
    return layout


def _in_bulk(sheet: Sheet, layout: EdgeLayout) -> _Edges | None:
    """Leave the parsing to NumPy; None if the lines are not regular enough for that."""
    lines = sheet.lines[layout.start :]
    sample = lines[:: 1 + len(lines) // 1000]
    letter = "S" if sheet.source.text.isascii() else "U"
    longest = max(
        len(cell) for line in sample for cell in sheet.cells(line)[: layout.width] or [""]
    )
    if longest > 3 * _WIDEST or len({layout.origin, layout.target, layout.value}) < 3:
        return None
    names = (cells for line in sample if len(cells := sheet.cells(line)) > layout.origin)
    room = 8 * (max((len(cells[layout.origin]) for cells in names), default=0) // 8 + 1)
    for state_type in "i8", f"{letter}{room}", f"{letter}{3 * room}":
        for value_type in "f8", "O":
            dtype = [(f"unused {j}", "U1") for j in range(layout.width)]
            dtype[layout.origin], dtype[layout.target] = ("from", state_type), ("to", state_type)
            dtype[layout.value] = "value", value_type
            options = {"dtype": dtype, "delimiter": sheet.delimiter, "quotechar": '"'}
            if parsed(sample, **options) is None or (table := parsed(lines, **options)) is None:
                continue
            if edges := _from_table(table, lines, layout.start):
                return edges
            break
    return None


def _from_table(table: np.ndarray, lines: list[str], start: int) -> _Edges | None:
    @cache
    def positions() -> list[int]:
        return [i for i, line in enumerate(lines) if line.strip()]

    def text_of(k: int) -> tuple[int, str]:
        position = k if len(table) == len(lines) else positions()[k]
        return start + position, lines[position]

    values = table["value"]
    values = numbers(values.tolist()) if values.dtype == object else np.ascontiguousarray(values)
    if np.isnan(values).any() or (len(table) != len(lines) and len(table) != len(positions())):
        return None
    ends = np.concatenate([table["from"], table["to"]])
    if ends.dtype.kind == "i":
        states, ends = _sorted_states(ends)
    else:
        found, ends = number_texts(ends)
        if np.strings.str_len(found).max() >= found.itemsize // (
            1 if found.dtype.kind == "S" else 4
        ):
            return None  # a name may have been cut
        texts = found.tolist()
        cells = list(map(str.strip, map(bytes.decode, texts) if found.dtype.kind == "S" else texts))
        if not {"", '"', "#"}.isdisjoint({cell[:1] for cell in cells}):
            return None
        states, ends = _named_states(cells, ends)
    return _Edges(states, ends[: len(table)], ends[len(table) :], values, text_of)


def _row_by_row(sheet: Sheet, layout: EdgeLayout) -> _Edges:
    kept, origins, targets, values = [], [], [], []
    note: tuple[int, str] | None = None
    for line, text in sheet.texts(layout.start):
        cells = sheet.cells(text)
        if not any(cells) or text.lstrip().startswith("# "):
            continue
        cells += [""] * (layout.width - len(cells))
        origin, target, value = cells[layout.origin], cells[layout.target], cells[layout.value]
        if not target and (not value or origin.casefold() in ("total", "sum")):
            note = note or (line, text)
            continue
        if note or not origin or not target or any(cells[layout.width :]):
            line, text = note or (line, text)
            raise sheet.source.fault(f"expected 'from, to, value', but found {shown(text)}", line)
        kept.append((line, text))
        origins.append(origin)
        targets.append(target)
        values.append(value)
    if not kept:
        raise sheet.source.fault("expected lines of 'from, to, value'", layout.start)
    if note and sheet.cells(note[1])[0] in {*origins, *targets}:
        raise sheet.source.fault(f"the line {shown(note[1])} is cut short: complete it", note[0])
    if note:
        sheet.source.repaired(f"{shown(note[1])} was taken for a note", note[0])
    found: dict[str, int] = {}
    ends = np.array([found.setdefault(cell, len(found)) for cell in origins + targets])
    states, ends = _named_states(list(found), ends)
    return _Edges(states, ends[: len(kept)], ends[len(kept) :], numbers(values), kept.__getitem__)


def _sorted_states(ends: np.ndarray) -> tuple[States, np.ndarray]:
    found, ends = number_integers(ends)
    counted = found[0] == 0 and found[-1] == len(found) - 1
    return NumberedStates(len(found)) if counted else ListedStates(found.tolist()), ends


def _named_states(cells: list[str], ends: np.ndarray) -> tuple[States, np.ndarray]:
    """Numbers are put in order, and names stay in the order in which they first come."""
    names, fields = names_from(cells)
    distinct: list[Any] = list(dict.fromkeys(names))  # 1 and 1.0 are one state
    if all(type(name) is int for name in distinct):
        distinct.sort()
    if distinct != names:
        position = {name: i for i, name in enumerate(distinct)}
        ends = np.array([position[name] for name in names])[ends]
    plain = not fields and isinstance(distinct[0], str)
    return ListedStates(distinct) if plain else states_from(distinct, len(distinct), fields), ends


def _refuse_choices(
    sheet: Sheet,
    column: int,
    rows: np.ndarray,
    values: np.ndarray,
    text_of: Callable[[int], tuple[int, str]],
) -> None:
    """Several actions in a state are choices, unless their probabilities together make 1."""
    totals = np.bincount(rows, values)
    action_in: dict[int, list[str]] = {}
    for k in np.flatnonzero(totals[rows] > 1.5).tolist():
        line, text = text_of(k)
        action = sheet.cells(text)[column : column + 1]
        if action_in.setdefault(int(rows[k]), action) != action:
            raise decision_process(sheet.source, "a state has several actions", line)
