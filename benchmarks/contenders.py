"""Each contender takes a workload and returns the call that is timed.

Ours includes building the chain from the matrix. Converting the matrix to Storm's form is not
timed.
"""

import os
import subprocess
import sys
import tempfile
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg


def _chain(matrix):
    import chains

    return chains.CTMC if matrix[0, 0] <= 0 else chains.DTMC


def _generator(matrix):
    matrix = sparse.csr_array(matrix)
    return matrix if matrix[0, 0] < 0 else matrix - sparse.eye_array(matrix.shape[0], format="csr")


def _normalised(others):
    return np.append(1.0, others) / (1 + others.sum())


def stationary(matrix, **options):
    import solvers

    kind = _chain(matrix)
    return lambda: solvers.stationary(kind(matrix), **options).probabilities


def spsolve(matrix):
    Q = _generator(matrix)
    return lambda: _normalised(sparse_linalg.spsolve(Q[1:, 1:].T.tocsc(), -Q[[0], 1:].toarray()[0]))


def tuned_splu(Q):
    def solve():
        tuning = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factors = sparse_linalg.splu(Q[1:, 1:].T.tocsc(), "MMD_AT_PLUS_A", **tuning)
        return _normalised(factors.solve(-Q[[0], 1:].toarray()[0]))

    return solve


def pardiso(Q):
    from pypardiso import PyPardisoSolver

    solver = PyPardisoSolver()

    def solve():
        others = solver.solve(Q[1:, 1:].T.tocsr(), -Q[[0], 1:].toarray()[0])
        solver.free_memory(everything=True)  # or the next call would reuse the factors
        return _normalised(others)

    return solve


def solve_banded(Q):
    def solve():
        bands = np.zeros((3, Q.shape[0] - 1))
        bands[0, 1:], bands[1], bands[2, :-1] = (Q.diagonal(k)[1:] for k in (-1, 0, 1))
        inflow = np.zeros(Q.shape[0] - 1)
        inflow[0] = -Q[0, 1]
        return _normalised(linalg.solve_banded((1, 1), bands, inflow))

    return solve


def quantecon(P):
    from quantecon import gth_solve

    return lambda: gth_solve(P)


def gth(stack):
    import solvers

    return lambda: solvers.gth(stack)


def dense_lu(Q):
    """One generator or a stack, with the first balance equation replaced by the total."""
    total = np.eye(Q.shape[-1])[0]

    def solve():
        equations = np.swapaxes(Q, -1, -2).copy()
        equations[..., 0, :] = 1
        return np.linalg.solve(equations, total)

    return solve


def one_by_one(prepare, stack):
    calls = [prepare(matrix) for matrix in stack]
    return lambda: np.array([call() for call in calls])


def product(rates):
    vector = np.ones(rates.shape[0])

    def multiply():
        rates @ vector

    return multiply


def _balance_equations(rates):
    """The singular matrix, and the equal probabilities from which a peer iterates."""
    size = rates.shape[0]
    return (sparse.diags_array(rates.sum(axis=1)) - rates).T.tocsr(), np.full(size, 1 / size)


def scipy_bicgstab(rates):
    """With symmetric Gauss-Seidel by SuperLU's triangular solves, which beats `spilu` here."""

    def solve():
        A, start = _balance_equations(rates)
        as_they_are = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
        lower, upper = (
            sparse_linalg.splu(part(A, format="csc"), **as_they_are)
            for part in (sparse.tril, sparse.triu)
        )
        diagonal = A.diagonal()
        sweeps = sparse_linalg.LinearOperator(
            A.shape, lambda r: upper.solve(diagonal * lower.solve(r))
        )
        weights = start + sparse_linalg.bicgstab(A, -(A @ start), rtol=1e-10, M=sweeps)[0]
        return weights / weights.sum()

    return solve


def petsc_bicgstab(rates):
    """With ILU(0), on one core."""
    from petsc4py import PETSc

    def solve():
        A, start = _balance_equations(rates)
        rows = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data
        matrix = PETSc.Mat().createAIJ(A.shape, csr=rows)
        solver, (step, residual) = PETSc.KSP().create(), matrix.createVecs()
        solver.setOperators(matrix)
        solver.setType("bcgs")
        solver.getPC().setType("ilu")
        solver.setTolerances(rtol=1e-10)
        residual.setArray(-(A @ start))
        solver.solve(residual, step)
        weights = start + step.getArray()
        return weights / weights.sum()

    return solve


