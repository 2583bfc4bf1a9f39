"""Parameters that change with time, against exact answers and a plain integration."""

import math
import pickle
import re
from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import solve_ivp

from builders import (
    Batch,
    DiscreteVacationQueue,
    DPolicyMG1,
    MMc,
    NPolicyMG1,
    NTPolicyQueue,
    RateBuilder,
    compare,
    on_arrays,
)
from chains import (
    ChainError,
    Erlang,
    Exponential,
    Geometric,
    InvalidModel,
    Timer,
    ToleranceNotMet,
    Uniform,
)
from solvers.kernels.taylor import sum_series


@pytest.fixture(autouse=True)
def short_scan(request, monkeypatch):
    """Only narrow features need the whole scan of a function."""
    if not re.search("peak|pulse", request.node.name):
        monkeypatch.setattr("builders.rules.varying.schedule._FEWEST_SCANNED", 200)
        monkeypatch.setattr("builders.rules.varying.schedule._FEWEST_IF_SLOW", 100)


class Count(NamedTuple):
    customers: int


class Arrivals(RateBuilder):
    """A plain class that derives an attribute. Its count is Poisson, up to the last state."""

    start = Count(0)

    def __init__(self, rate, most=math.inf):
        if rate <= 0:
            raise ValueError("the rate must be positive")
        self.rate, self.most, self.capped = rate, most, min(rate, most)

    def moves(self, s):
        if s.customers < 3:
            yield Count(s.customers + 1), self.capped


@dataclass
class Machines(RateBuilder):
    """Its rules make no sense for more customers than sources."""

    sources: int
    start = Count(0)

    def moves(self, s):
        yield Count(s.customers + 1), self.sources - s.customers
        yield Count(s.customers - 1), 2.0 * s.customers

    def busy(self, s):
        return s.customers > 0

    def in_use(self, s):
        return s.customers / self.sources


class Groups(RateBuilder):
    start, rate = Count(0), 1.0

    def moves(self, s):
        yield Batch(Geometric(0.8), lambda k: Count(s.customers + k)), self.rate

    def level(self, s):
        return s.customers


@dataclass
class Alarm(RateBuilder):
    law: object
    armed: bool = True
    noise: float = 0.0
    start = "set"

    def timer(self, s):
        return Timer("alarm", self.law, then="rung") if s == "set" and self.armed else None


def birth_death(up, down, size, times, breaks=()):
    """The forward equation, integrated from the empty state between the breaks."""
    counts, p, rows = np.arange(size), np.eye(size)[0], {}

    def slope(t, p, last):
        t = min(t, np.nextafter(last, 0))
        rises, falls = p * up(t, counts) * (counts < size - 1), p * down(t, counts)
        return np.roll(rises, 1) + np.roll(falls, -1) - rises - falls

    for span in pairwise(sorted({0, *times, *breaks})):
        p = solve_ivp(slope, span, p, "DOP853", args=span[1:], rtol=1e-12, atol=1e-14).y[:, -1]
        rows[span[1]] = p
    return np.array([rows[t] for t in times])


def assert_covers(estimate, value):
    low, high = estimate.interval(0.9999)
    assert np.all((low <= value + 1e-12) & (value <= high + 1e-12)), (estimate, value)


def test_steps_keep_a_proven_bound():
    varying = {"arrival_rate": {0: 3, 1: 9, 2: 2}, "servers": {2: 2, 1: 3}}
    result = MMc(3, 2, 2).transient(3, varying=varying)
    assert result.mean_queue_length == pytest.approx(4.201444914439268, rel=1e-12)
    assert result.report.proven and result.report.error < 1e-11


def test_a_smooth_rate_with_servers_to_spare_gives_a_poisson_count():
    t = np.linspace(0, 6, 7)
    path = MMc(20, 1, 90).transient(t, varying={"arrival_rate": lambda t: 20 + 10 * np.sin(t)})
    mean = 20 - 15 * np.exp(-t) + 5 * (np.sin(t) - np.cos(t))
    exact = stats.poisson.pmf(path.states.column("customers"), mean[:, None])
    assert np.abs(path.probabilities - exact).sum(axis=1).max() < path.report.error < 1e-9
    assert not path.report.proven
    assert path[3].queue_length.var() == pytest.approx(mean[3], rel=1e-8)
    assert pickle.loads(pickle.dumps(path))[3].queue_length.mean() == pytest.approx(mean[3])


