"""Rules that repeat: found, checked, and solved without a truncation."""

import dataclasses
import math
import pickle
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from builders import (
    MG1,
    Batch,
    DiscreteVacationQueue,
    FiniteSourceMG1,
    MMc,
    NPolicyMG1,
    NTPolicyQueue,
    RateBuilder,
    SlotBuilder,
    Timer,
    VacationMM1,
)
from chains import (
    Discrete,
    Gamma,
    Geometric,
    InvalidModel,
    LogNormal,
    NoClosedForm,
    Pareto,
    Uniform,
    UnstableModel,
)

PARETO = Pareto(2.5, 0.6)


def assert_close(got, want, rel=1e-11, abs=1e-290):
    np.testing.assert_allclose(got, want, rtol=rel, atol=abs)


def is_exact(steady):
    return steady.report.method.startswith("matrix-analytic")


class State(NamedTuple):
    customers: int
    phase: Any


class Queue(RateBuilder):
    start = State(0, 0)

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.customers > 0


class Random(Queue):
    """Phases that may be reducible, a threshold, an odd level, and timers in some phases."""

    def __init__(self, seed, load):
        rng = np.random.default_rng(seed)
        size = int(rng.integers(1, 5))
        self.switch = rng.random((size, size)) * (rng.random((size, size)) < 0.6)
        if rng.random() < 0.4:
            self.switch = np.triu(self.switch)
        self.threshold, self.odd = int(rng.integers(1, 12)), int(rng.integers(1, 40))
        self.after, self.timed = rng.integers(size, size=size), rng.random(size) < 0.4
        self.step = int(rng.integers(1, 3))
        self.arrive = load * rng.uniform(0.8, 1, size) / self.step
        self.law = [1.0, Gamma(2.5, 2.5), Uniform(0.5, 1.5)][seed % 3]
        # A timer is restarted by no switch, so each phase serves at the rate 1.
        self.switch *= self.timed[:, None] == self.timed

    def moves(self, s):
        n, phase = s
        slowed = 0.5 if n < self.threshold else 1.5 if n == self.odd else 1.0
        yield State(n + self.step, phase), self.arrive[phase] * slowed
        for other, rate in enumerate(self.switch[phase]):
            yield State(n, other), rate
        if n and not self.timed[phase]:
            yield State(n - 1, int(self.after[phase])), 1.0

    def timer(self, s):
        if s.customers and self.timed[s.phase]:
            return Timer("service", self.law, then=State(s.customers - 1, int(self.after[s.phase])))


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(0.1, 0.7) | st.floats(1.3, 2))
def test_random_rules_agree_with_a_long_truncation(seed, load):
    model = Random(seed, load)
    if load > 1:
        with pytest.raises(UnstableModel, match="drifts upwards"):
            type("Declared", (Random,), {"repeats_from": 41})(seed, load).stationary()
        return
    got, want = model.stationary(), model.stationary(max_level=260, method="direct")
    assert is_exact(got) and got.report.error < 1e-12
    for name in "mean_queue_length", "mean_waiting_time", "throughput", "mean_cycle":
        assert_close(getattr(got, name), getattr(want, name))
    for name in "queue_length", "at_departures":
        assert_close(
            getattr(got, name).pmf(range(25)), getattr(want, name).pmf(range(25)), abs=1e-13
        )
    assert_close(got.queue_length.var(), want.queue_length.var())
    assert_close(got.marginal("phase").pmf(range(4)), want.marginal("phase").pmf(range(4)))


def passed_through(model):
    class Own(type(model)):
        def moves(self, s):
            yield from super().moves(s)

    return Own(**{f.name: getattr(model, f.name) for f in dataclasses.fields(model)})


