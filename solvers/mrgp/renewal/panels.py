"""Measures on a panel of time: an atom at its left edge, and masses at its Gauss nodes."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from solvers.kernels.shared import Rule


@cache
def gauss_rule(order: int) -> Rule:
    """Return the Gauss-Legendre rule with `order` nodes."""
    nodes, weights = legendre.leggauss(order)
    nodes = (nodes + 1) / 2
    gaps = nodes[:, None] - nodes + np.eye(order)
    return Rule(nodes, weights / 2, 1 / gaps.prod(axis=1))


@cache
def moment_matrix(order: int) -> np.ndarray:
    """Return the matrix that takes masses at the nodes to their Legendre moments."""
    return legendre.legvander(2 * gauss_rule(order).nodes - 1, order - 1)


def shares_before(order: int, places: np.ndarray) -> np.ndarray:
    """Return, for each place in [0, 1], how much of each point's mass lies at or before it."""
    z = 2 * places - 1
    values = legendre.legvander(z, order)
    # The integral of (2j + 1) P_j is P_(j+1) - P_(j-1).
    integrals = np.column_stack([z + 1, values[:, 2:] - values[:, :-2]]) / 2
    return np.column_stack([np.ones(len(z)), integrals @ moment_matrix(order).T])


@cache
def dwell_matrix(order: int) -> np.ndarray:
    """Return the matrix that takes an inflow on a unit panel to the time spent at each node."""
    rule = gauss_rule(order)
    at_nodes = shares_before(order, rule.nodes).T * rule.weights
    return np.ascontiguousarray(np.column_stack([np.zeros(order + 1), at_nodes]))


def roughness(measures: np.ndarray) -> np.ndarray:
    """Return the size of the two highest moments of each panel, summed over its states.

    It estimates the error of the mass that lies before any one place in the panel.
    """
    highest = moment_matrix(measures.shape[2] - 1)[:, -2:]
    return np.abs(measures[:, :, 1:] @ highest).sum(axis=(1, 2))
