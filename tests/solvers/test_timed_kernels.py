"""The kernels and weights of the timed solvers, against plain versions."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import sparse, stats

import chains
from solvers.kernels.power_series import sum_backwards
from solvers.kernels.thinning import thin_rows
from solvers.mrgp.paterson_stockmeyer import StridePlan, paterson_stockmeyer_rows
from solvers.mrgp.series import finite, series_rows
from solvers.mrgp.streaming import balance_by_streaming, totals_by_streaming
from solvers.mrgp.toeplitz import BlockToeplitz, Run
from solvers.mrgp.weights import poisson_tails, timer_weights


def substochastic(size):
    rng = np.random.default_rng(size)
    matrix = rng.random((size, size)) * (rng.random((size, size)) < 0.4)
    return matrix / matrix.sum(axis=1).max()


def plain_series(matrix, weights):
    powers = [np.linalg.matrix_power(matrix, k) for k in range(len(weights))]
    return np.tensordot(weights.T, powers, 1)


def test_power_series():
    matrix, weights = substochastic(9), np.random.default_rng(0).random((300, 2))
    series = series_rows(sparse.csr_array(matrix), np.arange(9), finite(weights))
    for kind, want in enumerate(plain_series(matrix, weights)):
        np.testing.assert_allclose(series.matrix(kind, 9).toarray(), want, rtol=1e-13)


def test_horner_rule():
    matrix, weights = substochastic(4), np.random.default_rng(0).random((12, 2))
    rows = np.zeros((13, 2, 4))
    sum_backwards(matrix, 1, weights, rows)
    want = [plain_series(matrix, weights[k:])[:, 1] for k in range(12)]
    np.testing.assert_allclose(rows[:-1], want, rtol=1e-14)


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    rest = sparse.diags_array(rng.random((2, 39)), offsets=[-1, 1], format="csr")
    runs = Run(np.arange(4, 40, 2), -3, rng.random(25) / 9), Run(np.arange(1, 30, 2), 0, np.ones(3))
    return BlockToeplitz(rest, runs, edge=37)


def written_out(rows):
    dense = np.zeros((40, 80))
    for members, offset, pattern in rows.runs:
        for i in members:
            dense[i, i + offset : i + offset + len(pattern)] = pattern
    return rows.rest.toarray() + dense[:, :40] * (np.arange(40) < rows.edge)


def test_shifted_rows_multiply(rows):
    dense, vector = written_out(rows), np.random.default_rng(1).random(40)
    np.testing.assert_array_equal(rows.tocsr().toarray(), dense)
    np.testing.assert_allclose(rows.after(vector), vector @ dense, rtol=1e-14)
    np.testing.assert_allclose(rows.times(vector), dense @ vector, rtol=1e-14)


def test_streamed_elimination(rows):
    rates = written_out(rows) * (1 - np.eye(40))
    balanced = balance_by_streaming(rows, np.arange(40))
    np.testing.assert_allclose(balanced @ rates, balanced * rates.sum(axis=1), rtol=1e-13)
    target, reward = np.isin(np.arange(40), [0, 20, 30]), np.arange(40.0)
    totals = totals_by_streaming(rows, target, reward)
    assert not totals[target].any()
    want = (reward + rates @ totals) / rates.sum(axis=1)
    np.testing.assert_allclose(totals[~target], want[~target], rtol=1e-13)


def test_streamed_elimination_counts_the_closed_classes():
    rates = np.array([[0, 1.0, 0, 0], [3, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0]])
    balanced = balance_by_streaming(BlockToeplitz(sparse.csr_array(rates)), np.arange(4))
    assert balanced / balanced.sum() == pytest.approx([0.75, 0.25, 0, 0])
    rates[2, 1] = 0
    assert balance_by_streaming(BlockToeplitz(sparse.csr_array(rates)), np.arange(4)) is None


def test_thinning_keeps_a_binomial_law_binomial():
    size = 12
    data, indices, indptr = np.empty(200), np.empty(200, np.int32), np.zeros(size + 1, np.int32)
    law, diagonal, last = stats.binom.pmf(np.arange(size), size - 1, 0.3), *np.zeros((2, size))
    for begin, end in (0, 5), (5, size):
        thin_rows(law, begin, end, data, indices, indptr, diagonal, last)
    got = sparse.csr_array((data, indices, indptr), shape=(size, size)).toarray() + np.diag(
        diagonal
    )
    first = np.maximum(np.arange(size) - 1, 0)[:, None]
    want = stats.binom.pmf(np.arange(size) - first, size - 1 - first, 0.3)
    np.testing.assert_allclose(got, want, rtol=1e-13)
    np.testing.assert_allclose(last, want[:, -1], rtol=1e-13)


def test_tails_of_a_geometric_count():
    ratio, k, r = 0.99, np.arange(500), np.arange(4)[:, None]
    _, tails = poisson_tails(chains.Exponential(1.0), 99.0, 500, 3)
    np.testing.assert_allclose(tails, ratio**k * 99.0**r, rtol=1e-12)


@pytest.mark.parametrize("law", [chains.LogNormal(0, 1.5), chains.Pareto(2.5, 1.0), 300.0])
def test_tails_add_up_to_the_moments(law):
    law = chains.laws.as_law(law, "law")
    want = [0.9**r * law.moment(r) / math.factorial(r) for r in range(4)]
    assert poisson_tails(law, 0.9, 100, 3)[1][:, 0] == pytest.approx(want, rel=1e-13)


@pytest.mark.parametrize("law", [chains.Gamma(0.5, 2.0), chains.Pareto(1.5, 0.3), 1e-3, 40.0])
@pytest.mark.parametrize("leak", [0.0, 0.1])
def test_strides_give_what_single_steps_give(law, leak, monkeypatch):
    down, up = np.arange(1, 70) / 150, np.full(69, 1e-4)
    stay = 1 - leak - np.append(0, down) - np.append(up, 0)
    matrix = sparse.diags_array([down, stay, up], offsets=[-1, 0, 1], format="csr")
    weights_for = partial(timer_weights, chains.laws.as_law(law, "law"), 5.0, 0)
    states = np.arange(70)
    plan = StridePlan.of(matrix, states, 300)
    got = np.vstack(
        [block for _, block, _ in paterson_stockmeyer_rows(matrix, states, weights_for, plan)]
    )
    monkeypatch.setattr(StridePlan, "of", lambda *_: plan._replace(cost=math.inf))
    want = series_rows(matrix, states[::23], weights_for)
    for kind in range(2):
        rows = want.matrix(kind, 70).toarray()[::23]
        np.testing.assert_allclose(got[::23, :, kind], rows, rtol=1e-12, atol=1e-290)


def test_many_long_rows_go_in_strides_within_a_limit_on_steps():
    matrix = np.roll(np.eye(100), 1, axis=1) / 2 + np.diag(np.linspace(0.45, 0.5, 100))
    weights = 0.99 ** np.arange(2000.0)[:, None]
    with chains.limits(steps=1e6):
        series = series_rows(sparse.csr_array(matrix), np.arange(100), finite(weights))
    want = np.linalg.inv(np.eye(100) - 0.99 * matrix)
    np.testing.assert_allclose(series.matrix(0, 100).toarray(), want, rtol=1e-12)
