"""The parts of the compiled elimination, each against a plain version."""

import threading
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from chains import CTMC, TooLarge, limits
from solvers.elimination import graphs, multifrontal, ordering, plan
from solvers.elimination.decimal_gth import DecimalElimination
from solvers.elimination.frontal import FrontalElimination
from solvers.elimination.scaled import normalised
from solvers.elimination.threads import ThreadPool, serial_blas
from solvers.elimination.tree import traced_tree
from solvers.kernels import extended, symbolic
from support import matrices
from support.exact import assert_all_digits

GRAPHS = {
    "grid": nx.grid_2d_graph(12, 15),
    "tree": nx.balanced_tree(3, 4),
    "clique": nx.complete_graph(30),
    "wheel": nx.wheel_graph(90),
    "barbell": nx.barbell_graph(25, 40),
    "random": nx.gnm_random_graph(150, 300, seed=1),
    "twins": nx.lexicographic_product(nx.cycle_graph(30), nx.complete_graph(3)),
}


def adjacency(graph):
    matrix = nx.to_scipy_sparse_array(graph, dtype=bool, format="csr")
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array(parts, shape=matrix.shape)


def plain_borders(graph, order, firsts):
    """Eliminate in a dense pattern, with each front's pivots as one."""
    filled = graph.toarray()[np.ix_(order, order)]
    for first, last in pairwise(firsts):
        border = last + np.flatnonzero(filled[first:last, last:].any(axis=0))
        filled[np.ix_(border, border)] = True
        yield border.tolist()


@pytest.mark.parametrize("find_order", [ordering.nested_dissection, ordering.minimum_degree])
@pytest.mark.parametrize("name", GRAPHS)
def test_orders_and_their_borders(find_order, name):
    graph = adjacency(GRAPHS[name])
    order, opens = find_order(graph, np.array([7, 2]), np.inf)
    assert sorted(order) == list(range(graph.shape[0]))
    assert order[-2:].tolist() == [7, 2]
    tree = traced_tree(graph, order, opens, np.inf)
    borders = [tree.borders[a:b].tolist() for a, b in pairwise(tree.border_starts)]
    assert borders == list(plain_borders(graph, order, tree.firsts))


@pytest.mark.parametrize("find_order", [ordering.nested_dissection, ordering.minimum_degree])
def test_orders_beat_the_band_and_keep_to_a_budget(find_order):
    side = 100
    graph = adjacency(nx.grid_2d_graph(side, side))
    order = find_order(graph, np.array([0]), np.inf)
    assert traced_tree(graph, *order, np.inf).work() < 2 * side**4 / 4
    assert traced_tree(graph, *order, 1e5) is None
    assert find_order(graph, np.array([0]), 1e4) is None


@pytest.mark.parametrize("method", ["dense", "banded", "multifrontal"])
@pytest.mark.parametrize("spread", [1, 150])
def test_fronts_agree_with_decimals(method, spread):
    rng = np.random.default_rng(spread)
    rates = matrices.random_rates(150, 2)
    rates.data *= 10 ** rng.uniform(-spread, spread, rates.nnz)
    chain, groups, reward = CTMC(rates), np.array([0, 40, 150]), rng.random(150)
    plain = DecimalElimination(chain.moves, 9)
    compiled = FrontalElimination(chain.moves, chain.exit_rates, 9, method, np.inf, 0)
    assert_all_digits(compiled.shares(groups), plain.shares(groups), rtol=1e-13)
    assert_all_digits(compiled.totals(reward), plain.totals(reward), rtol=1e-13)
    assert ("wide" in compiled.reason) == (spread > 1)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_front_done_in_many_calls(monkeypatch, threads):
    monkeypatch.setattr(multifrontal, "_COST_PER_CALL", 1e7)
    monkeypatch.setattr(multifrontal, "_WORTH_THREADS", 1e6)
    chain = CTMC(matrices.random_rates(1200, 4))
    with limits(threads=threads):
        elimination = FrontalElimination(chain.moves, chain.exit_rates, 0, "auto", np.inf, 0)
        times = elimination.totals(np.ones(1200))
    want = np.linalg.solve(-chain.matrix.toarray()[1:, 1:], np.ones(1199))
    np.testing.assert_allclose(times[1:], want, rtol=1e-10)


def test_many_dimensions_are_told_from_a_sample(monkeypatch):
    monkeypatch.setattr(plan, "_SAMPLE", 700)
    monkeypatch.delattr(ordering, "nested_dissection")
    moves = CTMC(matrices.independent(*[matrices.mm1(5)] * 6)).moves
    with pytest.raises(TooLarge, match="operations"):
        plan.make_plan(moves, 0, "auto", 1e6)


def test_the_growth_of_the_work_is_told_from_a_sample(monkeypatch):
    monkeypatch.setattr(plan, "_SAMPLE", 800)
    for graph in nx.grid_graph([18] * 3), nx.balanced_tree(3, 7):
        edges = adjacency(graph)
        work = plan._work_on(edges, np.inf)
        assert plan._outgrows(edges, work / 8)
        assert not plan._outgrows(edges, work)


def test_sweeps_prove_only_what_is_so(monkeypatch):
    monkeypatch.setattr(graphs, "_SWEEPS_FROM", 0)
    rng = np.random.default_rng(0)
    chains = [CTMC((rng.random((9, 9)) < 0.3) * (1 - np.eye(9))) for _ in range(60)]
    proven = [graphs.is_plainly_irreducible(chain.moves) for chain in chains]
    assert proven == [len(chain.classes()) == 1 for chain in chains]
    assert len(set(proven)) == 2


def test_normalise_rounds_into_the_subnormal_range():
    exponents = np.array([0, -3, -500, -1022, -1050, -1074, -1200, -(10**9)])
    numbers = extended.split(1.5 + 1j * (exponents + 10**6))
    shares = normalised(*numbers, np.array([0, len(exponents)]))
    assert shares.tolist() == np.ldexp(8 / 9, exponents).tolist()


def test_the_walk_follows_the_drift():
    for arrival, likely in (0.1, range(10)), (10, range(490, 500)):
        chain = CTMC(matrices.mm1(500, arrival))
        moves = chain.moves
        assert (
            symbolic.wander(moves.data, moves.indices, moves.indptr, chain.exit_rates, 5000)
            in likely
        )


def test_an_interrupt_stops_every_thread():
    before = threading.active_count()

    def endless():
        while threading.current_thread() is not threading.main_thread():
            yield 1
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), ThreadPool(3) as pool:
        pool.run([endless() for _ in range(3)])
    assert threading.active_count() == before


def test_blas_gets_its_threads_back():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2):
        before = counts()
        with serial_blas():
            with serial_blas():
                pass
            assert counts() <= {1}
        assert counts() == before
