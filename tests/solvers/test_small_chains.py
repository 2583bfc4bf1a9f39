"""Small and mid-sized chains in NumPy, and the kernel that takes over from it in a loop."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import sparse

from chains import CTMC, DTMC, ChainError, InvalidChain, NotUnique
from chains.warmup import Warmup
from solvers import first_passage, gth, stationary
from solvers.elimination import dense, select
from solvers.elimination.decimal_gth import DecimalElimination
from solvers.steady import skip_free
from support import exact, matrices
from support.exact import assert_all_digits, rate_matrices


def allow(patch, seconds):
    for module in dense, select, skip_free:
        patch.setattr(module, "_WARMUP", Warmup(seconds))


@pytest.fixture(params=[np.inf, 0], ids=["NumPy", "kernel"])
def either_way(request, monkeypatch):
    allow(monkeypatch, request.param)


def both_ways(solve):
    with pytest.MonkeyPatch.context() as patch:
        return [allow(patch, seconds) or solve() for seconds in (np.inf, 0)]


def random_rates(*shape):
    return np.random.default_rng(0).random((*shape, shape[-1])) ** 4 * (1 - np.eye(shape[-1]))


@given(rate_matrices("irreducible") | rate_matrices("skip-free"))
def test_both_ways_have_all_digits_over_any_range(rates):
    for law in both_ways(lambda: gth(rates)):
        assert_all_digits(law, exact.long_run(rates))


@pytest.mark.parametrize("size", [2, 7, 8, 9, 20, 128])
def test_the_kernel_changes_no_bit(size):
    rates = random_rates(size)
    rounded = (rates + np.eye(size)) / (rates.sum(axis=1) + 1)[:, None]

    def solve():
        chain = CTMC(rates)
        laws = gth(rates), gth(rounded.astype(np.float32)), stationary(chain).probabilities
        return *laws, first_passage(chain, 1).mean

    np.testing.assert_array_equal(*both_ways(solve))


def test_the_kernel_takes_over_in_a_loop(monkeypatch):
    allow(monkeypatch, 2.5 * dense.seconds_for(5, 5))
    taken = [dense.compiled_laws(random_rates(1, 5), 0.0) is not None for _ in range(5)]
    assert taken == [False, False, False, True, True]


def test_decimals_are_for_what_doubles_cannot_do(either_way):
    assert stationary(CTMC(matrices.mm1(100, 1e-9))).report.method == "dense GTH"
    assert "range" in stationary(CTMC([[0, 5e-324], [1e300, 0]])).report.reason
    assert stationary(CTMC(random_rates(30)), tol=1e-15).report.error <= 1e-15


def test_one_chain_of_modest_size_compiles_nothing():
    script = """if True:
        import sys, numpy as np, chains, solvers
        from scipy import sparse
        line = lambda n: sparse.diags_array([1.0, 2.0], offsets=[1, -1], shape=(n, n))
        small = chains.CTMC([[0, 1, 2], [1, 0, 1], [3, 1, 0]])
        solvers.stationary(small), solvers.first_passage(small, 0), solvers.gth(1 - np.eye(100))
        for rates in line(2000), sparse.kronsum(line(40), line(40)), 1 - np.eye(400):
            solvers.stationary(chains.CTMC(rates))
        assert "numba" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)