def transient(Q, t, start=0):
    import chains
    import solvers

    return lambda: np.atleast_2d(solvers.transient(chains.CTMC(Q), start, t).probabilities)[-1]


def textbook_loop(Q, t, start):
    """Uniformisation on SciPy's product, until the series lacks 1e-13."""
    from scipy import stats

    def solve():
        pace = -Q.diagonal().min()
        step = sparse.csr_array(sparse.eye_array(len(start)) + Q.T / pace)
        vector, total = start, np.zeros(len(start))
        for weight in stats.poisson.pmf(np.arange(stats.poisson.isf(1e-13, pace * t)), pace * t):
            total += weight * vector
            vector = step @ vector
        return total

    return solve


def expm_multiply(Q, t):
    start = np.eye(1, Q.shape[0])[0]
    if np.ndim(t):
        return lambda: sparse_linalg.expm_multiply(Q.T, start, t[0], t[-1], len(t))[-1]
    return lambda: sparse_linalg.expm_multiply(Q.T * t, start)


def expm(Q, t):
    dense = Q.toarray()
    return lambda: linalg.expm(dense * t)[0]


def storm(Q, t):
    from stormpy import developer

    developer.set_log_level(developer.LogLevel.ERR)

    size, exit_rates = Q.shape[0], (-Q.diagonal()).tolist()
    moves = sparse.csr_array(Q - sparse.diags_array(Q.diagonal())).sorted_indices().tocoo()
    builder = developer.storage.SparseMatrixBuilder[float](rows=size, columns=size)
    builder.add_next_values(moves.row.tolist(), moves.col.tolist(), moves.data.tolist(), [])
    rates, bits = builder.build(), developer.storage.BitVector
    sets = bits(size, [0]), bits(size, True), bits(size, False)
    solve, settings = developer.compute_all_transient_probabilities, developer.Environment()
    return lambda: np.array(solve(settings, rates, *sets, exit_rates, t))


class Queues(NamedTuple):
    first: int
    second: int


def plain_rules(side):
    """The states are plain tuples, as they are for the peer."""
    from builders import RateBuilder

    class Tandem(RateBuilder):
        start = (0, 0)

        def moves(self, s):
            first, second = s
            if first < side - 1:
                yield (first + 1, second), 1.0
            if first and second < side - 1:
                yield (first - 1, second + 1), 1.25
            if second:
                yield (first, second - 1), 1.2

    return lambda: _check_size(len(Tandem().build()), side)


def array_rules(side):
    from builders import RateBuilder, on_arrays

    class Tandem(RateBuilder):
        start = Queues(0, 0)

        @on_arrays
        def moves(self, s):
            first, second = s
            yield Queues(first + 1, second), 1.0 * (first < side - 1)
            yield Queues(first - 1, second + 1), 1.25 * ((first > 0) & (second < side - 1))
            yield Queues(first, second - 1), 1.2 * (second > 0)

    return lambda: _check_size(len(Tandem().build()), side)


def discrete_markov_chain(side):
    from discreteMarkovChain import markovChain

    class Tandem(markovChain):
        def __init__(self):
            super().__init__()
            self.initialState = (0, 0)

        def transition(self, state):
            (first, second), rates = state, {}
            if first < side - 1:
                rates[first + 1, second] = 1.0
            if first and second < side - 1:
                rates[first - 1, second + 1] = 1.25
            if second:
                rates[first, second - 1] = 1.2
            return rates

    return lambda: _check_size(Tandem().getTransitionMatrix(probabilities=False).shape[0], side)


def _check_size(states, side):
    assert states == side * side


def new_process(code, cold=False):
    def run():
        with tempfile.TemporaryDirectory() as empty:
            settings = {**os.environ, "NUMBA_CACHE_DIR": empty} if cold else None
            subprocess.run([sys.executable, "-c", code], check=True, env=settings)

    return run


def map_ph_1(side):
    from policies import MapPh1

    return lambda: MapPh1(side).stationary().mean_queue_length


def logarithmic_reduction(side):
    import policies

    return policies.logarithmic_reduction(side)


def model(code):
    """A line of a user's program, run with the names of `builders`, `chains` and `policies`."""
    names = {"np": np}
    exec("from policies import *; from builders import *; from chains import *", names)

    def run():
        eval(code, names)

    return run
