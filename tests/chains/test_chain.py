import pickle
import tracemalloc
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from chains import (
    CTMC,
    DTMC,
    ChainError,
    ChainWarning,
    InvalidChain,
    TimedChain,
    Timer,
    TooLarge,
    limits,
)
from chains.ingest import _take_apart_compiled, split_small_plainly, take_apart_plainly
from chains.ingest_kernels import split_small

P = np.array([[0.5, 0.5, 0], [0.25, 0, 0.75], [0, 1, 0]])


class Place(NamedTuple):
    floor: int
    room: str


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
def test_every_sparse_format_gives_the_same_chain(form, kind):
    assert np.array_equal(DTMC(kind(P).asformat(form)).matrix.toarray(), P)


@pytest.mark.parametrize(
    "given",
    [P.tolist(), np.asfortranarray(P), P.astype("f4"), P.astype("f2"), P.astype(">f8")],
)
def test_every_dense_form_gives_the_same_chain(given):
    assert np.array_equal(DTMC(given).matrix.toarray(), P)


def test_fractions_and_integers():
    assert DTMC([[Fraction(1, 3), Fraction(2, 3)], [1, 0]]).matrix[0, 1] == 2 / 3
    assert CTMC(np.array([[0, 200], [100, 0]], dtype=np.uint8)).matrix[0, 0] == -200


def test_single_precision_rows_are_made_to_sum_to_one():
    chain = DTMC(np.full((3, 3), 1 / 3, dtype=np.float32))
    assert chain.matrix.sum(axis=1) == pytest.approx(1, abs=1e-15)


def test_duplicates_are_added_and_the_callers_matrix_is_left_alone():
    data, columns = np.array([0.25, 0.5, 0.25, 0.0, 1.0]), np.array([1, 0, 1, 1, 0], dtype=np.int64)
    given = sparse.csr_array((data, columns, np.array([0, 3, 5], dtype=np.int64)))
    given.data.flags.writeable = given.indices.flags.writeable = False
    chain = DTMC(given)
    assert chain.matrix.toarray().tolist() == [[0.5, 0.5], [1, 0]]
    assert chain.moves.indices.dtype == np.int32
    assert given.indices.tolist() == [1, 0, 1, 1, 0]


@given(st.integers(0, 2**32), st.integers(1, 30), st.booleans())
def test_the_compiled_copy_equals_the_plain_one(seed, size, dense):
    rng = np.random.default_rng(seed)
    matrix = rng.random((size, size)) * (rng.random((size, size)) < 0.3)
    matrix = matrix if dense else sparse.csr_array(matrix)
    fast, plain = _take_apart_compiled(matrix), take_apart_plainly(matrix)
    assert np.array_equal(fast.moves.toarray(), plain.moves.toarray())
    assert np.array_equal(fast.diagonal, plain.diagonal)
    assert fast.exit_rates == pytest.approx(plain.exit_rates, rel=1e-14)
    assert fast.bandwidth == CTMC(plain.moves).bandwidth


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize("size", [3, 30_000])
def test_a_bad_rate_is_named_with_its_states(value, size):
    rates = sparse.eye_array(size, k=1, format="csr")
    rates.data[1] = value
    with pytest.raises(InvalidChain, match=f"{value:g} of the move from state 1 to state 2"):
        CTMC(rates)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: DTMC([[0.3333] * 3] * 3), "0.9999.*normalize"),
        (lambda: DTMC(P.T), "column.*transposed"),
        (lambda: CTMC([[-3, 1], [3, -1]]), "column.*transposed"),
        (lambda: DTMC([[-1, 1], [2, -2]]), "CTMC"),
        (lambda: CTMC(P), "DTMC"),
        (lambda: DTMC([[1, 0], [0, 0]], ["a", "gap"], normalize=True), "'gap'.*absorbing"),
        (lambda: DTMC([[1, 0]]), r"shape \(1, 2\)"),
        (lambda: DTMC([[1], [0, 1]]), "same length"),
        (lambda: DTMC([[1j]]), "complex"),
        (lambda: DTMC([]), "shape"),
        (lambda: DTMC(P, states="ab"), "2 labels"),
        (lambda: DTMC(P, states="aba"), "'a' occurs twice"),
        (lambda: DTMC(P, states={"x": [1, 2, 1]}), "occurs twice"),
        (lambda: DTMC(P, states=[[0], [1], [2]]), "not hashable"),
        (lambda: DTMC(pd.DataFrame(P, list("abc"), list("xyz"))), "'a' and 'x'"),
    ],
)
def test_bad_input_gets_its_cause(make, words):
    with pytest.raises(InvalidChain, match=words):
        make()


