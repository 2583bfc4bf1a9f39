"""First passage in timed chains."""

import math
import pickle

import numpy as np
import pytest

import chains
from chains import TimedChain, Timer
from solvers import first_passage
from solvers.mrgp import homogeneous, streaming
from support import timed_queues as queues


@pytest.mark.parametrize(
    "law", [chains.Deterministic(1), chains.Gamma(0.5, 0.5), chains.Erlang(2, 2.0)]
)
@pytest.mark.parametrize("size", [150, 1500])
def test_moments_of_the_busy_period(law, size):
    rate, slack = 0.3, 0.7
    passage = first_passage(queues.mg1(size, rate, law), [0])
    assert passage.probability.tolist() == [1] * size
    np.testing.assert_allclose(passage.mean[:20], np.arange(20) / slack, rtol=1e-13)
    second = law.moment(2) / slack**3
    third = law.moment(3) / slack**4 + 3 * rate * law.moment(2) ** 2 / slack**5
    assert [passage.law(1).moment(n) for n in (2, 3)] == pytest.approx([second, third], rel=1e-12)


@pytest.mark.parametrize(
    "chain, target",
    [
        (queues.breakdowns(400, 0.5, 1.0, 0.2, chains.Gamma(0.5, 0.5)), 0),
        (queues.mg1(700, 0.4, chains.Deterministic(1), batches=(0.5, 0.5)), 699),
        (queues.gm1(400, chains.Gamma(0.5, 0.4), 1.0), 0),
    ],
)
def test_repeating_rows_give_what_following_every_state_gives(chain, target, monkeypatch):
    monkeypatch.setattr(streaming, "_FEWEST_NONZEROS", 0)
    shifted = first_passage(chain, [target])
    monkeypatch.setattr(homogeneous, "FEWEST_STATES", math.inf)
    np.testing.assert_allclose(shifted.mean, first_passage(chain, [target]).mean, rtol=1e-11)


def race(law):
    """From 0 the timer leads to 1, unless a move at rate 2 drops it and leads to 2."""
    return TimedChain([[0, 0, 2], [0, 0, 0], [0, 0, 0]], {0: Timer("race", law, 1)})


def test_a_target_that_may_be_missed():
    passage = first_passage(race(1.5), [1])
    assert passage.probability == pytest.approx([math.exp(-3), 1, 0], rel=1e-14)
    assert passage.mean.tolist() == [math.inf, 0, math.inf]
    assert passage.cdf([1.4, 1.5, 9], 0) == pytest.approx([0, math.exp(-3), math.exp(-3)], abs=1e-8)
    assert passage.law(0).ppf(0.5) == math.inf


def test_the_law_of_a_dropped_timer():
    law = pickle.loads(pickle.dumps(first_passage(race(1.5), [1, 2]))).law(0)
    assert law.mean() == pytest.approx((1 - math.exp(-3)) / 2, rel=1e-14)
    assert law.moment(2) == pytest.approx((1 - 4 * math.exp(-3)) / 2, rel=1e-14)
    assert law.sf(1.0) == pytest.approx(math.exp(-2), abs=1e-8)
    assert law.pmf([1.0, 1.5]) == pytest.approx([0, math.exp(-3)], abs=1e-8)


def test_phase_type_timers_give_a_density():
    law = first_passage(race(chains.Exponential(3.0)), [1, 2]).law(0)
    assert law.pdf(0.5) == pytest.approx(5 * math.exp(-2.5))


@pytest.mark.parametrize("shape, finite_moments", [(0.5, 0), (1.5, 1), (2.5, 2)])
def test_an_infinite_moment_is_inf(shape, finite_moments):
    timer = Timer("long", chains.Pareto(shape, 1.0), 2)
    passage = first_passage(
        TimedChain([[0, 1, 0], [0, 0, 0], [0, 0, 0]], [timer, timer, None]), [2]
    )
    moments = [passage.law(0).moment(n) for n in (1, 2, 3)]
    assert passage.probability.tolist() == [1, 1, 1]
    assert moments == pytest.approx([timer.law.moment(n) for n in (1, 2, 3)], rel=1e-12)
    assert np.isfinite(moments).sum() == finite_moments
