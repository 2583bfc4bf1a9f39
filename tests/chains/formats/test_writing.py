"""What is written reads back to the same chain, here and in other programs."""

import csv
import os
import tarfile
import warnings
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from chains import CTMC, DTMC, ChainError, ChainWarning, TimedChain, Timer, read, write

pytestmark = pytest.mark.filterwarnings("error::chains.ChainWarning")

TABLES = [("a.csv", None), ("a.csv", "edges"), ("a.tsv.gz", None), ("a.tsv", "edges")]
FULL = [(name, None) for name in ("a.mtx", "a.npz", "a.npz.gz", "a.tra", "a.tra.gz", "a.drn")]
FULL += [("a.tra", "storm"), ("a.drn.gz", None)]
P = np.array([[1 / 3, 2 / 3, 1e-300], [0.1, 0.2, 0.7], [0, 0, 1]])
Q = np.array([[0, np.pi * 1e100, 5e-324], [1e-200 / 3, 0, 1], [0, 0, 0]])
Place = namedtuple("Place", "customers busy")
STATES = [
    None,
    [1, 2, 30],
    ["sun", "rain, mostly", 'a "b";\tc'],
    ["=1+1", "-", "@SUM(A1)"],
    ["0", "1.0", "1/2"],
    ["from", "to", "Total"],
    ["日本", "e\u0301", "two\nlines"],
    ["'quoted'", "# note", ""],
    [-1, 0.5, "x"],
    [(0, 0), (0, 1), (1, "a b")],
    [Place(0, False), Place(1, False), Place(1, True)],
    [Place(0, "off"), Place(1, "off"), Place(1, "on")],
]


def assert_same(copy, chain):
    assert type(copy) is type(chain)
    assert_array_equal(copy.matrix.toarray(), chain.matrix.toarray())
    assert copy.states.fields == chain.states.fields
    assert copy.states == chain.states


def copied(chain, path, form=None):
    write(chain, path, form=form)
    return read(path)


@pytest.mark.parametrize(("name", "form"), TABLES + FULL)
def test_kind_digits_and_states_come_back(tmp_path, name, form):
    chains = [kind(matrix, states) for kind, matrix in ((DTMC, P), (CTMC, Q)) for states in STATES]
    chains += [DTMC([[1]]), CTMC([[0]]), CTMC(np.zeros((2, 2))), CTMC([[0, 1], [1, 0]])]
    chains += [DTMC(np.eye(n)[::-1]) for n in (2, 3, 4)] + [CTMC(2 * np.eye(3)[[1, 2, 0]])]
    for chain in chains:
        assert_same(copied(chain, tmp_path / name, form), chain)


@pytest.mark.parametrize(("name", "form"), FULL)
def test_labels_come_back_and_do_not_linger(tmp_path, name, form):
    labels = {"init": ["a"], "never": [], "wet": ["a", "c"]}
    chain = DTMC(P, list("abc"), labels=labels)
    copy = copied(chain, tmp_path / name, form)
    assert {k: v.tolist() for k, v in copy.labels.items()} == {
        k: v.tolist() for k, v in chain.labels.items()
    }
    assert copied(DTMC(np.eye(2)), tmp_path / name, form).labels == {}


@pytest.mark.parametrize(("name", "form"), [*TABLES[:2], ("a.mtx", None)])
@given(names=st.lists(st.text(max_size=6), min_size=3, max_size=3, unique=True))
def test_any_names_come_back_or_the_loss_is_told(tmp_path_factory, name, form, names):
    chain, path = DTMC(P, names), tmp_path_factory.getbasetemp() / name
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            write(chain, path, form=form)
        except ChainError as error:
            assert "same name" in str(error)
            return
    assert_array_equal(read(path).matrix.toarray(), P)
    assert told or read(path).states == names