@pytest.mark.parametrize(
    "model",
    [
        MG1(0.6, LogNormal(-0.125, 0.5)),
        MG1(0.5, 1.0, capacity=150),
        NPolicyMG1(0.9, 1.0, 70),
        VacationMM1(0.5, 1.0, Gamma(0.5, 0.1)),
        MMc(1.0, 1.0, 60),
        FiniteSourceMG1(30, 0.02, 1.0),
        NTPolicyQueue(0.4, 3, 6),
        DiscreteVacationQueue(0.2, 0.5, 4),
        DiscreteVacationQueue(0.02, 0.5, 5000),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_subclass_that_changes_nothing_loses_nothing(model):
    got, want = passed_through(model).stationary(), model.stationary()
    assert got.report.error < 1e-11
    assert_close(got.mean_queue_length, want.mean_queue_length)
    assert_close(got.queue_length.sf([20, 140]), want.queue_length.sf([20, 140]), rel=1e-9)
    with pytest.raises(NoClosedForm):
        _ = passed_through(model).closed_form


@dataclass(frozen=True)
class Modulated(Queue):
    """Two phases that make no difference, so that M^X/G/1 gives the answers."""

    rate: float
    service: Any
    size: Any
    repeats_from = 2

    def moves(self, s):
        yield Batch(self.size, lambda k: s._replace(customers=s.customers + k)), self.rate
        yield s._replace(phase=1 - s.phase), 0.3 + s.phase

    def timer(self, s):
        if s.customers:
            return Timer("service", self.service, then=s._replace(customers=s.customers - 1))


@pytest.mark.parametrize(
    ("service", "size"), [(PARETO, Geometric(0.5)), (Uniform(0, 2), stats.zipf(3.5))]
)
def test_heavy_tails_of_times_and_of_batches_have_exact_means(service, size):
    steady, first, second = Modulated(0.3, service, size).stationary(), size.mean(), size.moment(2)
    load = 0.3 * first
    wait = (load * service.moment(2) + second / first - 1) / (2 * (1 - load))
    assert abs(steady.mean_waiting_time / wait - 1) <= steady.report.error < 1e-12
    assert_close([steady.utilization, steady.prob(phase=1)], [load, 0.3 / 1.6])
    assert steady.queue_length.var() == math.inf


def test_the_busy_period_has_exact_moments_under_a_heavy_tail():
    law, one = MG1(0.5, PARETO).busy_period(2), PARETO.moment(2) / 0.5**3
    assert_close([law.mean(), law.moment(2), law.moment(3)], [4, 2 * one + 8, math.inf])


def test_the_busy_period_with_phases_and_batches():
    class Started(Modulated):
        def _initial(self, customers, busy):
            return State(customers, 1)

    law = Started(0.25, 1.0, Geometric(0.5)).busy_period()
    assert_close([law.mean(), law.var()], [2, 0.25 * 6 / 0.5**3])


def test_a_timer_that_is_preempted_needs_no_moments():
    class Restarts(Queue):
        repeats_from = 2

        def moves(self, s):
            yield s._replace(customers=s.customers + 1), 0.1
            yield s._replace(phase=1 - s.phase), 1.0 if s.phase else 0.5

        def timer(self, s):
            if s.customers and not s.phase:
                return Timer("service", Pareto(0.9, 0.2), then=State(s.customers - 1, 0))

    got, want = Restarts().stationary(), Restarts().stationary(max_level=150)
    assert is_exact(got)
    assert_close(got.queue_length.moment(3), want.queue_length.moment(3))


@dataclass(frozen=True)
class Cell:
    count: int
    mode: str


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda n: n, lambda s: s),
        (lambda n: ("on", -2 * n, n % 3), lambda s: -s[1] // 2),
        (lambda n: Cell(n, "on"), lambda s: s.count),
        (lambda n: (n, None) if n else "idle", lambda s: 0 if s == "idle" else s[0]),
    ],
)
def test_states_of_any_kind(make, count):
    class MM1(RateBuilder):
        start = make(0)

        def moves(self, s):
            n = count(s)
            return {make(n + 1): 0.5} | ({make(n - 1): 1.0} if n else {})

        def level(self, s):
            return count(s) / 2

        def customers(self, s):
            return count(s)

    steady = MM1().stationary()
    assert is_exact(steady)
    assert list(steady.states[:3]) == [make(n) for n in range(3)]
    assert_close([steady[make(0)], steady[make(800)]], [0.5, 2.0**-801])
    assert_close([steady.mean_queue_length, steady.expect(count)], [1, 1])
    assert steady.queue_length.isf(1e-30) == 99


@dataclass(frozen=True)
class BirthDeath(Queue):
    up: Any
    down: Any

    def moves(self, s):
        yield State(s.customers + 1, 0), self.up(s.customers)
        yield State(max(s.customers - 1, 0), 0), self.down(s.customers)

    def exact(self):
        ratios = np.array([self.up(n) / self.down(n + 1) for n in range(4000)])
        with np.errstate(divide="ignore"):
            logs = np.append(0, np.cumsum(np.log(ratios)))
        return special.softmax(logs) @ np.arange(4001)


@pytest.mark.parametrize(
    ("up", "down"),
    [
        (lambda n: 0.97, lambda n: 0.1 if n == 333 else 1),
        (lambda n: 0.9, lambda n: 1 + n % 2),
        (lambda n: 0.5, lambda n: 0.25 if 70 <= n < 300 else 1),
        (lambda n: 2.0 * (n != 777), lambda n: 1),
    ],
)
def test_rules_that_change_far_up(up, down):
    model = BirthDeath(up, down)
    assert_close(model.stationary().mean_queue_length, model.exact(), rel=1e-10)


def test_a_variance_far_from_zero_keeps_its_digits():
    model = BirthDeath(lambda n: 1.0, lambda n: 0.5 if 20 < n < 1500 else 2.0)
    assert model.stationary().queue_length.var() == pytest.approx(4, rel=1e-13)


