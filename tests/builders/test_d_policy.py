"""The D-policy by its chain."""

import dataclasses
import json
import math
import pickle
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import chains
import solvers
from builders import MG1, DPolicyMG1
from chains import (
    ChainWarning,
    Discrete,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    InvalidModel,
    LogNormal,
    Pareto,
    ToleranceNotMet,
    TooLarge,
    Uniform,
    UnstableModel,
    Weibull,
)
from solvers.kernels.poisson_sweep import poisson_sweep
from solvers.renewal import sums

TIMES = "work", "waiting_time", "response_time"
QUANTITIES = {
    "mean_customers_at_start": lambda s: s.customers_at_start.mean(),
    "prob_empty": lambda s: s.work.cdf(0),
    "mean_idle_period": lambda s: s.mean_idle_period,
    "mean_busy_period": lambda s: s.mean_busy_period,
    "mean_cycle": lambda s: s.mean_cycle,
    "mean_work": lambda s: s.work.mean(),
    "mean_wait": lambda s: s.mean_waiting_time,
    "mean_number_in_system": lambda s: s.mean_queue_length,
    "work_cdf": lambda s, x: s.work.cdf(x),
    "wait_cdf": lambda s, x: s.waiting_time.cdf(x),
}


def references():
    cases = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())
    ours = (case for case in cases if case["model"] == "DPolicyMG1")
    for parameters, group in groupby(ours, lambda case: case["params"]):
        law = dict(parameters["service"])
        service = getattr(chains, law.pop("kind").title())(**law)
        model = DPolicyMG1(**parameters | {"service": service})
        yield pytest.param(model, list(group), id=f"{service}, D={model.D}")


def at_load(load, service, D):
    return DPolicyMG1(load / service.mean(), service, D)


@pytest.mark.parametrize("tol", [None, 1e-11])
@pytest.mark.parametrize(("model", "cases"), list(references()))
def test_the_reported_error_covers_the_reference_values(model, cases, tol):
    s = model.stationary(tol=tol)
    assert s.report.error <= (tol or 1e-8)
    assert not s.report.proven
    for case in cases:
        error = abs(QUANTITIES[case["quantity"]](s, **case["args"]) - case["value"])
        assert error <= s.report.error * max(1, case["value"]), case


@settings(max_examples=6)
@given(
    st.sampled_from(
        [
            Gamma(0.4, 1),
            Erlang(3, 2),
            LogNormal(0, 1),
            Weibull(1.5, 1),
            Uniform(0.3, 1.7),
            Discrete([0, 1, 2.5], [0.2, 0.5, 0.3]),
            Discrete([1, math.sqrt(2)], [0.5, 0.5]),
        ]
    ),
    st.floats(0.05, 0.95),
    st.floats(0.1, 5),
)
def test_the_chain_agrees_with_the_formulas(service, load, D):
    model = at_load(load, service, D)
    s, formulas = model.stationary(), model.closed_form.stationary()
    for name in "queue_length", "customers_at_start":
        ours, theirs = getattr(s, name), getattr(formulas, name)
        assert_allclose(ours.pmf(range(30)), theirs.pmf(range(30)), rtol=0, atol=2e-8)
    for name in TIMES:
        ours, theirs = getattr(s, name), getattr(formulas, name)
        assert ours.mean() == pytest.approx(theirs.mean(), rel=2e-8)
    assert s.expect(lambda state: state.customers) == pytest.approx(s.mean_queue_length, rel=2e-8)


@pytest.mark.parametrize("service", [Gamma(0.5, 1), Discrete([1, 2.5], [0.5, 0.5])], ids=repr)
def test_the_response_time_agrees_with_the_formulas(service):
    model, x = at_load(0.7, service, 3), [1.2, 3, 3.5, 9]
    ours, theirs = (route.stationary().response_time for route in (model, model.closed_form))
    assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=0, atol=2e-8)


@pytest.mark.parametrize(
    "service", [Gamma(0.5, 1), Uniform(0.5, 1.5), Empirical([1, 1, 2])], ids=repr
)
def test_the_unit_of_time_changes_no_probability(service):
    def results(unit):
        if isinstance(service, Gamma):
            scaled = Gamma(service.shape, service.rate / unit)
        elif isinstance(service, Uniform):
            scaled = Uniform(service.low * unit, service.high * unit)
        else:
            scaled = Empirical(service.samples * unit)
        s = at_load(0.7, scaled, 3 * unit).stationary()
        return [*s.queue_length.pmf(range(9)), *s.waiting_time.cdf([2 * unit, 3 * unit])]

    for unit in 1e-6, 1e6:
        assert_allclose(results(unit), results(1), rtol=0, atol=1e-9)


