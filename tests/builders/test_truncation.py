"""The truncated route against exact answers. ``method="direct"`` keeps repeating rules on it."""

import math
import pickle
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import special, stats

from builders import Batch, RateBuilder, SlotBuilder, Timer, on_arrays
from builders.rules import box
from chains import (
    ChainWarning,
    Exponential,
    Geometric,
    InvalidModel,
    LogNormal,
    Pareto,
    ToleranceNotMet,
    UnstableModel,
    limits,
)
from solvers.mrgp import iterative


class State(NamedTuple):
    customers: Any
    mode: Any = 0


class Queue(RateBuilder):
    start = State(0)

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.customers > 0


@dataclass
class BirthDeath(Queue):
    up: Any
    down: Any

    def moves(self, s):
        yield State(s.customers + 1), self.up(s.customers)
        yield State(s.customers - 1), self.down(s.customers) * (s.customers > 0)

    def exact(self):
        ratios = [max(self.up(n), 1e-300) / self.down(n + 1) for n in range(5000)]
        return special.softmax(np.cumsum(np.log([1, *ratios]))) @ np.arange(5001)


class BirthDeathOnArrays(BirthDeath):
    moves = on_arrays(BirthDeath.moves)


class Slotted(SlotBuilder, BirthDeath):
    def moves(self, s):
        steps = [(to, rate / 4) for to, rate in BirthDeath.moves(self, s)]
        return [*steps, (s, 1 - sum(chance for _, chance in steps))]


@dataclass
class General(Queue):
    """M/G/1 whose server starts with N customers."""

    rate: float
    service: Any
    N: int = 1

    def moves(self, s):
        yield State(s.customers + 1, int(s.mode or s.customers + 1 == self.N)), self.rate

    def timer(self, s):
        if s.mode:
            return Timer("service", self.service, State(s.customers - 1, int(s.customers > 1)))

    def busy(self, s):
        return s.mode


def mm1(load):
    return BirthDeath(lambda n: load, lambda n: 1.0)


def assert_covered(value, exact, result, error=1e-12):
    assert abs(value - exact) / max(1, exact) <= result.report.error + 1e-14
    assert result.report.error <= error


@pytest.fixture
def small_limits():
    with limits(rule_states=40_000):
        yield


@pytest.mark.parametrize("kind", [BirthDeath, BirthDeathOnArrays, Slotted])
@pytest.mark.parametrize(
    ("up", "down"),
    [
        (lambda n: 0.5 * (n < 300), lambda n: 0.25 + 0.75 * (n < 70)),
        (lambda n: 0.5 + 0 * n, lambda n: 1 - 0.9 * ((n > 400) & (n < 700))),
        (lambda n: 0.5 + 0 * n, lambda n: 1.5 - 1.3 * (n % 2)),
    ],
)
def test_a_second_mode_is_followed(kind, up, down):
    model = kind(up, down)
    steady = model.stationary(method="direct")
    assert_covered(steady.mean_queue_length, model.exact(), steady)


@pytest.mark.parametrize("kind", [BirthDeath, BirthDeathOnArrays, Slotted])
@pytest.mark.parametrize("scale", [200, 1e7])
def test_a_server_that_thrashes_is_unstable(kind, scale, small_limits):
    with pytest.raises(UnstableModel, match="does not drift down"):
        kind(lambda n: 0.3 + 0 * n, lambda n: 1 / (1 + n / scale)).stationary(method="direct")


def test_a_timed_server_that_is_swamped_higher_up_is_unstable(small_limits):
    class Swamped(General):
        def moves(self, s):
            yield State(s.customers + 1, 1), 0.2 if s.customers < 90 else 1.1

    with pytest.raises(UnstableModel, match=r"\+0.1 in a unit"):
        Swamped(0.2, 1.0).stationary(method="direct")


def test_a_mode_from_which_the_server_never_falls_idle():
    model = BirthDeath(lambda n: 1.3, lambda n: 1 + 1e-4 * n)
    steady = model.stationary()
    assert_covered(steady.mean_queue_length, model.exact(), steady)
    assert len(steady) < 6000


