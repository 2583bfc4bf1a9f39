"""From the lines of a table to its cells: the separator, quotes, and which cells are numbers."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from chains.labelled import is_missing
from chains.parsing.entries import Entries
from chains.parsing.numerals import as_plain_decimals, number, numbers
from chains.parsing.records import parsed
from chains.parsing.source import Source, shown

SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",")
# What people put for "nothing here"; the last few stand on the diagonal of a table of rates.
BLANKS = frozenset(["", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "\N{MIDDLE DOT}", "*"])
_SEPARATOR_LINE = re.compile(r'\W{0,2}?sep=(.)"?[,;\s]*', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_RUN_TOGETHER = re.compile(r"(?=.*\d)(?=.*[,;|\s])[-+.\deE%/,;|\s]+")
_NEEDS_QUOTES = re.compile('[",;|\t\n\r ]')
_BREAKS = re.compile(r"[\t\n\r]+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_LINES_SAMPLED, _CHARACTERS_SAMPLED = 40, 120
_LONG_LINE, _FIRST_CELLS, _LARGEST_BATCH, _LINES_IN_A_CELL = 200, 3, 64, 20


class Sheet:
    """The lines of a table, and how to cut them."""

    def __init__(self, source: Source, separator: str | None = None) -> None:
        self.source, self.lines = source, source.lines
        if separator:
            self.separator = separator
        elif declared := _SEPARATOR_LINE.fullmatch(self.lines[0][:100]):
            self.separator, self.lines[0] = declared[1], ""
            if self.separator in '"':
                raise source.fault("a quotation mark cannot separate cells", 0)
        else:
            self.separator = _likeliest_separator(self.lines)
        # As numpy.loadtxt wants it.
        self.delimiter = None if self.separator == SPACES else self.separator

    def texts(self, start: int = 0) -> Iterator[tuple[int, str]]:
        """Yield the line number and the text of each row; a quoted cell may span lines."""
        lines = enumerate(islice(self.lines, start, None), start)
        for line, text in lines:
            if text.count('"') % 2 and self.delimiter:
                for _ in range(_LINES_IN_A_CELL):
                    if not _split(text + "\n", self.separator, strip=False)[-1].endswith("\n"):
                        break
                    text += "\n" + next(lines, (0, ""))[1]
                else:
                    raise self.source.fault("a quotation mark is never closed", line)
            if text and not text.isspace():
                yield line, text

    def cells(self, text: str) -> list[str]:
        # numpy.savetxt puts a "#" before the header.
        return _split(text[2:] if text.startswith("# ") else text, self.separator)

    def rows(self) -> Iterator["Row"]:
        """Yield the rows that hold anything."""
        texts, count = self.texts(), 1
        # Few at first, for those who only want a look at the top.
        while batch := list(islice(texts, count)):
            parts = self._parts([text for _, text in batch])
            for (line, text), (start, rest) in zip(batch, parts, strict=True):
                if (row := Row(self, line, text, start, rest)).count or row.words:
                    yield row
            count = min(2 * count, _LARGEST_BATCH)

    def _parts(self, texts: list[str]) -> list[tuple[list[str], np.ndarray]]:
        """Cut long lines into their first cells and the values of the rest, which NumPy parses."""
        if all(len(text) > _LONG_LINE and not text.startswith("#") for text in texts):
            rests = [text.split(self.delimiter, _FIRST_CELLS)[-1] for text in texts]
            starts = [text[: -len(rest) - 1] for text, rest in zip(texts, rests, strict=True)]
            if all(rests) and all(start and start.count('"') % 2 == 0 for start in starts):
                plain = [as_plain_decimals(rest, self.separator) for rest in rests]
                block = parsed(self.source, plain, float, delimiter=self.delimiter, ndmin=2)
                if block is not None and len(block) == len(texts) and np.isfinite(block).all():
                    return list(zip(map(self.cells, starts), block, strict=True))
        return [(self.cells(text), np.empty(0)) for text in texts]

    def check_decimal_marks(self, entries: Entries, may_be_counts: bool) -> None:
        """Refuse 1,200 where it may mean either 1200 or 1.2, and mention 1.200 among counts."""
        whole = self.source.text
        if not may_be_counts and ("," not in whole or (self.separator == "," and '"' not in whole)):
            return
        # Only a value of 1 or more can be in doubt, and any other may settle the doubt.
        large = np.flatnonzero(np.abs(entries.values) >= 1)
        sample = [*range(min(len(entries.values), 200)), *large[:: 1 + len(large) // 500].tolist()]
        doubtful: dict[str, tuple[int | None, str]] = {}
        proven: set[str] = set()
        for line, text in map(entries.locate, sample):
            if grouped := _GROUPED.fullmatch(text):
                doubtful[grouped[1]] = line, text
            elif marks := re.findall("[.,]", text):  # the last marks decimals, unless it repeats
                proven |= {marks[-1]} if marks.count(marks[-1]) == 1 else {".", ","} - {marks[-1]}
        if may_be_counts and not proven and list(doubtful) == ["."]:
            line, text = doubtful["."]
            self.source.repaired(
                f"the point in {shown(text)} was read as a decimal point; if it marks thousands, "
                "save the numbers without it",
                line,
            )
        proven = proven or {"," if self.separator == ";" and "," in doubtful else "."}
        for mark in set(doubtful) - proven:
            line, text = doubtful[mark]
            raise self.source.fault(
                f"in {shown(text)}, the {mark!r} may mark decimals or thousands: "
                "save the numbers with a decimal point and no thousands separator",
                line,
            )


class Row:
    """One row. Only its numbers and words are kept, since a large table has millions of cells.

    Attributes
    ----------
    values
        NaN where a cell holds no number.
    words
        The cells that hold neither a number nor a blank, by column.
    """

    def __init__(
        self, sheet: Sheet, line: int, text: str, start: list[str], rest: np.ndarray
    ) -> None:
        self.line, self._sheet, self.text, self._start = line, sheet, text, start[:_FIRST_CELLS]
        self.is_comment = text.startswith("# ")
        first = numbers(start).tolist() if len(start) > _FIRST_CELLS else list(map(number, start))
        others = [j for j, value in enumerate(first) if math.isnan(value)]
        self.values = np.concatenate([first, rest])
        self.words = {j: start[j] for j in others if start[j] not in BLANKS}
        self.count = len(self.values) - len(others)
        self.is_number = ~np.isnan(self.values)

    @cached_property
    def filled(self) -> np.ndarray:
        filled = self.is_number.copy()
        filled[list(self.words)] = True
        return filled

    @cached_property
    def cells(self) -> list[str]:
        return self._sheet.cells(self.text)

    def cell(self, column: int) -> str:
        cells = self._start if column < len(self._start) else self.cells
        return cells[column] if column < len(cells) else ""

    @cached_property
    def first(self) -> int:
        """The first column that is filled."""
        return min([int(self.is_number.argmax())] * bool(self.count) + list(self.words))

    @cached_property
    def last(self) -> int:
        """The last column that is filled."""
        final = len(self.values) - 1
        return final if self.is_number[-1] else final - int(self.filled[::-1].argmax())


def sheet_of(source: Source, rows: Iterable[Iterable[Any]], **place: Any) -> Sheet:
    """Return cells that are already apart, as in a workbook, with one line for each row."""
    text = "\n".join("\t".join(quoted(cell_text(cell)) for cell in row) for row in rows)
    if not text.strip():
        raise source.holding(text, **place).fault("there is nothing in it")
    return Sheet(source.holding(text, **place), "\t")


def cell_text(value: Any) -> str:
    """Return a value as a spreadsheet would save it, with every digit and on one line."""
    if is_missing(value):
        return ""
    return (
        str(value).removesuffix(".0")
        if isinstance(value, float)
        else _BREAKS.sub(" ", str(value)).strip()
    )


def quoted(cell: str) -> str:
    """Quote whatever any reader might take for a separator."""
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _split(text: str, separator: str, strip: bool = True) -> list[str]:
    if '"' not in text:
        cells = text.split(None if separator == SPACES else separator)
    elif separator == SPACES:
        cells = [bare or inner.replace('""', '"') for inner, bare in _WORD.findall(text)]
    else:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # a cell of absurd length, or a stray quotation mark
            cells = text.split(separator)
    return list(map(str.strip, cells)) if strip else cells


def _likeliest_separator(lines: list[str]) -> str:
    """The one that cuts most lines into numbers, and leaves fewest with numbers run together."""
    filled = (line for line in lines if line and not line.isspace())
    sample = [_shortened(line) for line in islice(filled, _LINES_SAMPLED)]
    marks = [mark for mark in _SEPARATORS if any(mark in line for line in sample)]
    verdicts = {mark: [_verdict(line, mark) for line in sample] for mark in marks}
    best = max(marks, key=lambda mark: sum(verdicts[mark]), default=SPACES)
    # Spaces also occur in names and titles, so they win only where the others fail.
    if best == SPACES:
        return SPACES
    score, spaced = sum(verdicts[best]), [_verdict(line, SPACES) for line in sample]
    if score <= 0:
        return SPACES if sum(spaced) > score else best
    below = len(sample) - verdicts[best][::-1].index(1)
    mixed = best == "\t" and -1 in verdicts[best] and -1 not in spaced
    return SPACES if mixed or sum(spaced[below:]) > score else best


def _verdict(line: str, separator: str) -> int:
    """1 if the separator cuts numbers out of the line, and -1 if it leaves some run together."""
    cells = _split(line, separator)
    others = [cell for cell in cells if math.isnan(number(cell))]
    if any(map(_RUN_TOGETHER.fullmatch, others)):
        return -1
    return int(len(cells) > max(1, len(others)))


def _shortened(line: str) -> str:
    if len(line) <= _CHARACTERS_SAMPLED:
        return line
    return line[-_CHARACTERS_SAMPLED:] if '"' not in line[-_CHARACTERS_SAMPLED:] else line[:20_000]
