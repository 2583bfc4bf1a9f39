"""A pandas DataFrame as a chain, by the rules for the same table in a file."""

import math
import warnings
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from chains.errors import ChainWarning, InvalidChain
from chains.ingest import TOO_SMALL
from chains.labelled import is_default_index, is_missing
from chains.parsing.assembly import assemble
from chains.parsing.entries import Entries
from chains.parsing.names import is_numbered, name_from
from chains.parsing.numerals import number, underflows
from chains.parsing.options import Options
from chains.parsing.source import Source, shown
from chains.parsing.tables import read_list
from chains.parsing.tables.edge_layout import WIDEST, find_edge_list
from chains.parsing.tables.headings import split_corner
from chains.parsing.tables.matching import Labels, best_match, only_count
from chains.parsing.tables.matrix import Axis, LabelledMatrix, matrix_entries
from chains.parsing.tables.sheet import BLANKS, cell_text, sheet_of
from chains.states import NumberedStates, States, as_states

# The advice for `read`, and what does the same for a DataFrame.
_ADVICE = {
    "pass transpose=True": "pass frame.T",
    'needs kind="ctmc"': "needs CTMC",
    "pass keep_totals=True": "pass frame.to_numpy() with states=",
    "one matrix a file": "one matrix in it",
    "read it with pandas and count": "count",
}


