"""The simulator itself: its rules of timing, its intervals and its guards."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import chains
from builders import SlotBuilder, Timer
from builders.simulation import samplers
from chains import ChainError, InvalidModel, ToleranceNotMet, TooLarge, UnstableModel
from support.policies import Queue, Threshold, lamp, rules

SURE = 0.9999


@pytest.fixture(scope="module")
def steady():
    return Threshold(0.5, N=3).simulate(seed=1, events=100_000)


def test_steady_state_of_a_users_policy(steady):
    exact = {
        "mean_queue_length": 2.0,
        "mean_response_time": 4.0,
        "mean_waiting_time": 3.0,
        "utilization": 0.5,
        "throughput": 0.5,
        "mean_idle_period": 6.0,
        "mean_busy_period": 6.0,
        "mean_cycle": 12.0,
    }
    for name, value in exact.items():
        estimate = getattr(steady, name)
        assert estimate.covers(value, SURE), name
        assert estimate.half_width < 0.04 * value, name
    assert steady.prob(customers=2, busy=False).covers(1 / 6, SURE)
    assert steady[Queue(0, False)].covers(1 / 6, SURE)
    assert steady.at_departures.pmf(0).covers(1 / 6, SURE)
    assert steady.expect(lambda s: -s.customers).covers(-2, SURE)
    assert steady.customers_at_start.support() == (3, 3)
    assert not steady.report.proven


def test_a_simulated_law_speaks_as_a_law_does(steady):
    idle, exact = steady.idle_period, stats.gamma(3, scale=2)
    points = np.array([[1.0, 4.0], [8.0, 20.0]])
    assert idle.cdf(points).covers(exact.cdf(points), SURE)
    assert idle.sf(points)[1, 1].covers(exact.sf(20), SURE)
    assert idle.ppf([0.1, 0.9]).covers(exact.ppf([0.1, 0.9]), SURE)
    assert idle.var().covers(12, SURE) and idle.std().covers(math.sqrt(12), SURE)
    assert idle.moment(2).covers(48, SURE)
    assert idle.ppf(1 - 1e-9).high == math.inf
    assert idle.cdf([-math.inf, math.inf]).value.tolist() == [0, 1]


def test_an_estimate_stands_for_its_value(steady):
    mean = total = steady.mean_queue_length
    total += 1
    assert total == mean.value + 1 == float(mean) + 1
    assert mean.low < mean < mean.high
    assert f"{mean:.1f}" == "2.0" and "+/-" in f"{mean}"
    assert np.diff(mean.interval(0.99)) > np.diff(mean.interval())
    assert pickle.loads(pickle.dumps(mean)).interval() == mean.interval()


def test_what_was_never_seen_still_has_an_interval(steady):
    never = steady.prob(customers=500)
    assert never.value == never.low == 0 < never.high < 0.01
    assert steady[Queue(500, True)].interval() == never.interval()
    early = Threshold().simulate(1e-6, seed=1, runs=100)
    assert early.mean_queue_length.value == 0 and early.mean_queue_length.covers(0.5e-6)


def test_the_seed_fixes_the_result_whatever_is_cached(monkeypatch):
    def run(seed):
        return lamp(chains.Uniform(0, 2)).simulate(seed=seed, events=5000).prob("on").interval()

    first = run(7)
    monkeypatch.setattr(samplers, "_MOST_CACHED_MOVES", 1)
    assert run(7) == first != run(8)


def test_intervals_cover_as_often_as_they_claim():
    model, hits, trials = lamp(chains.Gamma(0.5, 0.25)), np.zeros(2), 150
    exact = model.transient(1.5)["on"]
    for seed in range(trials):
        hits[0] += model.simulate(seed=seed, events=3000, confidence=0.8).prob("on").covers(2 / 3)
        hits[1] += model.simulate(1.5, seed=seed, runs=300, confidence=0.8)["on"].covers(exact)
    assert hits / trials == pytest.approx(0.8, abs=3 * math.sqrt(0.8 * 0.2 / trials))


def test_a_timer_runs_on_under_the_same_name_and_is_dropped_under_another():
    def done_by_one(name):
        model = rules(
            0,
            moves=lambda s: [(1, 1.0)] if s == 0 else [],
            timer=lambda s: Timer(name(s), 1.0, then=2) if s < 2 else None,
        )
        return model.simulate(1.0, seed=1, runs=2000)[2]

    assert done_by_one(lambda s: "same").value == 1
    assert done_by_one(str).covers(math.exp(-1), SURE)


def test_a_ring_at_t_has_happened_by_t_and_the_timer_starts_afresh():
    clock = rules(0, timer=lambda s: Timer("tick", 0.1, then=s + 1))
    run = clock.simulate([0.3, 0.0, 0.29, 0.3], seed=1, runs=10)
    assert run.expect(lambda s: s).value.tolist() == [3, 0, 2, 3]
    assert run[2:].times.tolist() == [0.29, 0.3]


def test_random_rings_and_random_starts():
    model = rules("a", timer=lambda s: Timer("t", 1, {"b": 0.3, "c": 0.7}) if s == "a" else None)
    shares = model.simulate(2, {"a": 0.5, "c": 0.5}, seed=1, runs=4000).marginal()
    assert shares["b"].covers(0.15, SURE) and shares["c"].covers(0.85, SURE)


def test_slots_in_which_nothing_happens_are_counted():
    switch = rules(
        0, lambda s: [(s, 0.999 - 0.002 * s), (1 - s, 0.001 + 0.002 * s)], base=SlotBuilder
    )
    assert switch.simulate(seed=1, events=20_000)[1].covers(0.25, SURE)
    coin = rules(0, lambda s: [(s, 0.7), (1 - s, 0.3)], base=SlotBuilder)
    assert coin.simulate([0, 1, 2], seed=1, runs=5000).prob(1).covers([0, 0.3, 0.42], SURE)
    with pytest.raises(ChainError, match="whole number of slots"):
        coin.simulate(1.5)


@pytest.mark.parametrize("state", [tuple, bytes])
def test_a_path_that_hardly_meets_a_state_twice(state):
    def flips(s):
        return [(state([*s[:i], 1 - s[i], *s[i + 1 :]]), 1.0) for i in range(12)]

    assert rules(state([0] * 12), flips).simulate(seed=1, events=5000).expect(sum).covers(6, SURE)


def test_an_overloaded_policy_has_transients_but_no_steady_state():
    model, start = Threshold(rate=1.5), {"customers": 3, "busy": True}
    exact = model.transient([2, 10], **start).mean_queue_length
    assert model.simulate([2, 10], seed=1, runs=2000, **start).mean_queue_length.covers(exact, SURE)
    with pytest.raises(UnstableModel, match="'customers' of Threshold grew steadily"):
        model.simulate(seed=1, events=20_000)


def test_a_run_too_short_for_its_model_is_refused():
    with pytest.raises(ToleranceNotMet, match="events=100_000"):
        Threshold(rate=0.99).simulate(seed=1, events=20_000)
    with pytest.raises(ToleranceNotMet, match="holds only 0 cycles"):
        always_on = rules(Queue(1, True), lambda s: [(Queue(3 - s.customers, True), 1.0)])
        always_on.simulate(seed=1, events=2000).cycle.mean()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (rules(0, lambda s: [(s + 1, 2.5 - s)]), r"state 3 to 4 has the negative rate"),
        (rules(0, lambda s: [([1], 1.0)]), "unhashable"),
        (rules(0, lambda s: [(1 - s, 0.9)], base=SlotBuilder), "sum to 0.9"),
        (rules(0, timer=lambda s: Timer("t", 1 + s, 1 - s)), "two laws"),
        (rules(0, lambda s: [(1, 1 / s)]), "ZeroDivisionError"),
        (rules(0, lambda s: [(1, 1.0)]), "never leaves the state 1"),
    ],
)
def test_a_faulty_rule_is_shown(model, message):
    with pytest.raises(InvalidModel, match=message):
        model.simulate(seed=1)


def test_endless_work_is_refused():
    counter = rules(0, lambda s: [(s + 1, 1.0)])
    with pytest.raises(UnstableModel, match="grew steadily"):
        counter.simulate(seed=1, events=2000)
    with chains.limits(rule_states=500), pytest.raises(TooLarge, match="500 different states"):
        counter.simulate(1000, seed=1)
    for options in {"t": 1e300}, {"t": 1e6}, {"events": 10**12}, {"t": 1, "runs": 10**12}:
        with pytest.raises(TooLarge):
            Threshold().simulate(seed=1, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"seed": -1},
        {"seed": "one"},
        {"confidence": 95},
        {"events": 10},
        {"runs": 100},
        {"t": 1, "events": 5000},
        {"t": -1},
        {"t": []},
        {"t": 1, "initial": {Queue(0, False): 0.5}},
    ],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(ChainError):
        Threshold().simulate(**options)


def test_pictures_show_the_estimates(steady):
    from matplotlib import pyplot

    dots = steady.plot().lines[0]
    assert dots.get_ydata()[0] == steady.prob(customers=0).value
    assert steady.idle_period.plot(log=True).get_yscale() == "log"
    run = Threshold().simulate(range(12), seed=1, runs=50)
    assert np.array_equal(run.plot().lines[0].get_ydata(), run.mean_queue_length.value)
    pyplot.close("all")