@pytest.mark.parametrize("service", [Erlang(2, 2), Discrete([0, 1, 2], [0.3, 0.4, 0.3])], ids=repr)
def test_higher_moments_are_those_of_the_laws(service):
    s = at_load(0.5, service, 2).stationary(tol=1e-11)
    counts = np.arange(200.0)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x = (np.arange(100)[:, None] + (nodes + 1) / 2).ravel()
    tails = {name: getattr(s, name).sf(x) * np.tile(weights / 2, 100) for name in TIMES}
    for n in 1, 2, 3:
        summed = s.queue_length.pmf(counts) @ counts**n
        assert s.queue_length.moment(n) == pytest.approx(summed, rel=1e-7)
        for name in TIMES:
            assert getattr(s, name).moment(n) == pytest.approx(
                n * x ** (n - 1) @ tails[name], rel=1e-6
            )


def test_simulation_agrees_where_services_depend_on_their_number():
    model = at_load(0.6, Discrete([0.2, 3], [0.7, 0.3]), 2)
    s, seen = model.stationary(), model.simulate(seed=3, events=200_000)
    for k in 1, 2, 4:
        assert seen.prob(customers=k, busy=True).covers(s.prob(customers=k, busy=True), 0.9999)
    assert seen.response_time.cdf(4.1).covers(s.response_time.cdf(4.1), 0.9999)


@pytest.mark.parametrize("service", [Erlang(2, 2), chains.Deterministic(1)], ids=repr)
def test_the_built_chain_tends_to_the_queue(service):
    model = at_load(0.5, service, 2.5)
    steps, means = [], []
    for step in 1 / 4, 1 / 8, 1 / 16:
        chain = model.build(step=step)
        steps.append(np.diff(np.unique(chain.states.column("work"))).min())
        pi = solvers.stationary(chain)
        means.append(pi.expect("work"))
        assert pi.prob(busy=True) == pytest.approx(0.5, abs=1e-5)
    limit = np.polyfit(steps, means, 2)[-1]
    assert limit == pytest.approx(model.stationary().work.mean(), abs=2e-4)


def test_without_a_threshold_it_is_the_plain_queue():
    service = Gamma(0.5, 1)
    s, plain = DPolicyMG1(1.5, service, 0).stationary(), MG1(1.5, service).stationary()
    assert_allclose(s.queue_length.pmf(range(60)), plain.queue_length.pmf(range(60)), rtol=1e-10)
    assert s.customers_at_start.pmf(1) == 1
    assert s.waiting_time.pmf(0) == pytest.approx(0.25)
    busy_period = DPolicyMG1(1.5, service, 4).busy_period(customers=2)
    assert busy_period.mean() == pytest.approx(2 * 0.5 / 0.25)


def test_a_multiple_up_to_rounding_is_that_multiple():
    s, whole = DPolicyMG1(7, 0.1, 0.3).stationary(), DPolicyMG1(0.7, 1, 3).stationary()
    assert s.customers_at_start.pmf(4) == 1
    assert s.work.pmf(0.3) == pytest.approx(0.3 / 4)
    assert s.waiting_time.cdf(0.3) == pytest.approx(whole.waiting_time.cdf(3), abs=1e-9)
    assert DPolicyMG1(7, 0.1, 0.3 - 1e-9).stationary().customers_at_start.pmf(3) == 1


def test_d_beside_a_jump_of_the_density():
    # Three jobs never fit, and two fit with probability (D - 1)^2 / 2.
    for D in 1.5 - 1e-5, 1.5, 1.5 + 1e-5:
        s = DPolicyMG1(0.6, Uniform(0.5, 1.5), D).stationary()
        exact = 1 + min(D - 0.5, 1) + (D - 1) ** 2 / 2
        assert s.customers_at_start.mean() == pytest.approx(exact, rel=s.report.error)


def test_the_ripples_of_a_fine_lattice_are_seen():
    service = Empirical(np.random.default_rng(1).gamma(2, 0.5, 200).round(2))
    model, x = at_load(0.8, service, 3), 3 + service.mean() * np.array([3, 5])
    coarse, fine = (model.stationary(tol=tol).response_time.cdf(x) for tol in (None, 1e-11))
    assert_allclose(coarse, fine, rtol=0, atol=1e-8)


def test_values_too_many_to_follow_get_an_honest_error(monkeypatch):
    samples = np.append(np.random.default_rng(2).uniform(0.5, 1.5, 30), 1)
    model = at_load(0.7, Empirical(samples), 2)
    exact = model.stationary()
    monkeypatch.setattr(sums, "_MOST_SUMS", 0)
    with pytest.warns(ChainWarning, match="not multiples of a common step"):
        rough = model.stationary()
    x = [samples[0], samples[0] + samples[1], 3]
    for name in TIMES:
        errors = getattr(rough, name).cdf(x) - getattr(exact, name).cdf(x)
        assert np.abs(errors).max() <= rough.report.error < 0.05
    errors = rough.queue_length.pmf(range(99)) - exact.queue_length.pmf(range(99))
    assert np.abs(errors).sum() / 2 <= rough.queue_length.report.error
    with pytest.raises(ToleranceNotMet, match="ask for tol="):
        model.stationary(tol=1e-8)


