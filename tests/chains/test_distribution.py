import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest

from chains import ChainError, Distribution, Report, Trajectory, progress
from chains.distribution import initial_vector
from chains.states import as_states

STATES = as_states({"count": [0, 1, 1, 2], "mode": ["off", "off", "on", "on"]}, 4)
REPORT = Report("given", 4, 1e-16, proven=True)
PI = Distribution(np.array([0.125, 0.25, 0.125, 0.5]), STATES, REPORT)


def test_probabilities_by_state_field_and_event():
    assert PI[1, "off"] == 0.25
    assert PI.prob(count=1) == 0.375
    assert PI.prob(count=[0, 2], mode="on") == 0.5
    assert PI.prob(count=9) == PI.pmf((9, "on")) == 0
    assert PI.prob(lambda s: s.count > 0, mode="off") == 0.25
    assert PI.prob(np.array([True, False, True, False])) == 0.25
    with pytest.raises(ChainError, match="is not a state"):
        PI[9, "on"]


def test_means_and_marginals():
    assert (
        PI.expect("count") == PI.expect(lambda s: s.count) == PI.marginal("count").mean() == 1.375
    )
    assert PI.expect({(2, "on"): 4}) == PI.expect([0, 0, 0, 4]) == 2
    assert PI.marginal("mode")["on"] == 0.625


def test_a_distribution_travels():
    back = pickle.loads(pickle.dumps(PI))
    assert dict(back.items()) == pickle.loads(pickle.dumps(dict(PI.items())))
    assert PI.to_pandas().loc[2, "on"] == 0.5
    assert "error bound 1.0e-16" in repr(PI)
    assert "State(count=2, mode='on')" in repr(PI)


def test_a_trajectory_is_a_sequence_of_distributions():
    path = Trajectory(
        np.array([3.0, 1.0]), np.array([PI.probabilities, np.eye(4)[0]]), STATES, REPORT
    )
    assert path.prob(mode="on").tolist() == [0.625, 0]
    assert path.expect("count").tolist() == [d.expect("count") for d in path]
    assert path[1:].times.tolist() == [1.0]
    assert path.to_pandas().shape == (2, 4)


@pytest.mark.parametrize(
    "initial",
    ["b", {"b": 1}, np.array([0, 1]), [0.0, 1.0], pd.Series({"b": 1.0, "a": 0.0})],
)
def test_every_form_of_a_start(initial):
    assert initial_vector(as_states("ab", 2), initial).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        ("c", "'c' is not a state"),
        ({"a": 0.5}, "sums to 0.5"),
        ([1.5, -0.5], "negative"),
        ([np.nan, 1], "nan in state 'a'"),
        ([1, 0, 0], "shape"),
    ],
)
def test_a_bad_start_gets_its_cause(initial, words):
    with pytest.raises(ChainError, match=words):
        initial_vector(as_states("ab", 2), initial)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    with progress.progress("working", 10) as advance:
        advance(5)
    assert ("working" in stream.getvalue()) == terminal
