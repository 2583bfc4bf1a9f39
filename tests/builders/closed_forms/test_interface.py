"""The closed forms have the methods of the chains, and refuse what their error hides."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from builders import MG1, DiscreteVacationQueue, DPolicyMG1, MMc, NPolicyMG1, NTPolicyQueue
from builders.closed_forms.pollaczek import departure_terms
from chains import (
    Deterministic,
    Discrete,
    Exponential,
    InvalidModel,
    NoClosedForm,
    Pareto,
    ToleranceNotMet,
    Weibull,
)

MM1 = MG1(0.5, Exponential(1))


@pytest.mark.parametrize(
    "model",
    [
        NPolicyMG1(0.5, Exponential(1), 3),
        MMc(0.5, 1, 1),
        NTPolicyQueue(0.4, 3, 5),
        DiscreteVacationQueue(0.2, 0.5, 4),
    ],
    ids=repr,
)
def test_a_start_may_be_a_state_or_a_mixture(model):
    (empty,), (busy,) = (
        [state for state, p in model.transient(0, customers=k).items() if p] for k in (0, 2)
    )
    for initial in busy, {empty: 0.25, busy: 0.75}:
        ours, theirs = (route.transient(3, initial) for route in (model.closed_form, model))
        laws = [result.marginal("customers").pmf(range(9)) for result in (ours, theirs)]
        assert_allclose(*laws, atol=1e-8)


def test_starts_without_a_formula_are_refused():
    with pytest.raises(NoClosedForm, match=r"start in the state \(1, 2, False\)"):
        DiscreteVacationQueue(0.2, 0.5, 4).closed_form.transient(3, (1, 2, False))
    with pytest.raises(InvalidModel, match="not both"):
        MM1.closed_form.transient(3, (1, True), customers=1)
    with pytest.raises(InvalidModel, match="initial='empty'"):
        MM1.closed_form.transient(3, "empty")


def test_marginals_of_the_steady_state():
    steady = MM1.closed_form.stationary()
    assert steady.marginal("customers").sf(99) == pytest.approx(0.5**100, rel=1e-10, abs=0)
    assert steady.marginal("busy").mean() == 0.5
    assert steady.marginal(lambda s: s.customers - s.busy).mean() == pytest.approx(0.5)
    with pytest.raises(NoClosedForm, match="'phase'"):
        steady.marginal("phase")


@pytest.mark.parametrize(
    "frozen",
    [
        stats.expon(0.3),
        stats.gamma(0.5),
        stats.lognorm(1.2),
        stats.pareto(1.5),
        stats.triang(0.5, scale=2),
        stats.uniform(0.5, 1),
        stats.weibull_min(0.7),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_the_poisson_weights_that_both_routes_share_match_scipy_quadrature(frozen):
    k, (low, high) = np.arange(8), frozen.support()

    def weights(root):  # the square takes the pole out of a density
        x = low + root**2
        return 2 * root * frozen.pdf(x) * np.exp(-0.8 * x) * (0.8 * x) ** k / special.factorial(k)

    want = integrate.quad_vec(weights, 0, min(high - low, 100) ** 0.5, epsrel=1e-10, points=[1])[0]
    probs, tails = MG1(1, frozen).service.poisson_weights(0.8, len(k))
    assert_allclose([probs, tails], [want, 1 - np.cumsum(want)], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("load", [1e-9, 0.5, 0.999, 3])
@pytest.mark.parametrize(
    "law",
    [Deterministic(1), Pareto(12, 1), Weibull(0.5, 1), Discrete([1, 300], [0.999, 0.001])],
    ids=repr,
)
def test_the_circle_keeps_the_digits_of_the_recurrence(law, load):
    probs, tails = law.poisson_weights(load / law.mean(), 200)
    want = np.ones(200)
    for k in range(1, 200):
        want[k] = (tails[k - 1] + want[1:k] @ tails[k - 1 : 0 : -1]) / probs[0]
    got = departure_terms(1.0, probs[0], tails)
    assert_allclose(got / got.sum(), want / want.sum(), rtol=1e-11, atol=1e-270)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MM1.stationary().waiting_time,
        lambda: MM1.closed_form.stationary().waiting_time,
        lambda: MM1.closed_form.busy_period(),
        lambda: MM1.closed_form.transient(3).queue_length,
        lambda: DPolicyMG1(0.5, Exponential(1), 2).stationary().work,
        lambda: DPolicyMG1(0.5, Exponential(1), 2).stationary().customers_at_start,
        lambda: DPolicyMG1(0.5, Exponential(1), 2).closed_form.stationary().customers_at_start,
    ],
)
def test_a_quantile_below_the_error_is_refused_and_a_probability_is_not(make):
    law = make()
    for quantile in (lambda: law.isf(1e-15)), (lambda: law.ppf(1 - 1e-15)):
        with pytest.raises(ToleranceNotMet, match="this quantile depends"):
            quantile()
    assert 0 <= law.sf(300) <= law.report.error
    assert law.sf(law.isf(1e-3)) <= 1e-3


def test_quantiles_that_have_their_digits_or_are_infinite():
    wait = MMc(0.5, 1, 1).closed_form.stationary().waiting_time
    assert wait.isf(1e-30) == pytest.approx(2 * math.log(0.5e30))
    for model in MG1(2, Exponential(1)), MG1(2, 1.0), DiscreteVacationQueue(0.4, 0.2, 3):
        quantiles = model.closed_form.busy_period().ppf([0.1, 0.6])
        assert quantiles[0] < quantiles[1] == math.inf
