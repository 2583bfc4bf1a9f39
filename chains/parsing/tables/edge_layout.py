"""Whether a table is a list of edges or of observed pairs, and what each column holds.

1. Two headings that name one thing at two times are the origin and the target.
2. The value is the column whose heading says so, or else the one column of numbers that is not
   named as something else. With no such column, each line counts once.
3. A table of who was in which state when is refused.
4. Without telling headings, three columns are from, to and value, and two of names are pairs.
"""

from itertools import combinations, islice, pairwise
from typing import NamedTuple

import numpy as np

from chains.counting import PANEL_ADVICE
from chains.errors import InvalidChain
from chains.parsing.entries import KINDS
from chains.parsing.source import Source, shown
from chains.parsing.tables import headings
from chains.parsing.tables.headings import WEIGHTS, Side, content_of, order_of, side_of
from chains.parsing.tables.matching import only_count
from chains.parsing.tables.sheet import Row, Sheet
from chains.parsing.tables.totals import is_named_total

_ROWS_SURVEYED = 30
WIDEST = 40


class EdgeLayout(NamedTuple):
    """The line at which the edges start, and their columns.

    Attributes
    ----------
    value
        None if each line is one observation.
    unknown_value
        The heading of the values, if it does not say that they are weights.
    is_guess
        Whether the columns were told by their shape alone.
    looks_back
        Whether the origin is a "previous" column that stands after the target.
    """

    start: int
    origin: int
    target: int
    value: int | None
    width: int
    kind: str | None = None
    action: int | None = None
    unknown_value: str = ""
    is_guess: bool = False
    looks_back: bool = False


def find_edge_list(sheet: Sheet, certain: bool, by_shape: bool = True) -> EdgeLayout | None:
    """Return the layout if the table is a list of edges, as it is taken to be when `certain`."""
    head: list[Row] = []
    for row in islice(sheet.rows(), _ROWS_SURVEYED):
        if row.count > WIDEST:
            break
        head.append(row)
    else:
        headers = [(row, head[i + 1 :]) for i, row in enumerate(head[:-1]) if len(row.words) > 1]
        for header, below in headers:
            if layout := _by_heading(sheet.source, header, below):
                return layout
        for header, below in headers:
            if _is_panel(header, below) and not certain:
                raise panel_fault(sheet.source, f"the headings {_listed(header)} show", header.line)
        if by_shape and (layout := _triples(sheet, head, certain) or _pairs(head, certain)):
            return layout
    if certain:
        raise sheet.source.fault('form="edges" needs the columns from and to, and at most a value')
    return None


def panel_fault(source: Source, sign: str, line: int | None) -> InvalidChain:
    """Return the refusal of a table of observed states."""
    return source.fault(
        f"{sign} panel data, which lists states and not transitions: read it with pandas and "
        f"count them with {PANEL_ADVICE}",
        line,
    )


def _recurs(header: Row, below: list[Row], skipped: tuple[int, ...] = ()) -> bool:
    """Whether a word of the header comes again below it, as the name of a state does."""
    names = {word.casefold() for j, word in header.words.items() if j or len(header.words) < 3}
    cells = (word for row in below for j, word in row.words.items() if j not in skipped)
    return any(word.casefold() in names for word in cells)


def _by_heading(source: Source, header: Row, below: list[Row]) -> EdgeLayout | None:
    ends = _origin_and_target(header.words)
    if not ends:
        return None
    others = {j: content_of(heading) for j, heading in header.words.items() if j not in ends}
    named = [j for content in WEIGHTS for j in others if others[j] == content]
    body = [row for row in below if (row.count if named else row.filled.sum() > 1)]
    # R writes row names without a heading.
    shift = int(all(len(row.cells) == len(header.cells) + 1 == row.last + 1 for row in body))
    origin, target = (j + shift for j in ends)
    if not body or (len(body) <= len(header.words) and _any_fraction(body, origin)):
        return None
    if is_named_total(header.cell(header.last)) and all(map(_ends_in_its_sum, body)):
        return None  # the states are called Old and New, say
    leads_to_names = any(target in row.words for row in body)
    if _recurs(header, body, (origin, target) if named and leads_to_names else ()):
        return None
    if not named and not _fills_its_headings(header, body, ends, shift):
        return None
    unnamed = [j for j in others if not others[j] and side_of(header.words[j]) is None]
    unknown = [] if named else _possible_weights(unnamed, body, (origin, target), shift)
    if len(unknown) > 1:
        raise source.fault(
            f"any of {_listed(header, unknown)} may hold the weights: call that column 'weight', "
            "or keep only from and to if each line is one observation",
            header.line,
        )
    value = next(iter(named or unknown), None)
    heading = "" if value is None else header.words[value]
    return EdgeLayout(
        _first_edge(below, body, origin, target),
        origin,
        target,
        None if value is None else value + shift,
        len(header.cells) + shift,
        kind=others[value] if value is not None and others[value] in KINDS else None,
        action=next((j + shift for j in others if others[j] == "action"), None),
        unknown_value=heading if unknown or heading.lower() in ("x", "data") else "",
        looks_back=origin > target and side_of(header.words[ends[0]]) == Side.PREVIOUS,
    )


