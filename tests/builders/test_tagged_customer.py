"""The laws of the times under a user's own rules."""

import dataclasses
import math
import pickle
from collections import namedtuple

import numpy as np
import pytest
from scipy import optimize, special, stats

from builders import (
    MG1,
    Batch,
    DiscreteVacationQueue,
    DPolicyMG1,
    FiniteSourceMG1,
    MMc,
    NPolicyMG1,
    NTPolicyQueue,
    RateBuilder,
    SlotBuilder,
    Timer,
    VacationMM1,
    compare,
)
from chains import (
    Discrete,
    Erlang,
    Exponential,
    Gamma,
    Geometric,
    HyperExponential,
    LogNormal,
    Pareto,
    ToleranceNotMet,
    TooLarge,
    limits,
)
from chains.errors import ChainWarning, InvalidModel, MissingMeasure

State = namedtuple("State", "customers mode")
TIMES = "waiting_time", "response_time"


class Queue(RateBuilder):
    start = State(0, 0)
    repeats_from = None

    def __init__(self, **parameters):
        vars(self).update(parameters)

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.customers > 0


class Groups(Queue):
    discipline = "fcfs"

    def moves(self, s):
        yield Batch(Geometric(0.5), lambda k: State(s.customers + k, 0)), self.rate

    def timer(self, s):
        if s.customers:
            return Timer("service", self.service, then=State(s.customers - 1, 0))


class UntoldBulk(Queue):
    """Service in groups of 2 or 3."""

    discipline = "fcfs"

    def group(self, waiting):
        return State(waiting, min(waiting, 3) * (waiting >= 2))

    def moves(self, s):
        yield State(s.customers + 1, s.mode) if s.mode else self.group(s.customers + 1), self.rate

    def timer(self, s):
        if s.mode:
            return Timer("service", self.service, then=self.group(s.customers - s.mode))

    def busy(self, s):
        return s.mode > 0


class Bulk(UntoldBulk):
    def in_service(self, s):
        return s.mode


class Breakdowns(Queue):
    """A breakdown drops the service timer; with `pauses`, the customer counts as waiting again."""

    discipline, pauses = "fcfs", False

    def moves(self, s):
        yield State(s.customers + 1, s.mode), self.rate
        yield State(s.customers, 1), 0.3 * (s.customers > 0 and not s.mode)

    def timer(self, s):
        if s.mode:
            return Timer("repair", Gamma(3, 6), then=State(s.customers, 0))
        if s.customers:
            return Timer("service", self.service, then=State(s.customers - 1, 0))

    def busy(self, s):
        return s.customers > 0 and not (self.pauses and s.mode)


class Shifts(Queue):
    """Customers leave while a timer runs: the server works and rests by turns."""

    discipline = "fcfs"

    def moves(self, s):
        yield State(s.customers + 1, s.mode), self.rate * (s.customers < 6)
        yield State(s.customers - 1, 0), 1.0 * (s.customers > 0 and not s.mode)

    def timer(self, s):
        return Timer(s.mode, self.service, then=State(s.customers, 1 - s.mode))


class ShiftsInPhases(Queue):
    discipline = "fcfs"

    def moves(self, s):
        yield State(s.customers + 1, s.mode), self.rate * (s.customers < 6)
        yield State(s.customers - 1, s.mode), 1.0 * (s.customers > 0 and s.mode < 3)
        yield State(s.customers, (s.mode + 1) % 6), 3.0


class Renewals(Queue):
    """GI/M/c."""

    discipline = "fcfs"

    def moves(self, s):
        yield State(s.customers - 1, 0), 1.0 * self.busy(s)

    def timer(self, s):
        return Timer("arrival", self.gap, then=State(s.customers + 1, 0))

    def busy(self, s):
        return min(s.customers, self.servers)


class TwoServers(Queue):
    discipline = "fcfs"

    def moves(self, s):
        yield State(s.customers + 1, 0), 1.0
        yield State(s.customers - 1, 0), [0.0, 1.0, 1.0 + self.second][self.busy(s)]

    def busy(self, s):
        return min(s.customers, 2)


