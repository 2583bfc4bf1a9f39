"""The long run of timed chains, against dense matrix exponentials and known results."""

import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import chains
from chains import CTMC, TimedChain, Timer
from solvers import embedded, stationary
from solvers.mrgp import homogeneous, streaming
from solvers.mrgp.steady import timed_steady_state
from support import timed_queues as queues

LAWS = [
    chains.Deterministic(0.7),
    chains.Discrete([0.0, 0.5, 2.0], [0.2, 0.5, 0.3]),
    chains.Uniform(0.2, 1.4),
    chains.Erlang(2, 3.0),
]


def assert_close(got, want, rel=1e-12, abs=1e-290):
    np.testing.assert_allclose(got, want, rtol=rel, atol=abs)


def plain_sojourns(chain):
    """Where each timer rings and the time that it spends in each state, by Van Loan's block."""
    size, Q = len(chain), chain.matrix.toarray()
    rung, spent = np.zeros((size, size)), np.zeros((size, size))
    for timer, law in enumerate(chain.timer_laws):
        inside = np.ix_(*[chain.timer_of == timer] * 2)
        count = len(Q[inside])
        block = np.block([[Q[inside], np.eye(count)], [np.zeros((count, 2 * count))]])
        if isinstance(law, chains.Erlang):
            mean = np.linalg.matrix_power(linalg.inv(np.eye(2 * count) - block / law.rate), law.k)
        elif isinstance(law, chains.Uniform):
            nodes, weights = np.polynomial.legendre.leggauss(16)
            times = law.ppf((nodes + 1) / 2)
            mean = np.tensordot(weights / 2, linalg.expm(block * times[:, None, None]), 1)
        else:
            mean = np.tensordot(law.probs, linalg.expm(block * law.values[:, None, None]), 1)
        rung[inside], spent[inside] = mean[:count, :count], mean[:count, count:]
    untimed = np.flatnonzero(chain.timer_of < 0)
    spent[untimed, untimed] = 1 / chain.exit_rates[untimed]
    kept = (chain.timer_of[:, None] == chain.timer_of) & (chain.timer_of >= 0)
    return rung, spent, rung @ chain.rings.toarray() + spent @ (chain.moves.toarray() * ~kept)


@st.composite
def small_chains(draw):
    size = draw(st.integers(2, 6))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rates = rng.uniform(0.1, 2, (size, size)) * (rng.random((size, size)) < 0.4)
    rates += np.roll(np.eye(size), 1, axis=1) / 4
    np.fill_diagonal(rates, 0)
    laws = [draw(st.sampled_from(LAWS)) for _ in range(2)]
    names = draw(st.lists(st.integers(-1, 1), min_size=size, max_size=size))
    timers = [
        Timer(k, laws[k], dict(enumerate(rng.dirichlet(np.ones(size))))) if k >= 0 else None
        for k in names
    ]
    return TimedChain(rates, timers)


@given(small_chains())
def test_random_chains_agree_with_dense_exponentials(chain):
    rung, spent, P = plain_sojourns(chain)
    begun = stationary(chains.DTMC(P, normalize=True)).probabilities
    total = (begun @ spent).sum()
    distribution, expiry_rates = timed_steady_state(chain)
    assert_close(embedded(chain).matrix.toarray(), P, abs=1e-14)
    assert_close(distribution.probabilities, begun @ spent / total)
    assert_close(expiry_rates, begun @ rung / total)