def _origin_and_target(words: dict[int, str]) -> tuple[int, int] | None:
    pairs = [
        (i, j) if order_of(words[i], words[j]) > 0 else (j, i)
        for i, j in combinations(list(words)[:WIDEST], 2)
        if headings.is_pair(words[i], words[j])
    ]
    if len(pairs) > 1:  # "start" and "end" beside "state" are times, and waves are a panel
        pairs = [pair for pair in pairs if not any(headings.is_weak(words[j]) for j in pair)]
        pairs = [pair for pair in pairs if any(side_of(words[j]) for j in pair)]

    def merit(pair: tuple[int, int]) -> tuple[bool, bool, bool]:
        origin = words[pair[0]]
        is_time = "time" in (content_of(word) for word in headings.topic_of(origin))
        return not is_time, side_of(origin) == Side.FROM, side_of(origin) != Side.PREVIOUS

    return max(pairs, key=lambda pair: (*merit(pair), side_of(words[pair[1]]) or 0), default=None)


def _fills_its_headings(header: Row, body: list[Row], ends: tuple[int, int], shift: int) -> bool:
    """Whether lines without a named value are edges, and no matrix under words like these."""
    words = header.words
    if header.count or len(set(words.values())) < len(words):
        return False
    if any(_any_fraction(body, j + shift) for j in ends):
        return False
    if shift and not all(row.cell(0).isdecimal() for row in body):
        return False
    if any(j and j - shift not in words for row in body for j in np.flatnonzero(row.filled)):
        return False
    if any(content_of(words[j]) == "time" and side_of(words[j]) for j in ends):
        return not any(map(headings.names_states, words.values()))
    is_square = 0 <= len(words) - len(body) <= 1 and all(row.count >= len(body) for row in body)
    is_plain = [words[j].lower() for j in ends] == ["from", "to"]
    return not is_square or is_plain or "subject" in map(content_of, words.values())


def _possible_weights(
    unnamed: list[int], body: list[Row], ends: tuple[int, int], shift: int
) -> list[int]:
    """The columns of numbers among those whose headings say nothing."""
    found = [j for j in unnamed if any(_holds_number(row, j + shift) for row in body)]
    if found[:1] == [0]:  # the usual place of an id
        repeats = len({tuple(map(row.cell, ends)) for row in body}) < len(body)
        if len(found) > 1 or repeats or only_count([row.cell(shift) for row in body]):
            return found[1:]
    return found


def _is_panel(header: Row, below: list[Row]) -> bool:
    """Whether the headings are those of one observed state a line, or of one subject a line."""
    cells = [cell for cell in header.cells if cell]
    contents = [content_of(cell) for cell in cells]
    body = [row for row in below if row.filled.sum() > 1]
    if not body or body[0].last > len(header.cells) or _recurs(header, body):
        return False
    is_square = all(row.count >= len(body) == len(cells) for row in body)
    if is_square and (len(cells) > 3 or contents[0] != "subject" or _any_fraction(body, 0)):
        return False
    has_state = any(map(headings.names_states, cells[1:]))
    if has_state and ({"subject", "time"} & set(contents) or any(map(headings.is_weak, cells))):
        return all(abs(row.filled.sum() - len(cells)) <= 1 for row in body[:5])
    if len(body) <= len(cells) or contents[0] != "subject":
        return False
    return "time" in contents or all(order_of(cells[1], cell) for cell in cells[2:] or [""])


def _listed(header: Row, columns: list[int] | None = None) -> str:
    return ", ".join(shown(header.words[j]) for j in (columns or list(header.words))[:5])


def _first_edge(rows: list[Row], body: list[Row], origin: int, target: int) -> int:
    """The first line that names a state of `body`: a faulty value does not make it a title."""
    states = {row.cell(j) for row in body for j in (origin, target)} - {""}
    edges = (r for r in rows if r.cell(target) and {r.cell(origin), r.cell(target)} & states)
    return min(body[0].line, next(edges, body[0]).line)


def _holds_number(row: Row, column: int) -> bool:
    return column < len(row.values) and bool(row.is_number[column])


def _ends_in_its_sum(row: Row) -> bool:
    return row.count > 2 and bool(np.nansum(row.values) == 2 * row.values[row.last])


def _any_fraction(rows: list[Row], column: int) -> bool:
    return any(_holds_number(row, column) and row.values[column] % 1 > 0 for row in rows)


