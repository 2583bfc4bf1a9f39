import math
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

from builders import DPolicyMG1, MMc, NPolicyMG1, NTPolicyQueue, optimize, sweep
from chains import ChainError, ChainWarning, Uniform
from support.policies import Threshold


def minimise(cost, **options):
    """Search a plain function of the parameters."""
    return optimize(lambda **p: SimpleNamespace(**p), cost=cost, solve=lambda p: p, **options)


@pytest.mark.parametrize(
    ("rate", "holding", "switching"), [(0.5, 1, 50), (0.8, 0.2, 90), (0.3, 2, 4)]
)
def test_the_square_root_rule(rate, holding, switching):
    model = NPolicyMG1(rate, Uniform(0.5, 1.5), N=1)
    best = optimize(model, N=range(1, 16), holding=holding, switching=switching, running=3)

    def cost(N):
        queue = rate + rate**2 * (13 / 12) / (2 * (1 - rate)) + (N - 1) / 2
        return holding * queue + switching * rate * (1 - rate) / N + 3 * rate

    root = math.sqrt(2 * switching * rate * (1 - rate) / holding)
    assert best["N"] == min({max(1, math.floor(root)), math.ceil(root)}, key=cost) == best.model.N
    assert best.cost == pytest.approx(cost(best["N"]), rel=1e-10)
    assert best.exhaustive and not best.on_edge


def test_a_wide_range_is_not_tried_in_full():
    best = optimize(Threshold(0.5), N=(1, 400), holding=1, switching=2 * 37**2)
    assert best.parameters == {"N": 37} and len(best.table) < 30 and not best.exhaustive


def test_a_continuous_parameter():
    # The best service rate of an M/M/1 queue is lambda + sqrt(holding * lambda / price).
    best = optimize(
        MMc(1.0, 1.0, 1),
        service_rate=(0.5, 9),
        holding=4,
        cost=lambda s: s.throughput / s.utilization,
    )
    assert best["service_rate"] == pytest.approx(3, rel=2e-4)
    assert best.cost == pytest.approx(5, rel=1e-7)
    assert "UnstableModel" in best.table.failures[0]["error"]


def test_a_cost_with_steps():
    model = DPolicyMG1(0.5, 1.0, D=0.0)
    best = optimize(
        model, D=(0, 9), holding=1, switching=32, solve=lambda m: m.closed_form.stationary()
    )
    assert math.floor(best["D"]) + 1 == 4


def test_two_thresholds_under_a_constraint():
    model, costs = NTPolicyQueue(0.3, 2, 2), {"holding": 1, "switching": 40}
    ranges = {"N": range(2, 9), "T": range(6, 12)}
    best = optimize(model, ranges, subject_to=lambda s: s.response_time.sf(10) <= 0.01, **costs)
    everything = sweep(
        model,
        ranges,
        measures={
            "cost": lambda s: s.mean_queue_length + 40 / s.mean_cycle,
            "late": lambda s: s.response_time.sf(10),
        },
    )
    assert best.cost == pytest.approx(everything["cost"][everything["late"] <= 0.01].min())
    assert best.cost > everything["cost"].min() and best["T"] == 9
    assert best.result.response_time.sf(10) <= 0.01
    assert best.plot(x="T").lines[-1].get_xydata().tolist() == [[9, best.cost]]
    pyplot.close("all")


@given(st.integers(1, 10**12), st.floats(0.01, 99.9))
def test_the_least_point_of_a_bowl_is_found(n, x):
    assert minimise(lambda p: abs(p.n - n), n=range(10**12 + 2))["n"] == n
    assert minimise(lambda p: (p.x - x) ** 2, x=(0, 100))["x"] == pytest.approx(x, rel=2e-4)


def test_the_search_follows_a_curved_wall():
    with ThreadPoolExecutor(2) as pool:
        best = minimise(
            lambda p: p.x + 4 * p.y,
            subject_to=[lambda p: p.x * p.y >= 1],
            x=(0.1, 9),
            y=(0.1, 9),
            executor=pool,
        )
    assert best.cost == pytest.approx(4, rel=1e-3) and best["x"] * best["y"] >= 1


def test_an_optimum_on_the_edge_is_pointed_out(recwarn):
    assert not optimize(MMc(1.0, 2.0, 1), servers=(1, 4), cost=lambda s: -s.utilization).on_edge
    assert not recwarn.list  # there is no model with 0 servers
    with pytest.warns(ChainWarning, match="N=4, is on the edge"):
        best = optimize(Threshold(), N=range(1, 5), holding=1, switching=200)
    assert best.on_edge == ("N",) and "edge" in repr(best)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holding": 1, "subject_to": lambda s: s.utilization < 0.1}, "3 break the constraint"),
        ({"holding": 1, "subject_to": lambda s: s.utilization}, "not True or False"),
        ({"holding": 1, "subject_to": True}, "functions of a result"),
        ({"holding": 1, "rate": -1.0}, "3 failed, the first with InvalidModel"),
        ({"holding": 1, "rate": (0.9, 0.1)}, "not an interval"),
        ({"holding": math.nan}, "not a cost"),
        ({"cost": lambda s: math.nan}, "NaN"),
        ({}, "no cost"),
    ],
)
def test_nothing_feasible_and_bad_arguments(options, message):
    with pytest.raises(ChainError, match=message):
        optimize(Threshold, N=range(1, 4), **options)


def test_a_fault_in_the_cost_is_not_taken_for_infeasibility():
    with pytest.raises(ChainError, match=r"solved at servers=3, .*no_such_field") as caught:
        optimize(MMc(2.5, 1.0, 1), servers=range(1, 9), cost=lambda s: s.no_such_field)
    assert isinstance(caught.value.__cause__, AttributeError)
    prices = {1: 5.0, 2: 4.0}  # and none for N=3
    with ThreadPoolExecutor(1) as pool, pytest.raises(ChainError, match=r"N=3, .*KeyError"):
        optimize(
            Threshold, N=range(1, 4), cost=lambda s: prices[round(s.mean_cycle / 4)], executor=pool
        )
