"""Where in a table the matrix is: its header, its column of labels, its rows and its columns."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from chains.parsing.source import shown
from chains.parsing.tables.headings import is_title, side_of, split_corner
from chains.parsing.tables.matching import Labels, best_match, share_a_stem
from chains.parsing.tables.matrix import Axis, LabelledMatrix
from chains.parsing.tables.sheet import BLANKS, SPACES, Row, Sheet

_HEADERS_TRIED = 6


class Header(NamedTuple):
    """A row of names. R leaves out the corner, so that its names stand `shift` too far left."""

    row: Row
    shift: int = 0

    def names(self, label_column: int | None) -> dict[int, str]:
        """The name of each column."""
        return {
            j: cell
            for j, cell in enumerate(self.row.cells, self.shift)
            if cell and j != label_column and not (j < 2 and cell.startswith("Unnamed: "))
        }


def find_matrix(sheet: Sheet) -> LabelledMatrix:
    return _Survey(sheet).table()


class _Survey:
    """Takes the rows with most numbers as typical, and works outwards from them."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.source = sheet, sheet.source
        self.rows = list(sheet.rows())
        most = max((row.count for row in self.rows if not row.is_comment), default=0)
        if not most:
            raise self.source.fault(
                "there are no rows of numbers: expected a matrix, or lines of 'from, to, value'"
            )
        typical = [row for row in self.rows if 2 * row.count > most and not row.is_comment]
        self.width = max(len(row.values) for row in self.rows)
        self.source.require_room(len(typical), len(self.rows) * self.width)
        words = Counter(j for row in typical for j in row.words)
        self.word_columns = sorted(j for j, count in words.items() if 2 * count > len(typical))
        ends = Counter(row.last for row in typical)
        anchor = max(reversed(typical), key=lambda row: (ends[row.last], row.last, row.count))
        numeric: list[int] = np.flatnonzero(anchor.is_number).tolist()
        self.numeric = [j for j in numeric if j not in self.word_columns] or numeric
        solid = (i for i, row in enumerate(self.rows) if self.is_solid(row))
        self.first = next(solid, self.rows.index(anchor))
        self.left = min(row.first for row in typical)
        self.ends_in_totals = len(self.numeric) > 2 and all(map(self.ends_in_total, typical[1:]))

    def ends_in_total(self, row: Row) -> bool:
        """Whether the last column holds the sum of the row, whose label may be a number."""
        values = np.nan_to_num(row.values)
        if row.last < self.numeric[-1]:  # the grand total may be left out
            return row.line == self.rows[-1].line
        sums = values[self.left :].sum(), values[self.left + 1 :].sum()
        return any(abs(total - 2 * values[row.last]) <= 0.01 * total for total in sums)

    def names(self, header: Header, label_column: int | None) -> dict[int, str]:
        """The name of each column. One of totals often has none."""
        names, last = header.names(label_column), self.numeric[-1]
        is_short = max(names, default=-1) == last - 1 and label_column is not None
        return names | {last: ""} if is_short and self.ends_in_totals else names

    def is_solid(self, row: Row) -> bool:
        """Whether the row is mostly numbers and about as wide as the matrix, as no title is."""
        words = sum(self.numeric[0] <= j <= self.numeric[-1] for j in row.words)
        wide = row.last >= self.numeric[-1] or (not row.words and row.count > 1)
        # A word among whole numbers is a title or a header; among fractions, a faulty cell.
        faulty = row.count > words and bool((row.values[row.is_number] % 1).any())
        return wide and row.count > 0 and (not words or faulty) and not row.is_comment

    def table(self) -> LabelledMatrix:
        self.refuse_split_names()
        header, label_column = self.matched_labels() or self.unmatched_labels()
        names = self.names(header, label_column) if header else {}
        rows = self.body(header, label_column, set(names.values()) - {""})
        columns = self.columns(rows, label_column, names)
        self.refuse_words(rows, columns)
        grid, places = np.full((len(rows), len(columns)), np.nan), np.array(columns)
        for target, row in zip(grid, rows, strict=True):
            present = np.searchsorted(places, len(row.values))
            target[:present] = row.values.take(places[:present])
        row_labels = column_labels = None
        if label_column is not None:
            row_labels = Labels.read([row.cell(label_column) for row in rows])
        if header:
            column_labels = Labels.read([names[j] for j in columns])
        row_heading, column_heading = self.headings(header, label_column, rows, columns)
        return LabelledMatrix(
            grid,
            Axis(list(range(len(rows))), row_labels, row_heading),
            Axis(columns, column_labels, column_heading),
            lambda i, j: (rows[i].line, rows[i].cell(j)),
            header.row.line if header else None,
        )

    def headings(
        self, header: Header | None, label_column: int | None, rows: list[Row], columns: list[int]
    ) -> tuple[str, str]:
        """What stands over or beside all the rows, and what stands over all the columns."""
        if not header or label_column is None:
            return "", ""
        corner = "" if header.shift else header.row.cell(label_column)
        if both := split_corner(corner):
            return both
        top, first = self.rows.index(header.row), self.rows.index(rows[0])
        between = [row.cell(label_column) for row in self.rows[top + 1 : first]]
        beside = [
            row.words[j] for row in (header.row, *rows) for j in row.words if j < label_column
        ]
        above = self.rows[top - 1].words if top else {}
        over_columns = {word for j, word in above.items() if j >= columns[0]}
        column_heading = over_columns.pop() if len(over_columns) == 1 else ""
        over_labels = above.get(label_column, "") if column_heading else ""
        others = [text for text in (*between, *beside, over_labels) if side_of(text) is not None]
        if others:  # pandas prints the name of the columns in the corner
            return others[0], column_heading or corner
        return corner, column_heading

    def headers(self) -> list[Header]:
        """The rows that may be the header, the nearest first."""
        found = []
        for row in self.rows[: self.first + 1][::-1][:_HEADERS_TRIED]:
            last = self.numeric[-1]
            short = len(row.cells) == last and row.cell(0) != "" and not row.is_comment
            found += [Header(row), Header(row, 1)] if short else [Header(row)]
        return found

    def below(self, header: Header) -> list[Row]:
        start = max(self.first, self.rows.index(header.row) + 1)
        return [row for row in self.rows[start:] if row.count and not row.is_comment]

    def matched_labels(self) -> tuple[Header, int] | None:
        """The header and the column that have the most names in common, if any have."""
        columns = dict.fromkeys([*self.word_columns[:3], self.left])
        merits = {
            (header, column): (shared, "" in self.names(header, column).values(), header.shift)
            for header in self.headers()
            for column in columns
            if (shared := self.shared_names(header, column))
        }
        return max(merits, key=merits.__getitem__, default=None)

    def shared_names(self, header: Header, column: int) -> int:
        """How many names the two share; 0 if they may be entries that agree by chance."""
        row, below, of_words = header.row, self.below(header), column in self.word_columns
        if not (of_words or header.shift or column in row.words or row.cell(column) in BLANKS):
            return 0
        labels = [cell for each in below if (cell := each.cell(column))]
        names = self.names(header, column)
        if not labels or max(names, default=-1) < self.numeric[-1]:
            return 0
        match = best_match(Labels.read(labels), Labels.read(list(names.values())))
        if of_words and not match.exact and len(below) + 1 == row.count:
            # S0 above S1 and S2 labels a first row of counts, which may well hold 1 and 2.
            plausible = not share_a_stem([row.cell(column), *labels])
        elif of_words or header.shift:
            plausible = True
        elif column in row.words:
            plausible = match.exact or len(below) != np.count_nonzero(row.filled)
        else:  # the corner may be the start of a blank diagonal
            diagonal = (each.cell(column + i) for i, each in enumerate(below, start=1))
            plausible = bool(row.words) or not BLANKS.issuperset(diagonal)
        distinct = len(set(labels)) == len(below)
        most = 2 * match.shared > min(len(labels), len(names))
        return match.shared if plausible and (of_words or (distinct and most)) else 0

    def unmatched_labels(self) -> tuple[Header | None, int | None]:
        """Go by shape, where at most one side has names."""
        before = [j for j in self.word_columns if j < self.numeric[-1]]
        label_column = before[-1] if before else next(iter(self.word_columns), None)
        for header in self.headers():
            below = self.below(header)
            column = label_column
            if column is None and self.counts_up(below, header):
                column = self.left
            if below and self.fits(header, column, below) and not self.is_title(header, column):
                return header, column
        rows = [row for row in self.rows[self.first :] if row.count]
        if label_column is None and len(self.numeric) == len(rows) + 1 and self.counts_up(rows):
            label_column = self.left
        return None, label_column

    def is_title(self, header: Header, label_column: int | None) -> bool:
        """Between spaces, a title of n words fits above n columns, so say how it was read."""
        row = header.row
        if self.sheet.separator != SPACES or not row.words:
            return False
        words, text = row.cells, row.text.strip()
        if '"' in text or len(" ".join(words)) < len(text.removeprefix("# ")):
            return False  # quoted, or lined up with the columns
        title = is_title(words)
        if not title and all(len(word) < 3 or not word.isalpha() for word in words):
            return False
        self.source.repaired(
            f"{shown(text)} was taken for "
            + ("a title; if it names the states, put each name in double quotes" if title else
               "the names of the states; if it is a title, leave an empty line below it"),
            row.line,
        )  # fmt: skip
        return title

    def counts_up(self, rows: list[Row], header: Header | None = None) -> bool:
        """Whether the first column numbers the rows."""
        cells = [row.cell(self.left) for row in rows]
        if not all(cell.isdecimal() for cell in cells) or len(set(cells)) < len(cells):
            return False
        no_corner = header and (header.shift or self.left not in header.names(None))
        if no_corner:
            return True
        # With a column of totals, a matrix is also one column wider than it is high.
        ends = [(row.values[self.left], row.values[row.last]) for row in rows]
        halves = [np.nansum(row.values) / 2 for row in rows]
        has_totals = any([end[k] for end in ends] == halves for k in (0, 1))
        return len(self.numeric) == len(rows) + 1 and not has_totals

    def fits(self, header: Header, label_column: int | None, below: list[Row]) -> bool:
        """Whether the header has one name above each column of numbers."""
        row, names = header.row, header.names(label_column)
        wanted = [j for j in self.numeric if label_column is None or j > label_column]
        if not all(j in names for j in wanted) or (header.shift and label_column is None):
            return False
        if row is self.rows[self.first]:  # numbers: a header only if the matrix is whole without it
            labels = [cell for j, cell in names.items() if j not in row.words]
            whole = all(float(value).is_integer() for value in row.values[row.is_number])
            if label_column is not None and not header.shift and row.cell(label_column):
                return False
            return whole and len(set(labels)) == len(labels) and len(names) == len(below)
        if self.sheet.separator == SPACES or row.is_comment:  # any sentence falls into cells
            gaps = below[0].line - row.line, below[min(1, len(below) - 1)].line - below[0].line
            adjacent = gaps[0] <= max(gaps[1], 1) or label_column is not None
            return adjacent and max(names) == self.numeric[-1]
        return True

    def body(self, header: Header | None, label_column: int | None, names: set[str]) -> list[Row]:
        """The rows of the matrix, without titles above, notes below and headings between."""
        start = self.rows.index(header.row) + 1 if header else self.first
        while not header and start and self.is_sparse_row(self.rows[start - 1], label_column):
            start -= 1
        rows = [row for row in self.rows[start:] if not row.is_comment]

        def is_entry(row: Row) -> bool:
            cells = set(row.words) - {label_column}
            if label_column is not None and row.cell(label_column) in names:
                return bool(row.count or cells)
            return row.count > 0

        entries = [i for i, row in enumerate(rows) if is_entry(row)]
        while len(entries) > 1 and self.is_note(rows[entries[-1]], label_column, names):
            self.source.repaired("this line was read as a note", rows[entries.pop()].line)
        if not entries:
            raise self.source.fault("there are no rows of numbers below the header")
        for row in rows[entries[0] : entries[-1]]:
            if header and row.cells[1:] == header.row.cells[1:] and row.words:
                raise self.source.fault(
                    "the header comes again, so these rows start another matrix: keep one matrix "
                    "per file",
                    row.line,
                )
        return [rows[i] for i in entries]

    def is_sparse_row(self, row: Row, label_column: int | None) -> bool:
        """Whether a row above the solid ones is one with blanks for zeros, and no title."""
        others = self.rows[self.first :]
        has_blanks = any(each.count < len(self.numeric) for each in others if each.count)
        return has_blanks and row.count > 0 and set(row.words) <= {label_column}

    def is_note(self, row: Row, label_column: int | None, names: set[str]) -> bool:
        """Whether a last row is something like "Source: survey, 2016"."""
        if label_column is not None and row.cell(label_column) in names:
            return False
        if set(row.words) - {label_column}:
            return not self.is_solid(row) and row.first in row.words
        above = self.rows[self.first : self.rows.index(row)]
        if not above or not row.words or row.count >= len(self.numeric):
            return False
        set_apart = row.line - above[-1].line > 1 or not above[-1].count
        full = all(each.count >= len(self.numeric) for each in above[1:] if each.count)
        return full and (set_apart or ":" in row.cell(row.first))

    def columns(
        self, rows: list[Row], label_column: int | None, names: dict[int, str]
    ) -> list[int]:
        has_numbers = np.zeros(self.width + 1, bool)
        for row in rows:
            has_numbers[: len(row.values)] |= row.is_number
        if label_column is not None:
            has_numbers[label_column] = False
            if label_column == 1 and 0 not in names and rows[0].cell(0) in ("0", "1"):
                has_numbers[0] = False  # the index of a data frame
        used = np.flatnonzero(has_numbers).tolist()
        if not used:
            raise self.source.fault("there are labels, but no numbers")
        if not names:
            spanned = [j for j in range(used[0], used[-1] + 1) if j not in self.word_columns]
            return spanned if len(spanned) == len(rows) else used
        for j in sorted(set(used) - set(names))[:1]:
            row = next(row for row in rows if j < len(row.values) and row.is_number[j])
            raise self.source.fault(
                f"{shown(row.cell(j))} is in column {j + 1}, which has no name in the header: "
                "give each row as many cells as the header",
                row.line,
            )
        texts = {j for row in rows for j in row.words}
        for j in sorted(texts & set(names) - set(used)):
            if j > used[0]:
                self.source.repaired(f"the column {shown(names[j])} holds text, and was left out")
        start = min(used[0], self.left if label_column is None else label_column)
        return [j for j in names if has_numbers[j] or (j > start - 1 and j not in texts)]

    def refuse_split_names(self) -> None:
        if self.sheet.separator == SPACES:
            for row in self.rows[self.first :]:
                if {0, 1} <= set(row.words) and row.count >= len(self.numeric):
                    name = shown(" ".join(row.cells[:2]))
                    raise self.source.fault(
                        f"spaces separate the cells, and also the name {name}: "
                        "put names in double quotes, or separate the cells with commas or tabs",
                        row.line,
                    )

    def refuse_words(self, rows: list[Row], columns: list[int]) -> None:
        wanted = set(columns)
        for row in rows:
            for j in sorted(wanted.intersection(row.words))[:1]:
                raise self.source.fault(
                    f"{shown(row.words[j])} in column {j + 1} is not a number: "
                    "put a number there, or leave the cell empty for 0",
                    row.line,
                )