@pytest.mark.parametrize("labels", [{}, {"init": []}, {"init": [0]}, {"end": [2]}])
@pytest.mark.parametrize(
    ("name", "form", "holder", "line"),
    [
        ("a.drn", None, "a.drn", "state 0 init"),
        ("a.tra", None, "a.lab", "0: "),
        ("a.tra", "storm", "a.lab", "0 init"),
    ],
)
def test_model_checkers_get_an_initial_state(tmp_path, labels, name, form, holder, line):
    copy = copied(DTMC(P, labels=labels), tmp_path / name, form)
    assert {key: np.flatnonzero(mask).tolist() for key, mask in copy.labels.items()} == labels
    assert f"\n{line}" in (tmp_path / holder).read_text()


def test_an_initial_state_that_was_chosen_later_is_kept(tmp_path):
    write(DTMC(P), path := tmp_path / "a.drn")
    path.write_text(path.read_text().replace("0 init", "0").replace("state 1", "state 1 init"))
    assert read(path).labels["init"].tolist() == [False, True, False]


def test_a_packed_drn_is_a_tar_of_one_file(tmp_path):
    for name in "a.drn", "a.drn.gz":
        write(DTMC(P), tmp_path / name)
    with tarfile.open(tmp_path / "a.drn.gz", "r:gz") as archive:
        assert archive.getnames() == ["a.drn"]
        assert archive.extractfile("a.drn").read() == (tmp_path / "a.drn").read_bytes()


def test_losses_are_told(tmp_path):
    with pytest.warns(ChainWarning, match=r"cannot hold the labels \['init'\]"):
        write(DTMC(P, labels={"init": [0]}), tmp_path / "a.csv")
    with pytest.warns(ChainWarning, match="as text"):
        write(DTMC(P, [frozenset([i]) for i in range(3)]), tmp_path / "a.mtx")


def test_no_cell_is_a_formula(tmp_path):
    write(DTMC(P, ["=1+1", " +x", "@y"]), tmp_path / "a.csv")
    header = next(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert header == ["", "'=1+1", "' +x", "'@y"]


def test_other_programs_read_the_files(tmp_path):
    for name in "a.mtx", "a.npz", "a.csv":
        write(DTMC(P, list("abc")), tmp_path / name)
    assert_array_equal(scipy.io.mmread(tmp_path / "a.mtx").toarray(), P)
    assert_array_equal(sparse.load_npz(tmp_path / "a.npz").toarray(), P)
    frame = pd.read_csv(tmp_path / "a.csv", index_col=0)
    pd.testing.assert_frame_equal(frame, pd.DataFrame(P, list("abc"), list("abc")), rtol=1e-15)


def test_a_large_chain_is_written_as_edges(tmp_path):
    chain = CTMC(sparse.diags_array([np.ones(999)], offsets=[1]))
    assert_same(copied(chain, tmp_path / "a.csv"), chain)
    assert (tmp_path / "a.csv").read_text().startswith("from,to,rate\n0,1,1.0\n")


def test_a_failed_write_changes_nothing(tmp_path, monkeypatch):
    write(DTMC(P, list("abc"), labels={"init": ["a"]}), tmp_path / "a.tra")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcomes = iter([None, None, OSError("the disk is full")])

    def fsync(_):
        if error := next(outcomes):
            raise error

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="full"):
        write(DTMC(np.eye(2)), tmp_path / "a.tra")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_link_and_the_permissions_are_kept(tmp_path):
    (real := tmp_path / "real.csv").touch(mode=0o600)
    (link := tmp_path / "link.csv").symlink_to(real)
    write(DTMC(P), link)
    assert link.is_symlink()
    assert len(read(real)) == 3
    assert real.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("chain", "name", "form", "message"),
    [
        (DTMC(P), "a.json", None, "not a known format"),
        (DTMC(P), "a.mtx", "edges", "leave it out"),
        (P, "a.csv", None, "not a ndarray"),
        (TimedChain([[0]], [Timer("t", 1, 0)]), "a.csv", None, "embedded"),
        (DTMC(P, labels={"a b": [0]}), "a.tra", "storm", "cannot hold the label 'a b'"),
    ],
)
def test_refusals_leave_no_file(tmp_path, chain, name, form, message):
    with pytest.raises(ChainError, match=message):
        write(chain, tmp_path / name, form=form)
    assert not list(tmp_path.iterdir())