class TestMidSized:
    @pytest.mark.parametrize("root", [0, 77, -1])
    @pytest.mark.parametrize(
        "rates", [matrices.tandem(13), matrices.random_rates(131, 2), matrices.mm1(161, 1.1)]
    )
    def test_panels_agree_with_decimals(self, rates, root):
        moves, size = CTMC(rates).moves, rates.shape[0]
        groups, reward = np.array([0, 40, size]), np.random.default_rng(0).random(size)
        factors, plain = dense.factorise(moves, root % size), DecimalElimination(moves, root % size)
        assert_all_digits(factors.shares(groups), plain.shares(groups), rtol=1e-13)
        assert_all_digits(factors.totals(reward), plain.totals(reward), rtol=1e-13)

    @pytest.mark.parametrize("load", [1e-3, 0.9999, 1 - 5e-11, 1.5])
    def test_a_long_line_is_within_its_error(self, monkeypatch, load):
        allow(monkeypatch, np.inf)
        chain = CTMC(matrices.mm1(3000, load))
        result, want = stationary(chain), stationary(chain, method="recursion").probabilities
        assert not np.array_equal(result.probabilities, want)
        assert_all_digits(result.probabilities, want, rtol=1e-13)
        assert np.abs(result.probabilities - want).sum() / 2 <= result.report.error

    def test_a_passage_pickles_as_a_band(self, monkeypatch):
        allow(monkeypatch, np.inf)
        passage = first_passage(CTMC(matrices.mm1(1000)), 0)
        pickled = pickle.dumps(passage)
        assert len(pickled) < 1000**2
        np.testing.assert_array_equal(pickle.loads(pickled).mean, passage.mean)

    def test_an_underflow_is_noticed(self, monkeypatch):
        allow(monkeypatch, np.inf)
        chain = CTMC(matrices.shuffled(matrices.valley(100, 1e9))[0])
        want = stationary(chain, method="dense").probabilities
        assert_all_digits(stationary(chain).probabilities, want)


@pytest.mark.usefixtures("either_way")
class TestArrays:
    def test_each_kind_of_matrix_in_one_stack(self):
        stack = np.array(
            [
                [[[-3, 3], [1, -1]], [[0, 3], [1, 0]]],
                [[[0.25, 0.75], [0.25, 0.75]], [[1 - 0.8 - 0.2, 1], [0, 1]]],
            ]
        )
        before = stack.copy()
        assert gth(stack).tolist() == [[[0.25, 0.75]] * 2, [[0.25, 0.75], [0, 1]]]
        np.testing.assert_array_equal(stack, before)

    def test_any_layout_and_number_type(self):
        stack = np.random.default_rng(0).integers(1, 9, (3, 6, 6)) * (1 - np.eye(6, dtype=int))
        want = [stationary(CTMC(sparse.csr_array(rates))).probabilities for rates in stack]
        for form in stack.tolist(), np.asfortranarray(stack), stack.astype(np.uint8):
            np.testing.assert_array_equal(gth(form), want)
        np.testing.assert_array_equal(gth(np.broadcast_to(stack[0] * 1.0, (1, 6, 6))), want[:1])

    def test_the_least_and_larger_shapes(self):
        assert gth([[1]]).tolist() == [1]
        assert gth(np.empty((0, 4, 4))).shape == (0, 4)
        assert_all_digits(gth(np.full((2, 150, 150), 1 / 150))[1], np.full(150, 1 / 150))

    @pytest.mark.parametrize(
        ("matrix", "error", "words"),
        [
            ([[0.5, 0.4], [0.5, 0.5]], InvalidChain, "state 0 sums to 0.9,"),
            ([[-3, 1], [3, -1]], InvalidChain, "transposed"),
            ([[1.5, -0.5], [0.5, 0.5]], InvalidChain, "-0.5 .* is negative"),
            ([[-0.5, 1.5], [0.5, 0.5]], InvalidChain, "-0.5 .* is negative"),
            ([[-1, 1], [0.5, 0.5]], InvalidChain, "state 1 sums to 1, not 0"),
            ([[np.nan, 1], [1, -1]], InvalidChain, "not a finite number"),
            ([[-np.inf, np.inf], [1, -1]], InvalidChain, "not a finite number"),
            ([[1, 0], [0, 1]], NotUnique, "several closed classes"),
        ],
    )
    def test_a_bad_matrix_is_named(self, matrix, error, words):
        with pytest.raises(error, match=rf"matrix \[1\] of the stack.*{words}"):
            gth([[[0, 1], [1, 0]], matrix])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([0.5, 0.5], r"shape \(2,\)"),
        (np.ones((3, 2, 4)), r"shape \(3, 2, 4\)"),
        (np.empty((0, 0)), r"shape \(0, 0\)"),
        ([[1j]], "complex"),
        (sparse.eye_array(2), "use stationary"),
        (DTMC([[1]]), "use stationary"),
        ([pd.DataFrame([[1.0]])], "not a DataFrame"),
    ],
)
def test_what_is_no_stack(given, words):
    with pytest.raises(ChainError, match=words):
        gth(given)
