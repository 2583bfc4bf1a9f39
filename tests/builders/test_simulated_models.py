"""Every built-in model against its simulation, above all where there is no closed form."""

import numpy as np
import pytest

from builders import (
    MG1,
    DiscreteVacationQueue,
    DPolicyMG1,
    FiniteSourceMG1,
    MMc,
    NPolicyMG1,
    NTPolicyQueue,
    VacationMM1,
    compare,
)
from chains import (
    Discrete,
    Erlang,
    Exponential,
    Gamma,
    Geometric,
    InvalidModel,
    LogNormal,
    Uniform,
    UnstableModel,
)

SURE = 0.99999
LAWS = "queue_length", "at_departures", "waiting_time", "response_time"
MODELS = [
    FiniteSourceMG1(6, 0.15, Uniform(0.2, 1.8)),
    FiniteSourceMG1(4, 0.4, 1.0),
    MG1(1.2, LogNormal(-0.2, 0.6), capacity=5),
    MMc(2.0, 1.0, servers=3, capacity=7),
    NPolicyMG1(0.5, Gamma(0.7, 0.7), N=3),
    VacationMM1(0.5, 1.0, vacation=Uniform(1, 3)),
    DiscreteVacationQueue(0.2, 0.5, vacation=Discrete([1, 6], [0.6, 0.4])),
    DiscreteVacationQueue(0.1, 0.4, vacation=Geometric(0.3)),
    NTPolicyQueue(0.35, N=4, T=7),
]
D_POLICIES = [
    DPolicyMG1(0.5, Exponential(1.0), D=2.0),
    DPolicyMG1(0.4, Discrete([0.5, 2.0], [0.7, 0.3]), D=2.0),
]


def assert_same_law(simulated, exact, name=""):
    points = np.round(simulated.ppf([0.05, 0.3, 0.6, 0.9, 0.98]).value, 2)
    estimate = simulated.cdf(points)
    assert estimate.covers(exact.cdf(points), SURE), name
    assert estimate.half_width.max() < 0.02, name
    assert simulated.mean().covers(exact.mean(), SURE), name


@pytest.mark.parametrize("model", MODELS + D_POLICIES, ids=repr)
def test_steady_state(model):
    simulated, exact = model.simulate(seed=1, events=150_000), model.stationary()
    for name in LAWS:
        assert_same_law(getattr(simulated, name), getattr(exact, name), name)
    names = ["mean_waiting_time", "utilization", "throughput", "mean_idle_period", "mean_cycle"]
    for name in names + ["blocking_probability"] * hasattr(model, "capacity"):
        assert getattr(simulated, name).covers(getattr(exact, name), SURE), name


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("start", [{}, {"customers": 2, "busy": True}], ids=["empty", "busy"])
def test_transient(model, start):
    simulated, exact = (
        model.simulate([6, 2], seed=1, runs=6000, **start),
        model.transient([6, 2], **start),
    )
    assert simulated.mean_queue_length.covers(exact.mean_queue_length, SURE)
    assert simulated.utilization.covers(exact.utilization, SURE)
    for customers in range(4):
        for busy in False, True:
            state = {"customers": customers, "busy": busy}
            assert simulated.prob(**state).covers(exact.prob(**state), SURE), state


@pytest.mark.parametrize("model", [MODELS[0], MODELS[2], MODELS[3]], ids=repr)
def test_busy_periods_of_finite_queues(model):
    assert_same_law(model.simulate(seed=2, events=250_000).busy_period, model.busy_period())


def test_work_and_customers_at_the_start_under_the_d_policy():
    model = DPolicyMG1(0.5, Erlang(2, 2.0), D=2.5)
    simulated, exact = model.simulate(seed=1, events=150_000), model.stationary()
    assert_same_law(simulated.work, exact.work)
    assert_same_law(simulated.customers_at_start, exact.customers_at_start)


def test_work_equal_to_d_up_to_rounding_does_not_start_the_server():
    simulated = DPolicyMG1(4.0, 0.1, D=0.3).simulate(seed=1, events=30_000)
    assert simulated.customers_at_start.support() == (4, 4)
    assert simulated.work.pmf([0, 0.1, 0.2, 0.3]).covers([0.15] * 4, SURE)


def test_the_d_policy_over_time():
    simulated = DPolicyMG1(0.5, 1.0, D=2.0).simulate(7.5, customers=2, seed=1, runs=5000)
    exact = NPolicyMG1(0.5, 1.0, N=3).transient(7.5, customers=2)
    assert simulated.queue_length.pmf(range(5)).covers(exact.queue_length.pmf(range(5)), SURE)
    with pytest.raises(InvalidModel, match="how much work"):
        D_POLICIES[0].simulate(1.0, customers=2, busy=False)


@pytest.mark.parametrize("N", [1, 4])
def test_phases_of_the_nt_policy(N):
    model = NTPolicyQueue(0.35, N, T=7)
    simulated, exact = model.simulate(seed=1, events=150_000), model.stationary()
    assert simulated.phase_probabilities.covers(exact.phase_probabilities, SURE)
    assert simulated.prob_reaching_n.covers(exact.prob_reaching_n, SURE)
    assert_same_law(simulated.cycle, exact.cycle)
    for phase in range(3):
        assert_same_law(simulated.phase_lengths[phase], exact.phase_lengths[phase])
        if N == phase == 1:
            assert simulated.delay_by_phase[1] is None
        else:
            assert_same_law(simulated.delay_by_phase[phase], exact.delay_by_phase[phase])


def test_a_varied_model_follows_its_own_rule():
    class Discouraged(MMc):
        def moves(self, s):
            for following, rate in super().moves(s):
                yield following, rate / (s.customers + 1 if following > s else 1)

    table = compare(Discouraged(2.0, 1.0, 1), simulate={"events": 50_000}, seed=1)
    assert table.agree and table.simulation.mean_queue_length.covers(2.0, SURE)
    assert not hasattr(table.simulation, "waiting_time")  # its order of service is not known


def test_overload_is_refused_by_its_load():
    for model in MG1(1.5, 1.0), DPolicyMG1(1.5, 1.0, D=1.0):
        with pytest.raises(UnstableModel, match=r"load 1\.5"):
            model.simulate(seed=1)
