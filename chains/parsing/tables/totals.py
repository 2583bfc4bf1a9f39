"""The rows and columns of a table that are totals or row counts, and no states.

1. A table whose rows already sum to 1 has none. Sums of 100, or of 0 in a generator, say the
   same, unless a column that adds up is also named a total or is all zeros.
2. A column without a row is a total if it is the sum of the other columns, and a row count if
   the other columns sum to 1 or 100 without it. A row without a column is a total if it is the
   sum of the other rows, and holds counts if it sums to far more than they do.
3. A name with both a row and a column is a total only if both add up, or if the rest of each row
   sums to 1 or 100.
4. What nearly adds up, or stands unexplained beside a total, is an error. So is a subtotal.

A name such as "Total" is never needed. It only settles what the arithmetic leaves open.
"""

import re
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

_TOTAL = re.compile(
    r"((row|column|grand) )?(totals?|tota[al]+e?|sum|summ?[ae]|somm?[ae]|gesamt|insgesamt|all"
    r"|\N{GREEK SMALL LETTER SIGMA}|∑|razem|celkem|toplam"
    r"|итого|всего|合计|合計|总计|總計|합계)( ?\(.*\))?:?"
)
_COUNT = re.compile(r"n|counts?|obs\w*")
# Up to 3 columns are left out together, where no more than 12 lack a row.
_MOST_TOGETHER, _MOST_COMBINED = 3, 12
# Subtotals are the work of people, whose tables are small.
_MOST_SUBTOTALLED = 100
# Sums are no coincidence once the odds against them are this high.
_LOG_ODDS = np.log(1e4)
# The share of a sum that rounding may take, and that which a line named "Total" may miss.
_ROUNDED, _NAMED = 0.02, 0.05
# Percentages are seldom worked out from fewer observations.
_USUAL_SAMPLE = 30


class Totals(NamedTuple):
    """The lines to leave out, why they are in doubt, and if the rest are plainly shares."""

    lines: tuple[int, ...] = ()
    doubt: str = ""
    beside_shares: bool = False


def is_named_total(label: str) -> bool:
    """Whether the label is a common word for a total."""
    return bool(_TOTAL.fullmatch(label.casefold()))


def sums_to(grid: np.ndarray, units: tuple[float, ...]) -> bool:
    """Whether every row with entries sums to one of the `units`, within its printed digits."""
    return any(_Columns(grid, [], np.empty(0, int)).sums_to(unit) for unit in units)


def find_totals(
    grid: np.ndarray, rows: list[str], columns: list[str], partners: np.ndarray, rates: bool
) -> tuple[Totals, Totals]:
    """Return the totals among the rows and among the columns.

    Parameters
    ----------
    grid
        The moves out of a state are a row, and a blank is NaN.
    rows, columns
        The labels, which may be empty.
    partners
        The column that has the name of each row, or -1.
    rates
        Whether the values are known to be rates, which sum to 1 only by chance.
    """
    paired = np.flatnonzero(partners >= 0)
    diagonal, sizes = grid[paired, partners[paired]], np.nansum(np.abs(grid), axis=1)[paired]
    is_generator = (diagonal < -1e-9 * sizes).any()
    units = (0,) if is_generator else () if rates else (1, 100)

    def search(partners: np.ndarray) -> tuple[_Columns, _Columns]:
        inverse = np.full(len(columns), -1)
        inverse[partners[partners >= 0]] = np.flatnonzero(partners >= 0)
        return _Columns(grid.T, rows, inverse), _Columns(grid, columns, partners, units)

    # Of the names on both sides, a total has the largest column, or the zeros of a generator.
    sums = np.nansum(grid, axis=0)[partners[paired]]
    for row in dict.fromkeys(paired[[sums.argmax(), -1]].tolist() if len(paired) > 1 else []):
        column = int(partners[row])
        by_row, by_column = search(np.where(partners == column, -1, partners))
        if column in (across := by_column.totals()).lines:
            down = by_row.totals()
            if across.beside_shares:
                return Totals(tuple({*down.lines, row})), across
            if down.lines and row not in down.lines and by_row.adds_up(row, [row, *down.lines]):
                down = Totals((row, *down.lines))  # a second total has the first among its terms
            if row in down.lines and _is_proper(grid, row, column):
                return down, across
    by_row, by_column = search(partners)
    down, across = by_row.totals(), by_column.totals()
    # Leaving out a row without a column changes no other, so less evidence is enough.
    summaries = {*filter(by_row.is_summary, by_row.free), *by_column.counts_below(across.lines)}
    if summaries:
        down = Totals(tuple(summaries.union(() if down.doubt else down.lines)))
    across = across if across.lines else by_column.failed_total()
    return down, across if across.doubt or is_generator else _subtotal(by_row, by_column) or across


