"""Every direct method against exact fractions, on rates over 200 orders of magnitude."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chains import CTMC, DTMC
from solvers import first_passage, stationary
from support import exact
from support.exact import assert_all_digits, rate_matrices

every_method = pytest.mark.parametrize("method", ["auto", "banded", "dense", "multifrontal"])
overflow_is_expected = pytest.mark.filterwarnings("ignore::chains.errors.ChainWarning")


@every_method
@pytest.mark.parametrize("shape", ["irreducible", "any"])
@given(data=st.data())
def test_stationary(method, shape, data):
    rates = data.draw(rate_matrices(shape))
    result = stationary(CTMC(rates), initial=0, method=method)
    want = exact.long_run(rates)
    assert_all_digits(result.probabilities, want)
    assert np.abs(result.probabilities - np.array(want, float)).sum() / 2 <= result.report.error


@every_method
@given(rate_matrices("periodic"))
def test_stationary_of_a_periodic_chain(method, rates):
    chain = DTMC(rates, normalize=True)
    assert chain.period == 2
    want = exact.long_run(chain.moves.toarray())
    assert_all_digits(stationary(chain, method=method).probabilities, want)


@pytest.mark.parametrize("reach", [1, 7])
@given(rate_matrices("skip-free"))
def test_cut_recursion(reach, rates):
    rates = np.triu(np.tril(rates, reach), -reach)
    result = stationary(CTMC(rates), method="recursion")
    assert result.report.method == "cut recursion"
    assert_all_digits(result.probabilities, exact.long_run(rates))


@every_method
@overflow_is_expected
@given(
    rate_matrices() | rate_matrices("irreducible") | rate_matrices("periodic"), st.integers(1, 2)
)
def test_first_passage(method, rates, count):
    targets = list(range(count))
    result = first_passage(CTMC(rates), targets, method)
    chances, means = exact.passage(rates, targets)
    assert_all_digits(result.probability, chances)
    assert_all_digits(result.mean, means)


@every_method
@overflow_is_expected
@given(rate_matrices(), st.randoms(), st.sampled_from([1e-150, 1e-6, 3.0, 1e150]))
def test_renumbering_and_the_unit_of_time_change_nothing(method, rates, random, speed):
    order = random.sample(range(len(rates)), len(rates))
    chain, other = CTMC(rates), CTMC(speed * rates[np.ix_(order, order)], states=order)
    want = stationary(chain, 0, method).probabilities[order]
    assert_all_digits(stationary(other, 0, method).probabilities, want)
    want = first_passage(chain, 1, method).probability[order]
    assert_all_digits(first_passage(other, 1, method).probability, want)


@pytest.mark.parametrize("method", ["auto", "recursion", "dense"])
@pytest.mark.parametrize("rate", [5e-324, 1e-310, 1e-200, 8e307])
def test_the_most_extreme_rates(method, rate):
    rates = np.array([[0, rate, 0], [rate, 0, rate], [0, 1e-3, 0]])
    assert_all_digits(stationary(CTMC(rates), method=method).probabilities, exact.long_run(rates))
