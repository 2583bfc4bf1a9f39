"""Which column belongs to which row, when the two are not spelled quite alike."""

import re
import unicodedata
from collections.abc import Callable
from string import digits
from typing import Any, NamedTuple

from chains.formats.names import names_from


class Match(NamedTuple):
    """Row and column labels in a form in which equal keys mean the same state."""

    shared: int
    exact: bool
    row_keys: list[Any]
    column_keys: list[Any]
    rename: bool = False  # whether the keys are better names than the labels


def best_match(rows: list[str], columns: list[str]) -> Match:
    """Match by the strictest spelling under which the most labels agree."""
    best = _match(rows, columns, _exact)._replace(exact=True)
    for spelling in _caseless, _core, _letters_and_digits:
        if best.shared >= min(len(rows), len(columns)):
            break
        match = _match(rows, columns, spelling)
        distinct = all(len(set(keys)) == len(keys) for keys in (match.row_keys, match.column_keys))
        if distinct and match.shared > best.shared:
            best = match._replace(rename=spelling is _core)
    return best


def only_count(labels: list[str]) -> bool:
    """Whether the labels are those that R or pandas give by default: 0, 1, ... or V1, V2, ..."""
    cores = _core(labels) if len(labels) > 1 else [_exact([labels[0].strip("VX[,]")])[0]]
    default = all(re.fullmatch(r"(V|X|Var|Column|Unnamed: )?[\[,]*\d+[,\]]*", x) for x in labels)
    return default and cores in (list(range(len(cores))), list(range(1, len(cores) + 1)))


def _match(rows: list[str], columns: list[str], spelling: Callable[[list[str]], list]) -> Match:
    row_keys, column_keys = spelling(rows), spelling(columns)
    return Match(len(set(row_keys) & set(column_keys)), False, row_keys, column_keys)


def _exact(labels: list[str]) -> list[Any]:
    return names_from(labels)[0]


def _caseless(labels: list[str]) -> list[Any]:
    return [" ".join(unicodedata.normalize("NFKC", label).casefold().split()) for label in labels]


def _letters_and_digits(labels: list[str]) -> list[Any]:
    """R makes CCC.C of a column CCC/C, and X30.days of 30 days."""
    return [re.sub(r"^x(?=\d)|[\W_]", "", label) for label in _caseless(labels)]


def _shared_start(texts: list[str]) -> str:
    first, last = min(texts), max(texts)
    return first[: next((i for i, c in enumerate(first) if c != last[i]), len(first))]


def _core(labels: list[str]) -> list[Any]:
    """Drop what all labels start and end with: "to A", "V1", "[,1]", "Rain tomorrow"."""
    start = _shared_start(labels).rstrip(digits)
    end = _shared_start([label[::-1] for label in labels])[::-1].lstrip(digits)
    cores = [label[len(start) : len(label) - len(end)] for label in labels]
    if not all(core.isdecimal() for core in cores):  # then only whole words may go
        start, end = re.sub(r"[^\W_]+$", "", start[:50]), re.sub(r"^[^\W_]+", "", end[-50:])
        cores = [label.removeprefix(start).removesuffix(end) for label in labels]
    return _exact(cores if all(cores) else labels)
