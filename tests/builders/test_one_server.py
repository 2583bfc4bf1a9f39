"""The M/G/1, N-policy, vacation and finite-source models, by their chains."""

import dataclasses
import json
import math
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import chains
import solvers
from builders import MG1, FiniteSourceMG1, NPolicyMG1, VacationMM1

MODELS = {model.__name__: model for model in (NPolicyMG1, VacationMM1, FiniteSourceMG1)}
REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())
LAWS = {name.lower(): getattr(chains, name) for name in chains.__all__}
MEANS = (
    "mean_queue_length",
    "mean_waiting_time",
    "mean_response_time",
    "utilization",
    "throughput",
    "mean_idle_period",
    "mean_busy_period",
    "mean_cycle",
)
GAMMA, LOGNORMAL = chains.Gamma(0.5, 0.5), chains.LogNormal(-1.125, 1.5)
PARETO, WILD = chains.Pareto(2.5, 0.6), chains.Pareto(1.5, 1 / 3)  # all four have mean 1


def assert_close(got, want, rel=1e-12, abs=1e-290):
    np.testing.assert_allclose(got, want, rtol=rel, atol=abs)


def means(steady):
    return [getattr(steady, name) for name in MEANS]


def model_of(case):
    def argument(value):
        if not isinstance(value, dict):
            return value
        return LAWS[value["kind"]](**{k: v for k, v in value.items() if k != "kind"})

    return MODELS[case["model"]](**{k: argument(v) for k, v in case["params"].items()})


@cache
def answer(model, method, **options):
    return getattr(model, method)(**options)


def computed(case):
    """The value of a reference case, and the report that vouches for it."""
    model, args = model_of(case), case["args"]
    if case["quantity"] == "transient_prob":
        busy = args.get("start_busy", True)
        state = answer(model, "transient", t=args["t"], customers=args["m"], busy=busy)
        return state.prob(customers=args["k"], busy=args["busy"]), state.report
    if case["quantity"] == "busy_period_cdf":
        law = model.busy_period(args["m"])
        return law.cdf(args["t"]), law.report
    steady = answer(model, "stationary")
    name = {
        "stationary_mean": "mean_queue_length",
        "stationary_pmf": "queue_length",
        "departure_pmf": "at_departures",
    }.get(case["quantity"], case["quantity"])
    field = getattr(steady, name)
    return field.pmf(args["k"]) if args else field, steady.report


@pytest.mark.parametrize("name", MODELS)
def test_the_reported_error_covers_the_reference_values(name):
    cases = [case for case in REFERENCE if case["model"] == name]
    assert len(cases) > 50
    for case in cases:
        got, report = computed(case)
        assert report.error <= (1e-8 if "t" in case["args"] else 1e-12)
        allowed = report.error * max(1, case["value"]) + case["abs_tol"]
        assert abs(got - case["value"]) <= allowed, case


@st.composite
def models(draw):
    """A function from the unit of time to a model."""
    load, count, shape = (
        draw(st.floats(0.05, 0.9)),
        draw(st.integers(1, 9)),
        draw(st.floats(0.5, 3)),
    )
    laws = [
        lambda unit: unit,
        lambda unit: chains.Gamma(shape, shape / unit),
        lambda unit: chains.Uniform(0.5 * unit, 1.5 * unit),
        lambda unit: chains.Empirical([0, 0.5 * unit, 2.5 * unit]),
    ]
    law = draw(st.sampled_from(laws))
    kinds = [
        lambda unit: MG1(load / unit, law(unit)),
        lambda unit: MG1(3 * load / unit, law(unit), capacity=count),
        lambda unit: NPolicyMG1(load / unit, law(unit), count),
        lambda unit: VacationMM1(load / unit, 1 / unit, law(count * unit)),
        lambda unit: FiniteSourceMG1(count, load / unit, law(unit)),
    ]
    return draw(st.sampled_from(kinds))


@settings(max_examples=15)
@given(models(), st.sampled_from([1e-6, 1e6]))
def test_chain_equals_closed_form_in_any_unit_of_time(model_in, unit):
    steady, formulas, k = (
        model_in(1.0).stationary(),
        model_in(1.0).closed_form.stationary(),
        range(30),
    )
    assert_close(means(steady), means(formulas), rel=1e-10, abs=1e-12)
    assert_close(steady.queue_length.pmf(k), formulas.queue_length.pmf(k), abs=1e-11)
    assert_close(steady.at_departures.pmf(k), formulas.at_departures.pmf(k), abs=1e-11)
    service = model_in(1.0).service.mean() if hasattr(model_in(1.0), "service") else 1.0
    assert_close(steady.throughput * (steady.mean_waiting_time + service), steady.mean_queue_length)
    assert_close(model_in(unit).stationary().queue_length.pmf(k), steady.queue_length.pmf(k))


