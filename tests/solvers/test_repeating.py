"""The matrix-analytic solver, on chains that are given by their blocks."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from chains import (
    DTMC,
    ChainError,
    InvalidChain,
    NotUnique,
    RepeatingChain,
    ToleranceNotMet,
    UnstableModel,
)
from chains.laws import Discrete, Geometric
from solvers import stationary
from solvers.elimination.dense import factorise
from solvers.mg1_type.counts import StepCount
from solvers.mg1_type.descent import inverse
from solvers.mg1_type.lumped import LumpedSeries, convolve
from solvers.mg1_type.ramaswami import _renewed


def assert_close(got, want, rel=1e-12, abs=1e-290):
    np.testing.assert_allclose(got, want, rtol=rel, atol=abs)


def random_blocks(seed, size, rises, load):
    rng = np.random.default_rng(seed)

    def block(density=0.6):
        return rng.random((size, size)) ** 3 * (rng.random((size, size)) < density)

    local = (block() + np.roll(np.eye(size), 1, axis=1)) * (1 - np.eye(size))
    down, up = block(0.3) + np.eye(size), [block() + np.eye(size) for _ in range(rises)]
    rise = sum((k + 1) * u for k, u in enumerate(up)).sum(axis=1)
    down *= (rise / down.sum(axis=1) / load)[:, None]
    return down, local, up


@settings(max_examples=10)
@given(
    st.integers(0, 10**6), st.sampled_from([1, 2, 5, 17]), st.integers(1, 3), st.floats(0.1, 0.7)
)
def test_blocks_agree_with_a_long_truncation(seed, size, rises, load):
    chain = RepeatingChain(*random_blocks(seed, size, rises, load), kind="ctmc")
    got, want = stationary(chain), stationary(chain.truncated(400), method="banded")
    levels = want.marginal("level")
    assert got.report.error < 1e-12
    assert_close(got.marginal("level").pmf(range(100)), levels.pmf(range(100)), rel=1e-11)
    assert_close(got.marginal("level").sf([0, 70]), levels.sf([0, 70]), rel=1e-11)
    assert_close(
        [got.marginal("level").moment(n) for n in (1, 3)], [levels.moment(n) for n in (1, 3)]
    )
    assert_close(got.marginal("phase").pmf(range(size)), want.marginal("phase").pmf(range(size)))
    assert_close(got[60, size - 1], want[60, size - 1], rel=1e-11)
    assert_close(
        got.expect(lambda s: s.level**0.5 + s.phase), want.expect(lambda s: s.level**0.5 + s.phase)
    )


def test_the_mean_keeps_its_digits_at_a_load_near_one():
    steady = stationary(RepeatingChain(1.0, 0.0, 1 - 2.0**-20))
    assert abs(steady.expect("level") / (2**20 - 1) - 1) <= steady.report.error < 1e-8


def test_a_rare_slow_phase_is_not_missed():
    arrival, failure, repair = 0.5, 1e-12, 1e-5
    chain = RepeatingChain([[1, 0], [0, 0]], [[0, failure], [repair, 0]], arrival * np.eye(2))
    steady, total = stationary(chain), failure + repair
    want = (arrival + arrival * failure / total**2) / (repair / total - arrival)
    assert abs(steady.expect("level") - want) <= steady.report.error < 1e-11
    assert_close(steady.prob(phase=1), failure / total, rel=1e-10)
    assert_close(steady.prob(lambda s: s.level > 500), steady.marginal("level").sf(500), rel=1e-10)
    with pytest.raises(ToleranceNotMet, match="marginal"):
        steady.expect(lambda s: np.sin(s.level))


def test_probabilities_a_boundary_of_its_own_and_every_way_to_ask():
    chain = RepeatingChain(
        sparse.csr_array([[0.5, 0], [0.2, 0.2]]),
        [[0.1, 0.2], [0.1, 0.2]],
        [[[0.1, 0], [0, 0.1]], [[0, 0.1], [0.2, 0]]],
        boundary=[[0.5]],
        boundary_up=[[0.25, 0.25]],
        boundary_down=[[0.5], [0.4]],
    )
    finite = chain.truncated(2000)
    got, want = pickle.loads(pickle.dumps(stationary(chain))), stationary(finite)
    assert isinstance(finite, DTMC) and got.report.method == "matrix-analytic (M/G/1 type)"
    assert list(got.states[:5]) == list(want.states[:5])
    assert_close(got.probabilities[:50], want.probabilities[:50])
    for ask in [
        lambda d: d.prob(level=[3, 900], phase=1),
        lambda d: d.prob([(0, 0), (900, 1)]),
        lambda d: d.prob((900, 1)),
        lambda d: d.pmf((0, 1)) + d.pmf("none") + d.pmf((900, 0)),
        lambda d: d.expect({(900, 1): 3.0}),
        lambda d: d.expect(lambda s: 1.02**s.level),
        lambda d: d.marginal(lambda s: 2 * s.level + s.phase).pmf(1801),
        lambda d: d.marginal(lambda s: s.level % 3).pmf(1),
        lambda d: d.probabilities.sum(),
    ]:
        assert_close(ask(got), ask(want), rel=1e-11)
    assert got.prob(level=10**12) == 0


def test_each_closed_class_has_its_own_drift_and_share():
    chain = RepeatingChain(np.diag([2.0, 4.0]), np.zeros((2, 2)), np.eye(2))
    with pytest.raises(NotUnique, match="initial"):
        stationary(chain)
    assert_close(stationary(chain, {(7, 0): 0.25, (0, 1): 0.75}).expect("level"), 0.5)
    with pytest.raises(UnstableModel, match=r"upwards by 0\.5"):
        stationary(RepeatingChain(np.diag([2.0, 0.5]), np.zeros((2, 2)), np.eye(2)), (0, 0))
    with pytest.raises(UnstableModel, match="no drift"):
        stationary(RepeatingChain(1.0, 0.0, 1.0))
    with pytest.raises(ChainError, match="infinitely many closed classes"):
        stationary(
            RepeatingChain([[0, 1], [0, 0]], np.zeros((2, 2)), [[0, 0], [1, 0]], kind="ctmc")
        )


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        (([[1, 0]], np.zeros((2, 2)), np.eye(2)), r"down has the shape \(1, 2\)"),
        ((1.0, -1.5, 1.0), "level=0"),
        ((0.5, 0.2, 0.2), "sum"),
        ((1.0, 0.0, -0.5), "negative"),
        ((1.0, 0.0, "fast"), "up must be a matrix"),
    ],
)
def test_blocks_that_are_no_chain(blocks, words):
    with pytest.raises(InvalidChain, match=words):
        RepeatingChain(*blocks)


def test_the_inverse_keeps_its_digits_where_elimination_would_cancel():
    rates = np.random.default_rng(0).random((60, 60))
    exits = np.eye(60)[7] * 1e-200
    assert_close(inverse(rates, exits) @ exits, np.ones(60))
    small = inverse(np.array([[9.0, 1.0], [3.0, 9.0]]), np.array([0.0, 1e-30]))
    assert_close(small, np.array([[3 + Fraction(1, 10**30), 1], [3, 1]], dtype=float) * 1e30)


@pytest.mark.parametrize("shape", [(700, 1, 1, 300, 1), (40, 2, 3, 90, 2), (50, 1, 3, 4, 3)])
def test_products_of_series_equal_the_plain_sums(shape):
    count, rows, inner, other, columns = shape
    rng = np.random.default_rng(1)
    a, b = rng.random((count, rows, inner)), rng.random((other, inner, columns))
    want = np.zeros((count + other - 1, rows, columns))
    for k, term in enumerate(a):
        want[k : k + other] += term @ b
    assert_close(convolve(a, b), want)
    left, right, whole = (
        LumpedSeries.of(terms, 0, count // 2, np.zeros((3, *terms.shape[1:])))
        for terms in (a, b, want)
    )
    assert_close((left @ right).head, whole.head)
    assert_close([(left @ right).tail, left.tail_of_product(right)], [whole.tail] * 2)


def test_a_function_is_followed_past_the_listed_levels():
    light = stationary(RepeatingChain([[1.0]], [[0.0]], [[0.5]]))
    assert light.prob(lambda s: s.level >= 200) == pytest.approx(0.5**200, rel=1e-12, abs=0)
    with pytest.raises(ToleranceNotMet, match="may be infinite"):
        light.expect(lambda s: 2.5**s.level)
    load = 0.9998
    long = stationary(RepeatingChain([[1.0]], [[0.0]], [[load]]))
    band = load**20_000 - load**20_010
    assert long.prob(lambda s: 20_000 <= s.level < 20_010) == pytest.approx(band, rel=1e-9)


def test_a_function_need_only_be_defined_on_the_listed_states():
    steady = stationary(RepeatingChain([[1.0]], [[0.0]], [[0.5]]))
    levels = list(range(len(steady)))
    assert_close(steady.expect(lambda s: levels[s.level] ** 2), 3)
    assert_close(steady.marginal(lambda s: levels[s.level]).mean(), 1)
    assert_close(steady.marginal(lambda s: 2**s.level).pmf(4), 1 / 8)


@pytest.mark.parametrize(
    ("count", "size", "reach"), [(700, 1, 2), (2500, 1, 2500), (90, 3, 40), (9, 300, 6), (5, 2, 0)]
)
def test_the_renewal_equation_is_solved_as_by_its_recursion(count, size, reach):
    rng = np.random.default_rng(2)
    source, renewal = rng.random((count, 1, size)), rng.random((reach, size, size))
    renewal[:1], source[3:-1] = 0.0, 0.0
    renewal /= max(size * reach, 1)
    want = source.copy()
    for k in range(count):
        want[k + 1 : k + reach] += (want[k] @ renewal[1:])[: count - k - 1]
    assert_close(_renewed(source, renewal), want)


@pytest.mark.parametrize("law", [Discrete([1, 2, 700], [0.5, 0.3, 0.2]), Geometric(0.002)])
def test_idle_slots_are_thinned_away(law):
    slots, counts = np.arange(1, 30_000), np.arange(300)
    weights = law.pmf(slots)
    each, later = StepCount(law, 0.25, True, 0.75).weights(0, 0, 300, 1)
    want = stats.binom.pmf(counts[::60, None], slots - 1, 0.25) @ weights
    assert_close(each[0, ::60], want, rel=1e-11)
    assert_close(each[1].sum() + later[1, 0], law.mean() - 1)
    assert_close(each[0] @ counts + later[0] @ [300, 1], (law.mean() - 1) / 4)


def test_many_phases_that_come_down_in_few():
    down, local, up = random_blocks(3, 40, 1, 0.5)
    down = np.hstack([down.reshape(40, 4, 10).sum(axis=2), np.zeros((40, 36))])
    chain = RepeatingChain(down, local, up, kind="ctmc")
    got, want = stationary(chain), stationary(chain.truncated(70))
    assert_close([got.expect("level"), got[20, 39]], [want.expect("level"), want[20, 39]])


def test_a_long_cycle_is_eliminated_on_the_states_that_a_panel_touches():
    rates = np.random.default_rng(0).uniform(1, 2, 300)
    moves = sparse.csr_array((rates, (np.arange(300), np.roll(np.arange(300), -1))))
    assert_close(factorise(moves, 0).shares(np.array([0, 300])), 1 / rates / (1 / rates).sum())