def test_a_stable_model_beyond_the_limits_is_not_called_unstable(small_limits):
    with pytest.raises(ToleranceNotMet, match="drifts up until"):
        BirthDeath(lambda n: 1.3, lambda n: 1 + 1e-6 * n).stationary()


class Walk(RateBuilder):
    def __init__(self, moves, start=5):
        self.rule, self.start = moves, start

    def moves(self, n):
        return self.rule(n)

    def level(self, n):
        return n


@pytest.mark.parametrize(
    ("moves", "mean"),
    [
        (lambda n: {n + 1: 1, n - 1: 1} if n else {}, 0),
        (lambda n: {n + 1: n + 0.3, n - 1: n} if n else {}, 0),
        (lambda n: {n + 1: 1, n - 1: 1} if n > 2 else {0: 1, 1: 3, 3: 1} if n == 2 else {}, 0.75),
        (lambda n: {n + 1: 1, n - 1: 1} if 0 < n < 3000 else {}, 5),
    ],
)
def test_a_critical_walk_that_is_absorbed_is_not_unstable(moves, mean, small_limits):
    assert Walk(moves).stationary().expect(float) == pytest.approx(mean, abs=1e-10)


@pytest.mark.parametrize(
    "moves",
    [
        lambda n: {n + 1: n + 3, n - 1: n} if n else {},
        lambda n: {n + 1: 1, n - 1: (1 + 1 / n) ** 0.5} if n else {1: 1},
        lambda n: {2 * n + 1: 0.6, n // 2: 0.4},
    ],
)
def test_a_walk_that_may_never_settle_is_unstable(moves, small_limits):
    with pytest.raises(UnstableModel):
        Walk(moves).stationary()


def test_a_level_that_rises_on_average_may_be_stable(small_limits):
    with pytest.raises(ToleranceNotMet, match="like a power"):  # its mean is infinite
        Walk(lambda n: {2 * n + 1: 0.4, n // 2: 0.6}).stationary()


def test_a_level_that_only_oscillates_is_stable():
    class Freezes(Queue):
        def moves(self, s):
            n, mode = s
            if not mode:
                return {State(n + 1, 0): 1, State(n, 1): 1}
            return {State(n + 1, 2) if mode == 1 else State(n - 1, 1): 1}

    assert Freezes().stationary().mean_queue_length == pytest.approx(1.5, rel=1e-11)


def test_the_slowest_phase_sets_the_cut():
    failure, repair, rate = 1e-9, 5e-3, 0.5

    class Outages(Queue):
        def moves(self, s):
            yield State(s.customers + 1, s.mode), rate
            yield State(s.customers, 1 - s.mode), repair if s.mode else failure
            yield State(s.customers - 1), 1.0 * (s.customers > 0 and not s.mode)

    exact = (rate + rate * failure / (repair + failure) ** 2) / (repair / (repair + failure) - rate)
    for options in {"tol": 1e-5, "method": "direct"}, {"max_level": 40}:
        steady = Outages().stationary(**options)
        assert_covered(steady.mean_queue_length, exact, steady, options.get("tol", 1))


@pytest.mark.parametrize(("power", "options"), [(2.2, {"max_level": 900}), (3.5, {"tol": 1e-3})])
def test_a_power_law_is_allowed_for(power, options):
    steady = BirthDeath(lambda n: 1, lambda n: (1 + 1 / max(n, 1)) ** power).stationary(**options)
    exact = special.zeta(power - 1) / special.zeta(power) - 1
    assert_covered(steady.mean_queue_length, exact, steady, options.get("tol", 1))


def test_the_error_covers_the_wait_in_light_traffic():
    steady = General(1e-3, LogNormal(-1, 1.5)).stationary(tol=1e-7, method="direct")
    load = 1e-3 * math.exp(0.125)
    assert_covered(steady.mean_waiting_time, 1e-3 * math.exp(2.5) / (2 - 2 * load), steady, 1e-7)


class HeavyBatches(Queue):
    def moves(self, s):
        yield Batch(stats.zipf(3.9), lambda k: State(s.customers + k)), 0.05
        yield State(s.customers - 1), 1.0 * (s.customers > 0)


@pytest.mark.parametrize("model", [General(0.2, Pareto(3, 1)), HeavyBatches()])
def test_an_infinite_variance_is_refused(model):
    law = model.stationary(max_level=60).queue_length
    assert law.mean() < 1
    with pytest.raises(ToleranceNotMet, match="beyond the truncation"):
        law.var()


def test_moments_and_quantiles_past_the_cut_are_computed():
    steady = mm1(0.5).stationary(tol=1e-4, method="direct")
    for law in steady.queue_length, steady.at_departures, steady.marginal("customers"):
        assert law.isf(1e-30) == 99
        assert_covered(law.moment(10), 102247563, law, 1e-4)
    assert_covered(steady.expect(lambda s: 1.8**s.customers), 5, steady, 1e-4)


def test_a_law_that_cannot_grow_refuses_such_quantiles():
    fixed = mm1(0.5).stationary(max_level=50).queue_length
    copied = pickle.loads(pickle.dumps(mm1(0.5).stationary(method="direct").queue_length))
    for law in fixed, copied, mm1(0.5).transient(2).queue_length:
        assert (law.median(), law.sf(200)) == (0, 0)
        for q in 1e-30, 0:
            with pytest.raises(ToleranceNotMet):
                law.isf(q)


def test_a_busy_period_depends_only_on_the_states_that_it_visits():
    class Rests(Queue):
        def moves(self, s):
            yield State(s.customers + 1, s.mode), 0.6
            yield State(s.customers - s.mode, 1 - s.mode), 1.0 * (s.customers > 0)

        def busy(self, s):
            return s.mode

    assert Rests().busy_period().mean() == pytest.approx(1, rel=1e-11)
    period = General(0.5, Exponential(1), N=200).busy_period()
    assert [period.mean(), period.var()] == pytest.approx([2, 12], rel=1e-7)


def test_a_busy_period_that_may_drift_away(small_limits):
    assert BirthDeath(lambda n: 0.3, lambda n: 1 / (1 + n / 200)).busy_period().mean() == math.inf
    assert BirthDeath(lambda n: 2, lambda n: 1 + 1e-9 / (1 + n)).busy_period().ppf(0.7) == math.inf


def test_no_state_is_explored_twice_but_those_at_the_cut():
    asked = []
    steady = BirthDeath(lambda n: asked.append(n) or 0.98, lambda n: 1).stationary(method="direct")
    scanned = 500  # the states just above the cut, each asked once for a new phase
    assert len(asked) < len(steady) + scanned + 200


def test_numbers_that_would_be_misread_give_a_warning():
    class Groups(Queue):
        def moves(self, s):
            yield Batch(Geometric(0.9), lambda k: State(s.customers + k)), 0.2
            yield State(max(s.customers - 3, 0)), 1.0

    class Misspelt(Groups):
        def timers(self, s):
            return None

    with pytest.warns(ChainWarning, match="leave at once.*in_service"):
        _ = Groups().stationary().mean_waiting_time
    with pytest.warns(ChainWarning, match="Misspelt.timers.*'timer'") as caught:
        Misspelt().build(3)
    assert caught[0].filename == __file__
    model = General(0.5, 1.0)
    with pytest.warns(ChainWarning, match="starts afresh"):
        model.transient(0, model.stationary(max_level=5))


class Lines(NamedTuple):
    first: Any
    second: Any
    mode: Any


class Priority(RateBuilder):
    """Two equal classes without pre-emption, and a service of 1."""

    start = Lines(0, 0, 0)

    def moves(self, s):
        yield Lines(s.first + 1, s.second, s.mode or 1), 0.4
        yield Lines(s.first, s.second + 1, s.mode or 2), 0.4

    def timer(self, s):
        if s.mode:
            high, low = s.first - (s.mode == 1), s.second - (s.mode == 2)
            return Timer("service", 1.0, Lines(high, low, 1 if high else 2 if low else 0))

    def level(self, s):
        return s.first + s.second


def test_priorities_by_iteration_match_cobham():
    steady = Priority().stationary()
    assert "matrix-free" in steady.report.method
    assert_covered(steady.expect("second"), 0.4 * (1 + 0.4 / (0.6 * 0.2)), steady, 1e-11)


def test_iteration_on_a_timed_chain_agrees_with_elimination(monkeypatch):
    for name in "_FEWEST_STATES", "_NARROWEST", "_WORK_FOR_DIGITS":
        monkeypatch.setattr(iterative, name, 0)
    iterated, direct = (Priority().stationary(max_level=12, method=m) for m in ("auto", "direct"))
    assert "matrix-free" in iterated.report.method
    assert np.abs(iterated.probabilities - direct.probabilities).sum() < 1e-13


class Tandem(RateBuilder):
    start = Lines(0, 0, 0)

    def __init__(self, load):
        self.load = load

    @on_arrays
    def moves(self, s):
        yield Lines(s.first + 1, s.second, 0), 1.0
        yield Lines(s.first - 1, s.second + 1, 0), (s.first > 0) / 0.2
        yield Lines(s.first, s.second - 1, 0), (s.second > 0) / self.load

    @on_arrays
    def level(self, s):
        return s.first + s.second


def test_the_states_grow_where_the_probability_is():
    steady = Tandem(0.9).stationary()
    assert_covered(steady.expect("second"), 9, steady)
    assert len(steady) < steady.states.column("second").max() ** 2 / 6


def test_the_shortest_queue():
    class Shortest(Tandem):
        @on_arrays
        def moves(self, s):
            a, b, _ = s
            yield Lines(a + 1, b, 0), self.load * (1 + np.sign(b - a))
            yield Lines(a, b + 1, 0), self.load * (1 + np.sign(a - b))
            yield Lines(a - 1, b, 0), a > 0
            yield Lines(a, b - 1, 0), b > 0

    # From the QBD whose level is the shorter line and whose phase is the difference.
    steady = Shortest(0.8).stationary()
    assert_covered(2 * steady.expect("first"), 4.72917858822008, steady)


def test_three_queues_are_solved_just_within_the_limits(monkeypatch):
    class Network(RateBuilder):
        start = Lines(0, 0, 0)

        @on_arrays
        def moves(self, s):
            a, b, c = s
            yield Lines(a + 1, b, c), 0.48
            yield Lines(a - 1, b + 1, c), a > 0
            yield Lines(a, b - 1, c + 1), b > 0
            yield Lines(a + 1, b, c - 1), 0.2 * (c > 0)
            yield Lines(a, b, c - 1), 0.8 * (c > 0)

        level = customers = on_arrays(lambda self, s: sum(s))

    monkeypatch.setattr(box, "_CELLS_AT_ONCE", 5000)
    with limits(rule_states=25_000):
        steady = Network().stationary()
    assert_covered(steady.mean_queue_length, 4.5, steady, 1e-6)
    # It starts from the last truncation's solution, and would take about 50 without.
    assert int(re.search(r"(\d+) iteration", steady.report.reason)[1]) < 20


def test_two_growing_fields_that_cannot_succeed(small_limits):
    with pytest.raises(UnstableModel):
        Tandem(1.1).stationary()
    with pytest.raises(ToleranceNotMet, match="very near 1"):
        Tandem(0.999).stationary()


def test_a_phase_that_is_entered_above_the_cut_and_never_left():
    class Upgraded(Queue):
        def moves(self, s):
            n, mode = s
            yield State(n + 1, int(mode or n >= 70)), 1.0 + mode
            yield State(max(n - 1, 0), mode), 1.0 * n

    steady = Upgraded().stationary()
    assert [steady.prob(mode=1), steady.mean_queue_length] == pytest.approx([1, 2], rel=1e-11)


def test_a_phase_that_is_entered_at_one_level_above_the_cut():
    class Upgraded(Queue):
        def moves(self, s):
            n, mode = s
            yield State(n + 1, int(mode or n == 83)), 1.0 + mode
            yield State(max(n - 1, 0), mode), 1.0 * n

    assert Upgraded().stationary().mean_queue_length == pytest.approx(2, rel=1e-11)


def test_rates_with_a_long_period_are_not_said_to_drift_up():
    model = BirthDeath(lambda n: 1.0, lambda n: 3.0 if n % 50 < 10 else 0.8)
    assert model.stationary().mean_queue_length == pytest.approx(model.exact(), rel=1e-12)


@dataclass
class TwoQueues(RateBuilder):
    """Independent queues. The second is the less loaded, but slows down at 40."""

    room: float
    first_load: float = 0.3
    start = (0, 0)

    @on_arrays
    def moves(self, s):
        first, second = s
        yield (first + 1, second), self.first_load
        yield (first - 1, second), 1.0 * (first > 0)
        yield (first, second + 1), 0.2 * (second < self.room)
        yield (first, second - 1), (second > 0) * np.where(second < 40, 1.0, 0.05)

    @on_arrays
    def level(self, s):
        return s[0] + s[1]


def test_a_second_mode_of_the_less_likely_field_is_followed():
    alone = BirthDeath(lambda n: 0.2 * (n < 100), lambda n: 1.0 if n < 40 else 0.05)
    steady = TwoQueues(room=100).stationary()
    assert_covered(steady.expect(lambda s: s[1]), alone.exact(), steady)


@pytest.mark.parametrize("first_load", [0.3, 0.8])
def test_the_less_likely_field_may_run_away(first_load, small_limits):
    with pytest.raises(UnstableModel, match="does not drift down"):
        TwoQueues(math.inf, first_load).stationary()


def test_a_busy_period_from_a_named_state():
    class TwoClasses(RateBuilder):
        start = (0, 0)

        def moves(self, s):
            high, low = s
            yield from [((high + 1, low), 0.1), ((high, low + 1), 0.2)]
            yield (high - 1, low) if high else (0, low - 1), 1.0 * self.busy(s)

        def level(self, s):
            return sum(s)

        def busy(self, s):
            return sum(s) > 0

    assert TwoClasses().busy_period(initial=(2, 1)).mean() == pytest.approx(3 / 0.7, rel=1e-10)
    with pytest.raises(InvalidModel, match="idle"):
        TwoClasses().busy_period(initial=(0, 0))


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_callers_alarm_during_a_probe_is_not_swallowed(method):
    def up(n):
        if n > 3000:
            raise TimeoutError
        return 0.5

    with pytest.raises(TimeoutError):
        BirthDeath(up, lambda n: 1.0).stationary(method=method)


@dataclass
class Plane(RateBuilder):
    rule: Any
    start = (0, 0)

    def moves(self, s):
        return [(to, rate) for to, rate in self.rule(*s) if rate]

    def level(self, s):
        return sum(s)


def test_fields_that_run_away_only_together(small_limits):
    def rule(a, b):
        speed = 1.0 if min(a, b) < 70 else 0.1
        yield from [((a + 1, b), 0.3), ((a, b + 1), 0.2)]
        yield from [((a - 1, b), speed * (a > 0)), ((a, b - 1), speed * (b > 0))]

    with pytest.raises(UnstableModel):
        Plane(rule).stationary()


@pytest.mark.parametrize("has_priority", [False, True])
def test_jobs_that_split_are_not_trapped_at_the_cut(has_priority):
    def rule(a, b):
        yield from [((a + 1, b), 0.1), ((a - 1, b + 2), 1.0 * (a > 0))]
        yield (a, b - 1), 1.0 * (b > 0 and not (has_priority and a))

    steady = Plane(rule).stationary()
    assert_covered(steady.expect(lambda s: s[0]), 1 / 9, steady)
    served = steady.prob(lambda s: s[1] > 0 and not (has_priority and s[0]))
    assert_covered(served, 0.2, steady)


def test_servers_that_are_set_up_on_demand_are_stable():
    def rule(jobs, on):
        yield from [((jobs + 1, on), 1.0), ((jobs, on + 1), 0.5 * max(jobs - on, 0))]
        yield from [((jobs - 1, on), min(jobs, on)), ((jobs, on - 1), max(on - jobs, 0))]

    steady = Plane(rule).stationary(tol=1e-6)
    assert_covered(steady.expect(min), 1, steady, 1e-6)  # as many leave as come