@pytest.mark.parametrize(
    "model",
    [
        MG1(0.7, GAMMA),
        NPolicyMG1(0.8, 1.0, 5),
        VacationMM1(0.6, 1.0, chains.Uniform(1, 9)),
        FiniteSourceMG1(40, 0.03, GAMMA),
    ],
)
def test_the_special_route_solves_the_chain_of_the_rules(model):
    special, generic = model.stationary(), model.stationary(max_level=400)
    assert_close(means(special), means(generic))
    for state in generic.states[:40]:
        assert_close(special[state], generic[state])


@pytest.mark.parametrize("load, law", [(0.999, 1.0), (0.9, LOGNORMAL), (0.999, PARETO)])
def test_hard_regimes(load, law):
    second = chains.laws.as_law(law, "law").moment(2)
    for model, want in [
        (NPolicyMG1(load, law, 5), load + load**2 * second / (2 * (1 - load)) + 2),
        (VacationMM1(load, 1.0, law), load / (1 - load) + load * second / 2),
    ]:
        with chains.limits(memory=200e6):
            steady = model.stationary()
        assert abs(steady.mean_queue_length / want - 1) <= steady.report.error < 1e-11
        assert abs(steady.prob(busy=True) - load) <= steady.report.error


def test_an_infinite_moment_is_inf():
    for model in MG1(0.5, WILD), VacationMM1(0.5, 1.0, WILD):
        steady = model.stationary()
        assert steady.mean_queue_length == steady.mean_waiting_time == math.inf
        assert steady.expect(lambda s: s.customers) == math.inf
        assert steady.utilization == pytest.approx(0.5, rel=1e-13)
    assert MG1(0.5, PARETO).stationary().marginal("customers").var() == math.inf
    period = MG1(0.5, WILD).busy_period(3)
    assert (period.mean(), period.var()) == (pytest.approx(6), math.inf)


def test_a_heavy_tail_is_known_beyond_the_stored_levels():
    steady = MG1(0.5, PARETO).stationary()
    top, law = steady.states[-1].customers, steady.queue_length
    assert_close(steady.probabilities[-1], law.sf(top - 1))
    assert_close(steady.prob(customers=range(top, 2 * top)) + law.sf(2 * top - 1), law.sf(top - 1))
    assert steady.prob(customers=2 * top, busy=False) == 0
    # Far out, the queue is long because of one long service (Pakes, 1975).
    far = 2 * top / 0.5
    assert_close(law.sf(2 * top), PARETO.partial_moment(1, far) - far * PARETO.sf(far), rel=2e-3)
    assert_close(steady.expect(lambda s: 3 * s.customers + s.busy), 3 * law.mean() + 0.5)
    assert_close(steady.prob(lambda s: s.customers > top + 50), law.sf(top + 50))
    with pytest.raises(chains.ToleranceNotMet, match="queue_length"):
        steady.expect(lambda s: s.customers**0.5)


def test_higher_moments_and_small_probabilities_of_mm1():
    steady, geometric = MG1(0.5, chains.Exponential(1)).stationary(), stats.geom(0.5, loc=-1)
    assert_close(steady.queue_length.pmf([0, 10, 900]), geometric.pmf([0, 10, 900]))
    assert_close(steady.queue_length.sf(900), geometric.sf(900))
    assert_close([steady.queue_length.moment(n) for n in range(1, 6)], [1, 3, 13, 75, 541])
    assert steady.prob(customers=10**12) == steady.blocking_probability == 0


def test_the_tail_adds_to_the_second_moment():
    m2, m3 = LOGNORMAL.moment(2), LOGNORMAL.moment(3)
    queued = 0.81 * m2 / 0.2
    variance = 0.729 * m3 / 0.3 + queued**2 + queued * (3 - 1.8) + 0.09
    steady = MG1(0.9, LOGNORMAL).stationary()
    assert_close(steady.queue_length.var(), variance)
    assert_close(steady.expect(lambda s: s.customers**2), steady.queue_length.moment(2))


def test_moments_of_the_busy_period_agree_with_first_passage():
    model = NPolicyMG1(0.4, GAMMA, 3)
    passage = solvers.first_passage(model.build(150), lambda s: not s.busy).law((2, True))
    assert_close(*([law.moment(n) for n in (1, 2, 3)] for law in (model.busy_period(2), passage)))
    assert NPolicyMG1(1.5, 1.0, 3).busy_period().mean() == math.inf


@pytest.mark.parametrize("load", [0.5, 1.0, 3.0])
def test_blocking_keeps_its_digits(load):
    # A gamma law of this shape is exponential to rounding, but takes the general route.
    steady = MG1(load, chains.Gamma(1 + 1e-15, 1.0), capacity=600).stationary()
    weights = load ** np.arange(601.0)
    assert_close(steady.blocking_probability, weights[-1] / weights.sum(), rel=1e-11)


def test_one_place_blocks_alike_for_every_law():
    assert_close(MG1(3.0, WILD, capacity=1).stationary().blocking_probability, 0.75)