def test_malformed_sparse_indices_are_refused():
    broken = sparse.eye_array(30_000, format="csr")
    broken.indices[5] = 10**6
    with pytest.raises(InvalidChain, match="malformed"):
        DTMC(broken)


def test_counts_can_be_normalised():
    assert DTMC([[1, 3], [2, 0]], normalize=True).matrix.toarray().tolist() == [
        [0.25, 0.75],
        [1, 0],
    ]


def test_a_dataframe_is_matched_by_name():
    chain = DTMC(pd.DataFrame(P, list("abc"), list("abc"))[["c", "a", "b"]])
    assert chain.states == ["a", "b", "c"]
    assert np.array_equal(chain.matrix.toarray(), P)


def test_limits_refuse_and_can_be_raised():
    with pytest.raises(TooLarge, match=r"limits\(states="):
        DTMC(sparse.coo_array((10**12, 10**12)))
    with limits(states=2):
        with pytest.raises(TooLarge):
            DTMC(P)
        with limits(states=3):
            assert len(DTMC(P)) == 3


def test_classes_and_period():
    chain = DTMC([[0.5, 0.25, 0, 0.25], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]], "abcd")
    assert chain.classes() == [["a"], ["b", "c"], ["d"]]
    assert chain.classes(closed=True) == [["b", "c"], ["d"]]
    assert chain.period == 2
    assert DTMC(np.roll(np.eye(6), 1, axis=1)).period == 6
    assert DTMC(P).period == DTMC([[1]]).period == CTMC([[0, 1], [1, 0]]).period == 1


@pytest.mark.parametrize("chain", [DTMC(P, "abc"), CTMC([[0, 2], [3, 0]], [(0, 1), "x"])])
def test_networkx_there_and_back(chain):
    back = type(chain).from_networkx(chain.to_networkx())
    assert back.states == chain.states
    assert np.array_equal(back.matrix.toarray(), chain.matrix.toarray())


def test_a_weight_that_no_edge_has_is_refused():
    graph = nx.DiGraph([("a", "b", {"rate": 5.0}), ("b", "a", {"rate": 1.0})])
    for options in {"weight": "rates"}, {}:
        with pytest.raises(InvalidChain, match=r"no edge has .*\['rate'\]"):
            CTMC.from_networkx(graph, **options)
    assert CTMC.from_networkx(graph, "rate").exit_rates.tolist() == [5, 1]
    assert CTMC.from_networkx(graph, None).exit_rates.tolist() == [1, 1]
    graph.add_edge("b", "c")
    with pytest.warns(ChainWarning, match="1 of the 3 edges"):
        assert CTMC.from_networkx(graph, "rate").exit_rates.tolist() == [5, 2, 0]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("size", [3, 150])
@pytest.mark.parametrize("column", [0, 1])
def test_one_minus_the_rest_is_zero(form, size, column):
    matrix = np.full((size, size), 1 / size)
    matrix[0] = 0
    matrix[0, [column, 1 - column, 2]] = 1 - 0.8 - 0.2, 0.8, 0.2
    assert DTMC(form(matrix)).matrix[0, column] == 0
    matrix[0, column] = 1e-17
    assert DTMC(form(matrix)).matrix[0, column] == 1e-17
    matrix[0, column] = -1e-13
    with pytest.raises(InvalidChain, match="negative"):
        DTMC(form(matrix))


def test_a_negative_rate_is_judged_against_its_own_row():
    with pytest.raises(InvalidChain, match="negative"):
        CTMC([[0, 1e-20, -1e-20], [1, 0, 1], [1, 1, 0]])


def test_an_entry_too_small_for_a_float_is_not_taken_for_zero():
    with pytest.raises(InvalidChain, match="smallest float"):
        CTMC([[0, Fraction(1, 10**400)], [1, 0]])


def test_rescaling_a_transposed_matrix_warns():
    with pytest.warns(ChainWarning, match="transposed"):
        DTMC(P.T, normalize=True)


@pytest.mark.parametrize(
    "marks",
    [
        pd.Series({"c": True, "b": False, "a": False}),
        pd.Series({"c": True, "b": False, "a": False}, dtype="boolean"),
        pd.Series({"c": 1, "b": 0, "a": 0}),
        pd.Series({"c": True}),
        pd.Series([False, False, True]),
        pd.Series(["c"], index=["a"]),
        {"c": True, "a": False},
    ],
)
def test_masks_are_matched_by_label(marks):
    assert DTMC(P, "abc", labels={"last": marks}).labels["last"].tolist() == [False, False, True]