def _subtotal(by_row: "_Columns", by_column: "_Columns") -> Totals | None:
    """Return the doubt about a name whose column and row both add up some of their neighbours."""
    if max(by_column.grid.shape) > _MOST_SUBTOTALLED or by_column.sums_to(1):
        return None
    for i, j in enumerate(by_column.partners.tolist()):
        if j >= 0 and by_column.adds_up_a_run(j) and by_row.adds_up_a_run(i):
            return Totals(
                (j,),
                f"{by_column.labels[j]!r} adds up some of the other rows and columns, but not all: "
                "remove the subtotals, and whatever else is no state",
            )
    return None


def _is_proper(grid: np.ndarray, row: int, column: int) -> bool:
    """Whether a row and a column that add up hold enough to be totals."""
    line = np.nan_to_num(grid[row])
    if not np.isnan(grid[row, column]):
        return bool(line.any())
    # Without the grand total, three states that are all linked alike would add up.
    both = np.concatenate([line, np.nan_to_num(grid[:, column])])
    return bool(np.log(np.unique(both[both > 0]) / (_step(both) or 1e-6)).sum() >= _LOG_ODDS)


class _Columns:
    """The search among the columns. For the rows it is given the transposed table.

    `units` are what the rows of a whole table may sum to.
    """

    def __init__(
        self, grid: np.ndarray, labels: list[str], partners: np.ndarray, units: tuple[int, ...] = ()
    ) -> None:
        self.grid, self.labels, self.partners, self.units = grid, labels, partners, units
        self.free = sorted(set(range(len(labels))) - set(partners.tolist()))
        self.sums, self.sizes = np.nansum(grid, axis=1), np.nansum(np.abs(grid), axis=1)

    @cached_property
    def rounding(self) -> np.ndarray:
        """How far the sum of each row may be off through its printed digits."""
        return _step(self.grid) / 2 * np.count_nonzero(np.abs(self.grid) > 0, axis=1)

    def sums_to(self, unit: float) -> bool:
        return bool(self.sizes.any() and self.near(self.sums, unit)[self.sizes > 0].all())

    def near(self, sums: np.ndarray, unit: float) -> np.ndarray:
        scale = unit or self.sizes
        return np.abs(sums - unit) <= np.minimum(self.rounding, _NAMED * scale) + 1e-5 * scale

    def totals(self) -> Totals:
        free = self.free
        if free and (whole := [unit for unit in self.units if self.sums_to(unit)]):
            suspects = (j for j in free if whole != [1] and self.is_suspect(j))
            return Totals(tuple(j for j in suspects if self.adds_up(j, [j]))[:1])
        most = _MOST_TOGETHER if len(free) <= _MOST_COMBINED and self.partners.max() >= 0 else 1
        groups = (group for size in range(1, most + 1) for group in combinations(free[::-1], size))
        found = (totals for group in groups if (totals := self.judged(list(group))).lines)
        doubts = (totals for j in free if (totals := self.nearly(j)).lines)
        return next(found, None) or next(doubts, Totals())

    def judged(self, group: list[int]) -> Totals:
        """Return the `group` if the table is whole without it."""
        if self.grid.shape[1] - len(group) < (1 if all(map(self.is_named, group)) else 2):
            return Totals()
        totals = [j for j in group if self.adds_up(j, group)]
        shares = self.leaves_shares(group)
        if not (totals or shares):
            return Totals()
        for j in group:
            is_count = shares and not ((self.grid[:, j] < 1) & (self.grid[:, j] != 0)).any()
            if j in totals or is_count or self.is_outflow(j, group):
                continue
            if shares or self.is_named(totals[0]) or self.odds(totals[0], group) >= _LOG_ODDS:
                reason = "the rows are complete" if shares else "the totals add up"
                doubt = f"{reason} without {self.labels[j]!r}, so it may not be a state: remove it"
                return Totals(tuple(group), doubt)
            return Totals()
        is_plain = totals or _step(self.grid) < 1 or any(map(self.is_suspect, group))
        return Totals(tuple(group), beside_shares=shares and 1 in self.units and bool(is_plain))

    def is_suspect(self, j: int) -> bool:
        """Whether there is more than arithmetic to tell counts of 50 from percentages."""
        is_zero = not np.nan_to_num(self.grid[:, j]).any()
        return is_zero or self.is_named(j) or bool(_COUNT.fullmatch(self.labels[j].lower()))

    def nearly(self, j: int) -> Totals:
        """Return the doubt about a column that adds up in all rows but one."""
        misses, allowed, _ = self.misses(j, [j])
        off = misses > allowed
        if off.sum() != 1 or len(off) < 3:
            return Totals()
        is_likely = self.is_named(j) or self.odds(j, [j], ~off) >= _LOG_ODDS
        return self.doubt(j) if is_likely else Totals()

    def failed_total(self) -> Totals:
        """Return the doubt about a column that is named a total, and is the largest in each row."""
        for j in filter(self.is_named, self.free):
            is_largest = not (self.grid > np.nan_to_num(self.grid[:, [j]])).any()
            if is_largest and self.checked(j).any() and not any(map(self.sums_to, self.units)):
                return self.doubt(j)
        return Totals()

    def doubt(self, j: int) -> Totals:
        misses, allowed, _ = self.misses(j, [j])
        i = int(np.flatnonzero(self.checked(j))[(misses - allowed).argmax()])
        given = np.nan_to_num(self.grid[i, j])
        return Totals(
            (j,),
            f"{self.labels[j]!r} looks like a total, but has {given:.12g} where the others sum to "
            f"{self.sums[i] - given:.12g}: correct or remove it",
        )

    def adds_up(self, j: int, group: list[int]) -> bool:
        """Whether column `j` is the sum of the columns outside the `group`."""
        misses, allowed, sizes = self.misses(j, group)
        if self.is_named(j):
            return len(misses) > 0 and bool((misses <= _NAMED * sizes).all())
        if len(misses) < 2 or (misses > allowed).any():
            return False
        return bool((misses <= 1e-9 * sizes).all()) or self.odds(j, group) >= _LOG_ODDS

    def adds_up_a_run(self, j: int) -> bool:
        """Whether column `j` is the sum of two or more that stand next to it, on one side."""
        values = np.nan_to_num(self.grid[self.grid[:, j] > 0])
        line = values[:, [j]]
        for side in values[:, :j][:, ::-1], values[:, j + 1 :]:
            agree = np.abs(side.cumsum(axis=1) - line) <= 1e-9 * line
            telling = agree & ((side > 0).cumsum(axis=1) > 1)
            # One row may hold rounded shares.
            for k in np.flatnonzero((~agree).sum(axis=0) <= (len(line) > 3)):
                if (
                    np.log(np.unique(line[telling[:, k]]) / (_step(line) or 1e-6)).sum()
                    >= _LOG_ODDS
                ):
                    return True
        return False

    def leaves_shares(self, group: list[int]) -> bool:
        """Whether the rows of the states sum to 1 or 100 without the `group`, and not with it."""
        rest, sizes = self.without(group)
        rows = (self.partners >= 0 if self.partners.max() >= 0 else True) & (sizes > 0)
        if np.count_nonzero(rows) < 2:
            return False
        for unit in self.units:
            if self.near(rest, unit)[rows].all() and self.near(self.sums, unit)[rows].mean() < 0.5:
                if not unit or _step(np.delete(self.grid[rows], group, axis=1)) < 1:
                    return True
                # Whole numbers may be round counts, beside those of a rare end state.
                is_large = (self.sums - rest)[rows].mean() >= _USUAL_SAMPLE
                return unit == 100 and bool(is_large or any(map(self.is_suspect, group)))
        return False

    def counts_below(self, totals: tuple[int, ...]) -> list[int]:
        """The rows without a column that hold counts, where those of the states hold shares."""
        rest, sizes = self.without(list(totals))
        states = (self.partners >= 0) & (sizes > 0)
        for unit in filter(None, self.units if np.count_nonzero(states) > 1 else ()):
            if self.near(rest, unit)[states].all() and _step(self.grid[states]) < 1:
                counts = (rest > 1.5 * unit) & ~((self.grid < 1) & (self.grid != 0)).any(axis=1)
                return np.flatnonzero(counts & (self.partners < 0)).tolist()
        return []

    def is_outflow(self, j: int, group: list[int]) -> bool:
        """Whether column `j` is the total less the diagonal, as the "Loss" of land cover is."""
        rows = np.flatnonzero(self.partners >= 0)
        leaving = self.without(group)[0][rows] - np.nan_to_num(self.grid[rows, self.partners[rows]])
        misses = np.abs(leaving - np.nan_to_num(self.grid[rows, j]))
        return len(rows) > 1 and bool((misses <= _ROUNDED * np.abs(leaving)).all())

    def odds(self, j: int, group: list[int], rows: np.ndarray | slice = slice(None)) -> float:
        """The logarithm of the odds against column `j` coming this close to the sums by chance."""
        misses, _, sizes = self.misses(j, group)
        width = 2 * misses + np.maximum(_step(self.grid), 1e-6 * sizes)
        return float(np.log(np.maximum(sizes / np.maximum(width, 1e-300), 1))[rows].sum())

    def misses(self, j: int, group: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far column `j` is from the sums, how far rounding may take it, and their sizes."""
        rest, sizes = self.without(group)
        rounding = self.rounding + _step(self.grid[:, j]) / 2
        allowed = np.minimum(rounding, _ROUNDED * sizes) + 1e-5 * sizes
        rows = self.checked(j)
        return np.abs(rest - np.nan_to_num(self.grid[:, j]))[rows], allowed[rows], sizes[rows]

    def checked(self, j: int) -> np.ndarray:
        """The rows that test column `j`; where two totals cross, the cell may be blank."""
        blank = np.isnan(self.grid[:, j])
        return (self.sizes > 0) & ~(blank & (self.partners < 0))

    def without(self, group: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The sum of each row outside the `group`, and the sum of its magnitudes."""
        part = np.nan_to_num(self.grid[:, group])
        return self.sums - part.sum(axis=1), self.sizes - np.abs(part).sum(axis=1)

    def is_summary(self, j: int) -> bool:
        """Whether column `j` is named a total; "All" may be a state, unless it is an average."""
        if self.labels[j].lower() != "all" or self.grid.shape[1] < 3:
            return self.is_named(j) and self.labels[j].lower() != "all"
        values = np.nan_to_num(self.grid)
        line, others = values[:, j], np.delete(values, j, axis=1)
        return bool(((others.min(axis=1) <= line) & (line <= others.max(axis=1))).all())

    def is_named(self, j: int) -> bool:
        return is_named_total(self.labels[j])


def _step(values: np.ndarray) -> float:
    """The last decimal place that a sample of the values uses; 0 if they have all their digits."""
    sample = values[:: 1 + len(values) // 50].ravel()
    sample = sample[np.abs(sample) > 0]
    for decimals in range(7):
        scaled = sample * 10.0**decimals
        if (np.abs(scaled - np.rint(scaled)) <= 1e-12 * np.abs(scaled)).all():
            return 10.0**-decimals
    return 0.0
