"""From a table with a row and a column for each state to its entries, wherever it came from.

1. The headings, or ``transpose``, say whether the moves out of a state are a row or a column.
2. Totals and row counts are left out.
3. Rows and columns are matched by name, or by position if only one side has names.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chains.parsing.entries import TABLE, Entries
from chains.parsing.names import names_from, states_from
from chains.parsing.options import Options
from chains.parsing.source import Source, shown
from chains.parsing.tables.headings import order_of, side_of, topic_of
from chains.parsing.tables.matching import Labels, Match, best_match, common_words, only_count
from chains.parsing.tables.spelling import refuse_misspelt
from chains.parsing.tables.totals import Totals, find_totals, sums_to
from chains.states import States

_Placement = tuple[States | None, np.ndarray, np.ndarray]


class Axis(NamedTuple):
    """The rows or the columns of a table.

    Attributes
    ----------
    places
        Where each stands in the table as it was given.
    heading
        What stands over all the labels, such as "From".
    is_default
        Whether pandas is known to have made the labels up.
    """

    places: list[int]
    labels: Labels | None
    heading: str = ""
    is_default: bool = False

    @property
    def texts(self) -> list[str]:
        return self.labels.texts if self.labels else [""] * len(self.places)

    @property
    def given_heading(self) -> str:
        """The heading, unless pandas or R made it up: a transposed crosstab has col_0 as rows."""
        return "" if re.fullmatch(r"(row|col)_\d|Var\d", self.heading) else self.heading

    def without(self, lines: tuple[int, ...]) -> "Axis":
        kept = [k for k in range(len(self.places)) if k not in lines]
        labels = self.labels and self.labels.take(kept)
        return self._replace(places=[self.places[k] for k in kept], labels=labels)


@dataclass
class LabelledMatrix:
    """The values, with NaN for blanks, and their labels.

    Attributes
    ----------
    locate
        Gives the line and the printed value from the places of a row and a column.
    is_text
        Whether the labels were read from text, and so may have been altered by saving.
    """

    grid: np.ndarray
    rows: Axis
    columns: Axis
    locate: Callable[[int, int], tuple[int | None, str]]
    header_line: int | None = None
    is_text: bool = True

    def line(self, row: int) -> int | None:
        return self.locate(self.rows.places[row], self.columns.places[0])[0]


def matrix_entries(source: Source, table: LabelledMatrix, options: Options) -> Entries:
    with np.errstate(all="ignore"):
        by_columns = options.transpose or _headings_say_by_columns(source, table)
        _require_distinct(source, table)
        if not options.keep_totals:
            _drop_totals(source, table, by_columns, rates=options.kind == "ctmc")
        _require_named(source, table)
        states, row_states, column_states = _placement(source, table)
        # Zeros matter only where a row is off, since they may have been rounded.
        exact = (np.abs(table.grid.sum(axis=1) - 1) < 1e-12).all() and not source.may_underflow
    grid, blank = table.grid, np.isnan(table.grid)
    listed = grid != 0 if exact else ~blank
    i = np.repeat(np.arange(len(grid)), np.count_nonzero(listed, axis=1))
    j = np.broadcast_to(np.arange(grid.shape[1]), grid.shape)[listed]
    shared, *diagonal = np.intersect1d(row_states, column_states, return_indices=True)
    return Entries(
        len(states) if states else len(row_states),
        row_states[i],
        column_states[j],
        grid[listed],
        lambda k: table.locate(table.rows.places[i[k]], table.columns.places[j[k]]),
        TABLE,
        states,
        by_columns=by_columns,
        blank_diagonal=shared[blank[tuple(diagonal)]],
    )


def _headings_say_by_columns(source: Source, table: LabelledMatrix) -> bool:
    rows, columns = table.rows.given_heading, table.columns.given_heading
    affixes = common_words(table.rows.texts), common_words(table.columns.texts)
    if not order_of(rows, columns) and None not in map(side_of, affixes):
        rows, columns = affixes
    if order_of(rows, columns) >= 0:
        return False
    telling = [heading for heading in (rows, columns) if side_of(heading) is not None]
    is_pair = len(telling) == 2 or topic_of(rows) == topic_of(columns) != []
    if telling and not is_pair and topic_of(telling[0]):
        return False  # a title, such as "Data from the survey"
    said = " and ".join(shown(heading) for heading in (rows, columns) if heading)
    if sums_to(table.grid, (0, 1, 100)) and not sums_to(table.grid.T, (0, 1, 100)):
        source.repaired(f"the sums show that the moves out of a state are a row, despite {said}")
        return False
    if not is_pair and not side_of(columns):  # a lone "to" in the corner may head either side
        source.repaired(
            f"judging by {said}, the moves out of a state are a column; "
            "if they are a row, head the rows 'from' and the columns 'to'"
        )
    return True


def _drop_totals(source: Source, table: LabelledMatrix, by_columns: bool, rates: bool) -> None:
    rows, columns, grid = table.rows, table.columns, table.grid
    if by_columns:
        rows, columns, grid = columns, rows, grid.T
    found = find_totals(grid, rows.texts, columns.texts, _partners(rows, columns), rates)
    down, across = found[::-1] if by_columns else found
    left_out = _named("row", table.rows, down) + _named("column", table.columns, across)
    for doubt in down.doubt, across.doubt:
        if doubt:
            raise source.fault(f"{doubt}, or pass keep_totals=True if it is a state")
    if left_out and len(down.lines) < len(table.grid):
        source.repaired(
            f"left out as totals or counts: {', '.join(left_out)}; "
            "if these are states, pass keep_totals=True"
        )
        table.rows = table.rows.without(down.lines)
        table.columns = table.columns.without(across.lines)
        table.grid = np.delete(np.delete(table.grid, down.lines, axis=0), across.lines, axis=1)


def _named(noun: str, axis: Axis, totals: Totals) -> list[str]:
    return [
        f"{noun} {shown(axis.texts[k]) if axis.texts[k] else k + 1}" for k in sorted(totals.lines)
    ]


def _partners(rows: Axis, columns: Axis) -> np.ndarray:
    """The column of each row's state, or -1 where that is not known."""
    if rows.labels and columns.labels and (match := best_match(rows.labels, columns.labels)).shared:
        position = {key: j for j, key in enumerate(match.column_keys)}
        return np.array([position.get(key, -1) for key in match.row_keys])
    height, width = len(rows.places), len(columns.places)
    return np.arange(height) if height == width else np.full(height, -1)