class TwoInSlots(SlotBuilder):
    """Geo/Geo/2. The mode counts those who left in the last slot."""

    start, discipline = State(0, 0), "fcfs"

    def moves(self, s):
        for gone, chance in enumerate([[1], [0.5, 0.5], [0.25, 0.5, 0.25]][self.busy(s)]):
            yield State(s.customers - gone, gone), 0.4 * chance
            yield State(s.customers - gone + 1, gone), 0.6 * chance

    def level(self, s):
        return s.customers

    def busy(self, s):
        return min(s.customers, 2)

    def departures(self, s, following):
        return following.mode


def as_own(model, **members):
    """The model as a user's subclass, which has none of its formulas and results."""
    kind = type(model)
    members = {"discipline": "fcfs", "moves": lambda self, s: kind.moves(self, s), **members}
    own = type("Own", (kind,), {k: v for k, v in members.items() if v is not None})
    return own(**{f.name: getattr(model, f.name) for f in dataclasses.fields(model)})


def random_models(seed):
    rng = np.random.default_rng(seed)
    load, shape, count = rng.uniform(0.3, 0.9), rng.uniform(0.6, 4), int(rng.integers(2, 6))
    smooth, rough = Gamma(shape, shape), Discrete([0.5, 2], [2 / 3, 1 / 3])
    return [
        MMc(load * count, 1, count),
        MG1(load, rough),
        MG1(2 * load, Erlang(2, shape), capacity=count + 2),
        NPolicyMG1(load, smooth, count),
        VacationMM1(load, 1.0, shape),
        FiniteSourceMG1(2 * count, load / count, Erlang(3, 3.0)),
        NTPolicyQueue(load, count, 2 * count),
        DiscreteVacationQueue(0.4 * load, 0.4, count),
    ]


@pytest.mark.parametrize("model", random_models(2), ids=repr)
def test_the_laws_equal_the_closed_forms(model):
    own, formulas = as_own(model).stationary(), model.closed_form.stationary()
    x = np.array([0, 2, 2.1])
    for name in (*TIMES, "at_arrivals"):
        got, want = getattr(own, name), getattr(formulas, name)
        assert got.cdf(x) == pytest.approx(want.cdf(x), abs=1e-8)
        assert got.pmf([0, 2]) == pytest.approx(want.pmf([0, 2]), abs=1e-8)
        assert got.moment(2) == pytest.approx(want.moment(2), rel=1e-8)
        assert got.report.error <= 1e-8
    assert model.stationary().service_level(x) == pytest.approx(formulas.service_level(x), abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "most"), [(Groups, 0.35), (Bulk, 2.2), (Breakdowns, 0.5), (Shifts, 1.0)]
)
def test_littles_law(kind, most):
    rng = np.random.default_rng(len(kind.__name__))
    shape = rng.uniform(2, 5)
    steady = kind(rate=most * rng.uniform(0.5, 1), service=Gamma(shape, shape)).stationary()
    for name in TIMES:
        law = getattr(steady, name)
        assert law.mean() == getattr(steady, f"mean_{name}")
        assert law._passage_moment(1) == pytest.approx(law.mean(), rel=1e-9)


def test_the_tail_integrates_to_the_mean_and_the_second_moment():
    steady = TwoInSlots().stationary()
    for law in steady.waiting_time, steady.response_time:
        tail = law.sf(slots := np.arange(120))
        assert tail.sum() == pytest.approx(law.mean(), abs=1e-7)
        assert tail @ (2 * slots + 1) == pytest.approx(law.moment(2), abs=1e-5)


@pytest.mark.parametrize("most_phases", [0, 3])
def test_a_timer_that_is_partly_spent_equals_its_phases(monkeypatch, most_phases):
    monkeypatch.setattr("builders.waits.phases._MOST_PHASES", most_phases)
    timed = Shifts(rate=0.6, service=Erlang(3, 3.0)).stationary().response_time
    plain = ShiftsInPhases(rate=0.6).stationary().response_time
    assert timed.cdf([4.5, 7]) == pytest.approx(plain.cdf([4.5, 7]), abs=1e-9)
    assert timed.moment(3) == pytest.approx(plain.moment(3), rel=1e-10)


