"""Fitting a chain to sequences, and drawing paths from one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from chains import CTMC, DTMC, ChainError, ChainWarning, InvalidChain, TooLarge, limits

pytestmark = pytest.mark.filterwarnings("error::chains.ChainWarning")

PANEL = pd.DataFrame({"id": [1, 2, 1, 2, 1, 1], "state": list("abaaba")})


@pytest.mark.parametrize(
    "sequences",
    [
        [list("aaba"), list("ba")],
        (tuple("aab"), iter("ba")),
        "aaba",
        list("aaba"),
        ["a", "a", None, "a", "b", "a", np.nan, "b"],
        np.array([list("aa"), list("ab"), list("ba")]),
        pd.Series(["a", "a", "b", "a", pd.NA, "b"], dtype="string"),
        pd.Series(list("aaba"), dtype="category"),
        {"Ann": list("aab"), "Bob": list("ba")},
        PANEL.groupby("id")["state"],
        PANEL.groupby("id")["state"].agg(list),
    ],
)
def test_transitions_are_counted_within_sequences(sequences):
    chain = DTMC.fit(sequences)
    assert chain.states == ["a", "b"]
    assert chain.matrix.toarray().tolist() == [[0.5, 0.5], [1, 0]]


def test_the_order_of_the_states():
    assert repr(DTMC.fit(np.array([3, 1, np.nan, 2, 3, 2, 1, 3])).states) == "[1, 2, 3]"
    assert DTMC.fit([[(0, 1), (0, 0), (0, 1)]]).states == [(0, 1), (0, 0)]
    with pytest.warns(ChainWarning, match=r"\['c', 'b'\]"):
        chain = DTMC.fit("aab", states=["c", "b", "a"])
    assert chain.matrix.toarray().tolist() == [[1, 0, 0], [0, 1, 0], [0, 0.5, 0.5]]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([],), "no transition"),
        (([["a"], ["b"]],), "no transition"),
        ((5,), "not a sequence"),
        (([{"a", "b"}],), "not a sequence"),
        ((["SSRS", "RRS"],), "state or a sequence of letters"),
        (([["a", "b"], "a"],), "in a list of sequences"),
        (([[[0], [1]]],), "a number, a string or a tuple"),
        ((PANEL,), "groupby"),
        (("aba", ["a"]), "'b' is not a state"),
    ],
)
def test_what_cannot_be_counted_is_refused(arguments, words):
    with pytest.raises(ChainError, match=words):
        DTMC.fit(*arguments)


def test_a_long_path_gives_its_chain_back():
    chain = DTMC([[0.5, 0.5, 0], [0.25, 0, 0.75], [0.1, 0.8, 0.1]], "abc")
    path = chain.sample("b", 50_000, seed=1)
    assert (len(path), path[0]) == (50_001, "b")
    assert path[:101] == chain.sample("b", 100, np.random.default_rng(1))
    assert path[:101] != chain.sample("b", 100, seed=2)
    fitted = DTMC.fit([path], chain.states).matrix
    assert fitted.nnz == chain.matrix.nnz
    assert_allclose(fitted.toarray(), chain.matrix.toarray(), atol=0.015)


def test_the_start_is_drawn_from_its_distribution():
    chain, rng = DTMC(np.eye(2), "ab"), np.random.default_rng(0)
    starts = [chain.sample({"a": 0.2, "b": 0.8}, 0, rng) for _ in range(400)]
    assert starts.count(["a"]) == pytest.approx(80, abs=25)


def test_stays_in_continuous_time_are_exponential():
    times, states = CTMC([[0, 1, 3], [2, 0, 0], [0.5, 0, 0]]).sample(0, 20_000, seed=1)
    assert times[0] == 0
    assert times[-1] <= 20_000
    stays, left = np.diff(times), np.array(states[:-1])
    for state, rate in enumerate([4, 2, 0.5]):
        assert stays[left == state].mean() == pytest.approx(1 / rate, rel=0.06)
        assert stays[left == state].std() == pytest.approx(1 / rate, rel=0.08)
    assert states.count(2) / states.count(1) == pytest.approx(3, rel=0.08)


def test_an_absorbed_path_ends():
    assert CTMC([[0, 1], [0, 0]]).sample(0, 1e300, seed=0).states == [0, 1]


def test_bad_and_oversized_paths_are_refused():
    steps, jumps = DTMC([[1]]), CTMC([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    for t in -1, 1.5, np.inf, [1, 2]:
        with pytest.raises(ChainError, match="t="):
            steps.sample(0, t)
    with pytest.raises(ChainError, match="seed=-1"):
        jumps.sample(0, 1, seed=-1)
    with pytest.raises(TooLarge):
        steps.sample(0, 10**12)
    with limits(steps=2000), pytest.raises(TooLarge):
        jumps.sample(0, 1e12, seed=0)


def test_a_path_in_continuous_time_is_not_taken_for_two_sequences():
    path = CTMC([[0, 1], [1, 0]], states=["a", "b"]).sample("a", 30, seed=1)
    with pytest.raises(InvalidChain, match=r"path\.states"):
        DTMC.fit(path)
    assert DTMC.fit([path.states]).matrix.toarray().tolist() == [[0, 1], [1, 0]]