def _pairs(head: list[Row], certain: bool) -> EdgeLayout | None:
    """Two columns that hold the same names. Numbers may as well be a matrix, or ids."""
    has_ids = len(head) > 4 and all(row.count == 1 == row.is_number[0] for row in head[1:])
    body = [row for row in head if row.filled[has_ids:].sum() == 2 and not row.is_comment]
    if len(body) < 2 or any(row.filled[has_ids:].sum() > 2 for row in head):
        return None
    origin, target = np.flatnonzero(body[-1].filled).tolist()[-2:]
    origins, targets = ({row.cell(j) for row in body[1:]} for j in (origin, target))
    if not certain and (any(row.count > has_ids for row in body) or not origins & targets):
        return None
    has_header = (origins | targets).isdisjoint(body[0].cells)
    if has_header and order_of(body[0].cell(origin), body[0].cell(target)) < 0:
        origin, target = target, origin
    return EdgeLayout(body[has_header].line, origin, target, None, body[-1].last + 1)


def _triples(sheet: Sheet, head: list[Row], certain: bool) -> EdgeLayout | None:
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
    if not certain and _starts_with_corner(body, origin):
        return None
    if len(body) > 2 and _is_heading(body[0], body[1:]):
        body = body[1:]
    above = [row for row in head if row.line < body[0].line]
    start = _first_edge([row for row in head if row.cell(0) or width == 3], body, origin, target)
    layout = EdgeLayout(start, origin, target, value, value + 1, is_guess=not certain)
    is_alone = width == 3 and all(row.count <= 1 for row in above)
    if not certain and not _holds_states(sheet, body, (origin, target), value, is_alone):
        return None
    if above and above[-1].line < start and value in above[-1].words:
        return _with_headings(sheet.source, layout, above[-1], value)
    return layout


def _holds_states(
    sheet: Sheet, body: list[Row], ends: tuple[int, int], value: int, is_alone: bool
) -> bool:
    """Whether two columns hold states, and not the entries of a narrow matrix."""
    if 2 * sum(ends[1] in row.words for row in body) > len(body):
        return True
    if any(_any_fraction(body, j) for j in ends):
        return False
    pairs = {tuple(map(row.cell, ends)) for row in body}
    if len(body) > 4:
        return 2 * len(pairs) > len(body)
    return is_alone and len(pairs) == len(body) and _runs_through_states(sheet, body, ends, value)


def _with_headings(source: Source, layout: EdgeLayout, header: Row, value: int) -> EdgeLayout:
    """Take what little the headings of three columns say."""
    first, second, third = map(header.cell, (layout.origin, layout.target, value))
    if not second:  # a title
        return layout._replace(kind=content_of(third)) if content_of(third) in KINDS else layout
    contents = {content_of(first), content_of(second)}
    is_id_or_time = contents & {"subject", "time"} and content_of(third) not in WEIGHTS
    if layout.is_guess and ((len(contents) == 2 and is_id_or_time) or headings.names_states(third)):
        raise panel_fault(source, f"the headings {_listed(header)} suggest", header.line)
    if order_of(first, second) < 0:
        layout = layout._replace(origin=layout.target, target=layout.origin, looks_back=True)
    content = content_of(third)
    if content in WEIGHTS:
        return layout._replace(kind=content if content in KINDS else None, is_guess=False)
    return layout._replace(value=None) if content else layout._replace(unknown_value=third)


def _is_indexed(rows: list[Row]) -> bool:
    index = [row.cell(0) for row in rows if row.cell(0) and row.filled.sum() == 4]
    if len(index) < max(2, len(rows) - 1) or not all(map(str.isdecimal, index)):
        return False
    # Filtering leaves gaps in it. A matrix with three columns has fewer rows.
    rises = len(index) > 4 and all(len(a) < len(b) or a < b for a, b in pairwise(index))
    return rises or (index[0] in ("0", "1") and only_count(index))


def _starts_with_corner(body: list[Row], origin: int) -> bool:
    """Whether the first row is the header of a matrix with two numbered columns."""
    corner, labels = body[0].cell(origin), [row.cell(origin) for row in body[1:]]
    is_heading = headings.split_corner(corner) or side_of(corner) is not None
    is_heading = is_heading or any(map(is_named_total, labels))
    if not is_heading or headings.is_weak(corner) or len({corner, *labels}) < len(body):
        return False
    return body[0].count == 2 and not set(labels).isdisjoint(body[0].cells)


def _is_heading(row: Row, others: list[Row]) -> bool:
    """Whether this is a title above numbers, or the default header of pandas above names."""
    if row.words:
        return not any(other.words for other in others)
    return row.cells == ["0", "1", "2"] and all(other.words for other in others)


def _runs_through_states(sheet: Sheet, body: list[Row], ends: tuple[int, int], value: int) -> bool:
    """So few rows may be a matrix, whose entries would hardly be 0, 1, 2, ... and never 0."""
    seen = sorted({float(row.values[j]) for row in body for j in ends})
    values = [row.values[value] for row in body]
    if 0 in values or seen not in ([*range(len(seen))], [*range(1, len(seen) + 1)]):
        return False
    if len(body) == 3 and all(v % 1 == 0 for v in values) and set(values) != {1}:
        raise sheet.source.fault(
            "these nine whole numbers could be a matrix or a list of edges: "
            'pass form="matrix" or form="edges"'
        )
    return True
