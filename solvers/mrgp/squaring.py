"""A timer over few states whose moves are far quicker than it is: squaring, in place of steps."""

import math

import numpy as np
from scipy import sparse

from chains.ingest import row_sums
from chains.laws.poisson import log_poisson
from chains.progress import progress
from solvers.mrgp.series import SeriesRows
from solvers.mrgp.subordinated import Clock, Subordinated

_TERMS = 40  # of the series for at most one step
_ENTRIES_AT_ONCE = 2**18
_MOST_WORK = 4e9  # quadrature nodes times states cubed
_MOST_STATES = 500
_SETTLED = 1e-14


def can_square(clock: Clock) -> bool:
    """Whether the clock has few enough states for dense matrices."""
    size = len(clock.members)
    nodes = 100 * size if clock.law.has_density else len(clock.law.quadrature()[0])
    return size <= _MOST_STATES and nodes * size**3 <= _MOST_WORK


def by_squaring(split: Subordinated, clock: Clock, starts: np.ndarray) -> SeriesRows:
    """Return the rows `starts` of E exp(QX), and of the mean of its integral up to X.

    Time is counted in steps of the uniformised chain. A quadrature node is a fraction of a
    step, followed by a power of two for each binary digit of its whole part.
    """
    law, rate, members = clock
    size, rows = len(members), np.searchsorted(members, starts)
    # A last state takes the mass of the drops, so that every row is known to sum to 1.
    dropped = sparse.csr_array(row_sums(split.preempting)[members, None] / rate)
    step = sparse.block_array([[split.steps[members][:, members], dropped], [None, [[1.0]]]])
    powers = [np.eye(size + 1)]
    while len(powers) < _TERMS:
        powers.append(step @ powers[-1])
    stack = np.array(powers)
    doublings = _doublings(stack, rate * min(float(law.isf(1e-300)), 1e300 / max(rate, 1.0)))
    end = 2.0 ** (len(doublings) - 1) / rate

    # A cycle through all the states can oscillate for about `size` radians as it decays by e.
    ratio = min(2.0, 1 + 6 / size)
    breaks = end / ratio ** np.arange((len(doublings) + 8) / math.log2(ratio))
    nodes, weights = law.quadrature(upto=end, breaks=breaks)
    nodes, weights = np.append(rate * nodes[nodes <= end], rate * end), weights[nodes <= end]
    weights = np.append(weights, law.sf(end))
    sums = np.zeros((2, len(rows), size + 1))
    at_once = max(_ENTRIES_AT_ONCE // sums[0].size, 1)
    with progress("following timers", len(nodes), unit="node") as advance:
        for begin in range(0, len(nodes), at_once):
            chosen = slice(begin, begin + at_once)
            at_nodes = _exponentials(stack[:, rows], doublings, nodes[chosen])
            sums += [np.tensordot(weights[chosen], part, 1) for part in at_nodes]
            advance(len(nodes[chosen]))
    expiry, spent = sums[0, :, :size], sums[1, :, :size] / rate

    # After `end` nothing changes any more, and only the time adds up.
    limit, overtime = doublings[-1][0][rows, :size], law.partial_moment(1, end) - end * law.sf(end)
    spent[limit > 0] += overtime * limit[limit > 0]
    row, column = np.nonzero(expiry + spent)
    values = np.column_stack([expiry[row, column], spent[row, column]])
    return SeriesRows(starts[row], members[column], values, highest_power=0)


def _doublings(stack: np.ndarray, longest: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """The exponential and its integral after 1, 2, 4, ... steps, until they settle."""
    exponential, integral = (part[0] for part in _within_a_step(stack, np.ones(1)))
    doublings = [(exponential, integral)]
    while 2.0 ** (len(doublings) - 1) < longest:
        before = exponential
        exponential, integral = before @ before, integral + before @ integral
        # Squaring would double the rounding error of the row sums every time.
        exponential /= exponential.sum(axis=1, keepdims=True)
        doublings.append((exponential, integral))
        if np.allclose(exponential, before, rtol=_SETTLED, atol=0):
            break
    return doublings


def _within_a_step(stack: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import gammainc

    terms, times = np.arange(_TERMS), times[:, None]
    probs, tails = np.exp(log_poisson(terms, times)), gammainc(terms + 1, times)
    return np.tensordot(probs, stack, 1), np.tensordot(tails, stack, 1)


def _exponentials(
    stack: np.ndarray, doublings: list[tuple[np.ndarray, np.ndarray]], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    fraction, whole = np.modf(times)
    exponentials, integrals = _within_a_step(stack, fraction)
    for exponential, integral in doublings:
        whole, digit = np.divmod(whole, 2)
        if (odd := digit > 0).any():
            so_far = exponentials[odd]
            integrals[odd] += np.tensordot(so_far, integral, 1)
            exponentials[odd] = np.tensordot(so_far, exponential, 1)
    return exponentials, integrals
