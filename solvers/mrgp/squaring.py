"""A timer over few states whose moves are far quicker than it is: squaring, in place of steps."""

import math

import numpy as np
from scipy import sparse

from chains.ingest import row_sums
from chains.numerics.squaring import Exponentials
from chains.progress import progress
from solvers.mrgp.series import SeriesRows
from solvers.mrgp.subordinated import Clock, Subordinated

_TERMS = 40  # of the series for at most one step
_ENTRIES_AT_ONCE = 2**18
_MOST_WORK = 4e9  # quadrature nodes times states cubed
_MOST_STATES = 500


def can_square(clock: Clock) -> bool:
    """Whether the clock has few enough states for dense matrices."""
    size = len(clock.members)
    nodes = 100 * size if clock.law.has_density else len(clock.law.quadrature()[0])
    return size <= _MOST_STATES and nodes * size**3 <= _MOST_WORK


def by_squaring(split: Subordinated, clock: Clock, starts: np.ndarray) -> SeriesRows:
    """Return the rows `starts` of E exp(QX), and of the mean of its integral up to X."""
    law, rate, members = clock
    size, rows = len(members), np.searchsorted(members, starts)
    # A last state takes the mass of the drops, so that every row is known to sum to 1.
    dropped = sparse.csr_array(row_sums(split.preempting)[members, None] / rate)
    step = sparse.block_array([[split.steps[members][:, members], dropped], [None, [[1.0]]]])
    longest = rate * min(float(law.isf(1e-300)), 1e300 / max(rate, 1.0))
    exponentials = Exponentials(step, np.eye(size + 1)[rows], longest, _TERMS, integrals=True)
    end = exponentials.end / rate

    # A cycle through all the states can oscillate for about `size` radians as it decays by e.
    ratio = min(2.0, 1 + 6 / size)
    breaks = end / ratio ** np.arange((math.log2(exponentials.end) + 9) / math.log2(ratio))
    nodes, weights = law.quadrature(upto=end, breaks=breaks)
    weights = np.append(weights[nodes <= end], law.sf(end))
    nodes = np.append(rate * nodes[nodes <= end], exponentials.end)
    sums = np.zeros((2, len(rows), size + 1))
    at_once = max(_ENTRIES_AT_ONCE // sums[0].size, 1)
    with progress("following timers", len(nodes), unit="node") as advance:
        for begin in range(0, len(nodes), at_once):
            chosen = slice(begin, begin + at_once)
            at_nodes = exponentials.at(nodes[chosen])
            sums += [np.tensordot(weights[chosen], part, 1) for part in at_nodes]
            advance(len(nodes[chosen]))
    expiry, spent = sums[0, :, :size], sums[1, :, :size] / rate

    # After `end` nothing changes any more, and only the time adds up.
    limit, overtime = at_nodes[0, -1, :, :size], law.partial_moment(1, end) - end * law.sf(end)
    spent[limit > 0] += overtime * limit[limit > 0]
    row, column = np.nonzero(expiry + spent)
    values = np.column_stack([expiry[row, column], spent[row, column]])
    return SeriesRows(starts[row], members[column], values, highest_power=0)