def test_arrivals_that_are_not_poisson():
    root = optimize.brentq(lambda z: math.exp(3 * 0.4 * (z - 1)) - z, 0, 0.99, xtol=1e-15)
    steady, x = Renewals(gap=0.4, servers=3).stationary(), np.array([0, 1.5, 9])
    delayed = steady.at_arrivals.sf(2)
    assert steady.at_arrivals.pmf(4) == pytest.approx(delayed * (1 - root) * root)
    assert 1 - steady.service_level(x) == pytest.approx(delayed * np.exp(3 * (root - 1) * x))


def test_a_batch_finds_the_time_average_and_waits_for_its_own_members():
    steady = Groups(rate=0.4, service=Exponential(1)).stationary()
    assert steady.at_arrivals.pmf(range(4)) == pytest.approx(steady.queue_length.pmf(range(4)))
    assert steady.response_time.ppf(0.99) == pytest.approx(stats.expon(0, 10).ppf(0.99), rel=1e-7)


def test_those_further_back_may_wait_less():
    model = VacationMM1(0.5, 100.0, 200.0)
    want = model.closed_form.stationary().waiting_time.cdf(7)
    assert as_own(model).stationary().waiting_time.cdf(7) == pytest.approx(want, abs=1e-8)


class Shuttle(Bulk):
    discipline = "fcfs"

    def group(self, waiting):
        return State(waiting, min(waiting, 20))


def test_those_who_are_only_a_few_constant_times_back_are_not_left_out(monkeypatch):
    steady = Shuttle(rate=14.0, service=1.3).stationary(max_level=130)
    value = steady.waiting_time.cdf(3.8)
    monkeypatch.setattr("builders.waits.laws._FIRST_PLACES", 100)  # the whole line
    whole = Shuttle(rate=14.0, service=1.3).stationary(max_level=130).waiting_time
    assert value == pytest.approx(whole.cdf(3.8), abs=1e-8)


def test_an_overload_leaves_the_first_places_empty():
    law = as_own(MG1(5.0, Gamma(2.5, 2.5), capacity=60)).stationary().waiting_time
    assert law.cdf([20, 120]) == pytest.approx([0, 1], abs=1e-8)


def test_the_wait_ends_at_the_first_start_of_a_service():
    kept, paused = (
        Breakdowns(rate=0.4, service=Gamma(2.5, 2.5), pauses=flag).stationary() for flag in (0, 1)
    )
    assert paused.waiting_time.cdf(2) == pytest.approx(kept.waiting_time.cdf(2), abs=1e-9)
    assert paused.waiting_time.mean() == pytest.approx(kept.mean_waiting_time, rel=1e-9)
    assert paused.mean_waiting_time > kept.mean_waiting_time


def test_a_countdown_is_followed_as_a_timer():
    model, x = DiscreteVacationQueue(0.02, 0.4, Discrete([3, 900], [0.9, 0.1])), [0, 1, 2, 70, 250]
    own, formulas = as_own(model, countdown="residual").stationary(), model.closed_form.stationary()
    assert "residual" not in own.states.fields
    assert own.response_time.cdf(x) == pytest.approx(formulas.response_time.cdf(x), abs=1e-9)
    assert own.waiting_time.var() == pytest.approx(formulas.waiting_time.var(), rel=1e-8)


def test_times_that_are_zero_tiny_or_huge():
    service = Discrete([0, 2], [0.5, 0.5])
    steady = as_own(MG1(0.4, service)).stationary()
    assert steady.response_time.cdf([0, 1e-30, 1e200]) == pytest.approx([0.3, 0.3, 1], abs=1e-8)
    assert Breakdowns(rate=0.3, service=1.0).stationary().waiting_time.sf(1e15) < 1e-8


