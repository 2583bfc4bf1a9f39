import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from builders import DiscreteVacationQueue, NTPolicyQueue, VacationMM1
from chains import (
    DTMC,
    ChainError,
    Discrete,
    Exponential,
    Geometric,
    InvalidModel,
    UnstableModel,
)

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
SLOTS = np.arange(70)


def assert_same_law(got, want):
    assert got.pmf(SLOTS) == pytest.approx(want.pmf(SLOTS), abs=2e-12)
    assert [got.mean(), got.var()] == pytest.approx([want.mean(), want.var()], rel=1e-9, abs=1e-12)


def assert_same_steady_state(got, want):
    for name in MEANS:
        assert getattr(got, name) == pytest.approx(getattr(want, name), rel=1e-10, abs=1e-14), name
    for name in "queue_length", "waiting_time", "response_time":
        assert_same_law(getattr(got, name), getattr(want, name))
    assert got.response_time.mean() * got.throughput == pytest.approx(got.mean_queue_length)


@settings(max_examples=14)
@given(st.floats(0.02, 0.95), st.integers(1, 9), st.integers(1, 14) | st.just(math.inf))
def test_nt_policy_equals_its_closed_form(arrival_prob, N, T):
    model = NTPolicyQueue(arrival_prob, N, T)
    got, want = model.stationary(), model.closed_form.stationary()
    assert_same_steady_state(got, want)
    assert got.phase_probabilities == pytest.approx(want.phase_probabilities, rel=1e-12)
    assert got.prob_reaching_n == pytest.approx(want.prob_reaching_n, rel=1e-12)
    assert_same_law(got.cycle, want.cycle)
    for phase in range(3):
        assert_same_law(got.phase_lengths[phase], want.phase_lengths[phase])
        if N > 1 or phase != 1:
            assert_same_law(got.delay_by_phase[phase], want.delay_by_phase[phase])


def test_nt_policy_keeps_the_digits_of_rare_delays():
    s = NTPolicyQueue(0.4, 40, 100).stationary()
    assert s.phase_lengths[1].pmf(39) == pytest.approx(0.4**39, rel=1e-10, abs=0)
    assert s.response_time.pmf(102) == 0


def test_the_reported_errors_cover_a_very_long_cycle():
    model = NTPolicyQueue(1e-5, 4, 10)
    got, want = model.stationary().cycle, model.closed_form.stationary().cycle
    assert abs(got.cdf(10**5) - want.cdf(10**5)) <= got.report.error + want.report.error < 1e-10


def test_nt_policy_transients():
    model = NTPolicyQueue(0.3, 3, 5)
    assert model.transient(2).prob(customers=2, busy=False) == pytest.approx(0.09)
    assert model.transient(2, customers=7).prob(customers=5) == pytest.approx(0.49)
    assert model.transient(1, customers=2, busy=False).utilization == pytest.approx(0.3)
    late = model.transient([5000])[0]
    assert late.mean_queue_length == pytest.approx(model.stationary().mean_queue_length, rel=1e-10)


class Summed(DiscreteVacationQueue):
    countdown = "residual"


vacations = st.one_of(
    st.integers(1, 12),
    st.floats(0.05, 1).map(Geometric),
    st.floats(0.05, 0.95).map(lambda p: Discrete([1, 7], [p, 1 - p])),
    st.floats(0.5, 4).map(lambda mean: stats.poisson(mean, loc=1)),
)


@settings(max_examples=10)
@given(st.floats(0.05, 0.9), st.floats(0.1, 0.5), vacations)
def test_vacations_equal_their_closed_form_with_and_without_the_residual(load, down, vacation):
    model = DiscreteVacationQueue(load * down, down, vacation)
    want = model.closed_form.stationary()
    assert_same_steady_state(model.stationary(method="direct"), want)
    assert_same_steady_state(model.stationary(), want)
    assert_same_steady_state(Summed(**vars(model)).stationary(), want)


@pytest.mark.parametrize("busy", [True, False])
@pytest.mark.parametrize("vacation", [3, 5000, Geometric(0.01), stats.zipf(2.5)])
def test_vacation_transients_in_overload(vacation, busy):
    model = DiscreteVacationQueue(0.45, 0.3, vacation)
    got, want = (
        route.transient([0, 7, 40], customers=2, busy=busy) for route in (model, model.closed_form)
    )
    for k in 0, 2, 9:
        expected = want.prob(customers=k, busy=False)
        assert got.prob(customers=k, busy=False) == pytest.approx(expected, abs=1e-12)
    assert got.mean_queue_length == pytest.approx(want.mean_queue_length, rel=1e-11)
    with pytest.raises(UnstableModel, match=r"load 1\.5"):
        model.stationary()


