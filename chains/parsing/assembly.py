"""From the entries of a file to a chain: which kind it is, and which repairs are safe."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.errors import InvalidChain
from chains.ingest import TOO_SMALL, is_residue, with_small_indices
from chains.parsing.entries import MODEL_CHECKER, TABLE, Entries
from chains.parsing.numerals import explained_by_rounding, underflows
from chains.parsing.options import Options
from chains.parsing.source import Source, shown
from chains.states import NumberedStates, States
from chains.validation import EXACT_ENOUGH, rounding_slack

# Digits are looked up for the rows that miss by most. The rest miss by less than rounding does.
_ROWS_AUDITED, _ENTRIES_AUDITED = 100, 1_000


class Assembled(NamedTuple):
    """The checked moves of a chain. `stay` is the diagonal of a DTMC, and None for a CTMC."""

    moves: sparse.csr_array
    states: States
    stay: np.ndarray | None


def assemble(source: Source, entries: Entries, options: Options) -> Assembled:
    """Check the entries, and return the parts of their chain."""
    kind, normalize = options.kind, options.normalize or entries.are_counts
    transpose = options.transpose or entries.by_columns
    if entries.size == 0:
        raise source.fault("there are no states")
    source.require_room(entries.size, len(entries.values))
    if kind and entries.kind and kind != entries.kind:
        raise source.fault(f'the file declares a {entries.kind.upper()}: leave out kind="{kind}"')
    if transpose:
        entries = dataclasses.replace(entries, rows=entries.columns, columns=entries.rows)
    with np.errstate(over="ignore", invalid="ignore"):
        draft = _Draft(source, entries, kind or entries.kind, normalize, transpose)
        return draft.dtmc() if (draft.kind or draft.inferred_kind()) == "dtmc" else draft.ctmc()


class _Draft:
    """A matrix that is not yet known to be a chain."""

    def __init__(
        self, source: Source, entries: Entries, kind: str | None, normalize: bool, transposed: bool
    ) -> None:
        self.source, self.entries, self.kind = source, entries, kind
        self.normalize, self.transposed = normalize, transposed
        self.states = entries.states or NumberedStates(entries.size)
        self.on_diagonal = entries.rows == entries.columns
        self.refuse_entries(~np.isfinite(entries.values), "is not a finite number: correct it")
        self.refuse_underflow()
        self.clear_residues()
        self.slack = rounding_slack(entries.dtype)
        self.refuse_entries((entries.values < 0) & ~self.on_diagonal, "is negative: correct it")
        self.listed = np.bincount(entries.rows, minlength=entries.size) > 0
        self.diagonal = self.sums(entries.rows[self.on_diagonal], entries.values[self.on_diagonal])
        self.leaving = self.sums(entries.rows, np.where(self.on_diagonal, 0, entries.values))
        self.totals = self.leaving + self.diagonal
        if not np.isfinite(self.totals).all():
            raise self.row_fault(int(np.isfinite(self.totals).argmin()), "sums to infinity")
        self.is_blank = np.zeros(entries.size, bool)
        self.is_blank[entries.blank_diagonal] = self.listed[entries.blank_diagonal]

    def refuse_underflow(self) -> None:
        if self.source.may_underflow:
            lost = self.entries.values == 0
            lost[lost] = [underflows(self.entries.locate(int(k))[1]) for k in np.flatnonzero(lost)]
            self.refuse_entries(lost, TOO_SMALL)

    def clear_residues(self) -> None:
        entries = self.entries
        if (entries.values < 0).any():
            totals = self.sums(entries.rows, np.maximum(entries.values, 0))[entries.rows]
            residues = is_residue(entries.values, totals, entries.dtype)
            entries.values = np.where(residues, 0, entries.values)

    def inferred_kind(self) -> str:
        entries = self.entries
        if not len(entries.values):
            raise self.source.fault('there are no transitions: pass kind="dtmc" or kind="ctmc"')
        stochastic = self.share_near(self.totals, self.unit(self.totals)) > 0.5
        if (self.diagonal < 0).any():
            return "dtmc" if stochastic else "ctmc"
        if entries.likely_kind == "ctmc" and stochastic and self.diagonal.any():
            raise self.source.fault(
                "the heading says rates, but the rows sum to 1 like probabilities: "
                'pass kind="dtmc" or kind="ctmc"'
            )
        if entries.likely_kind:
            return entries.likely_kind
        if not entries.values.any():
            return "ctmc"
        has_rates = entries.family == MODEL_CHECKER and entries.values.max() > 1.5
        if has_rates and not stochastic and not self.normalize:
            self.source.repaired(
                "the file does not say what kind of chain it holds, and was read as a CTMC since "
                "it has values above 1; "
                'pass kind="ctmc" to confirm'
            )
            return "ctmc"
        return "dtmc"

    def dtmc(self) -> Assembled:
        self.refuse_entries(self.entries.values < 0, 'is negative; a generator needs kind="ctmc"')
        unit = self.unit(self.totals)
        if self.kind and self.is_blank.any():
            unit = self.fill_diagonal(unit)
        misses = np.where(self.listed, self.totals - unit, 0)
        if not self.normalize:
            self.audit(misses, np.full(len(misses), unit), self.not_stochastic, "rescaled")
        elif self.columns_sum_to_one() and self.share_near(self.totals, unit) < 1:
            self.source.repaired(f"the rows were rescaled, but {self.transposition_advice(unit)}")
        absorbing = self.totals == 0
        self.mention_absorbing(absorbing)
        divisors = np.where(np.abs(misses) <= EXACT_ENOUGH * unit, unit, self.totals)
        divisors[absorbing] = 1
        stay = np.where(absorbing, 1, self.diagonal / divisors)
        return Assembled(self.moves(divisors), self.states, stay)

    def fill_diagonal(self, unit: float) -> float:
        """Give each blank on the diagonal the rest of its row, and return what a row sums to."""
        whole = max(unit, self.unit(self.totals[~self.is_blank]))
        rest = np.where(self.is_blank, whole - self.totals, 0)
        # Where rounding explains every shortfall, the blanks are zeros like any others.
        if self.unexplained(-np.maximum(rest, 0), np.full(len(rest), whole)) is None:
            return unit
        if self.normalize:
            if rest.min() >= 0 and whole == 1:
                self.source.repaired(
                    "the blank diagonal was read as 0; without normalize=True it is filled so "
                    "that each row sums to 1"
                )
            return unit
        rest[rest <= EXACT_ENOUGH * whole] = 0
        self.diagonal, self.totals = self.diagonal + rest, self.totals + rest
        self.source.repaired(
            "each blank on the diagonal was filled with the rest of its row, to make the sum 1"
        )
        return whole

    def ctmc(self) -> Assembled:
        if (self.diagonal < 0).any():
            scale = np.maximum(self.leaving, np.abs(self.diagonal))
            if not self.normalize:
                self.audit(self.totals, scale, self.not_a_generator, "given an exact diagonal")
            elif self.columns_sum_to_zero():
                raise self.not_a_generator(int(np.abs(self.totals).argmax()))
        elif self.diagonal.any() and self.entries.family != MODEL_CHECKER:
            self.source.repaired(
                "rates from a state to itself have no effect in continuous time, and were dropped",
                self.line_of_row(int(self.diagonal.argmax())),
            )
        self.mention_absorbing(~self.listed)
        return Assembled(self.moves(), self.states, None)

    def moves(self, divisors: np.ndarray | None = None) -> sparse.csr_array:
        entries = self.entries
        values = entries.values if divisors is None else entries.values / divisors[entries.rows]
        kept = (values != 0) & ~self.on_diagonal
        positions = entries.rows[kept].astype(np.int32), entries.columns[kept].astype(np.int32)
        moves = sparse.csr_array((values[kept], positions), shape=(entries.size, entries.size))
        moves.sum_duplicates()
        repeats = np.count_nonzero(kept) - moves.nnz
        # PRISM lists a move once for each action; rows of probabilities are checked by their sums.
        if repeats and divisors is None and entries.family != MODEL_CHECKER:
            self.source.repaired(f"{repeats:,} of the moves repeat others; their rates were added")
        return with_small_indices(moves)

    def audit(
        self,
        misses: np.ndarray,
        scale: np.ndarray,
        fault: Callable[[int], InvalidChain],
        repair: str,
    ) -> None:
        """Raise the `fault` of a row that rounding does not explain, or else note the `repair`."""
        if (row := self.unexplained(misses, scale)) is not None:
            raise fault(row)
        if len(off := self.rows_off(misses, scale)):
            subject = "1 row was" if len(off) == 1 else f"{len(off):,} rows were"
            self.source.repaired(
                f"{subject} off by the rounding of the printed digits, and {repair}; "
                "the furthest, that of state "
                f"{self.states[off[0]]!r}, summed to {self.totals[off[0]]:.12g}",
                self.line_of_row(int(off[0])),
            )

    def rows_off(self, misses: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The rows that miss by more than arithmetic does, the furthest first."""
        off = np.flatnonzero(np.abs(misses) > self.slack * scale)
        return off[np.argsort(-np.abs(misses[off]) / scale[off], kind="stable")]

    def unexplained(self, misses: np.ndarray, scale: np.ndarray) -> int | None:
        """A row that misses by more than the rounding of its printed digits, if there is one."""
        if not len(worst := self.rows_off(misses, scale)[:_ROWS_AUDITED]):
            return None
        candidates = np.flatnonzero(np.isin(self.entries.rows, worst, kind="table"))
        owners, budget = self.entries.rows[candidates], _ENTRIES_AUDITED
        for row in worst.tolist():
            printed = [self.entries.locate(k)[1] for k in candidates[owners == row].tolist()]
            if not explained_by_rounding(misses[row], scale[row], printed):
                return int(row)
            if (budget := budget - len(printed)) < 0:
                break
        return None

    def not_stochastic(self, row: int) -> InvalidChain:
        unit = self.unit(self.totals)
        far = np.abs(self.totals - unit) > 0.05 * unit
        remedy = "correct it, or pass normalize=True to rescale every row"
        if self.columns_sum_to_one():
            remedy = self.transposition_advice(self.unit(self.column_totals()))
        elif self.kind is None and (self.is_blank[row] or (self.is_blank & far).any()):
            remedy = (
                'the diagonal is blank, so pass kind="dtmc" to make that the rest of each row, '
                'kind="ctmc" if these are rates, or normalize=True if they are counts'
            )
        elif self.kind is None and self.share_near(self.totals, unit) <= 0.5:
            remedy = (
                'pass kind="ctmc" if these are rates, '
                "or normalize=True to rescale counts or probabilities"
            )
        total = self.totals[row]
        if total == 0:
            remedy = f"to make it absorbing, put {unit:g} on its diagonal or pass normalize=True"
        return self.row_fault(row, f"sums to {total:.12g}, not {unit:g}: {remedy}")

    def not_a_generator(self, row: int) -> InvalidChain:
        remedy = "correct it, or pass normalize=True to work out the diagonal from the rates"
        if self.columns_sum_to_zero():
            remedy = self.transposition_advice(0)
        return self.row_fault(row, f"sums to {self.totals[row]:.12g}, not 0: {remedy}")

    def transposition_advice(self, total: float) -> str:
        action = "leave out" if self.transposed else "pass"
        return f"the columns sum to {total:g}, so {action} transpose=True"

    def columns_sum_to_one(self) -> bool:
        columns = self.column_totals()
        misses = np.abs(columns[columns > 0] / self.unit(columns) - 1)
        row_misses = np.abs(self.totals[self.listed] / self.unit(self.totals) - 1)
        return len(misses) > 0 and bool(misses.max() < min(0.025, row_misses.max() / 2))

    def columns_sum_to_zero(self) -> bool:
        """Whether they do so within rounding, and clearly better than the rows."""
        columns, rows = np.abs(self.column_totals()), np.abs(self.totals)
        scale = np.abs(self.diagonal)
        balanced = (columns <= 0.05 * scale).all() and (rows > self.slack * scale).any()
        return bool(balanced and columns.sum() < rows.sum() / 2)

    def column_totals(self) -> np.ndarray:
        return self.sums(self.entries.columns, self.entries.values)

    def unit(self, totals: np.ndarray) -> float:
        """What a row sums to: 100 in a table of percentages without the sign."""
        return (
            100.0 if self.entries.family == TABLE and self.share_near(totals, 100) >= 0.5 else 1.0
        )

    @staticmethod
    def share_near(totals: np.ndarray, value: float) -> float:
        near = np.count_nonzero(np.abs(totals - value) <= 0.05 * value)
        return float(near / max(1, int(np.count_nonzero(totals))))

    def sums(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(index, values, self.entries.size).astype(float, copy=False)

    def mention_absorbing(self, absorbing: np.ndarray) -> None:
        if len(found := np.flatnonzero(absorbing)):
            names = ", ".join(repr(self.states[i]) for i in found[:5].tolist())
            more = f" and {len(found) - 5:,} more" if len(found) > 5 else ""
            subject = f"state {names} has" if len(found) == 1 else f"states {names}{more} have"
            self.source.repaired(f"{subject} no row of moves, and will be absorbing")

    def refuse_entries(self, bad: np.ndarray, cause: str) -> None:
        if bad.any():
            k = int(bad.argmax())
            line, printed = self.entries.locate(k)
            origin, target = self.states[self.entries.rows[k]], self.states[self.entries.columns[k]]
            raise self.source.fault(
                f"the value {shown(printed)} from state {origin!r} to state {target!r} {cause}",
                line,
            )

    def row_fault(self, row: int, cause: str) -> InvalidChain:
        side = "column" if self.transposed else "row"
        return self.source.fault(
            f"the {side} of state {self.states[row]!r} {cause}", self.line_of_row(row)
        )

    def line_of_row(self, row: int) -> int | None:
        return self.entries.locate(int((self.entries.rows == row).argmax()))[0]
