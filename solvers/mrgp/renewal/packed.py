"""The subordinated chains of a timed chain, packed into runs as the kernels read them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains import TimedChain
from chains.ingest import row_of_entries
from chains.laws import TimeLaw
from solvers.mrgp.subordinated import Subordinated, only


class Runs(NamedTuple):
    """A sparse matrix as runs of equal entries along its diagonals."""

    sources: np.ndarray
    targets: np.ndarray
    lengths: np.ndarray
    entries: np.ndarray


def runs_of(matrix: sparse.sparray) -> Runs:
    """Return the runs of `matrix`."""
    listed = sparse.coo_array(matrix)
    listed.eliminate_zeros()
    order = np.lexsort((listed.row, listed.col - listed.row))
    rows, columns, entries = listed.row[order], listed.col[order], listed.data[order]
    begins = np.ones(len(rows), dtype=bool)
    begins[1:] = (np.diff(rows) != 1) | (np.diff(columns) != 1) | (np.diff(entries) != 0)
    lengths = np.diff(np.flatnonzero(begins), append=len(rows))
    sources, targets, lengths = np.array([rows[begins], columns[begins], lengths], dtype=np.uint64)
    return Runs(sources, targets, lengths, entries[begins])


class PackedChain(NamedTuple):
    """The matrices of a chain whose states are sorted by the law of their timer.

    Attributes
    ----------
    steps
        One uniformised step of the moves that keep the timer; other moves leak from it.
    preempting
        The chances, in such a step, of the moves that preempt the timer.
    expiries
        The law of the state after an expiry.
    bounds
        The states from ``bounds[k]`` up to ``bounds[k + 1]`` have law k. The rest have no timer.
    rate
        The rate of uniformisation.
    """

    steps: Runs
    preempting: Runs
    expiries: Runs
    bounds: np.ndarray
    rate: float

    def steps_under(self, law: int) -> Runs:
        """Return the part of `steps` for the states of one law."""
        low, high = self.bounds[law : law + 2].tolist()
        sources, targets, lengths = np.array(self.steps[:3], dtype=np.int64)
        before = np.maximum(low - sources, 0)  # a run on the main diagonal may span several laws
        lengths = np.minimum(lengths, high - sources) - before
        cut = np.array([sources + before - low, targets + before - low, lengths])[:, lengths > 0]
        sources, targets, counts = np.ascontiguousarray(cut, dtype=np.uint64)
        return Runs(sources, targets, counts, self.steps.entries[lengths > 0])

    def without_preemption(self) -> "PackedChain":
        """Return the same, but a move that preempts a timer leaves the chain."""
        return self._replace(preempting=runs_of(sparse.coo_array((1, 1))))


def pack(chain: TimedChain) -> tuple[PackedChain, list[TimeLaw], np.ndarray]:
    """Return the packed form of `chain`, its distinct laws, and the states in their new order."""
    numbers: dict[TimeLaw, int] = {}
    law_of_timer = np.full(len(chain.timer_laws) + 1, len(chain.timer_laws))
    for timer in np.unique(chain.timer_of[chain.timer_of >= 0]):
        law_of_timer[timer] = numbers.setdefault(chain.timer_laws[timer], len(numbers))
    law_of = law_of_timer[chain.timer_of]
    # The states of one timer stay together, which lengthens the runs.
    order = np.lexsort((chain.timer_of, law_of))
    bounds = np.searchsorted(law_of[order], np.arange(len(numbers) + 1))
    split, rate = Subordinated.of(chain), float(chain.exit_rates.max())
    # Here the states with no timer count as one more timer, which never expires.
    leaving, untimed, unit = split.preempting, chain.timer_of < 0, rate or 1.0
    stays_untimed = untimed[row_of_entries(leaving)] & untimed[leaving.indices]
    step = (split.non_preempting + only(leaving, stays_untimed)) / unit
    step += sparse.diags_array(1 - chain.exit_rates / unit)
    steps, preempting, expiries = (
        runs_of(sparse.csr_array(matrix)[order][:, order])
        for matrix in (step, only(leaving, ~stays_untimed) / unit, split.expiries)
    )
    return PackedChain(steps, preempting, expiries, bounds, rate), [*numbers], order
