import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
from scipy import sparse

from chains import CTMC, DTMC, ChainError, NotUnique, ToleranceNotMet, TooLarge, limits
from chains.warmup import Warmup
from solvers import stationary
from solvers.elimination import select
from solvers.steady import iterative, skip_free
from support import matrices
from support.exact import assert_all_digits
from support.matrices import imbalance, independent, mm1, shuffled, tandem, valley

REDUCIBLE = [
    [0.5, 0.125, 0, 0.375, 0],
    [0, 0, 1, 0, 0],
    [0, 1, 0, 0, 0],
    [0, 0, 0, 0.5, 0.5],
    [0, 0, 0, 1, 0],
]


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    """These tests are about the kernels, so leave no mid-sized chain to NumPy."""
    for module in select, skip_free:
        monkeypatch.setattr(module, "_WARMUP", Warmup(0))


def solve(rates, **options):
    return stationary(CTMC(rates), **options).probabilities


def law_of_line(rates):
    """The stationary law of a birth-death chain, in numbers that cannot underflow."""
    with mpmath.workdps(30):
        weights = [mpmath.mpf(1)]
        for up, down in zip(rates.diagonal(1).tolist(), rates.diagonal(-1).tolist(), strict=True):
            weights.append(weights[-1] * up / down)
        return np.array(weights) / mpmath.fsum(weights)


def edges(sources, targets, size):
    return sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))