def test_labels_that_happen_to_be_positions():
    marks = pd.Series([True, False, False])
    assert DTMC(P, [2, 0, 1], labels=marks.to_frame("x")).labels["x"].tolist() == [0, 1, 0]
    assert DTMC(P, [1, 2, 3]).states.mask(marks).tolist() == [1, 0, 0]
    assert DTMC(P).states.mask(marks[::-1]).tolist() == [1, 0, 0]


def test_a_series_labelled_by_fields_finds_its_states():
    @dataclass(frozen=True)
    class Cell:
        floor: int

    marks = pd.Series([True, False, False], pd.MultiIndex.from_arrays([[2, 1, 0]], names=["floor"]))
    assert DTMC(P, map(Cell, range(3))).states.mask(marks).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("marks", "words"),
    [
        (pd.Series([True, False, True], list("aab")), "'a' twice"),
        (pd.Series([True, False, True], list("abx")), "'x' is not a state"),
        (pd.Series([True, None, True], list("abc"), dtype="boolean"), "no value for 'b'"),
    ],
)
def test_a_faulty_series_is_refused(marks, words):
    with pytest.raises(ChainError, match=words):
        DTMC(P, "abc").states.mask(marks)


def test_a_random_walk_on_an_undirected_graph():
    assert DTMC.from_networkx(nx.path_graph(3), normalize=True).matrix[1, 0] == 0.5


def test_named_tuples_and_dataclasses_give_fields():
    @dataclass(frozen=True)
    class Cell:
        floor: int

    places = [Place(0, "a"), Place(1, "a"), Place(1, "b")]
    chain = pickle.loads(pickle.dumps(DTMC(P, places, labels={"up": lambda s: s.floor > 0})))
    assert chain.states == places
    assert type(chain.states[-1]) is Place
    assert chain.states.index((1, "a")) == 1
    assert chain.labels["up"].tolist() == [False, True, True]
    assert DTMC(P, map(Cell, range(3))).states.column("floor").tolist() == [0, 1, 2]
    with pytest.raises(ChainError, match="floor, room"):
        chain.states.column("flor")


def test_many_states_cost_no_objects():
    size = 200_000
    rates, columns = sparse.eye_array(size, k=1, format="csr"), np.divmod(np.arange(size), 1000)
    CTMC(rates)
    tracemalloc.start()
    chain = CTMC(rates, {"a": columns[0], "b": columns[1]})
    assert chain.states.index((150, 7)) == 150_007
    objects = sum(stat.count for stat in tracemalloc.take_snapshot().statistics("filename"))
    tracemalloc.stop()
    assert objects < size / 20


def test_a_timed_chain_holds_each_name_to_one_law():
    rates = [[0, 1, 0], [0, 0, 0], [0, 0, 0]]
    timers = {0: Timer("t", 2, then=2), 1: Timer("t", 2, then={0: 0.5, 2: 0.5})}
    chain = TimedChain(rates, timers)
    assert chain.timer_of.tolist() == [0, 0, -1]
    assert chain.rings.toarray()[1].tolist() == [0.5, 0, 0.5]
    assert chain.classes() == [[0, 1], [2]]
    assert chain.to_networkx().number_of_edges() == 4
    with pytest.raises(InvalidChain, match="two laws"):
        TimedChain(rates, [Timer("t", 2, 2), Timer("t", 3, 2), None])
    with pytest.raises(InvalidChain, match=r"sum to 0\.5"):
        TimedChain(rates, {0: Timer("t", 2, {1: 0.5})})


def test_repr_tells():
    assert repr(DTMC(P, "abc")) == "<DTMC: 3 states, 5 transitions, named ['a', 'b', 'c']>"


@pytest.mark.parametrize("place", [(1, 1), (1, 3)])
@pytest.mark.parametrize("entry", [0.0, 0.5, -1e-300, np.inf, -np.inf, np.nan])
def test_the_kernel_splits_a_small_matrix_as_numpy_does(entry, place):
    matrix = np.random.default_rng(0).random((9, 9)) * (1 - np.eye(9))
    matrix -= np.diag(matrix.sum(axis=1))
    matrix[place] = entry
    fast, plain = ((matrix.copy(), np.empty(9), np.empty(9)) for _ in range(2))
    worst, expected = split_small(*fast, 1e-12), split_small_plainly(*plain, 1e-12)
    assert np.isfinite(worst) == np.isfinite(expected)
    if np.isfinite(worst):
        assert worst == expected
        assert all(map(np.array_equal, fast, plain))
