"""The closed forms against textbook results, against each other, and at their limits."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from builders import FiniteSourceMG1
from builders.closed_forms import n_policy
from builders.closed_forms.d_policy import DPolicyFormulas as DPolicy
from builders.closed_forms.discrete_vacation import DiscreteVacationFormulas as SlottedVacation
from builders.closed_forms.finite_source import FiniteSourceFormulas as FiniteSource
from builders.closed_forms.mg1 import MG1Formulas as MG1
from builders.closed_forms.mmc import MMcFormulas as MMc
from builders.closed_forms.n_policy import NPolicyFormulas as NPolicy
from builders.closed_forms.nt_policy import NTPolicyFormulas as NTPolicy
from builders.closed_forms.vacation_mm1 import VacationMM1Formulas as Vacation
from chains import (
    ChainError,
    Deterministic,
    Discrete,
    Empirical,
    Exponential,
    Gamma,
    Geometric,
    InvalidModel,
    LogNormal,
    NoClosedForm,
    Pareto,
    ToleranceNotMet,
    TooLarge,
    Uniform,
    UnstableModel,
    Weibull,
)

ONE, MEMORYLESS = Deterministic(1), Exponential(1)
THREE_VALUES = Discrete([0.5, 1, 2.5], [0.4, 0.4, 0.2])
SLOTS = Discrete([1, 3, 8], [0.2, 0.5, 0.3])
IN_TIME = [
    NPolicy(0.5, Gamma(2.5, 2), 3),
    Vacation(0.5, 1.0, Gamma(2, 1)),
    DPolicy(0.5, Gamma(2, 2), 1.5),
    FiniteSource(30, 0.04, Gamma(2, 2)),
    MG1(1.3, Gamma(3, 3), 6),
    MMc(2.0, 1.0, 3),
    MMc(4.0, 1.0, 3, 7),
]
IN_SLOTS = [
    SlottedVacation(0.25, 0.6, SLOTS),
    SlottedVacation(0.2, 0.7, Geometric(0.7)),
    NTPolicy(0.3, 4, 10),
    NTPolicy(0.3, 1, 10),
    NTPolicy(0.3, 9, 4),
    NTPolicy(0.3, 4, math.inf),
]


def close(want, rel=1e-10, abs=0.0):
    return pytest.approx(want, rel=rel, abs=abs)


@pytest.mark.parametrize("formulas", IN_TIME + IN_SLOTS, ids=repr)
def test_the_table_of_the_queue_length_has_the_moments_of_the_formulas(formulas):
    steady, k = formulas.stationary(), np.arange(250)
    probs = steady.queue_length.pmf(k)
    assert probs.min() >= 0
    assert [probs.sum(), probs @ k] == close([1, steady.mean_queue_length], rel=1e-9)
    assert probs @ k**3 == close(steady.queue_length.moment(3), rel=1e-8)
    assert steady.prob(customers=k, busy=True) == close(steady.prob(busy=True), rel=1e-9)
    assert steady.mean_busy_period / steady.mean_cycle == close(steady.prob(busy=True))
    assert "mean_queue_length" in repr(steady)


@pytest.mark.parametrize("formulas", IN_TIME, ids=repr)
@pytest.mark.parametrize("field", ["waiting_time", "response_time"])
def test_a_cdf_integrates_to_the_moments(formulas, field):
    steady = formulas.stationary()
    law = getattr(steady, field)
    edges = np.array([0, 0.05, 0.4, 1.5, 2, 4, 10, 25, 60, 130])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    tail = weights * law.sf(x)
    assert law.mean() == close(getattr(steady, f"mean_{field}"))
    assert [tail.sum(), 2 * x @ tail] == close([law.mean(), law.moment(2)], rel=1e-6)


@pytest.mark.parametrize("formulas", IN_SLOTS, ids=repr)
def test_laws_in_slots_sum_to_their_moments(formulas):
    steady, n = formulas.stationary(), np.arange(1000.0)
    laws = [steady.waiting_time, steady.response_time, formulas.busy_period(3)]
    if isinstance(formulas, NTPolicy):
        laws += [steady.cycle, *steady.phase_lengths, *filter(None, steady.delay_by_phase)]
    for law in laws:
        assert [law.pmf(n) @ n**order for order in range(3)] == close(
            [1, law.mean(), law.moment(2)]
        )
    assert steady.waiting_time.mean() == close(steady.mean_waiting_time, abs=1e-15)


@pytest.mark.parametrize("formulas", [*IN_SLOTS, *IN_TIME[:2]], ids=repr)
def test_a_transient_begins_at_its_start_and_tends_to_the_steady_state(formulas):
    steady = formulas.stationary()
    for customers, busy in (0, False), (5, True):
        first, last = formulas.transient([0, 800], customers=customers, busy=busy)
        assert first.prob(customers=customers, busy=busy) == 1
        for k in range(4):
            assert last.prob(customers=k, busy=True) == close(
                steady.prob(customers=k, busy=True), abs=1e-10
            )


def test_the_waiting_time_of_m_d_1_is_erlangs_formula_at_its_kinks_too():
    x = np.array([0, 0.5, 1 - 1e-9, 1, 2, 3.25])
    terms = [
        [
            (0.7 * (k - t)) ** k / math.factorial(k) / math.exp(0.7 * (k - t))
            for k in range(int(t) + 1)
        ]
        for t in x
    ]
    steady = MG1(0.7, ONE).stationary()
    want = [0.3 * sum(row) for row in terms]
    assert steady.waiting_time.cdf(x) == close(want, abs=1e-8)
    assert steady.response_time.cdf(x + 1) == close(want, abs=1e-8)
    assert steady.response_time.pmf([0.5, 1]) == close([0, 0.3])


@pytest.mark.parametrize("start", [{"customers": 2}, {"customers": 1, "busy": False}])
def test_finite_sums_and_inversion_agree_on_a_lattice(start, monkeypatch):
    formulas, times = NPolicy(0.7, THREE_VALUES, 3), [1.0, 2.5 - 1e-9, 2.5]
    summed = formulas.transient(times, **start)
    monkeypatch.setattr(n_policy, "_MOST_LATTICE_WORK", 0)
    inverted = formulas.transient(times, **start)
    assert summed.report.error < 1e-12 < inverted.report.error
    for k in range(6):
        assert summed.prob(customers=k) == close(
            inverted.prob(customers=k), abs=inverted.report.error
        )


def test_a_multiple_of_a_constant_up_to_rounding_is_that_multiple():
    tenth = Deterministic(0.1)
    assert 0.3 / 0.1 < 3
    assert DPolicy(1.0, tenth, 0.3).stationary().customers_at_start.pmf(4) == 1
    formulas = NPolicy(1.0, tenth, 2)
    assert formulas.transient(0.3, customers=3).prob(customers=0) == close(math.exp(-0.3))
    assert formulas.busy_period(3).cdf([0.29, 0.3]) == close([0, math.exp(-0.3)])


def test_the_d_policy_with_a_constant_service_is_an_n_policy():
    by_work, by_count = DPolicy(0.6, ONE, 2.5).stationary(), NPolicy(0.6, ONE, 3).stationary()
    x = [0, 1, 2, 2.5, 3, 6.25]
    assert by_work.queue_length.pmf(range(12)) == close(by_count.queue_length.pmf(range(12)))
    assert by_work.response_time.cdf(x) == close(by_count.response_time.cdf(x), abs=2e-8)
    assert by_work.waiting_time.pmf(x) == close(by_count.waiting_time.pmf(x))
    assert by_work.waiting_time.moment(3) == close(by_count.waiting_time.moment(3))


@pytest.mark.parametrize(("sources", "rate"), [(120, 1e-3), (60, 0.3), (20, 1e-7)])
@pytest.mark.parametrize("service", [MEMORYLESS, Weibull(1, 1)], ids=["formula", "quadrature"])
def test_finite_source_keeps_the_digits_of_small_probabilities(sources, rate, service):
    steady = FiniteSource(sources, rate, service).stationary()
    # With exponential service the number of thinking sources is a truncated Poisson variable.
    logs = np.append(0, np.cumsum(np.log(rate * np.arange(sources, 0, -1))))
    want = np.exp(logs - logs.max())
    want /= want.sum()
    assert steady.queue_length.pmf(range(sources + 1)) == close(want, abs=1e-250)
    assert steady.mean_waiting_time == close(want[1:] @ np.arange(sources) / steady.throughput)
    x = np.array([0.1, 1, steady.mean_response_time])
    found = steady.at_departures.pmf(range(sources))
    stages = stats.gamma.cdf(x[:, None], np.arange(1, sources + 1))
    assert steady.response_time.cdf(x) == close(stages @ found, abs=1e-8)


@pytest.mark.parametrize("rate", [0.01, 1.0, 3.0])
def test_m_g_1_k_with_exponential_service_is_m_m_1_k(rate):
    general, markov = MG1(rate, MEMORYLESS, 25).stationary(), MMc(rate, 1.0, 1, 25).stationary()
    for field in "blocking_probability", "mean_waiting_time", "throughput", "mean_busy_period":
        assert getattr(general, field) == close(getattr(markov, field))
    x = [0, 0.5, 20]
    assert general.waiting_time.cdf(x) == close(markov.waiting_time.cdf(x), abs=1e-8)
    assert general.waiting_time.moment(3) == close(markov.waiting_time.moment(3))


def test_a_quick_change_beside_a_kink_is_not_missed():
    # A place is refilled an exponential time after each departure; the rest of the wait is 4.
    wait = MG1(200.0, ONE, 5).stationary().waiting_time
    assert wait.cdf([3.99, 3.999]) == close(np.exp([-2, -0.2]), abs=1e-8)
    # The first vacation ends at 40, and its one customer is then served at rate 5.
    formulas = Vacation(1e-12, 5.0, Deterministic(40))
    later = formulas.transient(40.01, customers=1, busy=False, tol=1e-3)
    assert later.utilization == close(math.exp(-0.05), abs=1e-3)


def test_erlang_b_and_c_for_thousands_of_servers():
    servers, offered, blocked = 5000, 4900.0, 1.0
    for n in range(1, servers + 1):
        blocked = offered * blocked / (n + offered * blocked)
    assert MMc(offered, 1.0, servers, servers).stationary().blocking_probability == close(blocked)
    waits = blocked / (1 - offered / servers * (1 - blocked))
    assert MMc(offered, 1.0, servers).stationary().waiting_time.sf(0) == close(waits)


@pytest.mark.parametrize(
    "formulas",
    [Vacation(2.0, 1.0, ONE), SlottedVacation(0.6, 0.3, SLOTS), MMc(2.0, 1.0, 1)],
    ids=repr,
)
def test_overload(formulas):
    with pytest.raises(UnstableModel, match="load is 2"):
        formulas.stationary()
    period = formulas.busy_period(3)
    assert period.cdf(1e4) == close(1 / 8, abs=1e-8)
    assert period.mean() == period.ppf(0.2) == math.inf
    assert formulas.transient(20, customers=1).mean_queue_length > 5


def test_busy_period_moments_and_atoms():
    period = MG1(0.5, THREE_VALUES).busy_period()
    spare = 1 - 0.5 * THREE_VALUES.mean()
    assert period.moment(2) == close(THREE_VALUES.moment(2) / spare**3)
    assert period.pmf(0.5) == period.cdf(0.9) == close(0.4 * math.exp(-0.25))


@pytest.mark.parametrize("rate", [1e-7, 0.1])
def test_the_mean_of_the_wait_in_a_finite_queue_with_a_heavy_tail(rate):
    steady = MG1(rate, Pareto(2.5, 0.6), 8).stationary()
    assert steady.waiting_time.mean() == close(steady.mean_waiting_time)
    assert steady.waiting_time.moment(3) == math.inf


def test_hard_regimes_and_infinite_moments():
    heavy = LogNormal(-1.125, 1.5)
    want = 0.999 + 0.999**2 * math.exp(2.25) / 0.002 + 2
    assert NPolicy(0.999, heavy, 5).stationary().mean_queue_length == close(want)
    steady = NPolicy(0.5, Pareto(2.5, 0.6), 2).stationary()
    assert math.isfinite(steady.waiting_time.mean())
    assert steady.waiting_time.var() == steady.queue_length.var() == math.inf
    steady = MG1(0.2, Pareto(1.5, 1)).stationary()
    assert steady.mean_queue_length == steady.queue_length.mean() == math.inf
    assert steady.prob(customers=0) == close(0.4)


@settings(max_examples=3)
@given(
    load=st.floats(0.05, 0.95),
    shape=st.floats(1, 4),
    size=st.integers(1, 5),
    unit=st.sampled_from([1e-6, 1e6]),
)
def test_the_unit_of_time_changes_no_probability(load, shape, size, unit):
    def measures(unit):
        rate, law = load / unit, Gamma(shape, shape / unit)
        timed = [NPolicy(rate, law, size), Vacation(rate, 1 / unit, law)]
        others = [FiniteSource(size, rate, law), MG1(rate, law, size), MMc(rate, 1 / unit, size)]
        found = [formulas.transient(2 * unit, customers=2).utilization for formulas in timed]
        found += [formulas.busy_period().cdf(2 * unit) for formulas in timed]
        for formulas in *timed, *others, DPolicy(rate, Exponential(1 / unit), size * unit):
            steady = formulas.stationary()
            found += [steady.prob(customers=1), steady.waiting_time.cdf(2 * unit)]
        return found

    assert measures(unit) == close(measures(1.0), abs=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: NTPolicy(0.5, 10**9, 10**9).stationary(),
        lambda: NTPolicy(0.5, 4, 10).transient(1e300),
        lambda: SlottedVacation(0.2, 0.5, SLOTS).transient(1e300),
        lambda: NPolicy(0.5, ONE, 2).transient(1e300),
        lambda: Vacation(0.5, 1.0, ONE).transient(1e300),
        lambda: NPolicy(0.5, MEMORYLESS, 2).transient(1, customers=10**12),
        lambda: MG1(1 - 1e-15, ONE).stationary().queue_length,
        lambda: MMc(1.0, 1.0, 10**10).stationary(),
        lambda: DPolicy(0.5, MEMORYLESS, 1e300).stationary(),
        lambda: FiniteSource(10**5, 1e-5, ONE).stationary().queue_length,
    ],
)
def test_absurd_sizes_are_refused(call):
    with pytest.raises(TooLarge):
        call()


def test_refusals_say_what_is_wrong():
    formulas = NPolicy(0.5, Uniform(0, 2), 3)
    with pytest.raises(InvalidModel, match="customers=3 with busy=False"):
        formulas.transient(1, customers=3, busy=False)
    with pytest.raises(InvalidModel, match="customers=0"):
        formulas.busy_period(0)
    with pytest.raises(ChainError, match="t=-1"):
        formulas.transient([1, -1])
    with pytest.raises(ChainError, match="whole number"):
        NTPolicy(0.5, 2, 3).transient(1.5)
    with pytest.raises(ToleranceNotMet, match=r"ask for tol=\d\.\de-1"):
        formulas.transient(1, tol=1e-15)
    with pytest.raises(NoClosedForm, match=r"model\.transient"):
        MMc(1.0, 1.0, 2).transient(1)
    irregular = Empirical(np.random.default_rng(0).gamma(2, 0.5, 300))
    with pytest.raises((NoClosedForm, ToleranceNotMet), match=r"D=6|at D"):
        DPolicy(0.5, irregular, 6.0).stationary(tol=1e-3).work.cdf(1)


def test_a_trajectory_is_a_sequence_of_snapshots():
    formulas = NPolicy(0.7, MEMORYLESS, 3)
    trajectory = formulas.transient([6, 0.8], busy=True)
    assert len(trajectory) == 2
    assert trajectory.times.tolist() == [6, 0.8]
    snapshot = formulas.transient(0.8, customers=1)
    assert trajectory[1].queue_length.mean() == close(snapshot.mean_queue_length)
    assert trajectory.prob(customers=[0, 1])[1] == close(snapshot.queue_length.cdf(1))
    assert "t=0.8" in repr(snapshot)
    assert "2 times" in repr(trajectory)
    assert len(formulas.transient([])) == 0


@pytest.mark.parametrize("load", [1e-9, 0.003])
def test_the_mean_wait_of_many_idle_sources_keeps_its_digits(load):
    service = Gamma(0.3, 0.3)
    got = FiniteSource(500, load / 500, service).stationary().mean_waiting_time
    want = FiniteSourceMG1(500, load / 500, service).stationary().mean_waiting_time
    assert got == pytest.approx(want, rel=1e-11, abs=0)


def test_a_steady_state_can_be_pickled_after_its_laws_were_read():
    steady = MG1(0.5, ONE).stationary()
    want = steady.waiting_time.cdf(1)
    assert pickle.loads(pickle.dumps(steady)).waiting_time.cdf(1) == want