def test_deep_overload():
    steady = MG1(2000.0, 1.0, capacity=3000).stationary()
    assert_close([steady.blocking_probability, steady.throughput], [1 - 1 / 2000, 1])
    assert (steady.mean_idle_period, steady.mean_busy_period) == (1 / 2000, math.inf)


@pytest.mark.parametrize("load", [0.01, 0.9, 2.0, 2000.0])
def test_two_thousand_exponential_sources(load):
    rate = load / 2000
    logs = np.append(0, np.cumsum(np.log(rate * np.arange(2000, 0, -1.0)), dtype=np.longdouble))
    weights = np.exp(logs - logs.max())
    steady = FiniteSourceMG1(2000, rate, chains.Exponential(1)).stationary()
    assert_close(steady.probabilities, (weights / weights.sum()).astype(float), rel=1e-11)


@pytest.mark.parametrize("law, load", [(1.0, 1.2), (chains.Uniform(0, 2), 0.9), (GAMMA, 2.0)])
def test_two_thousand_sources_of_other_laws(law, load):
    model, j = FiniteSourceMG1(2000, load / 2000, law), np.arange(1, 2000)
    odds = model.service.lst_complement(j * load / 2000) / model.service.lst(j * load / 2000)
    empty = np.exp(-special.logsumexp(np.append(0, np.cumsum(np.log(odds * (2000 - j) / j)))))
    assert_close(model.stationary().at_departures.pmf(0), empty, rel=1e-11)


def test_the_finite_source_chain_is_the_one_at_departures():
    model = FiniteSourceMG1(6, 0.3, 1.0)
    chain, first = model.build(), np.maximum(np.arange(6) - 1, 0)[:, None]
    want = stats.binom.pmf(np.arange(6) - first, 5 - first, -math.expm1(-0.3))
    assert isinstance(chain, chains.DTMC) and list(chain.states) == list(range(6))
    assert_close(chain.matrix.toarray(), want)
    assert_close(model.build(max_level=2).matrix.sum(axis=1), np.ones(3))
    assert_close(FiniteSourceMG1(1, 0.5, GAMMA).stationary().probabilities, [2 / 3, 1 / 3])


@pytest.mark.parametrize("model", [FiniteSourceMG1(4, 0.3, GAMMA), MG1(1.5, GAMMA, capacity=3)])
def test_transients_start_where_they_are_told_and_settle(model):
    start, end = model.transient([0, 150], customers=2)
    assert start.prob(customers=2, busy=True) == pytest.approx(1, abs=1e-8)
    assert_close(end.probabilities, model.stationary().probabilities, abs=1e-7)


class Balking(NPolicyMG1):
    def moves(self, s):
        return super().moves(s) if s.customers < 4 else ()


def test_a_changed_rule_takes_the_generic_route():
    steady = Balking(1.5, GAMMA, 1).stationary()
    assert_close(means(steady), means(MG1(1.5, GAMMA, capacity=4).stationary()))


def test_models_are_values():
    model = NPolicyMG1(0.5, stats.gamma(2, scale=0.5), 3)
    assert pickle.loads(pickle.dumps(model)) == model != dataclasses.replace(model, N=4)
    steady = pickle.loads(pickle.dumps(model.stationary()))
    assert steady.mean_idle_period == pytest.approx(6)


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: MG1(-1, 1.0), chains.InvalidModel, "arrival_rate = -1"),
        (lambda: MG1(1, 1.0, capacity=0), chains.InvalidModel, "capacity = 0"),
        (lambda: MG1(0.1, chains.Pareto(0.9, 1)), chains.InvalidModel, "finite mean"),
        (lambda: NPolicyMG1(0.5, 1.0, 2.5), chains.InvalidModel, "N = 2.5"),
        (lambda: FiniteSourceMG1(0, 0.5, 1.0), chains.InvalidModel, "sources = 0"),
        (lambda: VacationMM1(0.5, 0, 1.0), chains.InvalidModel, "service_rate = 0"),
        (
            lambda: NPolicyMG1(0.5, 1.0, 3).transient(1, customers=3, busy=False),
            chains.InvalidModel,
            "not a possible start",
        ),
        (lambda: NPolicyMG1(1.25, 1.0, 3).stationary(), chains.UnstableModel, "1.25"),
        (lambda: VacationMM1(1, 1, 2.0).stationary(), chains.UnstableModel, "load 1"),
        (lambda: MG1(0.99, 1.0).stationary(tol=1e-15), chains.ToleranceNotMet, "tol=1e-15"),
        (lambda: MG1(1 - 1e-15, 1.0).stationary(), chains.TooLarge, "load"),
        (lambda: MG1(0.5, 1.0, capacity=10**9).build(), chains.TooLarge, "states"),
        (lambda: NPolicyMG1(0.5, 1.0, 10**9).stationary(), chains.TooLarge, "states"),
        (lambda: VacationMM1(0.5, 1.0, 1e300).stationary(), chains.TooLarge, "states"),
        (lambda: FiniteSourceMG1(10**9, 1e-9, 1.0).stationary(), chains.TooLarge, "sources"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()
