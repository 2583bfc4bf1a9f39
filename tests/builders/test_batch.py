"""Moves of random size, and the optional rules."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from builders import Batch, MMc, RateBuilder, SlotBuilder, on_arrays
from builders.rules.space import explore
from chains import ChainWarning, Discrete, Exponential, Geometric, InvalidModel


class State(NamedTuple):
    customers: int


class Groups(RateBuilder):
    """M^X/M/1 with a service rate of 1."""

    start = State(0)

    def __init__(self, rate, law, joined=lambda n, k: n + k):
        self.rate, self.law, self.joined = rate, law, joined

    def moves(self, s):
        yield Batch(self.law, lambda k: State(self.joined(s.customers, k))), self.rate
        yield State(s.customers - 1), 1.0 * (s.customers > 0)

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.customers > 0

    def exact(self):
        first, second = self.law.mean(), self.law.moment(2)
        return self.rate * (first + second) / (2 * (1 - self.rate * first))


class GroupsOnArrays(Groups):
    moves = on_arrays(Groups.moves)


@pytest.mark.parametrize("kind", [Groups, GroupsOnArrays])
@pytest.mark.parametrize("law", [Geometric(0.6), stats.poisson(1.5), Discrete([1, 9], [0.9, 0.1])])
def test_batch_arrivals_have_their_textbook_mean(kind, law):
    model = kind(0.1, law)
    steady = model.stationary(method="direct")
    assert steady.mean_queue_length == pytest.approx(model.exact(), rel=1e-11)


def test_what_is_cut_is_the_tail_of_the_law():
    space = explore(Groups(0.1, stats.zipf(3.5)), [State(0)], 20)
    cut = space.moves.where(space.moves.target < 0)
    expected = 0.1 * stats.zipf(3.5).sf(20 - np.arange(21))
    assert np.bincount(cut.source, cut.weight) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "joined", [lambda n, k: min(n + k, 12), lambda n, k: n + k if n + k <= 12 else n]
)
@pytest.mark.parametrize("max_level", [5, 40])
def test_a_size_may_be_clipped_or_turned_away(joined, max_level):
    chain = Groups(2.0, Geometric(0.01), joined).build(max_level)
    expected = np.zeros((13, 13))
    for n, k in itertools.product(range(13), range(1, 4000)):
        expected[n, joined(n, k)] += 2 * 0.01 * 0.99 ** (k - 1)
    expected = np.triu(expected, 1)[: len(chain), : len(chain)]
    assert np.triu(chain.moves.toarray()) == pytest.approx(expected, rel=1e-12)


def test_a_law_may_depend_on_the_state_and_a_function_on_a_loop():
    class Thinning(SlotBuilder):
        start = 0

        def moves(self, n):
            for new in 0, 1:
                yield Batch(stats.binom(n, 0.5), lambda k: min(k + new, 12)), 0.5  # noqa: B023

    assert Thinning().stationary().marginal().mean() == pytest.approx(1, rel=1e-9)


def test_the_simulator_draws_the_sizes():
    model = Groups(0.2, Geometric(0.4))
    mean = model.simulate(seed=1, events=60_000).mean_queue_length
    assert mean.value == pytest.approx(model.exact(), rel=0.1)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Groups(1, Exponential(1)), "discrete law on 0, 1, 2"),
        (Groups(1, Discrete([0.5], [1])), "discrete law on 0, 1, 2"),
        (Groups(1, Geometric(0.5), lambda n, k: n + 1 // (3 - k)), "ZeroDivisionError"),
    ],
)
def test_a_faulty_batch_is_named(model, words):
    with pytest.raises(InvalidModel, match=words):
        model.build(5)


def test_in_use_and_in_service_are_rules():
    class Pairs(Groups):
        def in_use(self, s):
            return min(s.customers, 2) / 2

        def in_service(self, s):
            return min(s.customers, 2)

    steady = Pairs(0.5, Geometric(1)).stationary()
    assert [steady.utilization, steady.mean_waiting_time] == pytest.approx([0.375, 0.5])


def test_a_model_may_use_those_names_for_other_things():
    class Other(MMc):
        in_service = "since 1990"

        def in_use(self, s):
            return s.customers

    with pytest.warns(ChainWarning, match="in_use.*is 2 in state"):
        assert Other(1, 1, 2).stationary().utilization == pytest.approx(0.5)
    assert Other(1, 1, 2).stationary().mean_waiting_time == pytest.approx(1 / 3)


def test_results_keep_the_parameters_that_they_were_made_with():
    model = Groups(0.5, Geometric(1))
    model.notes = {"rates": [0.5]}
    period, steady = model.busy_period(), model.stationary()
    model.rate = model.notes["rates"][0] = 0.9
    assert period.mean() == pytest.approx(2)
    assert (steady.model.rate, steady.model.notes) == (0.5, {"rates": [0.5]})
