import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse, stats

from chains import CTMC, DTMC, ChainError, ChainWarning, ToleranceNotMet, TooLarge
from solvers import first_passage, stationary
from support.exact import assert_all_digits
from support.matrices import birth_death, independent, mm1, random_rates, shuffled, tandem, valley

FORK = CTMC([[0, 2, 6], [0, 0, 0], [0, 0, 0]], states=["start", "won", "lost"])


def ruin(size, up):
    """A walk between two absorbing ends."""
    return birth_death(np.r_[0, np.full(size - 2, up)], np.r_[np.ones(size - 2), 0])


class TestProbabilityAndMean:
    def test_rare_exit(self):
        e = 1e-17
        chain = DTMC([[1 - 4 * e, e, 3 * e], [0, 1, 0], [0, 0, 1]])
        assert_all_digits(first_passage(chain, [1]).probability, [0.25, 1, 0])
        assert_all_digits(first_passage(chain, [1, 2]).mean, [1 / (4 * e), 0, 0])

    @pytest.mark.parametrize(
        "targets", ["won", ["won"], {"won"}, np.array([False, True, False]), lambda s: s == "won"]
    )
    def test_targets_that_may_be_missed(self, targets):
        result = first_passage(FORK, targets)
        assert result.probability.tolist() == [0.25, 1, 0]
        assert result.mean.tolist() == [math.inf, 0, math.inf]

    def test_what_follows_a_target_does_not_matter(self):
        result = first_passage(CTMC([[0, 4, 0], [0, 0, 1], [0, 0, 0]]), 1)
        assert result.mean.tolist() == [0.25, 0, math.inf]

    def test_no_targets_and_only_targets(self):
        assert first_passage(FORK, []).probability.tolist() == [0, 0, 0]
        assert first_passage(FORK, []).cdf(5.0, "start") == 0
        assert first_passage(FORK, lambda _: True).mean.tolist() == [0, 0, 0]
        assert first_passage(FORK, lambda _: True).law("start").moment(2) == 0

    @pytest.mark.parametrize("method", ["banded", "multifrontal"])
    def test_chances_down_to_the_least_double(self, method):
        size = 1000
        want = [Fraction(4**k - 1, 4 ** (size - 1) - 1) for k in range(size)]
        result = first_passage(CTMC(ruin(size, 0.25)), size - 1, method)
        assert_all_digits(result.probability, want)

    def test_a_grid_has_the_chances_and_times_of_its_one_coordinate(self):
        side = 70
        rates, order = shuffled(independent(mm1(side, 2.0**-12), mm1(side)))
        level = order // side
        chain = CTMC(rates, labels={"top": level == side - 1})
        steps = np.cumsum(2.0 ** (12 * np.arange(1, side)))  # from each level to the next
        result = first_passage(chain, chain.labels["top"])
        assert result.report.method == "multifrontal GTH"
        assert_all_digits(result.mean, np.append(np.cumsum(steps[::-1])[::-1], 0)[level])

    def test_equal_stages_do_not_round_alike(self):
        size = 200_000
        result = first_passage(CTMC(0.3 * sparse.eye_array(size, k=1)), size - 1)
        want = np.arange(size)[::-1] / 0.3
        np.testing.assert_allclose(result.mean, want, rtol=result.report.error)
        assert result.report.error < 2e-13

    def test_nor_do_the_equal_moves_of_a_hub(self):
        leaves = 100_000
        out = sparse.csr_array(np.full((1, leaves), 0.1))
        star = CTMC(sparse.block_array([[None, out], [3 * out.T, None]]))
        for count in 1, leaves // 2, leaves:
            result = first_passage(star, np.arange(leaves + 1) > leaves - count)
            want = (1 + (leaves - count) / 3) / (0.1 * count)
            assert result.mean[0] == pytest.approx(want, rel=1e-13, abs=0)

    def test_chances_out_of_a_trap_deeper_than_doubles_reach(self):
        up = np.r_[0, np.full(400, 32.0), np.ones(401)]
        down = np.r_[np.ones(400), 3, np.full(400, 32.0), 0]
        result = first_passage(CTMC(birth_death(up, down)), 0)
        assert "wide exponents" in result.report.reason
        assert result.probability[401] == pytest.approx(0.75, rel=1e-12)

    def test_return_times_are_the_reciprocal_of_the_stationary_flow(self):
        chain = CTMC(tandem(80))
        state = len(chain) - 1
        cycle = (1 + chain.moves @ first_passage(chain, state).mean)[state]
        assert cycle * stationary(chain)[state] == pytest.approx(1, rel=1e-12)

    def test_a_mean_beyond_doubles_is_flagged(self):
        with pytest.warns(ChainWarning, match="exceeds 1.8e308"):
            result = first_passage(CTMC(valley(400)), 800)
        assert (result.probability == 1).all()
        assert result.mean[0] == math.inf

    def test_repr_and_pickle(self):
        result = pickle.loads(pickle.dumps(first_passage(FORK, "won")))
        assert repr(result).splitlines()[2].split() == ["'start'", "0.25", "inf"]
        assert "finite with probability 0.25" in repr(result.law("start"))

    def test_refusals(self):
        with pytest.raises(ChainError, match="nowhere"):
            first_passage(FORK, ["nowhere"])
        with pytest.raises(ChainError, match="'recursion' is unknown"):
            first_passage(FORK, "won", method="recursion")
        with pytest.raises(ChainError, match="CTMC"):
            first_passage(np.eye(2), 0)


