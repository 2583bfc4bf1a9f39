import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from builders import MMc, NPolicyMG1, RateBuilder, SlotBuilder, Timer, on_arrays
from builders.rules.box import BoxSearch
from builders.rules.frontier import FrontierSearch
from builders.rules.region import Region
from builders.rules.space import StateSpace
from builders.rules.vectorised import ArrayRules
from chains import (
    CTMC,
    ChainError,
    InvalidModel,
    NoClosedForm,
    TimedChain,
    ToleranceNotMet,
    TooLarge,
    Uniform,
    UnstableModel,
    limits,
)


class State(NamedTuple):
    customers: int
    busy: bool


class Pair(NamedTuple):
    first: int
    second: int


class Server(NamedTuple):
    customers: int
    server: str


class MM1(RateBuilder):
    start = State(0, False)

    def __init__(self, load):
        self.arrivals = load

    def moves(self, s):
        yield State(s.customers + 1, True), self.arrivals
        if s.busy:
            yield State(s.customers - 1, s.customers > 1), 1.0

    def level(self, s):
        return s.customers


class SetUp(RateBuilder):
    start = Server(0, "off")

    def moves(self, s):
        yield Server(s.customers + 1, "setup" if s.server == "off" else s.server), 0.5

    def timer(self, s):
        if s.server == "setup":
            return Timer("setup", Uniform(1, 3), then=Server(s.customers, "on"))
        if s.server == "on":
            left = s.customers - 1
            return Timer("service", 1, then=Server(left, "on" if left else "off"))

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.server == "on"


class SetUpOnArrays(SetUp):
    @on_arrays
    def moves(self, s):
        yield Server(s.customers + 1, np.where(s.server == "off", "setup", s.server)), 0.5

    @on_arrays
    def timer(self, s):
        left = s.customers - 1
        after = Server(left, np.where(left > 0, "on", "off"))
        yield Timer("setup", Uniform(1, 3), Server(s.customers, "on"), where=s.server == "setup")
        yield Timer("service", 1, after, where=s.server == "on")


class Tandem(RateBuilder):
    start = Pair(0, 0)

    @on_arrays
    def moves(self, s):
        yield Pair(s.first + 1, s.second), 0.3
        yield Pair(s.first - 1, s.second + 1), 1.0 * (s.first > 0)
        yield Pair(s.first, s.second - 1), 0.8 * (s.second > 0)

    @on_arrays
    def level(self, s):
        return s.first + s.second


class PlainTandem(Tandem):
    def moves(self, s):
        return super().moves(s)


def policy(base=RateBuilder, start=0, **rules):
    rules = {name: staticmethod(rule) for name, rule in rules.items()}
    return type("Policy", (base,), {"start": start, **rules})()


def edges(chain):
    matrices = [chain.matrix, *([chain.rings] if isinstance(chain, TimedChain) else [])]
    return [
        {(chain.states[i], chain.states[j]): value for (i, j), value in matrix.todok().items()}
        for matrix in matrices
    ]


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.99])
@pytest.mark.parametrize("tol", [1e-4, None])
def test_the_truncation_meets_tol_for_probabilities_and_means(load, tol):
    s = MM1(load).stationary(tol=tol)
    exact = (1 - load) * load ** np.arange(len(s))
    assert np.abs(s.probabilities - exact).sum() / 2 <= s.report.error <= (tol or 1e-12)
    assert s.mean_queue_length == pytest.approx(load / (1 - load), rel=s.report.error, abs=1e-15)
    assert not s.report.proven


def test_queue_measures_come_from_the_flows():
    s = MM1(0.75).stationary()
    got = [s.throughput, s.utilization, s.mean_waiting_time, s.mean_response_time]
    assert got == pytest.approx([0.75, 0.75, 3, 4], rel=1e-12)
    assert [s.mean_idle_period, s.mean_busy_period] == pytest.approx([4 / 3, 4], rel=1e-12)
    assert s.at_departures.pmf(2) == pytest.approx(0.25 * 0.75**2, rel=1e-12)