def _placement(source: Source, table: LabelledMatrix) -> _Placement:
    """Return the states, and the state of each row and of each column."""
    rows, columns = table.rows.labels, table.columns.labels
    height, width = table.grid.shape
    if rows and columns:
        match = best_match(rows, columns)
        if side := _counting_side(source, table, match):
            rows, columns = (None, columns) if side is table.rows else (rows, None)
        elif match.shared:
            row_keys, column_keys = match.row_keys, match.column_keys
            refuse_misspelt(
                source, _unmatched(rows, row_keys, column_keys),
                _unmatched(columns, column_keys, row_keys),
            )  # fmt: skip
            names = row_keys + column_keys if match.rename else rows.names + columns.names
            fields = () if match.rename else _fields(table, rows.texts + columns.texts)
            return _by_name(row_keys, column_keys, names, fields)
        elif not only_count(rows.texts) and not only_count(columns.texts):
            raise source.fault(
                f"no row has the name of a column (the first are {shown(rows.texts[0])} and "
                f"{shown(columns.texts[0])}): give each state one name on both sides",
                table.header_line,
            )
    if height != width:
        remedy = "give each state a row and a column, or label both the rows and the columns"
        if height > width:
            remedy = (
                "keep one matrix per file; a list of edges needs the columns from, to and value, "
                "and a decision process (MDP) cannot be read"
            )
        raise source.fault(
            f"there are {height:,} rows of numbers but {width:,} columns: {remedy}", table.line(0)
        )
    made_up = rows and columns and only_count(rows.texts) and not table.columns.is_default
    labels, states = columns if made_up else rows or columns, None
    if labels:
        from_r = labels is columns and labels.texts[0] in ("V1", "[,1]") and table.is_text
        if not (from_r and only_count(labels.texts)):
            states = states_from(labels.names, width, _fields(table, labels.texts))
    return states, np.arange(height), np.arange(width)