def test_a_declaration_is_checked_and_dropped_with_the_rules_that_it_spoke_of():
    class Mistaken(BirthDeath):
        repeats_from = 1

    class Faster(MMc):
        def moves(self, s):
            for to, rate in super().moves(s):
                yield to, rate * (2 if 20 <= to.customers < s.customers else 1)

    class OtherMeaning(BirthDeath):
        repeats_from = "Monday"

    up, down = lambda n: 0.9, lambda n: 1 if n < 21 else 2
    with pytest.raises(InvalidModel, match="repeats_from=1, but its rules at level 2"):
        Mistaken(up, down).stationary()
    for model in Faster(0.9, 1.0, 1), OtherMeaning(up, down):
        assert_close(model.stationary().mean_queue_length, BirthDeath(up, down).exact())


def test_several_leave_at_once():
    class Pairs(Queue):
        def moves(self, s):
            yield State(s.customers + 1, 0), 1.5

        def timer(self, s):
            if s.customers >= 2:
                return Timer("service", PARETO, then=State(s.customers - 2, 0))

        repeats_from = 4

        def busy(self, s):
            return 2 * (s.customers >= 2)

    steady = Pairs().stationary()
    assert is_exact(steady)
    assert_close([steady.utilization, steady.throughput], [0.75, 1.5])


class Slot(NamedTuple):
    customers: int
    left: int


@dataclass(frozen=True)
class GeoG1(SlotBuilder):
    arrival: float
    service: Any
    start, countdown, repeats_from = Slot(0, 0), "left", 3

    def moves(self, s):
        for more, chance in (0, 1 - self.arrival), (1, self.arrival):
            n = s.customers + more - (s.left == 1)
            if s.left > 1 or not n:
                yield Slot(n, max(s.left - 1, 0)), chance
            else:
                yield Batch(self.service, lambda k, n=n: Slot(n, k)), chance

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.customers > 0

    def departures(self, s, following):
        return s.left == 1


def test_a_countdown_is_summed_out():
    law = stats.zipf(3.5)
    steady = pickle.loads(pickle.dumps(GeoG1(0.6, law).stationary()))
    load = 0.6 * law.mean()
    wait = 0.6 * (law.moment(2) - law.mean()) / (2 * (1 - load))
    assert_close([steady.mean_waiting_time, steady.throughput], [wait, 0.6])
    assert_close(steady[(0,)], 1 - load)
    assert_close(steady.at_departures.mean(), steady.mean_queue_length)


def test_a_countdown_that_is_more_than_that_is_refused():
    class Hurried(GeoG1):
        countdown = "left"

        def moves(self, s):
            return [(s._replace(left=1), 1.0)] if s.left == 3 else super().moves(s)

    with pytest.raises(InvalidModel, match="countdown='left'"):
        Hurried(0.2, Discrete([1, 5], [0.5, 0.5])).stationary()


def test_one_rare_level_that_traps_the_chain_is_seen():
    class Trap(RateBuilder):
        start = 0

        def moves(self, n):
            yield n + 1, 0.5
            yield n - 1, 1.0 * (n not in (0, 333))

        def level(self, n):
            return n

    assert_close(Trap().stationary().marginal().mean(), 334)


def test_a_first_jump_past_the_first_truncation_is_followed():
    class Fifty(RateBuilder):
        start = 0

        def moves(self, n):
            yield n + 50, 0.01
            yield n - 1, 1.0 * (n > 0)

        def level(self, n):
            return n

    assert_close(Fifty().stationary().marginal().mean(), 25.5)


def test_a_slight_overload_gives_the_busy_period_infinite_quantiles():
    assert MMc(1.003, 1.0, servers=1).busy_period().ppf(0.999) == math.inf


@pytest.mark.parametrize("below", [0.5, 0.9])
def test_a_timer_runs_on_from_a_large_boundary(below):
    class Threshold(RateBuilder):
        start, repeats_from = (0, False), 80
        laws = Uniform(0, 4), 1.0

        def moves(self, s):
            yield (s[0] + 1, s[1]), below if s[0] < 70 else 0.5

        def timer(self, s):
            n, fast = s
            return Timer(f"service {fast}", self.laws[fast], then=(n - 1, n > 70)) if n else None

        def level(self, s):
            return s[0]

        customers = level

    got, want = Threshold().stationary(), Threshold().stationary(max_level=220)
    assert "matrix-analytic" in got.report.method
    counts = [0, 40, 70, 72, 100]
    np.testing.assert_allclose(got.queue_length.pmf(counts), want.queue_length.pmf(counts), 1e-11)
    np.testing.assert_allclose(got.mean_queue_length, want.mean_queue_length, 1e-12)


def test_arrivals_in_batches_with_a_long_tail_see_the_queue():
    class Bursts(SlotBuilder):
        start, repeats_from, sizes = 0, 2, stats.yulesimon(3.5, loc=-1)

        def moves(self, n):
            yield Batch(self.sizes, lambda k: max(n - 1, 0) + k), 1.0

        def level(self, n):
            return n

        def departures(self, n, following):
            return n > 0

        customers = level

    steady = Bursts().stationary()
    assert_close(steady.at_arrivals.pmf([0, 1, 9]), steady.queue_length.pmf([0, 1, 9]), rel=1e-9)