SHAPES = {
    "one at a time": lambda: queues.mg1(400, 0.9, chains.Gamma(0.5, 0.5)),
    "overload": lambda: queues.mg1(400, 3.0, chains.Gamma(0.5, 0.5)),
    "heavy tail": lambda: queues.mg1(400, 0.8, chains.Pareto(1.5, 1 / 3)),
    "batches": lambda: queues.mg1(300, 0.4, chains.Uniform(0.5, 1.5), batches=(0.5, 0.2, 0.3)),
    "heavy batches": lambda: queues.mg1(220, 0.4, chains.Pareto(2.5, 0.6), batches=(0.5, 0.5)),
    "both ways": lambda: queues.mg1(400, 0.003, chains.Deterministic(1), impatience=0.001),
    "downwards": lambda: queues.gm1(400, chains.Gamma(0.5, 0.4), 1.0),
    "dropped": lambda: queues.breakdowns(400, 0.5, 1.0, 0.2, chains.Gamma(0.5, 0.5)),
    "retrials": lambda: queues.retrials(400, 0.8, chains.Gamma(0.5, 0.5), 0.3),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_repeating_rows_give_what_following_every_state_gives(shape, monkeypatch):
    chain = SHAPES[shape]()
    monkeypatch.setattr(streaming, "_FEWEST_NONZEROS", 0)
    shifted = timed_steady_state(chain)
    assert "streamed" in shifted.distribution.report.method or shape == "both ways"
    monkeypatch.setattr(homogeneous, "FEWEST_STATES", math.inf)
    plain = timed_steady_state(chain)
    assert "streamed" not in plain.distribution.report.method
    assert_close(shifted.distribution.probabilities, plain.distribution.probabilities, abs=1e-280)
    assert_close(shifted.expiry_rates, plain.expiry_rates, abs=1e-280)


def repeating_chain(seed, size=240):
    """Random moves and rings that repeat with a random period, and are cut off at both ends."""
    rng = np.random.default_rng(seed)
    period, slow = rng.integers(1, 4), rng.random() < 0.5
    timers = np.append(0, rng.integers(-1, 2, period - 1))
    moves, rings = [], []
    for phase, timer in enumerate(timers):
        k = np.arange(phase, size, period)
        for step in rng.choice([-2, -1, 1, 2, 3] if slow else [1, 2, 3, 4], 2, replace=False):
            moves.append((k, k + step, rng.uniform(0.1, 1) * (1e-12 if slow else 1)))
        for step in rng.integers(-5, 4, 2) if timer >= 0 else ():
            rings.append((k, np.clip(k + step, 0, size - 1), 0.5))
    laws = [chains.Deterministic(0.5), chains.Discrete([0.2, 1.0], [0.5, 0.5])]
    return queues.timed_chain(size, moves, rings, np.resize(timers, size), laws)


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_shifted_rows_are_the_rows_that_they_stand_for(seed):
    chain = repeating_chain(seed)
    shifted = embedded(chain).matrix.toarray()
    with mock.patch.object(homogeneous, "FEWEST_STATES", math.inf):
        assert_close(shifted, embedded(chain).matrix.toarray(), abs=1e-280)


def test_the_order_of_the_states_does_not_matter():
    chain, order = SHAPES["dropped"](), np.random.default_rng(0).permutation(800)
    moves, rings = (
        matrix[order][:, order].sorted_indices() for matrix in (chain.moves, chain.rings)
    )
    mixed = TimedChain._trusted(moves, chain.timer_of[order], "ab", chain.timer_laws, rings)
    assert_close(stationary(mixed).probabilities, stationary(chain).probabilities[order])


@pytest.mark.parametrize("law", [chains.Deterministic(1), chains.Gamma(1.5, 1.5)])
def test_load_near_one_fits_in_little_memory(law):
    with chains.limits(memory=30e6):
        pi = stationary(queues.mg1(40_000, 0.999, law))
    assert "streamed" in pi.report.method
    assert abs(pi[0] - 0.001) <= pi.report.error < 1e-11
    mean = 0.999 + 0.999**2 * law.moment(2) / 0.002
    assert pi.expect(np.arange(40_000)) == pytest.approx(mean, rel=1e-11)


def test_small_probabilities_keep_their_digits():
    # A gamma law of shape 1 + 1e-15 is exponential to rounding, but is not of phase type.
    pi = stationary(queues.mg1(1000, 0.5, chains.Gamma(1 + 1e-15, 1.0))).probabilities
    assert_close(pi[:900], 0.5 ** np.arange(1, 901), rel=1e-11)


def test_exponential_timers_make_a_ctmc_however_stiff():
    timers = {
        0: Timer("a", chains.Exponential(1e-90), 2),
        1: Timer("a", chains.Exponential(1e-90), 0),
    }
    pi = stationary(TimedChain([[0, 1e90, 0], [3.0, 0, 0], [1e-40, 0, 0]], timers))
    want = stationary(CTMC([[0, 1e90, 1e-90], [3.0, 0, 0], [1e-40, 0, 0]]))
    assert_close(pi.probabilities, want.probabilities)
    assert pi.report.method.startswith("phases")


@pytest.mark.parametrize(
    "law", [chains.Deterministic(1e4), chains.LogNormal(8, 1), chains.Pareto(1.05, 1e3)]
)
def test_moves_far_quicker_than_the_timer(law):
    """Two states flip quickly, and leak slowly into a third, where the timer runs on."""
    flip, leak = 1e6, 1e-4
    rates = [[0, flip, leak], [flip, 0, leak], [0, 0, 0]]
    pi = stationary(TimedChain(rates, [Timer("check", law, 0)] * 3))
    before = law.lst_complement(leak) / leak / law.mean()
    difference = law.lst_complement(2 * flip + leak) / (2 * flip + leak) / law.mean()
    want = [(before + difference) / 2, (before - difference) / 2, 1 - before]
    assert_close(pi.probabilities, want, rel=1e-13)


def test_several_closed_classes_are_weighted_by_where_the_chain_ends():
    rates = sparse.coo_array(([1.0, 2.0], ([0, 2], [3, 1])), shape=(4, 4))
    chain = TimedChain(rates, {0: Timer("race", 1.0, 1), 1: Timer("loop", 1.5, 2)})
    with pytest.raises(chains.NotUnique, match="initial"):
        stationary(chain)
    won = math.exp(-1)
    assert_close(stationary(chain, 0).probabilities, [0, 0.75 * won, 0.25 * won, 1 - won])
    assert_close(stationary(chain, 3).probabilities, [0, 0, 0, 1])
    assert embedded(chain).matrix[3, 3] == 1


def test_an_infinite_mean_is_refused_unless_the_timer_can_be_dropped():
    timers = {0: Timer("long", chains.Pareto(0.5, 1.0), 1)}
    with pytest.raises(chains.InvalidChain, match="infinite mean"):
        stationary(TimedChain([[0, 0], [1, 0]], timers))
    stay = timers[0].law.lst_complement(2.0) / 2
    assert stationary(TimedChain([[0, 2], [1, 0]], timers))[0] == pytest.approx(stay / (stay + 1))


def test_chances_below_the_range_of_a_double_are_not_guessed():
    rates = sparse.coo_array(([1.0] * 4, ([0, 1, 2, 3], [1, 0, 3, 2])))
    chain = TimedChain(rates, {0: Timer("a", 1000.0, 2), 2: Timer("b", 1001.0, 0)})
    with pytest.raises(chains.ToleranceNotMet, match="1e-308"):
        stationary(chain)


def test_refusals():
    chain = queues.mg1(3000, 0.9, chains.Pareto(1.5, 1 / 3))
    with chains.limits(memory=20e6), pytest.raises(chains.TooLarge, match="embedded chain"):
        embedded(chain)
    with pytest.raises(chains.ToleranceNotMet, match="tol=1e-15"):
        stationary(chain, tol=1e-15)
    with pytest.raises(chains.ChainError, match="takes a TimedChain"):
        embedded(CTMC([[0, 1], [1, 0]]))
