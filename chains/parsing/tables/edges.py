"""A table with one line for each move: from, to, value."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from chains.parsing.entries import TABLE, Entries, decision_process
from chains.parsing.names import names_from, states_from
from chains.parsing.numerals import number, numbers
from chains.parsing.records import parsed
from chains.parsing.source import shown
from chains.parsing.tables.edge_layout import EdgeLayout
from chains.parsing.tables.numbering import number_integers, number_texts
from chains.parsing.tables.sheet import Sheet
from chains.parsing.tables.totals import is_named_total
from chains.states import ListedStates, NumberedStates, States

_LONGEST_CELL = 120


class _Edges(NamedTuple):
    states: States
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    text_of: Callable[[int], tuple[int, str]]


def read_edges(sheet: Sheet, layout: EdgeLayout, value: int) -> Entries:
    edges = _in_bulk(sheet, layout, value) or _row_by_row(sheet, layout, value)
    states, rows, columns, values, text_of = edges

    def locate(k: int) -> tuple[int, str]:
        line, text = text_of(k)
        return line, "".join(sheet.cells(text)[value : value + 1])

    if layout.action is not None and layout.kind != "ctmc":
        _refuse_choices(sheet, layout.action, rows, values, text_of)
    size = len(states)
    return Entries(size, rows, columns, values, locate, TABLE, states, likely_kind=layout.kind)


def _in_bulk(sheet: Sheet, layout: EdgeLayout, value: int) -> _Edges | None:
    """Leave the parsing to NumPy; None if the lines are not regular enough for that."""
    lines = sheet.lines[layout.start :]
    sample = lines[:: 1 + len(lines) // 1000]
    letter = "S" if sheet.source.text.isascii() else "U"
    longest = max(
        len(cell) for line in sample for cell in sheet.cells(line)[: layout.width] or [""]
    )
    if longest > _LONGEST_CELL or len({layout.origin, layout.target, value}) < 3:
        return None
    names = (cells for line in sample if len(cells := sheet.cells(line)) > layout.origin)
    room = 8 * (max((len(cells[layout.origin]) for cells in names), default=0) // 8 + 1)
    for state_type in "i8", f"{letter}{room}", f"{letter}{3 * room}":
        for value_type in "f8", "O":
            dtype = [(f"unused {j}", "U1") for j in range(layout.width)]
            dtype[layout.origin], dtype[layout.target] = ("from", state_type), ("to", state_type)
            dtype[value] = "value", value_type
            parse = partial(
                parsed, sheet.source, dtype=dtype, delimiter=sheet.delimiter, quotechar='"'
            )
            if parse(sample) is None or (table := parse(lines)) is None:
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


def _row_by_row(sheet: Sheet, layout: EdgeLayout, column: int) -> _Edges:
    kept, origins, targets = [], [], []
    values: list[str] = []
    note: tuple[int, str] | None = None
    for line, text in sheet.texts(layout.start):
        cells = sheet.cells(text)
        if not any(cells) or text.lstrip().startswith("# "):
            continue
        cells += [""] * (layout.width - len(cells))
        origin, target, value = cells[layout.origin], cells[layout.target], cells[column]
        if not target and (not value or is_named_total(origin) or _is_sum(value, values)):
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
        sheet.source.repaired(f"{shown(note[1])} was read as a note", note[0])
    found: dict[str, int] = {}
    ends = np.array([found.setdefault(cell, len(found)) for cell in origins + targets])
    states, ends = _named_states(list(found), ends)
    return _Edges(states, ends[: len(kept)], ends[len(kept) :], numbers(values), kept.__getitem__)


def _is_sum(cell: str, others: list[str]) -> bool:
    return len(others) > 1 and math.isclose(number(cell), numbers(others).sum(), rel_tol=1e-6)


def _sorted_states(ends: np.ndarray) -> tuple[States, np.ndarray]:
    found, ends = number_integers(ends)
    counted = found[0] == 0 and found[-1] == len(found) - 1
    return NumberedStates(len(found)) if counted else ListedStates(found.tolist()), ends


def _named_states(cells: list[str], ends: np.ndarray) -> tuple[States, np.ndarray]:
    """Numbers are put in order, and names stay in the order in which they first come."""
    names, fields = names_from(cells)
    if names is cells and len(set(cells)) == len(cells):  # plain words
        return ListedStates(cells), ends
    distinct: list[Any] = list(dict.fromkeys(names))  # 1 and 1.0 are one state
    if all(type(name) is int for name in distinct):
        distinct.sort()
    if distinct != names:
        position = {name: i for i, name in enumerate(distinct)}
        ends = np.array([position[name] for name in names])[ends]
    return states_from(distinct, len(distinct), fields), ends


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