def test_functions_and_steps_mix_and_the_measures_follow_them():
    def servers(t):
        return 1 if t < 1 else 4 if t < 2 else 2

    def rate(t):
        return 6 * max(math.cos(t), 0)

    times, model = [2.5, 1, 0.5, 2], MMc(1, 1, 1, 9, patience_rate=0.5)
    varying = {"arrival_rate": rate, "servers": servers, "capacity": {1.25: 4}}
    exact = birth_death(
        lambda t, n: rate(t) * (n < (9 if t < 1.25 else 4)),
        lambda t, n: 0.5 * (n + np.minimum(n, servers(t))),
        10,
        times,
        [1.25, math.pi / 2],
    )
    busy = np.array([np.minimum(np.arange(10), servers(t)) / servers(t) for t in times])
    utilization = (exact * busy).sum(axis=1)
    path = model.transient(times, varying=varying)
    assert path.probabilities == pytest.approx(exact, abs=1e-10)
    assert path.utilization == pytest.approx(utilization, abs=1e-10)
    assert [each.utilization for each in path[1:]] == pytest.approx(utilization[1:], abs=1e-10)
    simulated = model.simulate(times, varying=varying, seed=1, runs=1500)
    assert_covers(simulated.utilization, utilization)
    assert_covers(simulated[1].utilization, utilization[1])
    assert_covers(simulated.mean_queue_length, path.mean_queue_length)
    assert_covers(simulated.prob(busy=True), path.prob(busy=True))


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda t: abs(t - 1 / 3), 1 / 18 + 25 / 18),
        (lambda t: t * (t > math.e / 2), 2 - math.e**2 / 8),
        (lambda t: math.sqrt(t), 2**1.5 / 1.5),
        (lambda t: 0.1 + 5e3 * math.exp(-(((t - 1.23456) / 1e-4) ** 2)), 0.2 + math.pi**0.5 / 2),
        (lambda t: 1e7 * (0.7 <= t < 0.7 + 2**-23), 1e7 * 2**-23),
    ],
    ids=["corner", "jump", "root", "peak", "pulse"],
)
def test_rough_functions(rate, area):
    result = Arrivals(1).transient(2, varying={"rate": rate})
    assert result.probabilities[:3] == pytest.approx(stats.poisson.pmf(range(3), area), abs=1e-10)


def test_a_corner_that_the_model_makes_of_a_smooth_parameter():
    model, varying = Arrivals(1, most=0.7), {"rate": lambda t: t}
    exact = math.exp(-(0.7**2 / 2 + 0.7 * 1.3))
    assert model.transient(2, varying=varying)[Count(0)] == pytest.approx(exact, abs=1e-10)
    assert_covers(model.simulate(2, varying=varying, seed=1, runs=2000)[Count(0)], exact)


@dataclass
class Gate(RateBuilder):
    """It passes its first `quick` states at once, and the next only from 13 to 14 o'clock."""

    hour: float = 0.0
    quick: int = 0
    start = Count(0)

    def moves(self, s):
        is_open = (s.customers == self.quick) * (13 <= self.hour < 14)
        yield Count(s.customers + 1), 50.0 * (s.customers < self.quick) + is_open


class GateOnArrays(Gate):
    moves = on_arrays(Gate.moves)


class Ramp(Gate):
    def moves(self, s):
        yield Count(1), 0.75 * max(0, 1 - (self.hour - 14) ** 2)


class Detour(Gate):
    """Only the target changes."""

    def moves(self, s):
        if s == self.start:
            yield Count(1 if 13 <= self.hour < 14 else 2), 0.1


class Burst(Gate):
    def moves(self, s):
        if s == self.start:
            yield Batch(Geometric(0.5), lambda k: Count(1 if 13 <= self.hour < 14 else 2)), 0.1