def tree(size, children):
    return edges(np.arange(1, size), np.arange(size - 1) // children, size)


class TestSmallChains:
    def test_one_state(self):
        for method in ("auto", "recursion", "dense", "multifrontal", "iterative"):
            assert stationary(DTMC([[1]]), method=method).probabilities.tolist() == [1]

    def test_named_states(self):
        assert stationary(CTMC([[-3, 3], [1, -1]], states=["up", "down"]))["down"] == 0.75

    def test_periodic(self):
        result = stationary(DTMC([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]))
        assert result.probabilities.tolist() == [0.25, 0.5, 0.25]


class TestRange:
    @pytest.mark.parametrize("method", ["recursion", "banded", "dense", "multifrontal"])
    @pytest.mark.parametrize("rates", [mm1(300, 1e-3), mm1(300, 1e3), valley(150, 1e6)])
    def test_lines_beyond_the_range_of_a_double(self, method, rates):
        assert_all_digits(solve(rates, method=method), law_of_line(rates))

    @pytest.mark.parametrize("seed", range(3))
    @pytest.mark.parametrize("depth", [200, 320, 440, 480, 900])
    def test_two_modes_in_any_order(self, depth, seed):
        line = valley(200, 10 ** (depth / 200))
        rates, order = shuffled(line, seed)
        assert_all_digits(solve(rates), law_of_line(line)[order])

    @pytest.mark.parametrize("other", [valley(15, 1e30), mm1(30, 1e-20), mm1(30)])
    def test_modes_on_a_grid(self, other):
        line = valley(20, 1e25)
        rates, order = shuffled(independent(line, other))
        result = stationary(CTMC(rates))
        assert "wide exponents" in result.report.reason
        assert_all_digits(result.probabilities, np.kron(*map(law_of_line, (line, other)))[order])

    @pytest.mark.parametrize("load", [1e-9, 1e9])
    def test_a_tail_that_underflows_needs_only_doubles(self, load):
        line = mm1(70, load)
        result = stationary(CTMC(independent(line, line)), method="multifrontal")
        assert "wide exponents" not in result.report.reason
        assert_all_digits(result.probabilities, np.kron(law_of_line(line), law_of_line(line)))

    @pytest.mark.parametrize(
        ("method", "load"),
        [
            ("recursion", 0.9999),
            ("recursion", 1 - 5e-11),
            ("banded", 0.9999),
            ("multifrontal", 0.9999),
        ],
    )
    def test_rounding_does_not_pile_up_along_a_long_line(self, method, load):
        size = 200_000
        result = stationary(CTMC(mm1(size, load)), method=method)
        want = np.power(load, np.arange(size))
        want /= want.sum()
        np.testing.assert_allclose(result.probabilities, want, rtol=1e-12)
        assert np.abs(result.probabilities - want).sum() / 2 <= result.report.error

    @pytest.mark.parametrize("method", ["recursion", "banded"])
    def test_nor_along_a_line_with_batches(self, method):
        size, one, two, down = 200_000, 0.1, 0.2, 0.5
        rates = sparse.diags_array([one, two, down], offsets=[1, 2, -1], shape=(size, size))
        with mpmath.workdps(40):
            up = mpmath.mpf(one) + two
            growth = float(mpmath.log((up + mpmath.sqrt(up**2 + 4 * down * two)) / (2 * down)))
        inner = solve(rates, method=method)[100:-1]
        want = np.exp(growth * np.arange(len(inner)))
        np.testing.assert_allclose(inner / inner[0], want, rtol=5e-13)

    def test_nor_among_the_moves_of_a_hub(self):
        size = 100_000
        jumps = 0.1 * edges(np.zeros(size - 1, int), np.arange(1, size), size)
        want = np.r_[1, 0.1 * np.arange(size - 1, 0, -1)]
        probabilities = solve(jumps + sparse.eye_array(size, k=-1))
        np.testing.assert_allclose(probabilities, want / want.sum(), rtol=3e-13)

    def test_nearly_decomposable(self):
        result = stationary(DTMC(matrices.nearly_decomposable(150, 1e-100)))
        assert result.report.method == "dense GTH"
        assert (
            imbalance(DTMC(matrices.nearly_decomposable(150, 1e-100)).moves, result.probabilities)
            < 1e-13
        )
        assert result.probabilities[:150].sum() == pytest.approx(2 / 3, rel=1e-13)


class TestChoice:
    @pytest.mark.parametrize(
        ("rates", "method", "reason"),
        [
            (mm1(1000), "cut recursion", "between neighbours"),
            (mm1(1000) + 0.01 * sparse.eye_array(1000, k=7), "cut recursion", "down one state"),
            (mm1(1000) + sparse.eye_array(1000, k=-7), "cut recursion", "up one state"),
            (independent(mm1(500), matrices.random_rates(4)), "banded GTH", "longer than 4"),
            (tandem(90), "multifrontal GTH", "nested dissection"),
            (shuffled(tandem(60))[0], "multifrontal GTH", "nested dissection"),
            (matrices.random_rates(1500), "multifrontal GTH", "minimum degree"),
        ],
    )
    def test_follows_the_structure(self, rates, method, reason):
        result = stationary(CTMC(rates))
        assert (result.report.method, result.report.states) == (method, rates.shape[0])
        assert reason in result.report.reason
        assert imbalance(rates, result.probabilities) < 1e-13

    @pytest.mark.parametrize("children", [1, 2, 50, 10**6])
    def test_trees_and_hubs_fill_in_little(self, children):
        weights = 10 ** np.random.default_rng(0).uniform(-50, 0, 20_000)
        rates, order = shuffled(matrices.reversible(tree(20_000, children), weights))
        with limits(memory=2e7):
            probabilities = solve(rates, method="direct")
        np.testing.assert_allclose(probabilities, weights[order] / weights.sum(), rtol=1e-12)

    @pytest.mark.parametrize("base", [tandem(100), sparse.eye_array(10_000, k=1)])
    def test_a_state_that_all_others_move_to(self, base):
        rates = sparse.csr_array(base + edges(np.arange(1, 10_000), np.zeros(9999, int), 10_000))
        with limits(memory=2e7):
            assert imbalance(rates, solve(rates, method="direct")) < 1e-13

    def test_too_much_fill_goes_to_iteration(self, monkeypatch):
        monkeypatch.setattr(select, "_WORK_AT_LEAST", 0)
        monkeypatch.setattr(select, "_WORK_PER_MOVE", 100)
        line = mm1(6, 0.5)
        result = stationary(CTMC(independent(*[line] * 4)), tol=1e-10)
        assert "iteration" in result.report.method
        assert "elimination would take over" in result.report.reason
        assert result[0] == pytest.approx(float(law_of_line(line)[0] ** 4), abs=1e-10)

    def test_failed_iteration_comes_back_to_elimination(self, monkeypatch):
        def fail(*_):
            raise ToleranceNotMet("stalled")

        monkeypatch.setattr(iterative, "solve_iteratively", fail)
        monkeypatch.setattr(select, "_WORK_FOR_DIGITS", 0)
        monkeypatch.setattr(select, "_WORK_PER_MOVE", 1)
        chain = CTMC(tandem(100))
        result = stationary(chain)
        assert "iteration did not converge" in result.report.reason
        assert imbalance(chain.moves, result.probabilities) < 1e-13
        with limits(memory=1e6), pytest.raises(ToleranceNotMet, match=r"stalled.*memory"):
            stationary(chain)


class TestReducible:
    def test_several_classes_need_a_start(self):
        with pytest.raises(NotUnique, match=r"2 closed classes.*'b', 'd'.*initial="):
            stationary(DTMC(REDUCIBLE, states=list("abcde")))

    @pytest.mark.parametrize(
        ("initial", "want"),
        [
            (0, [0, 0.125, 0.125, 0.5, 0.25]),
            (2, [0, 0.5, 0.5, 0, 0]),
            ({1: 0.25, 4: 0.75}, [0, 0.125, 0.125, 0.5, 0.25]),
            ({0: 0.5, 1: 0.5}, [0, 0.3125, 0.3125, 0.25, 0.125]),
        ],
    )
    def test_classes_are_mixed_by_the_chance_of_entry(self, initial, want):
        assert_all_digits(stationary(DTMC(REDUCIBLE), initial).probabilities, want)

    def test_one_class_needs_no_start(self):
        rates = matrices.birth_death(np.ones(499), np.r_[np.ones(299), 0, np.ones(199)])
        result = stationary(CTMC(rates))
        assert_all_digits(result.probabilities, [0] * 300 + [1 / 200] * 200)
        assert "1 closed class and 300 transient states" in result.report.reason

    def test_absorption_that_takes_longer_than_a_double_can_say(self):
        up = np.r_[0, np.full(400, 10.0), np.ones(401)]
        down = np.r_[np.ones(400), 3, np.full(400, 10.0), 0]
        probabilities = solve(matrices.birth_death(up, down), initial=401)
        assert_all_digits(probabilities[[0, -1]], [0.75, 0.25])

    def test_a_start_that_is_spread_over_many_states(self):
        size = 100_000
        rates = sparse.block_diag([mm1(size - 1, 1.0), [[0]]], format="csr")
        total = solve(rates, initial=np.full(size, 1 / size)).sum()
        assert total == pytest.approx(1, abs=1e-14)

    def test_many_small_classes(self):
        count = 300
        pairs = sparse.block_diag([[[0, k], [1, 0]] for k in range(1, count + 1)], format="csr")
        rates = sparse.block_diag([pairs, [[0]]], format="lil", dtype=float)
        rates[-1, :-1:2] = 1
        want = np.ravel([[1 / (k + 1), k / (k + 1)] for k in range(1, count + 1)]) / count
        assert_all_digits(solve(rates, initial=2 * count), [*want, 0])

    def test_entry_chances_by_iteration(self, monkeypatch):
        monkeypatch.setattr(select, "_WORK_AT_LEAST", 0)
        monkeypatch.setattr(select, "_WORK_PER_MOVE", 1)
        rates = sparse.block_diag([matrices.random_rates(2000), np.zeros((2, 2))], format="lil")
        rates[:-2, -2:] = [0.1, 0.3]
        assert solve(rates, initial=0, tol=1e-8)[-2:] == pytest.approx([0.25, 0.75], abs=1e-8)


class TestRefusals:
    @pytest.mark.parametrize(
        ("options", "error", "words"),
        [
            ({"method": "lu"}, ChainError, "'lu' is unknown.*'multifrontal'"),
            ({"method": "recursion"}, ChainError, "jumps both ways"),
            ({"tol": 1e-15}, ToleranceNotMet, "ask for tol="),
            ({"tol": -1}, ChainError, "tol=-1"),
            ({"initial": "nowhere"}, ChainError, "nowhere"),
        ],
    )
    def test_bad_options(self, options, error, words):
        with pytest.raises(error, match=words):
            solve(tandem(30), **options)

    def test_a_matrix_is_no_chain(self):
        with pytest.raises(ChainError, match="DTMC"):
            stationary(np.eye(2))

    @pytest.mark.parametrize("method", ["dense", "banded"])
    def test_memory_is_predicted(self, method):
        with pytest.raises(TooLarge, match="memory"):
            solve(shuffled(mm1(200_000))[0], method=method)


class TestConcurrency:
    @pytest.mark.parametrize("threads", [2, 5])
    @pytest.mark.parametrize("rates", [tandem(120), matrices.random_rates(1500, 8)])
    def test_any_number_of_threads(self, rates, threads):
        with limits(threads=threads):
            together = solve(rates)
        with limits(threads=1):
            np.testing.assert_allclose(together, solve(rates), rtol=1e-13)

    def test_from_several_threads(self):
        chain = CTMC(tandem(100))
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(stationary, [chain] * 4))
        for result in results:
            np.testing.assert_array_equal(result.probabilities, results[0].probabilities)
        assert imbalance(chain.moves, results[0].probabilities) < 1e-13

    @pytest.mark.skipif(sys.platform != "linux", reason="forks")
    def test_in_a_forked_child(self):
        chain = CTMC(tandem(110))
        with limits(threads=2):
            here = stationary(chain)
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                there = pool.submit(stationary, chain).result(timeout=120)
        np.testing.assert_allclose(there.probabilities, here.probabilities, rtol=1e-13)
