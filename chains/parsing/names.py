"""State names as text, and back. Nothing is evaluated."""

import keyword
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from chains.errors import ChainError
from chains.parsing.numerals import number
from chains.states import ColumnStates, NumberedStates, States, as_states

# A spreadsheet takes a cell that starts with one of these for a formula, unless an apostrophe
# comes first.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_WHOLE = re.compile(r"(-?[1-9][0-9]{0,99}|0)(\.0+)?")
_EXPONENT_FORM = re.compile(r"-?[0-9](\.[0-9]+)?e\+[01][0-9]")  # as numpy.savetxt and R write them
_REAL = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[+-][0-9]+)?")
_ITEM = re.compile(r"(?:([^\W\d]\w*)=)?('[^'\\]*'|[^\s,'()=]+)(?:, ?|$)")
_ALTERED_ON_READING = str.maketrans("\r\0", "\n ")
_CONSTANTS = {"True": True, "False": False}


def is_numbered(states: Sequence[Any]) -> bool:
    """Whether the states are 0, ..., n - 1."""
    return isinstance(states, NumberedStates) or all(
        type(state) is int and state == i for i, state in enumerate(states)
    )


def field_names(states: States) -> tuple[str, ...]:
    """The fields of states that are named tuples."""
    return states[0]._fields if isinstance(states, ColumnStates) else ()


def states_from(names: list[Any], size: int, fields: Sequence[str] = ()) -> States:
    """Return checked states: tuples become named tuples if there are `fields`."""
    if not fields:
        return as_states(None if len(names) == size and is_numbered(names) else names, size)
    return as_states(dict(zip(fields, zip(*names, strict=True), strict=True)), size)


def plain_states(states: States, losses: list[str]) -> list[Any]:
    """Return the states as numbers, strings and tuples of them; other objects as their text."""
    odd: list[Any] = []

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if value is None or type(value) in (str, int, bool, float):
            return value
        odd.append(value)
        return str(value)

    names = [plain(state) for state in states]
    if odd:
        _require_distinct(names)
        losses.append(f"a state such as {odd[0]!r} is written, and will be read back, as text")
    return names


def cells_for(states: States, losses: list[str]) -> list[str]:
    """Return the text of each state in a table."""
    if isinstance(states, NumberedStates):
        return list(map(str, states))
    names, fields = plain_states(states, losses), field_names(states)
    cells = [cell_for(name, fields) for name in names]
    read_back = [name_from(cell.translate(_ALTERED_ON_READING).strip())[0] for cell in cells]
    if read_back != names:
        _require_distinct(read_back)
        old, new = next(pair for pair in zip(names, read_back, strict=True) if pair[0] != pair[1])
        losses.append(f"a table cannot hold the state {old!r}, which will be read back as {new!r}")
    return cells


def cell_for(name: Any, fields: Sequence[str] = ()) -> str:
    """Return a state as a cell that a spreadsheet will not run."""
    if fields:
        return (
            f"({', '.join(f'{field}={item!r}' for field, item in zip(fields, name, strict=True))})"
        )
    if not isinstance(name, str):
        return repr(name)
    needs_mark = name.lstrip().startswith(_FORMULA_STARTS) or name_from(name.strip())[0] != name
    # A number in any spelling would be taken for an entry, and a "#" for a comment.
    needs_mark = needs_mark or not name or name.startswith("#") or not math.isnan(number(name))
    return f"'{name}" if needs_mark else name


def name_from(cell: str) -> tuple[Any, tuple[str, ...]]:
    """Return the state that a cell names, and its field names if it has them."""
    if cell.startswith("'"):
        rest = cell[1:]
        if len(rest) > 1 and rest.endswith("'") and rest[0].isalnum() and rest.count("'") == 1:
            return rest[:-1], ()  # in single quotes, as Python and MATLAB print
        return (cell if _is_word(rest) else rest), ()
    if cell.startswith("(") and cell.endswith(")") and (parts := _tuple_from(cell[1:-1])):
        return parts
    return _atom(cell if cell.isascii() else unicodedata.normalize("NFC", cell)), ()


def names_from(cells: list[str]) -> tuple[list[Any], tuple[str, ...]]:
    """Return the states that the cells name, and their field names if all have the same."""
    starts = "".join([cell[:1] or " " for cell in cells])
    if starts.isalpha() and "".join(cells).isascii() and _CONSTANTS.keys().isdisjoint(cells):
        return cells, ()
    names, fields = zip(*map(name_from, cells), strict=True)
    return list(names), fields[0] if len(set(fields)) == 1 and _are_fields(fields[0]) else ()


def _is_word(text: str) -> bool:
    return text[:1].isalpha() and text.isascii() and text not in _CONSTANTS


def _are_fields(names: tuple[str, ...]) -> bool:
    legal = all(n.isidentifier() and n[0] != "_" and not keyword.iskeyword(n) for n in names)
    return legal and len(set(names)) == len(names)


def _atom(text: str) -> Any:
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    if _EXPONENT_FORM.fullmatch(text) and float(text).is_integer():
        return int(float(text))
    if _REAL.fullmatch(text) and math.isfinite(float(text)) and repr(float(text)) == text:
        return float(text)
    return _CONSTANTS.get(text, text)


def _tuple_from(inside: str) -> tuple[Any, tuple[str, ...]] | None:
    items, fields, position = [], [], 0
    while item := _ITEM.match(inside, position):
        quoted = item[2].startswith("'")
        items.append(item[2][1:-1] if quoted else _atom(item[2]))
        if isinstance(items[-1], str) and not quoted:
            return None
        fields.append(item[1])
        position = item.end()
    if position < len(inside) or not items:
        return None
    if all(fields):
        return tuple(items), tuple(fields)
    return (tuple(items), ()) if "," in inside and not any(fields) else None


def _require_distinct(names: list[Any]) -> None:
    if len(set(names)) < len(names):
        raise ChainError(
            "two states would have the same name in the file: "
            "name the states with distinct strings, numbers or tuples"
        )
