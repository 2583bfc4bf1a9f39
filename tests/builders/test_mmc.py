import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from builders import MMc
from chains import InvalidModel, UnstableModel

MEANS = "mean_queue_length", "mean_waiting_time", "utilization", "throughput", "mean_busy_period"


@settings(max_examples=15)
@given(
    st.floats(0.05, 0.95),
    st.integers(1, 40),
    st.none() | st.integers(0, 20),
    st.sampled_from([1e-6, 1, 1e6]),
)
def test_the_chain_equals_the_textbook_in_any_unit(load, servers, room, unit):
    capacity = None if room is None else servers + room
    load *= 1 if room is None else 2
    got = MMc(load * servers / unit, 1 / unit, servers, capacity).stationary()
    want = MMc(load * servers, 1, servers, capacity).closed_form.stationary()
    for name, scale in zip(MEANS, [1, unit, 1, 1 / unit, unit], strict=True):
        assert getattr(got, name) / scale == pytest.approx(getattr(want, name), rel=1e-10), name
    assert got.blocking_probability == pytest.approx(want.blocking_probability, rel=1e-11, abs=0)
    x = np.array([0, 0.1, 1, 6])
    assert got.waiting_time.cdf(x * unit) == pytest.approx(want.waiting_time.cdf(x), abs=1e-11)
    assert got.response_time.cdf(x * unit) == pytest.approx(want.response_time.cdf(x), abs=1e-11)
    assert got.response_time.mean() * got.throughput == pytest.approx(got.mean_queue_length)


def test_many_servers():
    model = MMc(950, 1, 1000)
    got, want = model.stationary(), model.closed_form.stationary()
    assert got.waiting_time.sf(0) == pytest.approx(want.waiting_time.sf(0), rel=1e-11)
    assert got.mean_idle_period == pytest.approx(1 / 950)


def test_transients_tend_to_the_steady_state():
    model = MMc(2, 1, 3, capacity=7)
    assert model.transient([300]).utilization[0] == pytest.approx(model.stationary().utilization)


def test_impossible_and_unstable_parameters():
    with pytest.raises(InvalidModel, match=r"capacity = 2.*at least 3"):
        MMc(1, 1, 3, capacity=2)
    with pytest.raises(UnstableModel, match="load 1,"):
        MMc(2, 1, 2).stationary()
