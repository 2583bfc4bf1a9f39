"""Every example runs as a script would, and gives a known result."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

from queuechains import DPolicyMG1, Erlang, Exponential, Gamma, RateBuilder, Uniform

EXAMPLES = Path(__file__).parent.parent / "examples"
FEW_EVENTS = {"events": 50_000}


@pytest.fixture
def example(request, tmp_path, monkeypatch, capsys):
    """Run the script that the test is named after, and return its names."""
    monkeypatch.chdir(tmp_path)
    simulate = RateBuilder.simulate
    monkeypatch.setattr(
        RateBuilder, "simulate", lambda *args, **options: simulate(*args, **options | FEW_EVENTS)
    )
    script = EXAMPLES / f"{request.node.name.removeprefix('test_')}.py"
    names = runpy.run_path(str(script), run_name="__main__")
    yield SimpleNamespace(**names, printed=capsys.readouterr().out)
    pyplot.close("all")


def pollaczek_khinchine(rate, mean, second_moment):
    return rate * mean + rate**2 * second_moment / (2 * (1 - rate * mean))


def exactly(value):
    return pytest.approx(value, rel=1e-10)


def test_every_example_has_a_test():
    assert {f"test_{script.stem}" for script in EXAMPLES.glob("*.py")} <= set(globals())


def test_setup_time(example):
    rate, N, setup = 0.6, 4, Uniform(1, 3)
    steady = example.SetupQueue(rate, Erlang(2, 2.0), setup, N).stationary()
    during = rate * setup.mean()
    extra = (N * (N - 1) + 2 * N * during + rate**2 * setup.moment(2)) / (2 * (N + during))
    assert steady.mean_queue_length == exactly(pollaczek_khinchine(rate, 1, 1.5) + extra)
    assert "The routes agree" in example.printed


def test_vacations(example):
    rate, plain = 0.5, pollaczek_khinchine(0.5, 1, 1.4)
    first, second, nobody_came = 2.5, 7.0, (math.exp(-0.5) - math.exp(-2)) / 1.5
    for multiple, idle in (True, first), (False, first + nobody_came / rate):
        steady = example.VacationQueue(rate, Gamma(2.5, 2.5), Uniform(1, 4), multiple).stationary()
        assert steady.mean_queue_length == exactly(plain + rate * second / (2 * idle))


def test_nt_continuous(example):
    steady = example.queue.stationary()
    counts = np.arange(5)
    passed = stats.poisson(0.5 * 8).sf(counts - 1)  # P(the server starts with more than these)
    extra = counts @ passed / passed.sum()
    assert steady.mean_queue_length == exactly(pollaczek_khinchine(0.5, 1, 4 / 3) + extra)
    assert steady.mean_idle_period == exactly(passed.sum() / 0.5)


def test_batch_arrivals(example):
    size, pairs = 5, 2 * 5 * 4  # E B and E B(B - 1) of a geometric B
    load = 0.6
    assert example.steady.mean_waiting_time == exactly((load + pairs / size) / (2 * (1 - load)))


def test_breakdowns(example):
    repair = Uniform(2, 4)
    steady = example.UnreliableQueue(0.5, Exponential(1.0), 0.1, repair).stationary()
    stretch = 1 + 0.1 * repair.mean()  # a service with its repairs is a longer service
    second_moment = 2 * stretch**2 + 0.1 * repair.moment(2)
    assert steady.mean_queue_length == exactly(pollaczek_khinchine(0.5, stretch, second_moment))
    assert steady.prob(broken=True) == exactly(0.5 * 0.1 * repair.mean())


def test_priority(example):
    cobham = 0.6 * 2 / 2 / ((1 - 0.2) * (1 - 0.6))
    assert example.steady.waiting_time.mean() == pytest.approx(cobham, rel=1e-5)
    assert example.steady.service_level(0) == pytest.approx(0.4, rel=1e-5)
    assert "P(waiting_time <=" in example.printed
    assert "The routes agree" in example.printed


def test_retrials(example):
    expected = pollaczek_khinchine(0.6, 1, 13 / 12) + 0.6 * 0.6 / (0.4 * (1 - 0.6))
    assert example.queue.stationary().mean_queue_length == exactly(expected)


def test_staffing(example):
    assert example.shifts == {0: 23, 3: 18, 6: 18, 9: 11}
    peak = example.replace(example.CENTRE, arrival_rate=example.calls(2.5), servers=22)
    assert peak.closed_form.stationary().service_level(example.PROMPTLY) < example.TARGET
    assert example.day.report.error < 1e-8
    assert pyplot.imread("figures/staffing.png").std() > 0


def test_tandem(example):
    first, second = 1 / 2, 1 / 1.6
    product_form = (1 - first) * first**3 * (1 - second) * second**2
    assert example.steady.prob(first=3, second=2) == exactly(product_form)
    assert example.steady.mean_response_time == exactly(1 / (2 - 1) + 1 / (1.6 - 1))


def test_demo(example):
    assert example.printed.count("The routes agree") == 3
    assert pyplot.imread("figures/demo.png").std() > 0


def test_nt_policy_figures(example):
    curves = {
        (ax.get_title("left").split(".")[0], line.get_label()): line.get_ydata()
        for ax in pyplot.gcf().axes
        for line in ax.lines
    }
    at = np.abs(example.RATES - 0.4).argmin()
    assert curves["5", "cycle"][at] == pytest.approx(160.4700661, abs=1e-7)
    assert curves["6", "serving"] == exactly(example.RATES)
    assert curves["7", "any phase"].sum() == exactly(1)
    assert curves["8", "N is reached"][:39] == pytest.approx(0, abs=1e-12)
    assert curves["8", "N is reached"].argmax() + 1 == 40
    assert curves["9", "sum"][at] == pytest.approx(48.09294455, abs=1e-8)
    assert curves["10", "N-policy"] == exactly(1 + 39 / (2 * example.RATES))
    assert Path("figures/nt_policy.png").exists()


def test_best_policy(example):
    rate, switching, plain = 0.6, 60 * 0.6 * 0.4, 1.5
    best = example.optima
    assert best["N-policy"].cost == exactly(plain + (5 - 1) / 2 + switching / 5)

    # With repeated vacations the server switches on only after one in which somebody came.
    T = np.linspace(1, 22, 200_001)
    costs = plain + rate * T / 2 + switching * (1 - np.exp(-rate * T)) / (rate * T)
    assert best["T-policy"].cost == pytest.approx(costs.min(), rel=1e-7)

    D = best["D-policy"]["D"]
    below, at, above = (
        example.cost(DPolicyMG1(rate, Exponential(1.0), D + step).closed_form.stationary())
        for step in (-0.01, 0, 0.01)
    )
    assert below > at < above and best["D-policy"].cost == pytest.approx(at, rel=1e-7)
