"""The laws that come back as results."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from chains import ChainError, Discrete, Report, ToleranceNotMet, TooLarge, limits
from chains.laws import Computed, Counting, Tabulated, as_law


def test_a_table_is_sorted_and_merged():
    law = Tabulated([3, 1, 3, -2], [0.25, 0.25, 0.25, 0.25])
    assert law.pmf([-2, 1, 2, 3]).tolist() == [0.25, 0.25, 0, 0.5]
    assert law.cdf([-3, -2, 2.9, 3]).tolist() == [0, 0.25, 0.5, 1]
    assert law.ppf([0.25, 0.26, 0.5, 0.51]).tolist() == [-2, 1, 1, 3]
    assert (law.mean(), law.var()) == (1.25, 4.1875)
    assert repr(law) == "<law on 3 values from -2 to 3, mean 1.25>"
    assert as_law(Tabulated([1, 2], [0.5, 0.5])) == Discrete([1, 2], [0.5, 0.5])


def test_both_tails_of_a_table_keep_their_digits():
    law = Tabulated([0, 1, 2], [1e-200, 1, 1e-250])
    assert (law.cdf(0), law.sf(1)) == (1e-200, 1e-250)
    assert (law.ppf(1e-201), law.isf(1e-251)) == (0, 2)


def test_given_moments_overrule_a_table():
    law = Tabulated([0, 1], [0.5, 0.5], moments={1: 0.7, 2: math.inf})
    assert (law.mean(), law.var(), law.moment(3)) == (0.7, math.inf, math.inf)


def test_a_counting_law_grows_as_it_is_asked():
    asked = []

    def table(count):
        asked.append(count)
        return 0.1 * 0.9 ** np.arange(count)

    law = Counting(table)
    assert law.pmf([2, 2.5]) == pytest.approx([0.081, 0])
    assert max(asked) <= 64
    assert law.sf(2000) == pytest.approx(0.9**2001, rel=1e-12, abs=0)
    assert_allclose([law.mean(), law.var(), law.ppf(0.5)], [9, 90, 6])
    assert (law.pmf(1e15), law.sf(1e15)) == (0, 0)


def test_a_counting_law_with_a_heavy_tail():
    law = Counting(lambda n: 1 / np.arange(1, n + 1) / np.arange(2, n + 2), moments={1: math.inf})
    assert law.sf(998) == pytest.approx(1e-3, abs=1e-15)
    assert law.var() == math.inf
    with limits(states=10_000), pytest.raises(TooLarge):
        law.pmf(1e9)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_quantiles_are_found_across_jumps_in_few_calls(unit):
    calls = []

    def cdf(x):
        calls.append(x)
        return 0.2 + 0.3 * (x >= unit) - 0.5 * np.expm1(-x / unit)

    law = Computed(cdf, lambda n: 0.8 * unit, atoms=([0, unit], [0.2, 0.3]))
    assert law.ppf(0.95) == pytest.approx(unit * math.log(10), rel=1e-14)
    assert len(calls) < 20
    assert law.ppf([0.1, 0.6]).tolist() == [0, unit]
    assert law.pmf([0, unit / 2, unit]).tolist() == [0.2, 0, 0.3]
    with pytest.raises(ChainError, match="no density"):
        law.pdf(1)


def test_a_computed_law_on_the_whole_numbers():
    law = Computed(lambda k: 1 - 0.5**k, lambda n: 2, sf=lambda k: 0.5**k, discrete=True)
    assert law.pmf([0, 1, 1.5, 200]).tolist() == [0, 0.5, 0, 0.5**200]
    assert law.ppf([0.5, 0.8]).tolist() == [1, 3]


def exponential_result(share=1.0, **options):
    return Computed(
        lambda x: -share * np.expm1(-x),
        lambda n: math.factorial(n),
        Report("test", 0, 1e-8, proven=False),
        sf=lambda x: 1 - share + share * np.exp(-x),
        **options,
    )


def test_a_quantile_that_the_error_hides_is_refused():
    law = exponential_result()
    assert law.isf(1e-6) == pytest.approx(math.log(1e6))
    for quantile, q in (law.isf, 1e-9), (law.ppf, 1 - 1e-9), (law.ppf, 1e-9):
        with pytest.raises(ToleranceNotMet, match="probability of 1e-09"):
            quantile(q)
    assert exponential_result(keeps_digits=True).isf(1e-30) == pytest.approx(math.log(1e30))


def test_quantiles_in_the_mass_at_infinity_are_infinite():
    law = exponential_result(0.5, at_infinity=0.5)
    assert_allclose(law.ppf([0.25, 0.75]), [math.log(2), math.inf])
    with pytest.raises(ToleranceNotMet):
        law.median()