def test_nobody_waits():
    wait = as_own(MG1(0.4, 1.0, capacity=1)).stationary().waiting_time
    assert [wait.pmf(0), wait.cdf(3), wait.var(), wait.ppf(0.9)] == pytest.approx([1, 1, 0, 0])


def test_heavy_tails():
    model = MG1(0.7, Pareto(2.5, 0.6))
    law = as_own(model).stationary().waiting_time
    assert law.sf(20) == pytest.approx(model.closed_form.stationary().waiting_time.sf(20), abs=1e-8)
    assert law.var() == math.inf


@pytest.mark.parametrize(
    "model", [NPolicyMG1(0.7, Pareto(3.2, 0.6), 3), VacationMM1(0.5, 1.0, LogNormal(-1, 1.5))]
)
def test_a_variance_that_depends_on_the_far_tail(model):
    law, formulas = as_own(model).stationary().waiting_time, model.closed_form.stationary()
    assert law.var() == pytest.approx(formulas.waiting_time.var(), rel=1e-8)


def test_a_moment_that_hangs_on_a_truncation_is_refused():
    law = TwoServers(second=0.1).stationary(max_level=32).waiting_time
    with pytest.raises(ToleranceNotMet):
        law.moment(6)


class Balking(Queue):
    """An arrival finds n with a probability in proportion to (n + 2)^-5.5."""

    discipline = "fcfs"

    def moves(self, s):
        yield State(s.customers + 1, 0), ((s.customers + 1) / (s.customers + 2)) ** 5.5
        yield State(s.customers - 1, 0), 1.0 * self.busy(s)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_a_given_tol_is_met_on_a_truncation(tol):
    law, n = Balking().stationary(tol=tol).waiting_time, np.arange(20_000.0)
    found = (n + 2) ** -5.5 / ((n + 2) ** -5.5).sum()
    assert law.sf(3) == pytest.approx(found @ stats.poisson.cdf(n - 1, 3), abs=tol)
    assert law.moment(2) == pytest.approx(found @ (n * (n + 1)), rel=tol)
    assert law.report.error <= tol


def test_a_given_tol_that_a_chosen_truncation_misses_is_refused():
    tol = 1.5 * Balking().stationary(max_level=32).report.error
    steady = Balking().stationary(tol=tol, max_level=32)
    with pytest.raises(ToleranceNotMet, match=r"waiting time.*raise max_level"):
        _ = steady.waiting_time


def test_a_rare_long_service_is_followed_in_its_phases():
    model, x = MG1(0.3, HyperExponential([0.999, 0.001], [1, 0.001])), [1, 3000]
    law, want = as_own(model).stationary().waiting_time, model.closed_form.stationary().waiting_time
    assert law.cdf(x) == pytest.approx(want.cdf(x), abs=1e-8)
    assert law.var() == pytest.approx(want.var(), rel=1e-8)


def test_a_long_wait_with_no_timer_is_not_reached_step_by_step(monkeypatch):
    monkeypatch.setattr("builders.waits.tagged.expected_reward", None)
    law = as_own(MMc(0.999, 1, 1)).stationary().waiting_time
    assert law.sf(4050) == pytest.approx(0.999 * math.exp(-4.05), abs=1e-10)


class HeavyGroups(Groups):
    discipline, sizes = "fcfs", stats.zipf(4.5)

    def moves(self, s):
        yield Batch(self.sizes, lambda k: State(s.customers + k, 0)), self.rate


def test_a_moment_settles_for_the_places_that_are_within_the_limits():
    service, (z1, z2, z3) = LogNormal(-1, 1), (special.zeta(4.5 - k) for k in (1, 2, 3))
    m1, m2, m3 = (service.moment(k) for k in (1, 2, 3))
    pairs, triples = z2 / z1 - 1, (z3 - 3 * z2) / z1 + 2
    # The work that a batch finds at load 0.8, and then the members ahead in it.
    work = 4 * (m2 / m1 + pairs * m1) ** 2 + 4 * (m3 / m1 + 3 * pairs * m2 + triples * m1**2) / 3
    want = work + pairs / 2 * m2 + (triples / 3 - pairs**2 / 4) * m1**2
    model = HeavyGroups(rate=0.8 / HeavyGroups.sizes.mean() / m1, service=service)
    law = model.stationary(tol=1e-4).waiting_time
    with limits(steps=1e7):
        assert law.var() == pytest.approx(want, rel=1e-4)


