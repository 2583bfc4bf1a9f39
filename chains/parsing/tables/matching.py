"""Which column belongs to which row, when the two are not spelled quite alike."""

import re
import unicodedata
from collections.abc import Callable
from functools import partial
from string import digits
from typing import Any, NamedTuple

from chains.parsing.names import names_from
from chains.parsing.tables.totals import is_named_total

_SIGNS = re.compile(r"[+≤≥<]|(?<!-)>|^-(?=\d)|-$")


class Labels(NamedTuple):
    """The labels on one side of a table: as they are printed, and the states that they name."""

    texts: list[str]
    names: list[Any]

    @classmethod
    def read(cls, texts: list[str]) -> "Labels":
        return cls(texts, _exact(texts))

    def take(self, positions: list[int]) -> "Labels":
        return Labels([self.texts[k] for k in positions], [self.names[k] for k in positions])


class Match(NamedTuple):
    """Row and column labels in a form in which equal keys mean the same state."""

    shared: int
    exact: bool
    row_keys: list[Any]
    column_keys: list[Any]
    rename: bool = False  # whether the keys are better names than the labels


def best_match(row_labels: Labels, column_labels: Labels) -> Match:
    """Match by the strictest spelling under which the most labels agree."""
    (rows, row_names), (columns, column_names) = row_labels, column_labels
    best = Match(len(set(row_names) & set(column_names)), True, row_names, column_names)
    # A total keeps its name on both sides, where the others are "from A" and "to A".
    core_of_rest = partial(_core_apart_from, set(rows) & set(columns))
    spellings: list[Callable[[list[str]], list]] = [_exact, _caseless, _core, core_of_rest]
    for spelling in *spellings, _letters_and_digits:
        if best.shared >= min(len(rows), len(columns)):
            break
        match = _match(rows, columns, spelling)
        distinct = all(len(set(keys)) == len(keys) for keys in (match.row_keys, match.column_keys))
        if distinct and match.shared > best.shared and _signs_agree(match, rows, columns):
            best = match._replace(rename=spelling in (_core, core_of_rest))
    return best


def only_count(labels: list[str]) -> bool:
    """Whether the labels are those that R or pandas give by default: 0, 1, ... or V1, V2, ..."""
    cores = _core(labels) if len(labels) > 1 else [_exact([labels[0].strip("VX[,]")])[0]]
    default = all(re.fullmatch(r"(V|X|Var|Column|Unnamed: )?[\[,]*\d+[,\]]*", x) for x in labels)
    return default and cores in (list(range(len(cores))), list(range(1, len(cores) + 1)))


def share_a_stem(labels: list[str]) -> bool:
    """Whether the labels differ only in a number."""
    return len({re.sub(r"\d+", "0", label) for label in labels}) == 1


def common_words(labels: list[str]) -> str:
    """The words that all labels start or end with, such as the "to" of "to A" and "to B"."""
    words = [re.split(r"[\s_.:]+", label) for label in labels if not is_named_total(label)]
    if len(words) < 2 or min(map(len, words)) < 2:
        return ""
    return " ".join(words[0][k] for k in (0, -1) if len({each[k] for each in words}) == 1)


def _signs_agree(match: Match, rows: list[str], columns: list[str]) -> bool:
    """B+ is not B-, nor is 1 the same as -1. R writes a point for any sign."""
    row_of = dict(zip(match.row_keys, rows, strict=True))
    return all(
        _SIGNS.findall(row) == _SIGNS.findall(column) or "." in row + column
        for key, column in zip(match.column_keys, columns, strict=True)
        if (row := row_of.get(key)) is not None
    )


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


def _core_apart_from(shared: set[str], labels: list[str]) -> list[Any]:
    rest = [label for label in labels if label not in shared]
    if len(shared) != 1 or len(rest) < 2:
        return _exact(labels)
    core_of = dict(zip(rest, _core(rest), strict=True))
    return [core_of.get(label, label) for label in labels]


def _core(labels: list[str]) -> list[Any]:
    """Drop what all labels start and end with: "to A", "V1", "[,1]", "Rain tomorrow"."""
    start = _shared_start(labels).rstrip(digits)
    end = _shared_start([label[::-1] for label in labels])[::-1].lstrip(digits)
    cores = [label[len(start) : len(label) - len(end)] for label in labels]
    if not all(core.isdecimal() for core in cores):  # then only whole words may go
        start, end = re.sub(r"[^\W_]+$", "", start[:50]), re.sub(r"^[^\W_]+", "", end[-50:])
        cores = [label.removeprefix(start).removesuffix(end) for label in labels]
    return _exact(cores if all(cores) else labels)
