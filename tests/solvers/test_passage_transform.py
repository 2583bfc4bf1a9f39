"""The kernels of the transform of a passage time, against plain versions."""

import numpy as np
import pytest
from scipy import integrate, sparse, stats

from chains import Deterministic
from solvers.kernels.transforms import solve_by_blocks
from solvers.mrgp import residuals
from solvers.mrgp.transform import _downstream_first


def test_block_triangular_systems_equal_dense_solves():
    rng, bounds = np.random.default_rng(1), np.array([0, 1, 5, 6, 12])
    ends = np.repeat(bounds[1:], np.diff(bounds))
    held = (rng.random((12, 12)) < 0.4) & (np.arange(12) < ends[:, None]) | np.eye(12, dtype=bool)
    dense = (rng.random((3, 12, 12)) + 1j * rng.random((3, 12, 12)) + 20 * np.eye(12)) * held
    pattern, x = sparse.csr_array(held), rng.random((12, 3)) + 0j
    want = np.linalg.solve(dense, x.T[..., None])[..., 0].T
    indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    room = np.empty((6, 6, 3), complex), np.empty((6, 6), bool)
    values = np.ascontiguousarray(dense[:, held].T)
    solve_by_blocks(bounds, indptr, indices, np.arange(pattern.nnz), values, x, *room)
    assert x == pytest.approx(want, rel=1e-13)


@pytest.mark.parametrize("s", [0.01, 1.9 + 0.1j, 0.3 + 7j])  # the recursion runs either way
def test_the_rest_of_a_timer_equals_its_integral(s):
    table = residuals.transforms(Deterministic(3), 2.0, 30, 8, np.array([s], complex))

    def density(u):
        return stats.poisson.pmf(4, 2 * (3 - u)) * stats.poisson.pmf(2, 2 * u) * np.exp(-s * u)

    assert table[0, 5, 2, 0] == pytest.approx(
        integrate.fixed_quad(density, 0, 3, n=40)[0], abs=1e-12
    )


def test_components_are_sorted_whatever_their_numbers():
    graph = sparse.csr_array(np.eye(3) + np.eye(3, k=-1))
    assert _downstream_first(graph, np.array([2, 0, 1])).tolist() == [0, 1, 2]