class LowPriority(Queue):
    """Urgent customers come at the same rate, and go first."""

    State = namedtuple("State", "customers urgent served")
    start, discipline = State(0, 0, ""), "fcfs"

    def begun(self, low, urgent):
        return self.State(low, urgent, "urgent" if urgent else "low" if low else "")

    def moves(self, s):
        yield self.State(s.customers + 1, s.urgent, s.served or "low"), self.rate
        yield self.State(s.customers, s.urgent + 1, s.served or "urgent"), self.rate

    def timer(self, s):
        if s.served:
            left = s.customers - (s.served == "low"), s.urgent - (s.served == "urgent")
            return Timer("service", 1.0, then=self.begun(*left))

    def level(self, s):
        return s.customers + s.urgent

    def busy(self, s):
        return s.served == "low"

    def second_moment(self):
        """Of the busy period of the urgent customers that the work found sets off."""
        free, work = 1 - self.rate, MG1(2 * self.rate, 1.0).closed_form.stationary().waiting_time
        return work.moment(2) / free**2 + self.rate * work.mean() / free**3


def test_a_cut_does_not_keep_the_customers_behind_apart():
    model = LowPriority(rate=0.2)
    law = model.stationary().waiting_time
    assert law.moment(2) == pytest.approx(model.second_moment(), rel=1e-8)
    assert law._basis.chain(0).size < 2 * law.report.states


def test_the_default_settles_for_a_smaller_truncation():
    model = LowPriority(rate=0.35)
    steady = model.stationary()
    steady.at_arrivals.moment(2)
    with limits(steps=5e6), pytest.raises(TooLarge, match="a larger tol"):
        steady.waiting_time.var()
    with limits(steps=2e7):
        moment, report = steady.waiting_time.moment(2), steady.waiting_time.report
    assert report.states < steady.report.states
    assert moment == pytest.approx(model.second_moment(), rel=report.error)
    assert report.error <= 1e-6


def test_unlike_servers_have_a_wait_but_no_response_time():
    model = TwoServers(second=0.5)
    for result in model.stationary(), model.simulate(seed=1, events=60_000):
        assert result.waiting_time.sf(2) == pytest.approx(0.5 / math.e, abs=0.05)
        with pytest.raises(MissingMeasure, match=r"do not determine.*which of the 2"):
            _ = result.response_time


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (as_own(MG1(0.5, 1.0), discipline=None), "overrides a rule"),
        (as_own(MG1(0.5, 1.0), discipline="lifo"), "'lifo'"),
        (as_own(MG1(0.5, 1.0), discipline=np.ones(2)), "array"),
        (UntoldBulk(rate=1.0, service=1.0), "define in_service"),
    ],
)
def test_what_is_missing_is_named(model, words):
    steady = model.stationary()
    assert not hasattr(steady, "response_time")
    with pytest.raises(MissingMeasure, match=words):
        steady.service_level(1)


@pytest.mark.parametrize(
    "model",
    [
        TwoInSlots(),
        Breakdowns(rate=0.4, service=Gamma(2, 2), pauses=True),
        Bulk(rate=1.5, service=Gamma(2, 2)),
    ],
)
def test_the_simulation_gives_the_same_laws(model):
    comparison = compare(model, seed=1, simulate={"events": 40_000})
    names = " ".join(row["measure"] for row in comparison if row["simulation"] is not None)
    assert all(f"P({name} " in names for name in (*TIMES, "at_arrivals"))
    assert comparison.agree