class TimedDetour(Gate):
    def timer(self, s):
        then = Count(1 if 13 <= self.hour < 14 else 2)
        return Timer("go", Exponential(0.1), then) if s == self.start else None

    def moves(self, s):
        return ()


class Hurry(Gate):
    @on_arrays
    def timer(self, s):
        rate = 0.1 if 13 <= self.hour < 14 else 0.01
        yield Timer("go", Exponential(rate), Count(1), where=s.customers == 0)

    @on_arrays
    def moves(self, s):
        yield s, 0.0


@pytest.mark.parametrize(
    ("model", "last", "exact"),
    [
        (Gate(), 1, 1 - 1 / math.e),
        (Gate(quick=70), 71, 1 - 1 / math.e),
        (GateOnArrays(quick=70), 71, 1 - 1 / math.e),
        (Ramp(), 1, 1 - 1 / math.e),
        (Detour(), 1, math.exp(-1.3) - math.exp(-1.4)),
        (Burst(), 1, math.exp(-1.3) - math.exp(-1.4)),
        (TimedDetour(), 1, math.exp(-1.3) - math.exp(-1.4)),
        (Hurry(), 1, 1 - math.exp(-0.33)),
    ],
    ids=["jump", "one far state", "arrays", "corner", "target", "batch", "outcome", "law"],
)
def test_a_window_that_the_rules_open(model, last, exact):
    varying = {"hour": lambda t: t}
    result = model.transient(24, varying=varying)
    assert abs(result[Count(last)] - exact) < result.report.error < 1e-10
    assert "the rules of each state every 0.2" in result.report.reason
    runs = 100 if model.quick else 2000
    assert_covers(model.simulate(24, varying=varying, seed=1, runs=runs)[Count(last)], exact)


def test_a_window_in_a_state_that_another_window_leads_to():
    class Lock(Gate):
        def moves(self, s):
            opens = {0: 13, 1: 17.3}.get(s.customers, math.inf)
            yield Count(s.customers + 1), 2.0 * (opens <= self.hour < opens + 0.5)

    varying, exact = {"hour": lambda t: t}, (1 - 1 / math.e) ** 2
    assert Lock().transient(24, varying=varying)[Count(2)] == pytest.approx(exact, abs=1e-10)
    assert_covers(Lock().simulate(24, varying=varying, seed=1, runs=500)[Count(2)], exact)


def test_a_fault_within_a_window_is_named():
    class Faulty(Gate):
        def moves(self, s):
            yield Count(1), 1 / (not 13 <= self.hour < 14)

    for route in Faulty().transient, Faulty().simulate:
        with pytest.raises(InvalidModel, match=r"at t=13.*ZeroDivisionError"):
            route(24, varying={"hour": lambda t: t})


@dataclass
class Holder(RateBuilder):
    rates: object
    start = Count(0)

    def moves(self, s):
        yield Count(1), self.rates[0] if hasattr(self.rates, "__len__") else self.rates.first


@pytest.mark.parametrize("rates", [[0.0], {0: 0.0}, np.zeros(1), SimpleNamespace(first=0.0)])
def test_a_function_may_update_one_holder(rates):
    def updated(t):
        if isinstance(rates, SimpleNamespace):
            rates.first = t
        else:
            rates[0] = t
        return rates

    model, varying, exact = Holder([1.0]), {"rates": updated}, np.exp([-0.5, -2])
    assert model.transient([1, 2], varying=varying).prob(customers=0) == pytest.approx(exact)
    simulated = model.simulate([1, 2], varying=varying, seed=1, runs=500)
    assert_covers(simulated.prob(customers=0), exact)


def test_an_updated_object_that_is_not_copied_is_refused():
    class Rates:
        def at(self, t):
            self.first = t
            return self

    with pytest.raises(InvalidModel, match="the same Rates as before, with other attributes"):
        Holder([1.0]).transient(2, varying={"rates": Rates().at})


def test_a_function_may_make_laws_with_scipy():
    varying = {"law": lambda t: stats.expon(scale=1 / (1 + t / 100))}
    result = Alarm(Exponential(1)).transient(1, varying=varying)
    assert result["set"] == pytest.approx(math.exp(-1.005), abs=1e-10)
    assert "functions were read at least every 0.01," in result.report.reason