def read_frame(frame: Any, states: Any, kind: str, normalize: bool) -> tuple[Any, Any]:
    """Return the matrix and the states of a DataFrame, given what the user passed as `states`."""
    source = Source(Path(), title="the DataFrame", unit="row", first_line=-2)
    options = Options(kind, normalize)
    if 0 in frame.shape:
        raise source.fault(f"it has shape {frame.shape}: give a row and a column for each state")
    if _needs_no_rule(frame, kind):
        names = frame.index.tolist()
        own = as_states(None if is_numbered(names) else names, len(names))
        return _in_order(frame.to_numpy(), own, states)
    source.require_room(min(frame.shape), frame.shape[0] * frame.shape[1] // 2)
    try:
        entries = _as_list(source, frame, options) or _as_matrix(source, frame, options)
        moves, own, stay = assemble(source, entries, options)
    except InvalidChain as error:
        raise InvalidChain(_reworded(str(error))) from None
    for repair in source.repairs:
        warnings.warn(_reworded(repair), ChainWarning, stacklevel=4)
    matrix = moves if stay is None else moves + sparse.diags_array(stay, format="csr")
    return _in_order(matrix, own, states)


def _needs_no_rule(frame: Any, kind: str) -> bool:
    """Whether the frame is an exact matrix with the same labels on both sides, as most are."""
    rows, columns = frame.axes
    if rows.name is not None or columns.name is not None or not rows.equals(columns):
        return False
    if not rows.is_unique or (values := frame.to_numpy()).dtype != float:
        return False
    with np.errstate(all="ignore"):
        sums = values.sum(axis=1)
        if kind == "dtmc":
            return bool((np.abs(sums - 1) <= 1e-12).all())
        return bool((np.abs(sums) < -1e-12 * values.diagonal()).all())


def _in_order(matrix: Any, own: States, states: Any) -> tuple[Any, States]:
    """The frame's own labels in another order reorder it; other labels rename its states."""
    if states is None:
        return matrix, own
    wanted = as_states(states, len(own))
    if isinstance(own, NumberedStates) or not all(state in own for state in wanted):
        return matrix, wanted
    order = [own.index(state) for state in wanted]
    return matrix[order][:, order], wanted


def _as_list(source: Source, frame: Any, options: Options) -> Entries | None:
    """The entries, if the frame is a list of edges or of observed pairs."""
    labels_meet = not set(map(str, frame.columns)).isdisjoint(map(str, frame.index[:WIDEST]))
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    if frame.shape[1] > WIDEST or (labels_meet and is_numeric and len(frame) <= frame.shape[1] + 1):
        return None
    is_plain = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    names = {k: name for k, name in enumerate(frame.index.names) if name is not None}
    columns = [frame.index.get_level_values(k).tolist() for k in names]
    columns += [column.tolist() for _, column in frame.items()]
    header = [*names.values(), *frame.columns]
    by_shape = (is_plain or len(names) == 2) and not (is_numeric and len(frame) == len(header))
    head = sheet_of(source, [header, *zip(*(column[:50] for column in columns), strict=True)])
    if not (layout := find_edge_list(head, certain=False, by_shape=by_shape)):
        return None
    sheet = sheet_of(source, [header, *zip(*columns, strict=True)])
    entries = read_list(sheet, layout._replace(start=max(layout.start, 1)), options)
    given = dict.fromkeys(columns[layout.origin] + columns[layout.target])
    own = {name_from(cell_text(x))[0]: x for x in given if not isinstance(x, float | int)}
    if own and entries.states:
        entries.states = as_states([own.get(x, x) for x in entries.states], entries.size)
    return entries


def _as_matrix(source: Source, frame: Any, options: Options) -> Entries:
    if is_default_index(frame.index) and _starts_with_labels(frame):
        frame = frame.iloc[:, 1:].set_index(frame.iloc[:, 0])
    rows, columns = _names(frame.index, frame.columns), _names(frame.columns, frame.index)
    for names in rows, columns:
        if gaps := [name for name in names if name is not None and is_missing(name)]:
            raise source.fault(f"a label is {gaps[0]}: drop that row or column, or name its state")
    if all(type(name) is int for name in rows) and not is_default_index(frame.index):
        columns = [name_from(name)[0] if isinstance(name, str) else name for name in columns]
    cells = frame.to_numpy()
    grid = _values(source, cells, rows, columns)
    row_heading, column_heading = ("" if x.name is None else str(x.name) for x in frame.axes)
    if not column_heading and (both := split_corner(row_heading)):
        row_heading, column_heading = both
    table = LabelledMatrix(
        grid,
        _axis(rows, columns, row_heading, is_default_index(frame.index)),
        _axis(columns, rows, column_heading, is_default_index(frame.columns)),
        lambda i, j: (None, str(cells[i, j])),
        is_text=False,
    )
    entries = matrix_entries(source, table, options)
    entries.dtype = cells.dtype
    on_diagonal = entries.values[entries.rows == entries.columns]
    if options.kind == "ctmc" and (on_diagonal > 0).any():
        raise source.fault(
            "its diagonal has positive entries: use DTMC for probabilities or counts, and for "
            "rates make each row sum to 0 or leave the diagonal empty"
        )
    return entries


def _axis(names: list[Any], others: list[Any], heading: str, is_default: bool) -> Axis:
    """Labels 0, 1, ... that the other side does not share are only positions."""
    places, texts = list(range(len(names))), list(map(str, names))
    is_shared = not {*names, *texts}.isdisjoint(others)
    labels = Labels(texts, names) if is_shared or names != places else None
    return Axis(places, labels, heading, is_default)


def _starts_with_labels(frame: Any) -> bool:
    """Whether the first column labels the rows, as ``read_csv`` leaves it without `index_col`."""
    corner, *others = map(str, frame.columns)
    first = list(map(cell_text, frame.iloc[:, 0].tolist()))
    if not others or not math.isnan(number(corner)):
        return False
    if frame.dtypes.iloc[0].kind not in "biuf" and any(
        cell not in BLANKS and math.isnan(number(cell)) for cell in first
    ):
        return True
    if len(set(first)) < len(first):
        return False
    match = best_match(Labels.read(first), Labels.read(others))
    if 2 * match.shared > len(first):
        return match.exact or len(first) != frame.shape[1]
    return corner.startswith("Unnamed: ") and only_count(first)


def _names(index: Any, other: Any) -> list[Any]:
    # pivot puts the name of the values above the columns.
    while index.nlevels > other.nlevels and index.get_level_values(0).nunique() == 1:
        index = index.droplevel(0)
    names = index.tolist()
    if any(type(name) is int for name in other.tolist()):  # a shift turns whole numbers into floats
        return [int(x) if isinstance(x, float) and x.is_integer() else x for x in names]
    return names


def _values(source: Source, cells: np.ndarray, rows: list[Any], columns: list[Any]) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        return cells.astype(float)
    grid = np.full(cells.shape, np.nan)
    for (i, j), cell in np.ndenumerate(cells):
        text = cell_text(cell)
        if text not in BLANKS:
            is_number = isinstance(cell, Number | np.bool_) and not isinstance(cell, complex)
            grid[i, j] = float(cell) if is_number else number(text)
            lost = grid[i, j] == 0 and (cell != 0 if is_number else underflows(text))
            if lost or math.isnan(grid[i, j]):
                raise source.fault(
                    f"the value {shown(text)} in row {rows[i]!r} and column {columns[j]!r} "
                    + (TOO_SMALL if lost else "is not a number: put a number there, or NaN for 0")
                )
    return grid


def _reworded(message: str) -> str:
    for old, new in _ADVICE.items():
        message = message.replace(old, new)
    return message
