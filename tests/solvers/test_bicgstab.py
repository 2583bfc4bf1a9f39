"""The equations behind both iterative solvers, against plain and exact versions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg, sparse

from chains import CTMC
from solvers import first_passage, stationary
from solvers.bicgstab import Equations
from solvers.kernels import bicgstab as kernels
from solvers.steady.krylov import solve_with_bound
from support.matrices import independent, mm1, random_rates

exactly = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("transposed", [False, True])
def test_two_sweeps_make_the_preconditioned_product(transposed):
    chain, vector = CTMC(random_rates(40)), np.random.default_rng(0).normal(size=40)
    equations = Equations(chain.moves, chain.exit_rates)
    scaled = -chain.matrix.toarray() / equations.pivots[:, None]
    scaled = scaled.T if transposed else scaled
    lower, upper = np.eye(40) + np.tril(scaled, -1), np.eye(40) + np.triu(scaled, 1)
    back, forward = (equations.upper, equations.lower)[:: -1 if transposed else 1]
    result, work = np.zeros((2, 40))
    for _ in range(2):  # the second product finds what the first has left in `work`
        kernels.sweep_back(back, transposed, vector, result, work)
        kernels.sweep_forward(forward, transposed, equations.excess, vector, result, work)
    expected = linalg.solve(lower, scaled @ linalg.solve(upper, vector))
    np.testing.assert_allclose(result, expected, atol=1e-13)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_residual_is_right_within_its_doubt_where_doubles_would_cancel(transposed):
    random, chain = np.random.default_rng(1), CTMC(random_rates(30))
    moves = exactly(chain.moves.toarray())
    matrix = np.diag(moves.sum(axis=1)) - moves
    pairs = random.random((30, 2)) * [1, 1e-17]
    product = (matrix.T if transposed else matrix) @ exactly(pairs).sum(axis=1)
    constant = product.astype(float)
    residual = Equations(chain.moves, chain.exit_rates).residual(pairs, constant, transposed)
    assert (abs(exactly(constant) - product - exactly(residual.values)) <= residual.doubts).all()
    assert (residual.doubts <= 1e-29 * residual.sizes).all()


@pytest.mark.parametrize("seed", range(12))
def test_a_bound_holds_however_stiff_or_weakly_linked_the_chain(seed):
    random = np.random.default_rng(seed)
    rates = sparse.coo_array(independent(mm1(7, 0.4), mm1(8, 1.5), mm1(6)))
    rates.data *= 10 ** random.uniform(-seed / 4, 0, rates.nnz)
    rates.data *= 10 ** random.uniform(-seed, seed, 336)[rates.row]
    rates.data[(rates.row < 144) != (rates.col < 144)] *= 10.0 ** -(seed % 4 * 3)
    chain = CTMC(rates)
    law = stationary(chain, method="direct").probabilities
    found = solve_with_bound(chain.moves, chain.exit_rates, 1e-6, lambda _: None)
    assert found or seed % 4 > 1
    if found:
        assert np.abs(found[0] - law).sum() / 2 <= found[1].error + 1e-15
        np.testing.assert_allclose(found[0], law, rtol=1e-5)


def test_a_long_passage_is_bounded_below_the_rounding_of_its_equations():
    chain = CTMC(independent(*[mm1(9, 0.6)] * 3))
    result, direct = (first_passage(chain, 728, method) for method in ("iterative", "direct"))
    assert direct.mean[0] > 1e6 and result.report.proven and result.report.error <= 1e-12
    np.testing.assert_allclose(result.mean, direct.mean, result.report.error + direct.report.error)