def test_a_rate_that_starts_from_zero():
    path = MMc(1, 1e-30, 2).transient([1e-3, 1], varying={"arrival_rate": lambda t: 2 * t})
    assert path.prob(busy=True) == pytest.approx(-np.expm1([-1e-6, -1]), rel=1e-9)


def test_a_table_need_not_hold_the_last_time():
    model, varying = MMc(1, 1e-30, 1), {"arrival_rate": lambda t: [1, 0, 2][int(t)]}
    table = compare(model, 3, varying=varying, simulate={"runs": 500}, seed=1)
    assert table.chain.prob(customers=0) == pytest.approx([math.exp(-3)])
    assert table.agree and table.closed_form is None


def test_a_function_without_a_bound_is_refused():
    with pytest.raises(ToleranceNotMet, match=r"too rough to follow near t=1\.41"):
        Arrivals(1).transient(2, varying={"rate": lambda t: abs(t * t - 2) ** -0.5})


def test_rules_are_not_asked_about_states_that_come_later():
    path = Machines(2).transient([1, 30], varying={"sources": {2: 5}})
    assert path.utilization == pytest.approx([(1 - math.exp(-3)) / 3, 1 / 3], abs=1e-11)
    with pytest.raises(InvalidModel, match=r"at t=2, .*sources=1: .*negative rate"):
        Machines(2).transient(3, varying={"sources": {2: 1}})


def test_a_threshold_that_drops_below_the_count():
    later = NPolicyMG1(1, Exponential(2), 2)
    before = NPolicyMG1(1, Exponential(2), 6).transient(3)
    result = NPolicyMG1(1, Exponential(2), 6).transient(4, varying={"N": {3: 2}})
    assert result.utilization == pytest.approx(later.transient(1, before).utilization, abs=1e-11)


def test_batches_and_a_parameter_that_is_a_class_attribute():
    varying = {"rate": lambda t: t}
    assert Groups().transient(1, varying=varying).mean_queue_length == pytest.approx(
        0.625, rel=1e-9
    )
    assert_covers(Groups().simulate(1, varying=varying, seed=1, runs=1000).mean_queue_length, 0.625)


@pytest.mark.parametrize("steps", [{5: 0.7, 7: 0}, lambda t: 0.4 if t < 5 else 0.7 * (t < 7)])
def test_slots(steps):
    model, varying = NTPolicyQueue(0.4, 3, 6), {"arrival_prob": steps}
    at_seven = NTPolicyQueue(0.7, 3, 6).transient(2, model.transient(5))
    path = model.transient([7, 9, 40], varying=varying)
    assert path.mean_queue_length[[0, 2]] == pytest.approx([at_seven.mean_queue_length, 0])
    assert path.report.proven
    simulated = model.simulate([7, 9, 40], varying=varying, seed=1, runs=1000)
    assert_covers(simulated.mean_queue_length, path.mean_queue_length)


def test_vacations_in_slots():
    model = DiscreteVacationQueue(0.2, 0.5, 3)
    want = DiscreteVacationQueue(0.2, 0.5, 6).transient(8, model.transient(4)).mean_queue_length
    assert model.transient(12, varying={"vacation": {4: 6}}).mean_queue_length == pytest.approx(
        want
    )


@pytest.mark.parametrize(
    ("varying", "work"),
    [
        ({"noise": {0.4: 1, 1.1: 2}}, 4),
        ({"law": {1: Erlang(3, 5)}}, 2 + 5),
        ({"law": lambda t: Erlang(3, 1 + t)}, 4),
        ({"armed": {0: False, 0.5: True}}, 3),
    ],
    ids=["other parameter", "faster", "ever faster", "starts late"],
)
def test_phases_run_on_across_a_change(varying, work):
    model, exact = Alarm(Erlang(3, 2)), special.gammainc(3, work)
    assert model.transient(2, varying=varying)["rung"] == pytest.approx(exact, abs=1e-10)
    assert_covers(model.simulate(2, varying=varying, seed=1, runs=1000)["rung"], exact)