def _counting_side(source: Source, table: LabelledMatrix, match: Match) -> Axis | None:
    """The side of a square table that only counts, and meets some labels of the other by chance."""
    rows, columns = table.rows, table.columns
    if not 0 < match.shared < len(rows.places) == len(columns.places):
        return None
    if rows.is_default or columns.is_default:
        source.repaired(
            f"the {'rows' if rows.is_default else 'columns'} have pandas' default labels, and were "
            "matched by position; if these numbers are states, give their axis a name"
        )
        return rows if rows.is_default else columns
    is_headed = columns.heading or rows.heading not in ("", "index", "Unnamed: 0")
    if is_headed or not table.is_text or not only_count(rows.texts):
        return None
    if not match.exact and not only_count(columns.texts):  # 0, 1, 2 beside S1, S2, S3
        return rows
    are_numbers = all(type(key) is int for key in match.column_keys)
    if only_count(columns.texts) or (are_numbers and match.shared < len(rows.places) - 1):
        raise source.fault(
            "the rows and the columns are numbered from different starts: number both alike, "
            "or write 'from' in the corner if these numbers are the states",
            table.header_line,
        )
    return None


def _unmatched(labels: Labels, keys: list[Any], others: list[Any]) -> list[str]:
    matched = set(others)
    return [text for text, key in zip(labels.texts, keys, strict=True) if key not in matched]


def _fields(table: LabelledMatrix, texts: list[str]) -> tuple[str, ...]:
    return names_from(texts)[1] if table.is_text else ()


def _by_name(
    row_keys: list[Any], column_keys: list[Any], names: list[Any], fields: tuple[str, ...]
) -> _Placement:
    """Keep the order of the rows, unless only the columns list every state."""
    keys = row_keys + column_keys
    name_of = dict(zip(keys[::-1], names[::-1], strict=True))  # as the row spells it
    order = dict.fromkeys(column_keys if set(row_keys) < set(column_keys) else keys)
    position = {key: i for i, key in enumerate(order)}
    return (
        states_from([name_of[key] for key in order], len(order), fields),
        np.array([position[key] for key in row_keys]),
        np.array([position[key] for key in column_keys]),
    )


def _require_named(source: Source, table: LabelledMatrix) -> None:
    """Only a total may lack a label."""
    if table.is_text and table.rows.labels and "" in table.rows.texts:
        line = table.line(table.rows.texts.index(""))
        raise source.fault("this row has numbers but no label: name its state", line)
    if table.is_text and table.columns.labels and "" in table.columns.texts:
        raise source.fault("a column has numbers but no label: name its state", table.header_line)


def _require_distinct(source: Source, table: LabelledMatrix) -> None:
    height, width = table.grid.shape
    columns = table.columns.labels if table.rows.labels or height == width else None
    for what, labels in ("rows", table.rows.labels), ("columns", columns):
        seen = set()
        for k, (text, name) in enumerate(zip(*labels or ((), ()), strict=True)):
            if name in seen:
                if not text:
                    _require_named(source, table)
                raise source.fault(
                    f"two {what} are called {shown(text)}: keep one matrix per file, with one "
                    "row and column for each state (a decision process, or MDP, cannot be read)",
                    table.line(k) if what == "rows" else table.header_line,
                )
            seen.add(name)
