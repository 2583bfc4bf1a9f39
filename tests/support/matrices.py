"""A gallery of test chains. Rates come as CSR arrays with an empty diagonal."""

import functools

import numpy as np
from scipy import sparse


def birth_death(up, down):
    return sparse.diags_array([up, down], offsets=[1, -1], dtype=float, format="csr")


def mm1(size, arrival=0.9, service=1.0):
    return birth_death(np.full(size - 1, arrival), np.full(size - 1, service))


def valley(half, ratio=10.0):
    """A line with equal modes at both ends, and ``ratio**-half`` of them in the middle."""
    return birth_death(np.repeat([1.0, ratio], half), np.repeat([ratio, 1.0], half))


def generator(rates):
    return sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=1)))


def uniformised(rates):
    """A transition matrix with the stationary law of `rates`."""
    steps = rates / (2 * rates.sum(axis=1).max())
    return sparse.csr_array(steps + sparse.diags_array(1 - steps.sum(axis=1)))


def independent(*parts):
    """Chains that run side by side: the stationary law is the Kronecker product of theirs."""
    return functools.reduce(lambda a, b: sparse.csr_array(sparse.kronsum(b, a)), parts)


def tandem(side, arrival=1.0, first=1.25, second=1.2):
    """Two stations in a row with `side` - 1 places each; the first waits for room in the second."""
    state = np.arange(side * side).reshape(side, side)
    moves = [
        (state[:-1, :], state[1:, :], arrival),
        (state[1:, :-1], state[:-1, 1:], first),
        (state[:, 1:], state[:, :-1], second),
    ]
    sources = np.concatenate([source.ravel() for source, _, _ in moves])
    targets = np.concatenate([target.ravel() for _, target, _ in moves])
    rates = np.concatenate([np.full(source.size, rate) for source, _, rate in moves])
    return sparse.csr_array((rates, (sources, targets)), shape=(state.size, state.size))


def nearly_decomposable(block, coupling=1e-12, seed=0):
    """A dense transition matrix of two blocks, whose stationary masses are 2/3 and 1/3."""
    rng = np.random.default_rng(seed)
    leaving = np.repeat([coupling, 2 * coupling], block)
    P = np.kron(np.eye(2), np.ones((block, block))) * rng.random((2 * block, 2 * block))
    P *= ((1 - leaving) / P.sum(axis=1))[:, None]
    return P + np.roll(np.diag(leaving), block, axis=1)


def random_rates(size, moves_per_state=3, seed=0):
    """An irreducible chain with no structure: a ring, and moves to states picked at random."""
    rng = np.random.default_rng(seed)
    sources = np.repeat(np.arange(size), moves_per_state)
    steps = rng.integers(1, size, (size, moves_per_state))
    steps[:, 0] = 1
    ends = sources, (sources + steps.ravel()) % size
    return sparse.csr_array((rng.uniform(0.1, 1, len(sources)), ends), shape=(size, size))


def reversible(edges, weights, seed=0):
    """Rates both ways along the edges of a graph, whose stationary law follows `weights`."""
    edges = sparse.triu(edges + edges.T, k=1, format="csr").astype(float)
    edges.data = np.random.default_rng(seed).uniform(0.5, 1, edges.nnz)
    root = np.sqrt(weights)
    rates = sparse.diags_array(1 / root) @ (edges + edges.T) @ sparse.diags_array(root)
    return sparse.csr_array(rates)


def shuffled(matrix, seed=0):
    """Return the matrix with its states renumbered, and the old number of each new state."""
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return matrix[order][:, order], order


def imbalance(rates, probabilities, floor=1e-290):
    """The worst relative gap between the flow into a state and the flow out of it."""
    leaving = probabilities * rates.sum(axis=1)
    return np.max(np.abs(rates.T @ probabilities - leaving) / np.maximum(leaving, floor))
