"""The kernels of timed transients, each against a plain version."""

import itertools

import numpy as np
import pytest
from scipy import linalg

from chains import Discrete, Empirical, Gamma, Uniform
from solvers.kernels.delay_weights import atom_weights, density_weights, linked_pairs
from solvers.mrgp.renewal.delays import tabulate
from solvers.mrgp.renewal.packed import pack
from solvers.mrgp.renewal.panel_step import add_delayed, propagate, solve_panel
from solvers.mrgp.renewal.panels import dwell_matrix, gauss_rule, moment_matrix
from support.overflow_queues import with_setup

ORDER = 12
RULE = gauss_rule(ORDER)
EDGES = np.array([0, 0.01, 0.25, 0.5, 1.0, 2.3, 2.31, 2.5, 4.0])


def lagrange(places):
    values = np.polynomial.legendre.legvander(2 * places - 1, ORDER - 1)
    return values @ np.linalg.inv(moment_matrix(ORDER))


def plain_weights(law, a, b, c, d):
    corners = [a - d, a - c, b - d, b - c]
    delays, chances = law.quadrature(0.02, upto=b, breaks=[x for x in corners if x > 0])
    matrix = np.zeros((ORDER + 1, ORDER + 1))
    on_edge = (c + delays == a) & law.discrete
    matrix[0, 0] = chances[on_edge].sum()
    inside = (delays >= a - c) & (delays < b - c) & ~on_edge
    matrix[0, 1:] = chances[inside] @ lagrange((c - a + delays[inside]) / (b - a))
    low, high = np.maximum(c + delays, a), np.minimum(d + delays, b)
    delays, chances, low, high = (x[low < high, None] for x in (delays, chances, low, high))
    times = low + (high - low) * RULE.nodes
    masses = (chances * (high - low) * RULE.weights).reshape(-1, 1)
    density = lagrange(((times - delays - c) / (d - c)).ravel()) / (RULE.weights * (d - c))
    matrix[1:, 1:] = (density * masses).T @ lagrange(((times - a) / (b - a)).ravel())
    return matrix


@pytest.mark.parametrize(
    "law",
    [
        Gamma(0.5, 0.8),
        Uniform(0.3, 1.7),
        Discrete([0, 0.25, 1.111], [0.2, 0.3, 0.5]),
        Empirical(np.random.default_rng(0).uniform(0, 3, 400)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_weights_of_all_pairs_of_panels(law):
    delay, count = tabulate(law, 4.0, 1e-3, 1e-15), len(EDGES) - 1
    pairs = np.empty((count**2, 4), dtype=np.int64)
    pairs = pairs[: linked_pairs(delay, EDGES, EDGES, pairs)]
    weights = np.zeros((len(pairs), ORDER + 1, ORDER + 1))
    rules = RULE, gauss_rule(2 * ORDER), gauss_rule(ORDER + 8)
    if law.discrete:
        atom_weights(delay, *rules[:2], EDGES, EDGES, pairs, weights, np.empty((3, 2 * ORDER)))
    else:
        density_weights(delay, *rules, 0.3, EDGES, EDGES, pairs, weights, np.empty((3, 2 * ORDER)))
    found = np.zeros((count, count, ORDER + 1, ORDER + 1))
    found[pairs[:, 0], pairs[:, 1]] = weights
    for source, target in itertools.combinations_with_replacement(range(count), 2):
        plain = plain_weights(law, *EDGES[target : target + 2], *EDGES[source : source + 2])
        np.testing.assert_allclose(found[target, source], plain, rtol=0, atol=1e-10)


@pytest.fixture
def small():
    """The flows of a chain, and its kept moves, dropping moves and rings as dense matrices."""
    chain = with_setup(0.7, 1.0, 2.0, levels=3)
    packed, _, order = pack(chain)
    kept = chain.moves.toarray() * np.equal.outer(chain.timer_of, chain.timer_of)
    dense = kept - np.diag(chain.exit_rates), chain.moves.toarray() - kept, chain.rings.toarray()
    return packed, *(matrix[np.ix_(order, order)] for matrix in dense)


def test_propagate_goes_forwards_and_backwards(small):
    packed, kept, _, _ = small
    times = np.array([-1.0, 0.0, 0.3, 2.5])
    values = np.random.default_rng(1).normal(size=(len(kept), len(times)))
    plain = [column @ linalg.expm(kept * t) for column, t in zip(values.T, times, strict=True)]
    propagate(packed.steps, values, packed.rate * times, 1e-16)
    np.testing.assert_allclose(values.T, plain, rtol=0, atol=1e-14)


def test_add_delayed_with_more_sources_than_one_stack_holds():
    rng = np.random.default_rng(2)
    sources, weights = rng.random((9, 5, 700)), rng.random((30, 5, 5))
    pairs = np.zeros((30, 4), dtype=np.int64)
    pairs[:, 0], pairs[:, 1] = np.sort(rng.integers(3, size=30)), rng.integers(9, size=30)
    found, plain = np.ones((2, 3, 703, 5))
    add_delayed(pairs, weights, sources, found, 2)
    for (target, source, *_), matrix in zip(pairs, weights, strict=True):
        plain[target, 2:-1] += sources[source].T @ matrix
    np.testing.assert_allclose(found, plain, rtol=1e-13)


def test_solve_panel_meets_its_equations_from_any_guess(small):
    packed, kept, preempting, expiries = small
    rng, shape = np.random.default_rng(3), (len(kept), ORDER + 1)
    own = rng.random((2, ORDER + 1, ORDER + 1)) / 50
    held, given = rng.random((2, len(kept)))
    older, fresh, started = rng.random(shape), rng.random(shape), np.zeros(shape)
    times, dwell, expired = np.append(0, RULE.nodes) - 0.5, dwell_matrix(ORDER), older.copy()
    spans = packed.rate * times
    left = solve_panel(packed, own, dwell, spans, held, given, fresh, started, expired, 1e-15, 500)
    assert left <= 1e-15

    def out_of_frame(values):
        return np.array([v @ linalg.expm(kept * t) for v, t in zip(values.T, times, strict=True)]).T

    for law, (low, high) in enumerate(itertools.pairwise(packed.bounds)):
        older[low:high] += started[low:high] @ own[law]
    dwelling = (started - expired) @ dwell + np.outer(held, dwell[0])
    caused = (
        expiries.T @ out_of_frame(expired) + preempting.T @ out_of_frame(dwelling) / packed.rate
    )
    caused[:, 0] += given
    for found, plain in (expired, older), (out_of_frame(started), fresh), (fresh, caused):
        np.testing.assert_allclose(found, plain, rtol=0, atol=1e-13)