def test_a_timed_policy_and_its_derived_fields():
    s = SetUp().stationary()
    assert s.mean_queue_length == pytest.approx(0.75 + 0.5 * (4 + 0.5 * 13 / 3) / 4, rel=1e-11)
    assert s.prob(busy=True) == pytest.approx(0.5, rel=1e-11)
    assert s.mean_cycle == pytest.approx(8, rel=1e-11)


def test_a_rare_long_jump_is_not_missed():
    def moves(k):
        return [(k + 1, 0.1), (k + 2000, 1e-9 * (k == 0)), (k - 1, 1.0 * (k > 0))]

    s = policy(moves=moves, level=lambda k: k).stationary()
    assert s.prob(lambda k: k > 1000) == pytest.approx(1e-9 * 1000, rel=1e-2)


def test_a_peak_far_from_the_start_is_found():
    s = policy(moves=lambda k: [(k + 1, 700), (k - 1, k)], level=lambda k: k).stationary()
    assert s.marginal().pmf(650) == pytest.approx(stats.poisson.pmf(650, 700), rel=1e-11)


def test_max_level_overrides_and_the_report_says_what_it_costs():
    s = MM1(0.9).stationary(max_level=50)
    assert len(s) == 51
    assert s.report.error >= 0.9**51
    assert isinstance(MM1(2).build(max_level=5), CTMC)
    with pytest.raises(ToleranceNotMet, match="max_level=50"):
        MM1(0.9).stationary(max_level=50, tol=1e-9)
    assert MM1(2).transient(20, max_level=10).report.error > 0.9


def test_a_transient_in_overload_is_within_its_bound():
    births = policy(moves=lambda k: [(k + 1, 3.0)], level=lambda k: k)
    path = births.transient([100, 0, 7])
    exact = stats.poisson.pmf(np.arange(len(path.states)), 3 * path.times[:, None])
    assert path.report.proven
    assert np.abs(path.probabilities - exact).max() <= path.report.error <= 1e-12


def test_starts_by_state_by_law_and_by_customers():
    model = MM1(0.5)
    assert model.transient(0, customers=40).prob(customers=40, busy=True) == 1
    halfway = model.transient(1.5, State(3, True))
    twice = model.transient(1.5, halfway).mean_queue_length
    assert twice == pytest.approx(model.transient(3, customers=3).mean_queue_length, rel=1e-11)
    with limits(rule_states=20_000), pytest.raises(InvalidModel, match="has none"):
        model.transient(1, customers=2, busy=False)


def test_the_busy_period_of_a_policy():
    period = MM1(0.5).busy_period(customers=2)
    assert [period.mean(), period.var()] == pytest.approx([4, 24], rel=1e-10)
    with limits(rule_states=20_000):
        endless = MM1(2).busy_period(customers=2)
        assert endless.cdf(300) == pytest.approx(0.25, rel=1e-10)
        assert endless.mean() == math.inf


@pytest.mark.parametrize(("fast", "plain"), [(Tandem(), PlainTandem()), (SetUpOnArrays(), SetUp())])
@pytest.mark.parametrize("search", [BoxSearch, FrontierSearch])
def test_rules_on_arrays_build_the_same_chain(fast, plain, search):
    growing = search(ArrayRules(fast, [fast.start]))
    growing.within(Region(7))
    found = growing.within(Region(20))
    assert found.cut_levels.max() == 21
    assert edges(StateSpace(fast, found, 20).chain()) == edges(plain.build(20))


def test_two_dimensions():
    s = Tandem().stationary()
    assert s[2, 3] == pytest.approx(0.7 * 0.3**2 * 0.625 * 0.375**3, rel=1e-12)
    with pytest.raises(ChainError, match="define customers"):
        _ = s.mean_queue_length


def test_an_array_rule_may_fail_where_no_state_is():
    class Table(RateBuilder):
        start = 0

        @on_arrays
        def moves(self, k):
            yield (k + 1) % 3, np.array([1.0, 2.0, 4.0])[k]

    assert Table().stationary().probabilities == pytest.approx(np.array([4, 2, 1]) / 7)