@pytest.mark.parametrize("model", [MG1(1.2, 1.0, capacity=3), DPolicyMG1(0.5, Exponential(1), 2)])
def test_the_service_level_of_a_built_in_model_by_each_route(model):
    want, run = model.closed_form.stationary(), model.simulate(seed=1, events=30_000)
    assert model.stationary().service_level(1.5) == pytest.approx(want.service_level(1.5))
    assert model.stationary().at_arrivals.pmf(1) == pytest.approx(want.at_arrivals.pmf(1))
    assert run.service_level([0, 1.5]).covers(want.service_level([0, 1.5]), 0.999)


class Room(Queue):
    """Up to 3 customers. Each of the `arrivals` is a size, the mode that follows and a rate."""

    discipline, arrivals, gap = "fcfs", (), None

    def moves(self, s):
        for size, mode, rate in self.arrivals:
            yield State(min(s.customers + size, 3), mode), rate
        yield State(max(s.customers - 1, 0), s.mode), 1.0

    def timer(self, s):
        return self.gap and Timer("arrival", self.gap, then=State(min(s.customers + 1, 3), 0))


@pytest.mark.parametrize("model", [Room(arrivals=[(1, 0, 1.25)]), Room(gap=Exponential(1.25))])
def test_those_who_are_turned_away_count_as_late(model):
    x = [0, 1.5, math.inf]
    want = MMc(1.25, 1, 1, capacity=3).closed_form.stationary().service_level(x)
    assert model.stationary().service_level(x) == pytest.approx(want, abs=1e-8)
    assert model.simulate(seed=1, events=20_000).service_level(x).covers(want, 0.999)


@pytest.mark.parametrize(
    ("arrivals", "words"),
    [
        ([(2, 0, 0.5)], "several customers"),
        ([(1, 0, 0.5), (0, 0, 0.2)], "although there is room"),
        ([(1, 0, 0.5), (1, 1, 0.2)], "change the state"),
    ],
)
def test_losses_that_the_rules_hide_are_not_counted(arrivals, words):
    with pytest.warns(ChainWarning, match=words):
        assert Room(arrivals=arrivals).stationary().service_level(math.inf) == 1


class OneInSlots(SlotBuilder):
    """Geo/Geo/1, whose state does not say whether a customer has left."""

    start, discipline = State(0, 0), "fcfs"
    level, busy = Queue.level, Queue.busy

    def moves(self, s):
        for gone, chance in enumerate([0.5, 0.5] if s.customers else [1]):
            yield State(s.customers - gone, 0), 0.7 * chance
            yield State(s.customers - gone + 1, 0), 0.3 * chance


def test_a_departure_that_an_arrival_hides_is_warned_of():
    with pytest.warns(ChainWarning, match="define departures"):
        _ = OneInSlots().stationary().throughput


def test_mean_departures_give_no_law_of_a_time():
    class Averaged(OneInSlots):
        discipline = "fcfs"

        def departures(self, s, following):
            return 0.3 * self.busy(s) if following == s else following < s

    steady, run = Averaged().stationary(), Averaged().simulate(seed=1, events=20_000)
    assert run.at_arrivals.pmf(0).covers(steady.at_arrivals.pmf(0), 0.999)
    for result in steady, run:
        with pytest.raises(MissingMeasure, match="whole number"):
            _ = result.waiting_time


def test_a_field_that_counts_round_a_cycle_can_be_simulated():
    class Clock(SlotBuilder):
        start = 0

        def moves(self, slot):
            yield (slot + 1) % 35, 1.0

    assert Clock().simulate(seed=1, events=10_300).prob(0).covers(1 / 35)


def test_a_result_pickles_with_its_laws():
    steady = Groups(rate=0.2, service=Gamma(2, 2)).stationary()
    value = steady.waiting_time.cdf(3)
    assert pickle.loads(pickle.dumps(steady)).waiting_time.cdf([3, 9])[0] == value


@pytest.mark.parametrize("container", [list, iter])
def test_two_timers_at_once_point_to_phases(container):
    class Both(Queue):
        def timer(self, s):
            return container([Timer("arrival", 2.0, then=s), Timer("service", 1.0, then=s)])

    with pytest.raises(InvalidModel, match=r"'arrival' and 'service'.*not supported.*phases"):
        Both().stationary()