class TestIteration:
    def test_the_bound_covers_the_error(self):
        rates = sparse.lil_array(random_rates(800))
        rates[:10] = 0
        chain = CTMC(rates)
        for targets in range(10), range(3):
            direct = first_passage(chain, targets, "direct")
            result = first_passage(chain, targets, "iterative", tol=1e-10)
            assert result.report.proven
            assert np.abs(result.probability - direct.probability).max() <= result.report.error
            np.testing.assert_allclose(result.mean, direct.mean, rtol=result.report.error)
            assert result.law(20).var() == pytest.approx(direct.law(20).var(), rel=1e-9)

    def test_a_rare_target_is_refused(self):
        with pytest.raises(ToleranceNotMet, match="rarely reached"):
            first_passage(CTMC(mm1(60, 0.3)), 59, "iterative")


class TestLaw:
    @pytest.mark.parametrize("stages", [3, 200])
    def test_erlang(self, stages):
        law = first_passage(CTMC(2 * sparse.eye_array(stages + 1, k=1)), stages).law(0)
        want = stats.gamma(stages, scale=0.5)
        t = want.ppf([0.01, 0.4, 0.999])
        for name in "cdf", "sf", "pdf":
            assert getattr(law, name)(t) == pytest.approx(getattr(want, name)(t), abs=1e-11)
        assert [law.moment(n) for n in range(5)] == pytest.approx(
            [want.moment(n) for n in range(5)], rel=1e-12
        )
        assert law.ppf(0.4) == pytest.approx(t[1], rel=1e-9)
        assert law.pmf([0, 1]).tolist() == [0, 0]

    def test_negative_binomial(self):
        P = np.diag([0.7, 0.7, 0.7, 1]) + 0.3 * np.eye(4, k=1)
        law, want = first_passage(DTMC(P), 3).law(0), stats.nbinom(3, 0.3, loc=3)
        t = np.array([-1, 0, 2, 3, 4.5, 10, 40])
        for name in "cdf", "sf", "pmf":
            assert getattr(law, name)(t) == pytest.approx(getattr(want, name)(t), abs=1e-12)
        assert [law.moment(n) for n in range(5)] == pytest.approx(
            [want.moment(n) for n in range(5)], rel=1e-10
        )
        assert law.ppf([0.5, 1 - 1e-8]).tolist() == want.ppf([0.5, 1 - 1e-8]).tolist()

    def test_a_start_on_a_target_is_an_atom_at_zero(self):
        law = first_passage(CTMC([[0, 2], [5, 0]]), 1).law({0: 0.75, 1: 0.25})
        assert (law.pmf(0), law.ppf(0.2), law.mean()) == (0.25, 0, 0.375)
        assert law.cdf(0) == pytest.approx(0.25)

    def test_defective(self):
        result = first_passage(FORK, "won")
        law = result.law("start")
        assert result.cdf(0.1, "start") == pytest.approx(-0.25 * math.expm1(-0.8), abs=1e-12)
        assert law.sf(50) == pytest.approx(0.75, abs=1e-12)
        assert law.mean() == law.var() == math.inf
        assert law.ppf([0.125, 0.3]) == pytest.approx([math.log(2) / 8, math.inf])
        assert law.isf([0.875, 0.5]) == pytest.approx([math.log(2) / 8, math.inf])

    def test_a_moment_that_rests_on_an_overflow_is_refused(self):
        with pytest.warns(ChainWarning):
            result = first_passage(CTMC([[0, 0, 1e-310], [0, 0, 1], [0, 0, 0]]), 2)
        assert result.law(0).moment(2) == math.inf
        with pytest.raises(TooLarge, match="moment 2"):
            result.law(1).moment(2)
