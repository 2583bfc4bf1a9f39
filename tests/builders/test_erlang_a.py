import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from builders import MMc, compare, optimize
from chains import ChainWarning, InvalidModel

NUMBERS = (
    "mean_queue_length",
    "mean_waiting_time",
    "mean_response_time",
    "utilization",
    "throughput",
    "blocking_probability",
    "abandonment_probability",
)


@pytest.mark.parametrize(
    "model",
    [
        MMc(12, 1, 10, patience_rate=0.5),
        MMc(0.3, 1, 1, patience_rate=40),
        MMc(30, 2, 3, 9, patience_rate=0.7),
        MMc(5, 1, 4, 4, patience_rate=1),
        MMc(1, 1, 60, patience_rate=1),
        MMc(0.9, 1, 1, patience_rate=1e-9),
        MMc(60, 1, 2, patience_rate=0.25),
        MMc(5100, 1, 5000, patience_rate=2),
    ],
    ids=repr,
)
def test_the_chain_equals_the_formulas(model):
    got, want = model.stationary(), model.closed_form.stationary()
    for name in NUMBERS:
        assert getattr(got, name) == pytest.approx(getattr(want, name), rel=1e-10), name
    x = np.array([0, 0.3, 1, 3]) * (want.mean_waiting_time + 1e-3)
    assert got.waiting_time.sf(x) == pytest.approx(want.waiting_time.sf(x), abs=1e-10)
    assert got.service_level(x) == pytest.approx(want.service_level(x), abs=1e-10)
    assert got.response_time.cdf(1.0) == pytest.approx(want.response_time.cdf(1.0), abs=1e-8)
    assert got.response_time.var() == pytest.approx(want.response_time.var(), rel=1e-8)
    for each in got, want:
        served = 1 - each.abandonment_probability - each.blocking_probability
        assert each.service_level([-1, np.inf]) == pytest.approx([0, served], abs=1e-10)
        assert each.throughput == pytest.approx(model.arrival_rate * served, rel=1e-9)
        assert each.waiting_time.mean() == pytest.approx(each.mean_waiting_time, rel=1e-9)


def test_as_impatient_as_the_service_is_fast_the_count_is_poisson():
    model = MMc(2000, 1, 1990, patience_rate=1)
    for result in model.stationary(), model.closed_form.stationary():
        assert result.waiting_time.sf(0) == pytest.approx(stats.poisson.sf(1989, 2000), rel=1e-10)


@pytest.mark.parametrize("capacity", [None, 13])
def test_simulation_agrees(capacity):
    model = MMc(12, 1, 10, capacity, patience_rate=0.5)
    table = compare(model, seed=1, simulate={"events": 60_000})
    assert table.agree and "abandonment_probability" in str(table)
    low, high = table.simulation.service_level([0, 0.3]).interval(0.999)
    assert (low < table.chain.service_level([0, 0.3])).all()
    assert (high > table.chain.service_level([0, 0.3])).all()


def test_the_fewest_servers_for_a_service_level():
    best = optimize(
        MMc(0.1, 1 / 240, 30),
        servers=range(23, 31),
        cost=lambda s: s.model.servers,
        subject_to=lambda s: s.service_level(20) >= 0.8,
    )
    assert best["servers"] == 29


def test_without_patience_nothing_changes():
    model = MMc(1, 2, 3)
    stored = pickle.loads(pickle.dumps(model))
    del vars(stored)["patience_rate"]
    assert stored == model and hash(stored) == hash(model)
    assert repr(stored) == "MMc(arrival_rate=1.0, service_rate=2.0, servers=3, capacity=None)"
    patient = MMc(1, 2, 3, patience_rate=0).stationary()
    assert patient.mean_queue_length == stored.stationary().mean_queue_length
    assert patient.abandonment_probability == 0
    with pytest.raises(InvalidModel, match="patience_rate = -1"):
        MMc(1, 2, 3, patience_rate=-1)


def test_a_subclass_with_its_own_patience_does_not_give_up_twice():
    @dataclass(frozen=True)
    class Own(MMc):
        patience_rate: float = 0.0

        def moves(self, s):
            yield from super().moves(s)
            if s.customers > self.servers:
                yield type(s)(s.customers - 1), self.patience_rate * (s.customers - self.servers)

    want = MMc(3, 1, 2, patience_rate=0.5).stationary().mean_queue_length
    assert Own(3, 1, 2, None, 0.5).stationary().mean_queue_length == pytest.approx(want)


def test_a_subclass_says_that_its_throughput_counts_those_who_give_up():
    class Varied(MMc):
        def moves(self, s):
            return super().moves(s)

    model, built_in = (kind(6, 1, 4, patience_rate=0.5) for kind in (Varied, MMc))
    steady, exact = model.stationary(), built_in.closed_form.stationary()
    assert steady.mean_waiting_time == pytest.approx(exact.mean_waiting_time, rel=1e-11)
    assert model.service_rate * steady.expect(model.busy) == pytest.approx(exact.throughput)
    for result in steady, model.simulate(seed=1, events=20_000):
        with pytest.warns(ChainWarning, match="counts both"):
            assert float(result.throughput) == pytest.approx(6, rel=0.05)
