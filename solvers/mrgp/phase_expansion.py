"""A timed chain whose laws are all of phase type is exactly a larger CTMC."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from chains.chain import CTMC
from chains.ingest import row_of_entries
from chains.limits import require
from solvers.mrgp.subordinated import Subordinated, only

# Beyond both of these, following the timers is the cheaper way.
_MOST_PHASES = 4
_MOST_STATES = 1000


@dataclass(frozen=True)
class Phases:
    """The CTMC on pairs of a state and the phase of its timer.

    Attributes
    ----------
    state_of, expiry_rates
        The timed chain's state in each pair, and the rate at which its timer expires.
    fresh
        Row i is the law of the pair when state i is entered with a fresh timer.
    """

    chain: CTMC
    state_of: np.ndarray
    expiry_rates: np.ndarray
    fresh: sparse.csr_array

    def by_state(self, rows: np.ndarray) -> np.ndarray:
        """Return distributions on the pairs, one a row, summed over the phases."""
        return np.add.reduceat(rows, np.flatnonzero(np.diff(self.state_of, prepend=-1)), axis=1)


def in_phases(
    split: Subordinated, most_phases: float = _MOST_PHASES, most_states: int = _MOST_STATES
) -> Phases | None:
    """Return the equal CTMC; None if there is none, or if it is beyond both of these sizes."""
    timers, kind_of = np.unique(split.timer_of, return_inverse=True)
    forms = []
    for timer in timers:
        form = split.laws[timer].phase_type() if timer >= 0 else (np.ones(1), np.zeros((1, 1)))
        if form is None or len(form[0]) > max(most_phases, most_states):
            return None
        forms.append(form)
    orders = np.array([len(alpha) for alpha, _ in forms])
    counts = orders[kind_of]
    if orders.max() > most_phases and counts.sum() > most_states:
        return None
    require("the chain of phases", states=counts.sum(), memory=300 * counts.sum())

    # Each state takes a copy of its timer's block from one block-diagonal matrix of all phases.
    first, state_of = np.cumsum(counts) - counts, np.repeat(np.arange(len(split)), counts)
    pairs = np.arange(len(state_of))
    phase = pairs - first[state_of]
    source = (np.cumsum(orders) - orders)[kind_of[state_of]] + phase
    generator = sparse.csr_array(sparse.block_diag([sparse.coo_array(T) for _, T in forms]))
    advances = only(generator, generator.indices != row_of_entries(generator))[source].tocoo()
    non_preempting = split.non_preempting[state_of].tocoo()
    rates = np.append(advances.data, non_preempting.data)
    rows = np.append(advances.row, non_preempting.row)
    columns = np.append(
        advances.col + (pairs - source)[advances.row],
        first[non_preempting.col] + phase[non_preempting.row],
    )
    expiry_rates = np.concatenate([_exit_rates(T) for _, T in forms])[source]
    alpha = np.concatenate([alpha for alpha, _ in forms])[source]
    fresh = sparse.csr_array((alpha, (state_of, pairs)))
    fresh.eliminate_zeros()
    leaving = (
        split.preempting[state_of] + sparse.diags_array(expiry_rates) @ split.expiries[state_of]
    )
    moves = sparse.csr_array((rates, (rows, columns)), shape=(len(pairs),) * 2) + leaving @ fresh
    return Phases(without_loops(moves), state_of, expiry_rates, fresh)


def without_loops(rates: sparse.csr_array) -> CTMC:
    """Return the CTMC with these rates, of which those on the diagonal have no effect."""
    moves = only(rates, rates.indices != row_of_entries(rates))
    moves.sum_duplicates()
    return CTMC._trusted(moves)


def _exit_rates(T: np.ndarray) -> np.ndarray:
    """A row that sums to 0 but for rounding has no exit."""
    exits = -np.array([math.fsum(row) for row in T])
    return np.where(exits >= -1e-15 * T.diagonal(), exits, 0.0)