@pytest.mark.parametrize("service", [Erlang(2, 2), LogNormal(0, 1.5)], ids=repr)
def test_heavy_load_and_heavy_tails(service):
    model = at_load(0.999, service, 5)
    s, formulas = model.stationary(), model.closed_form.stationary()
    assert s.mean_queue_length == pytest.approx(formulas.mean_queue_length, rel=1e-9)
    assert s.mean_waiting_time == pytest.approx(formulas.mean_waiting_time, rel=1e-9)
    x = s.mean_waiting_time
    assert s.waiting_time.cdf(x) == pytest.approx(formulas.waiting_time.cdf(x), abs=2e-8)


def test_the_tail_of_the_queue_keeps_its_digits():
    probs = DPolicyMG1(0.5, Exponential(1), 2).stationary().queue_length.pmf([600, 601])
    assert probs[1] / probs[0] == pytest.approx(0.5, rel=1e-12)


def test_an_infinite_mean_is_inf():
    s = at_load(0.5, Pareto(1.5, 1), 4).stationary()
    assert s.mean_queue_length == s.mean_waiting_time == s.work.var() == math.inf
    assert 0 < s.waiting_time.sf(100) < 1
    assert math.isfinite(s.mean_cycle)


def test_the_joint_law_of_customers_and_server():
    s = DPolicyMG1(0.5, stats.expon(), 2).stationary()
    # With exponential services, the number that fit under D is Poisson.
    idle = [s.prob(customers=k, busy=False) for k in range(5)]
    assert_allclose(idle, stats.poisson(2).sf(np.arange(5) - 1) / 6, rtol=0, atol=1e-8)
    assert s.prob(customers=0, busy=True) == s.prob(customers=-1) == 0
    assert s.prob(lambda state: state.busy) == pytest.approx(s.prob(busy=True), abs=1e-8)
    assert s.prob(customers=[1, 2]) == pytest.approx(s.marginal("customers").pmf([1, 2]).sum())
    assert s.expect("customers") == s.at_departures.mean() == pytest.approx(2)
    assert "mean_waiting_time" in repr(s)


def test_models_and_results_can_be_pickled_and_not_changed():
    model = DPolicyMG1(0.5, Erlang(2, 2), 2)
    assert pickle.loads(pickle.dumps(model)) == model != dataclasses.replace(model, D=3)
    law = model.stationary().waiting_time
    assert pickle.loads(pickle.dumps(law)).cdf(1.5) == law.cdf([9, 1.5])[1]
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.D = 3


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: DPolicyMG1(0.5, 1, -1), InvalidModel, "D = -1"),
        (lambda: DPolicyMG1(0.5, 1, math.inf), InvalidModel, "D = inf"),
        (lambda: DPolicyMG1(0, 1, 1), InvalidModel, "arrival_rate = 0"),
        (lambda: DPolicyMG1(0.5, "slow", 1), InvalidModel, "service = 'slow'"),
        (lambda: DPolicyMG1(1.25, 1, 1).stationary(), UnstableModel, "load 1.25"),
        (lambda: DPolicyMG1(0.1, Pareto(1, 1), 1).build(), UnstableModel, "load inf"),
        (
            lambda: DPolicyMG1(0.5, 1, 1).transient(2, customers=1),
            InvalidModel,
            "only from an empty",
        ),
        (lambda: DPolicyMG1(0.5, 1, 1e300).stationary(), TooLarge, "D = 1e"),
        (lambda: DPolicyMG1(0.5, 1, 1e5).stationary().queue_length, TooLarge, "large D"),
        (lambda: DPolicyMG1(1 - 1e-15, 1, 1).stationary(), TooLarge, "load"),
        (lambda: DPolicyMG1(0.5, 1, 1).build(1e12), TooLarge, "states"),
        (lambda: DPolicyMG1(0.5, 1, 1).stationary(tol=1e-15), ToleranceNotMet, "rounding"),
    ],
)
def test_refusals_say_why(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_sweep_against_a_plain_sum():
    rng = np.random.default_rng(0)
    points, visits, fits = np.sort(rng.uniform(0, 9, 20)), rng.random(20), rng.random((12, 20))
    times = np.array([0.0, points[4], 5.0, 30.0])
    heads, last = poisson_sweep(points, visits, fits, 0.7, times)

    def plain(t, i):
        arrivals = np.arange(12 - i)[:, None]
        chances = stats.poisson.pmf(arrivals, 0.7 * np.maximum(t - points, 0))
        return (chances * fits[i:] * visits)[:, points <= t].sum()

    assert_allclose(heads, [[plain(t, i) for t in times] for i in (0, 1)], rtol=1e-8)
    assert_allclose(last, [plain(30.0, i) for i in range(12)], rtol=1e-8)