def test_a_built_in_model_is_varied_by_one_rule():
    class Balking(MMc):
        def moves(self, s):
            for following, rate in super().moves(s):
                yield following, rate / following.customers if following > s else rate

    class Restless(NPolicyMG1):
        def timer(self, s):
            nap = Timer("nap", 1.0, then=s._replace(busy=s.customers > 0))
            return super().timer(s) if s.busy else nap

    model = Balking(3.0, 1.0, 1)  # overloaded without the change
    assert model.stationary().mean_queue_length == pytest.approx(3, rel=1e-12)
    with pytest.raises(NoClosedForm, match="changes a rule"):
        _ = model.closed_form
    assert Restless(0.5, 1.0, 1000).stationary().mean_queue_length == pytest.approx(1.0, rel=1e-10)


def two_laws(k):
    return Timer("t", 1 + k, then=1 - k)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (policy(SlotBuilder, moves=lambda k: [(1 - k, 0.9)]), r"state 0 sum to 0\.9.*0\.9 to 1"),
        (policy(moves=lambda k: [(k + 1, 1.5 - k)]), "state 2 to 3 has the negative rate -0.5"),
        (policy(moves=lambda k: [(1, math.nan)]), "state 0 to 1 has the rate nan"),
        (policy(moves=lambda k: [(1, "fast")]), "'fast'"),
        (policy(moves=lambda k: [([k], 1)]), r"state 0 leads to \[0\], which is unhashable"),
        (policy(start=[0], moves=lambda k: []), "unhashable"),
        (policy(moves=lambda k: [k + 1]), "yield \\(next state, rate\\)"),
        (policy(moves=lambda k: [(k + 1, 1 / (2 - k))]), "state 2 with ZeroDivisionError"),
        (policy(moves=lambda k: [(k - 1, 1)], level=lambda k: k), "level of state -1"),
        (policy(moves=lambda k: itertools.repeat((0, 1))), "do not end"),
        (policy(timer=two_laws), "'t' has two laws.*state 0.*state 1"),
        (policy(timer=lambda k: Timer("t", 1, {0: 0.5, 1: 0.6})), "sum to 1.1"),
        (policy(timer=lambda k: Timer("t", -1, 0)), "timer 't' in state 0"),
        (policy(timer=lambda k: Timer("t", 1, [0])), "unhashable"),
        (policy(SlotBuilder, timer=two_laws), "SlotBuilder with a timer"),
        (policy(), "define moves"),
    ],
)
def test_a_faulty_rule_is_shown_with_its_state_and_move(model, words):
    with pytest.raises(InvalidModel, match=words):
        model.stationary()


def test_a_faulty_rule_on_arrays():
    class Negative(Tandem):
        @on_arrays
        def moves(self, s):
            yield Pair(s.first + 1, 0), 2.5 - s.first

    with pytest.raises(InvalidModel, match=r"Pair\(first=3, second=0\).*negative rate -0.5"):
        Negative().build(9)


@pytest.mark.parametrize("base", [Tandem, PlainTandem])
def test_a_field_that_level_ignores_is_named(base):
    class Blind(base):
        def level(self, s):
            return s.first

    with limits(rule_states=6_000), pytest.raises(InvalidModel, match="'second' keeps growing"):
        Blind().stationary()


def test_a_clear_endless_field_is_named_early():
    model = policy(start=(0, 0), moves=lambda s: [((0, s[1] + 1), 1.0)], level=lambda s: s[0])
    with limits(rule_states=200_000), pytest.raises(InvalidModel, match=r"than [23]\d,000 states"):
        model.stationary()


def branching(k):
    return [(k + 1, 2.0 * k), (k - 1, 1.0 * k)]


@pytest.mark.parametrize(
    "model", [MM1(1.0), MM1(1.3), policy(start=1, moves=branching, level=lambda k: k)]
)
def test_an_unstable_policy_is_recognised(model):
    with (
        limits(rule_states=40_000),
        pytest.raises(UnstableModel, match=r"moves such as|at high levels"),
    ):
        model.stationary()


def test_a_load_too_near_one_and_a_horizon_too_long_are_refused():
    with limits(rule_states=40_000), pytest.raises(TooLarge, match="very near 1"):
        MM1(0.9999).stationary(method="direct")
    with pytest.raises(TooLarge, match="steps"):
        MM1(0.5).transient(1e300)