def test_a_timer_that_is_taken_away_starts_afresh():
    result = Alarm(Erlang(2, 1)).transient(3, varying={"armed": {1: False, 2: True}})
    assert result["set"] == pytest.approx((2 / math.e) ** 2, abs=1e-12)


def test_other_timers_are_refused_by_the_chain_and_run_on_in_a_simulation():
    for model, varying, exact in [
        (Alarm(Uniform(1, 3)), {"noise": {0.9: 1}}, 0.5),
        (Alarm(2.0), {"noise": lambda t: t}, 1.0),
        (Alarm(Erlang(2, 1)), {"law": {1: Exponential(9)}}, special.gammainc(2, 2)),
    ]:
        with pytest.raises(ChainError, match=r"timer 'alarm'.*simulate\(t, varying"):
            model.transient(2, varying=varying)
        assert_covers(model.simulate(2, varying=varying, seed=1, runs=1000)["rung"], exact)


def test_any_timer_will_do_until_the_first_change():
    result = Alarm(9.0).transient(2, varying={"law": {0: Uniform(1, 3), 2: 1.0}})
    assert result["rung"] == pytest.approx(0.5, abs=1e-8)


@pytest.mark.parametrize(
    ("varying", "message"),
    [
        ({"arival_rate": {0: 1}}, "did you mean 'arrival_rate'"),
        ({"arrival_rate": 3}, "a function of time, or steps"),
        ({"arrival_rate": {-1: 3}}, "step at t=-1"),
        ({"arrival_rate": {1.5: -3}}, r"at t=1\.5, .*arrival_rate = -3"),
        ({"arrival_rate": lambda t: 1 - t}, r"at t=2, .*= -1.*arrival_rate may also be 0"),
        ({"servers": {1: -1}}, "servers = -1(?!.*may also be 0)"),
        ({"arrival_rate": lambda t: 1 / t}, "failed at t=0 with ZeroDivisionError"),
        ({"servers": {1: 0}}, "at t=1, .*servers = 0"),
        ([1, 2], "must map names"),
    ],
)
def test_bad_schedules(varying, message):
    for route in MMc(1, 1, 1).transient, MMc(1, 1, 1).simulate:
        with pytest.raises(InvalidModel, match=message):
            route(2, varying=varying)


def test_a_model_that_cannot_be_made_again_is_refused():
    class PerHour(Arrivals):
        def __init__(self, rate):
            super().__init__(rate / 60)

    class Forgetful(Arrivals):
        def __init__(self, rate, scale):
            super().__init__(rate, most=scale * rate)

    for model in PerHour(60), Forgetful(1, 2):
        with pytest.raises(InvalidModel, match="keep each argument as it is"):
            model.transient(2, varying={"rate": {1: 2}})


@pytest.mark.parametrize("size", [4, 60])  # in the longer line, far states join late
def test_the_kernel_sums_the_plain_recurrence(size):
    rng = np.random.default_rng(1)
    band = np.abs(np.subtract.outer(*[np.arange(size)] * 2)) <= 1
    sources, targets = map(np.ascontiguousarray, np.nonzero(band))
    entries, matrices = rng.normal(size=(3, len(sources))), np.zeros((3, size, size))
    matrices[:, sources, targets] = entries
    terms = [np.eye(size)[size // 2]]
    for k in range(1, 120):
        terms.append(sum(y @ a for y, a in zip(terms[::-1], matrices, strict=False)) / k)
    norms, vector = np.abs(matrices).sum(axis=2).max(axis=1), terms[0].copy()
    sum_series(sources, targets, entries, norms, vector)
    assert vector == pytest.approx(sum(terms), rel=1e-12, abs=1e-18)


def test_where_varying_does_not_apply():
    model, varying = DPolicyMG1(0.5, 1.0, 2), {"D": {1: 3}}
    for route in model.transient, model.simulate:
        with pytest.raises(InvalidModel, match="D-policy does not take varying"):
            route(2, varying=varying)
    with pytest.raises(ChainError, match="no steady state"):
        MMc(1, 2, 1).simulate(varying={"servers": {1: 2}})
