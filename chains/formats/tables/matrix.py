"""A table with one row and one column for each state."""

from typing import Any

import numpy as np

from chains.formats.entries import TABLE, Entries
from chains.formats.names import names_from, states_from
from chains.formats.source import Source, shown
from chains.formats.tables.layout import Layout, find_layout
from chains.formats.tables.matching import best_match, only_count
from chains.formats.tables.sheet import Sheet
from chains.states import States

_TOTALS = ("total", "totals", "sum", "row sum", "row total", "grand total", "Σ".casefold())
# Margins of pandas.crosstab; a state may have this name too.
_MAYBE_TOTALS = (*_TOTALS, "all")

_Placement = tuple[States | None, np.ndarray, np.ndarray]


def read_matrix(sheet: Sheet) -> Entries:
    source, layout = sheet.source, find_layout(sheet)
    grid = _without_totals(layout, _grid(layout))
    states, row_states, column_states = _placement(source, layout)
    printed = _worth_listing(grid)
    i = np.repeat(np.arange(len(grid)), np.count_nonzero(printed, axis=1))
    j = np.broadcast_to(np.arange(grid.shape[1]), grid.shape)[printed]

    def locate(k: int) -> tuple[int, str]:
        row = layout.rows[i[k]]
        return row.line, row.cell(layout.columns[j[k]])

    size = len(states) if states else len(row_states)
    return Entries(size, row_states[i], column_states[j], grid[printed], locate, TABLE, states)


def _grid(layout: Layout) -> np.ndarray:
    """The values, with NaN for blanks."""
    grid = np.full((len(layout.rows), len(layout.columns)), np.nan)
    columns = np.array(layout.columns)
    for target, row in zip(grid, layout.rows, strict=True):
        present = np.searchsorted(columns, len(row.values))
        target[:present] = row.values.take(columns[:present])
    return grid


def _worth_listing(grid: np.ndarray) -> np.ndarray:
    """Zeros matter only where a row is off, since they may have been rounded."""
    with np.errstate(all="ignore"):
        exact = (np.abs(grid.sum(axis=1) - 1) < 1e-12).all()
    return grid != 0 if exact else ~np.isnan(grid)


def _without_totals(layout: Layout, grid: np.ndarray) -> np.ndarray:
    """Drop a last row or column that adds up the others."""
    rows, columns = layout.row_labels or [""], layout.column_labels or [""]
    row, column = rows[-1].casefold().rstrip(":"), columns[-1].casefold()
    last_row = row in _MAYBE_TOTALS and (_adds_up(grid) or (row in _TOTALS and row != column))
    last_column = column in _MAYBE_TOTALS and _adds_up(grid.T)
    if rows[-1] in columns and not (last_row and last_column):
        return grid
    if last_row and len(grid) > 1:
        layout.rows, layout.row_labels, grid = layout.rows[:-1], rows[:-1], grid[:-1]
    if last_column and grid.shape[1] > 1:
        layout.columns, layout.column_labels, grid = layout.columns[:-1], columns[:-1], grid[:, :-1]
    return grid


def _adds_up(grid: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        misses = np.abs(np.nansum(grid[:-1], axis=0) - grid[-1])
        return len(grid) > 2 and not (misses > 0.05 * np.nansum(np.abs(grid[:-1]), axis=0)).any()


def _placement(source: Source, layout: Layout) -> _Placement:
    """Return the states, and the state of each row and of each column."""
    rows, columns = layout.row_labels, layout.column_labels
    height, width = len(layout.rows), len(layout.columns)
    if rows:
        _require_distinct(source, rows, [row.line for row in layout.rows], "rows")
    if columns and (rows or height == width):
        _require_distinct(source, columns, [layout.header_line] * width, "columns")
    if rows and columns:
        match = best_match(rows, columns)
        counted = only_count(rows) and only_count(columns)
        if counted and height == width and set(rows) != set(columns) and set(rows) & set(columns):
            raise source.fault(
                "the rows and the columns are numbered from different starts: number both alike",
                layout.header_line,
            )
        if match.shared:
            names = [*match.row_keys, *match.column_keys] if match.rename else None
            return _by_name(match.row_keys, match.column_keys, names, rows + columns)
        if not only_count(rows) and not only_count(columns):
            raise source.fault(
                f"no row has the name of a column (the first are {shown(rows[0])} and "
                f"{shown(columns[0])}): give each state one name on both sides",
                layout.header_line,
            )
    if height != width:
        remedy = "give each state a row and a column, or label both the rows and the columns"
        if height > width:
            remedy = (
                "keep one matrix a file; a list of edges needs the columns from, to and value, "
                "and a decision process (MDP) cannot be read"
            )
        raise source.fault(
            f"there are {height:,} rows of numbers but {width:,} columns: {remedy}",
            layout.rows[0].line,
        )
    labels = rows if rows and not (columns and only_count(rows)) else columns
    states = None
    if labels and not (labels is columns and labels[0] in ("V1", "[,1]") and only_count(labels)):
        names, fields = names_from(labels)
        states = states_from(names, width, fields)
    return states, np.arange(height), np.arange(width)


def _by_name(
    row_keys: list[Any], column_keys: list[Any], names: list[Any] | None, labels: list[str]
) -> _Placement:
    """Keep the order of the rows, unless only the columns list every state."""
    names, fields = (names, ()) if names else names_from(labels)
    keys = row_keys + column_keys
    name_of = dict(zip(keys[::-1], names[::-1], strict=True))  # as the row spells it
    order = dict.fromkeys(column_keys if set(row_keys) < set(column_keys) else keys)
    position = {key: i for i, key in enumerate(order)}
    return (
        states_from([name_of[key] for key in order], len(order), fields),
        np.array([position[key] for key in row_keys]),
        np.array([position[key] for key in column_keys]),
    )


def _require_distinct(source: Source, labels: list[str], lines: list[Any], what: str) -> None:
    seen = set()
    for label, name, line in zip(labels, names_from(labels)[0], lines, strict=True):
        if not label:
            raise source.fault("this row has numbers but no label: name its state", line)
        if name in seen:
            raise source.fault(
                f"two {what} are called {shown(label)}: keep one matrix a file, with one row and "
                "one column for each state (a decision process, or MDP, cannot be read)",
                line,
            )
        seen.add(name)