@pytest.mark.parametrize("constant", [True, False])
def test_slots_that_shrink_give_the_model_in_continuous_time(constant):
    def laws(model, t):
        results = model.transient(t, customers=2), model.stationary()
        return np.array([result.queue_length.pmf(SLOTS) for result in results])

    limit, gaps = laws(VacationMM1(0.5, 1.0, 2.0 if constant else Exponential(0.5)), 5), []
    for slots in 8, 16, 32:  # in a unit of time
        vacation = 2 * slots if constant else Geometric(0.5 / slots)
        slotted = DiscreteVacationQueue(0.5 / slots, 1 / slots, vacation)
        gaps.append(np.abs(laws(slotted, 5 * slots) - limit).sum(axis=1))
    assert np.array(gaps[1:]) / gaps[:-1] == pytest.approx(0.5, abs=0.03)


def test_the_slotted_busy_period():
    model = DiscreteVacationQueue(0.2, 0.5, 10**6)
    assert_same_law(model.busy_period(2), model.closed_form.busy_period(2))


@pytest.mark.parametrize(("up", "vacation"), [(0.2, 10_000), (0.4995, 4), (0.45, stats.zipf(3.5))])
def test_long_vacations_and_high_loads(up, vacation):
    model = DiscreteVacationQueue(up, 0.5, vacation)
    law, s = model.vacation, model.stationary()
    mean = up / (0.5 - up) + up * (law.moment(2) / law.mean() - 1) / 2
    assert s.mean_queue_length == pytest.approx(mean, rel=1e-10)
    assert abs(s.prob(busy=True) - up / 0.5) <= s.report.error
    if isinstance(vacation, int):  # listing a heavy tail takes seconds
        assert abs(s.probabilities.sum() - 1) <= s.report.error


def test_an_infinite_mean_is_inf():
    s = DiscreteVacationQueue(0.45, 0.5, stats.zipf(2.9)).stationary()
    assert s.mean_queue_length == s.mean_waiting_time == math.inf
    assert s.marginal("customers").mean() == s.expect(lambda state: state.customers) == math.inf
    assert s.prob(customers=0) > 0
    assert s.prob(busy=True) == pytest.approx(0.9, rel=1e-15)
    with pytest.raises(UnstableModel, match="infinite mean"):
        DiscreteVacationQueue(0.45, 0.5, stats.zipf(1.9)).stationary()


def test_a_transient_with_shortened_vacations_is_not_continued():
    model = DiscreteVacationQueue(0.2, 0.5, 300)
    with pytest.raises(ChainError, match="cut short"):
        model.transient(20, initial=model.transient(5))


@pytest.mark.parametrize("model", [NTPolicyQueue(0.3, 4, 10), DiscreteVacationQueue(0.2, 0.5, 4)])
def test_models_are_immutable_and_can_be_pickled(model):
    assert pickle.loads(pickle.dumps(model)) == model
    assert isinstance(model.build(), DTMC)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.arrival_prob = 0.1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: NTPolicyQueue(1.0, 2, 3), r"arrival_prob = 1.0.*\(0, 1\)"),
        (lambda: NTPolicyQueue(0.5, 0, 3), "N = 0.*at least 1"),
        (lambda: NTPolicyQueue(0.5, 2, 2.5), "T = 2.5"),
        (lambda: NTPolicyQueue(0.5, 2, 3).transient(1, customers=2, busy=False), r"\[0, 1\]"),
        (lambda: DiscreteVacationQueue(0.6, 0.5, 2), r"service_prob = 0.5.*\(0, 0.4\]"),
        (lambda: DiscreteVacationQueue(0.2, 0.5, 2.5), "vacation.*whole numbers"),
        (lambda: DiscreteVacationQueue(0.2, 0.5, Exponential(1)), "vacation.*whole numbers"),
        (lambda: DiscreteVacationQueue(0.2, 0.5, stats.poisson(2)), "vacation.*1, 2"),
    ],
)
def test_impossible_parameters(make, words):
    with pytest.raises(InvalidModel, match=words):
        make()
