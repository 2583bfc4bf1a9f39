"""The iterative stationary solver: right within its reported error, or it raises."""

import functools

import numpy as np
import pytest
from scipy import sparse

from chains import CTMC, DTMC, ToleranceNotMet, TooLarge, limits
from solvers import stationary
from solvers.steady import cycles, iterative, multilevel
from solvers.steady.multilevel import Grouping, Level
from support.matrices import (
    birth_death,
    independent,
    nearly_decomposable,
    random_rates,
    shuffled,
    tandem,
)


def line(*ratios, speed=1.0):
    """Rates and law of a line on which each state is the given ratio of the one before."""
    ratios = np.concatenate(ratios)
    logs = np.append(0, np.cumsum(np.log(ratios.astype(np.longdouble))))
    law = np.exp(logs - logs.max())
    return birth_death(ratios, np.ones(len(ratios))) * speed, (law / law.sum()).astype(float)


def queue(size, load, speed=1.0):
    return line(np.full(size - 1, load), speed=speed)


def two_peaks(half, fall, rise):
    return line(np.full(half, fall), np.full(half, rise))


def ring(size):
    rates = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    return rates.tocsr(), np.full(size, 1 / size)


def side_by_side(*parts):
    rates, laws = zip(*parts, strict=True)
    return independent(*rates), functools.reduce(np.kron, laws)


def in_any_order(rates, law):
    rates, order = shuffled(rates)
    return rates, law[order]


def barely_linked(rates, law):
    """Two copies joined by one move each way, which give the first twice the mass."""
    link = sparse.csr_array(([1e-12], ([7], [7])), shape=rates.shape)
    return sparse.block_array([[rates, link], [2 * link, rates]]), np.append(2 * law, law) / 3


def by_elimination(rates):
    return rates, stationary(CTMC(rates), method="direct").probabilities


CUBE = queue(14, 0.9), queue(15, 1.2), queue(16, 0.7)
CASES = {
    "3-D": lambda: side_by_side(*CUBE),
    "4-D": lambda: side_by_side(queue(8, 0.5), queue(8, 1.3), queue(8, 0.9, 50), queue(8, 1.0)),
    "shuffled": lambda: in_any_order(*side_by_side(*CUBE)),
    "tandem": lambda: by_elimination(tandem(50)),
    "no structure": lambda: by_elimination(random_rates(1500)),
    "one weak link": lambda: barely_linked(*side_by_side(*CUBE)),
    "a slow field": lambda: side_by_side(*CUBE[:2], queue(10, 0.5, speed=1e-12)),
    "a valley": lambda: side_by_side(two_peaks(20, 0.2, 5.2), queue(9, 0.9), queue(9, 0.8)),
    "four peaks": lambda: in_any_order(
        *side_by_side(two_peaks(12, 0.01, 90.0), two_peaks(12, 0.3, 3.5), queue(6, 0.8))
    ),
    "one-way rings": lambda: in_any_order(*side_by_side(ring(14), ring(16), queue(10, 0.5))),
    "a steep tail": lambda: side_by_side(queue(20, 0.01), queue(20, 0.1), queue(20, 0.3)),
    "underflow": lambda: side_by_side(*[queue(14, 1e-10)] * 3),
    "two states": lambda: queue(2, 3.0),
}


BARELY_COUPLED = ["one weak link", "a slow field", "a valley", "four peaks"]


def solve_and_compare(case):
    rates, law = CASES[case]()
    result = stationary(CTMC(rates), method="iterative")
    assert np.abs(result.probabilities - law).sum() / 2 <= result.report.error <= 1e-12
    assert result.probabilities.min() >= 0
    np.testing.assert_allclose(result.probabilities, law, rtol=1e-6, atol=1e-190)
    return result.report


@pytest.mark.parametrize("case", CASES)
def test_the_report_covers_the_error(case):
    report = solve_and_compare(case)
    assert report.proven == (report.method == "BiCGSTAB iteration")
    assert report.proven or case in BARELY_COUPLED


@pytest.mark.parametrize("case", ["shuffled", "one-way rings", "underflow", "two states"])
def test_multilevel_cycles_alone(case, monkeypatch):
    monkeypatch.setattr(iterative, "solve_with_bound", lambda *_: None)
    assert not solve_and_compare(case).proven


def test_a_loose_tol_is_met():
    rates, law = CASES["a valley"]()
    result = stationary(CTMC(rates), method="iterative", tol=1e-5)
    assert np.abs(result.probabilities - law).sum() / 2 <= result.report.error <= 1e-5


def test_a_periodic_dtmc():
    weights = independent(*[birth_death(np.ones(11), np.ones(11))] * 3)
    result = stationary(DTMC(weights, normalize=True), method="iterative")
    np.testing.assert_allclose(result.probabilities, weights.sum(axis=1) / weights.sum(), 1e-10)


def test_dense_blocks_that_are_nearly_decomposable():
    result = stationary(DTMC(nearly_decomposable(150)), method="iterative")
    assert result.probabilities[:150].sum() == pytest.approx(2 / 3, abs=1e-12)


def test_a_valley_deeper_than_a_double_is_refused():
    rates, _ = side_by_side(two_peaks(40, 1e-10, 1.01e10), queue(6, 0.9), queue(6, 0.8))
    with pytest.raises(ToleranceNotMet, match="direct"):
        stationary(CTMC(rates), method="iterative")


def test_a_small_step_is_not_taken_for_convergence(monkeypatch):
    """With the correction between groups switched off, the sweeps stall at the weak link."""
    monkeypatch.setattr(multilevel, "_solved", lambda level: np.ones(len(level)))
    monkeypatch.setattr(cycles, "_PATIENCE", 30)
    rates, _ = barely_linked(*side_by_side(*[queue(6, 0.8)] * 3))
    with pytest.raises(ToleranceNotMet):
        stationary(CTMC(rates), method="iterative")


def test_memory_is_checked_first():
    chain = CTMC(CASES["3-D"]()[0])
    with limits(memory=1e5), pytest.raises(TooLarge, match="memory"):
        stationary(chain, method="iterative")


@pytest.mark.parametrize("direction", [1, -1])
def test_a_sweep_against_a_plain_one(direction, monkeypatch):
    monkeypatch.setattr(multilevel, "_MOVES_IN_A_CALL", 50)
    chain, x = CTMC(random_rates(60)), np.random.default_rng(0).random(60)
    jumps, expected = chain.moves.toarray() / chain.exit_rates[:, None], x.copy()
    for state in range(60)[::direction]:
        expected[state] = expected @ jumps[:, state]
    Level.of_jumps(chain.moves, chain.exit_rates).relax(x, direction)
    np.testing.assert_allclose(x, expected, rtol=1e-14)


def test_groups_keep_to_one_side_of_a_weak_link_and_carry_the_flows():
    rates, law = barely_linked(*side_by_side(queue(5, 0.8), queue(5, 1.1)))
    chain = CTMC(rates)
    level = Level.of_jumps(chain.moves, chain.exit_rates)
    grouping = Grouping.by_flow(level, law * chain.exit_rates)
    assert not set(grouping.group_of[:25]) & set(grouping.group_of[25:])
    members = np.eye(len(grouping.coarse))[grouping.group_of]
    flows = members.T @ (law[:, None] * rates.toarray()) @ members
    np.fill_diagonal(flows, 0)
    np.testing.assert_allclose(grouping.coarse.moves().toarray(), flows, rtol=1e-13)
    np.testing.assert_allclose(grouping.coarse.exit_rates, flows.sum(axis=1), rtol=1e-13)
