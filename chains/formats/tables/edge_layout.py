"""Whether a table is a list of edges, and which of its columns are from, to and value."""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from chains.formats.entries import KINDS
from chains.formats.tables.matching import only_count
from chains.formats.tables.sheet import Row, Sheet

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
    numeric = [row for row in head if row.count and not row.is_comment]
    # A data frame's index may stand before them.
    width = 4 if _is_indexed(numeric) else 3
    alike = [row for row in numeric if row.filled.sum() == width and row.is_number[row.last]]
    if not alike or any(row.count > width for row in numeric):
        return None
    origin, target, value = np.flatnonzero(alike[-1].filled).tolist()[-3:]
    body = [row for row in alike if row.last == value and row.filled[[origin, target]].all()]
    if 2 * len(body) <= sum(row.count > 1 or row in alike for row in numeric):
        return None
    if len(body) > 2 and _is_heading(body[0], body[1:]):
        body = body[1:]
    above = [row for row in head if row.line < body[0].line]
    kind = _role(above[-1].cell(value)) if above else None
    start = _first_edge([row for row in head if row.cell(0) or width == 3], body, origin, target)
    layout = EdgeLayout(
        start, origin, target, value, kind if kind in KINDS else None, None, value + 1
    )
    if certain or 2 * sum(target in row.words for row in body) > len(body):
        return layout
    if any(_is_fractional(row, j) for row in body for j in (origin, target)):
        return None
    pairs = {(row.cell(origin), row.cell(target)) for row in body}
    if len(body) > 4:
        return layout if 2 * len(pairs) > len(body) else None
    if width == 4 or len(pairs) < len(body) or any(row.count > 1 for row in above):
        return None
    return layout if _runs_through_states(sheet, body, layout) else None


def _is_indexed(rows: list[Row]) -> bool:
    index = [row.cell(0) for row in rows if row.cell(0) and row.filled.sum() == 4]
    return len(index) >= max(2, len(rows) - 1) and index[0] in ("0", "1") and only_count(index)


def _is_heading(row: Row, others: list[Row]) -> bool:
    """Whether this is a title above numbers, or the default header of pandas above names."""
    if row.words:
        return not any(other.words for other in others)
    return row.cells == ["0", "1", "2"] and all(other.words for other in others)


def _runs_through_states(sheet: Sheet, body: list[Row], layout: EdgeLayout) -> bool:
    """So few rows may be a matrix, whose entries would hardly be 0, 1, 2, ... and never 0."""
    seen = sorted({float(row.values[j]) for row in body for j in (layout.origin, layout.target)})
    values = [row.values[layout.value] for row in body]
    if 0 in values or seen not in ([*range(len(seen))], [*range(1, len(seen) + 1)]):
        return False
    if len(body) == 3 and all(v % 1 == 0 for v in values) and set(values) != {1}:
        raise sheet.source.fault(
            'these nine whole numbers may be either form: pass form="matrix" or form="edges"'
        )
    return True
