"""Panels on which a density is a polynomial to rounding, and integrals over them."""

from __future__ import annotations

import math
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from chains.laws.base import Array, ArrayFunction, Law
from chains.numerics import piecewise
from chains.numerics.piecewise import gauss, halve_panels, to_legendre

ORDER = 20
MOST_PANELS = 20_000
panel_rule = partial(piecewise.panel_rule, order=ORDER)
_OSCILLATING = 24.0  # the size of s * half-width from which a Gauss rule gives way to a recurrence


@cache
def _to_slopes(order: int) -> Array:
    """The matrix that takes rows of values at the Gauss nodes to derivatives there."""
    nodes = gauss(order)[0]
    slopes = legendre.legval(nodes, legendre.legder(np.eye(order)))
    return np.linalg.solve(legendre.legvander(nodes, order - 1).T, slopes)


def weighted_powers(nodes: Array, weights: Array, n: int) -> Array:
    """The sum of ``weights * nodes**n`` in each row, where the power alone might overflow."""
    for _ in range(n):
        weights = weights * nodes
    return weights.sum(axis=1)


def gram_rule(left: Array, right: Array) -> tuple[Array, Array]:
    """Gauss nodes and weights for a sum over the whole numbers in each (left, right], by row.

    The nodes are the roots of Gram's polynomial, found as eigenvalues. A row that has fewer
    numbers than nodes is filled with weights of 0.
    """
    counts, k = (right - left)[:, None], np.arange(1, ORDER)
    jacobi = np.zeros((len(counts), ORDER, ORDER))
    jacobi[:, k, k - 1] = k / 2 * np.sqrt(np.maximum(counts**2 - k**2, 0) / (4 * k**2 - 1))
    roots, vectors = np.linalg.eigh(jacobi)
    return left[:, None] + (counts + 1) / 2 + roots, counts * vectors[:, 0] ** 2


def lattice_rule(edges: Array) -> tuple[Array, Array]:
    """Sorted nodes and weights for a sum over the whole numbers above ``edges[0]``, to the last."""
    left, right, steps = edges[:-1], edges[1:], np.arange(1, ORDER + 1)
    few = right - left <= ORDER
    listed = (left[few, None] + steps)[steps <= (right - left)[few, None]]
    roots, counts = gram_rule(left[~few], right[~few])
    nodes, weights = np.append(listed, roots), np.append(np.ones(len(listed)), counts)
    order = np.argsort(nodes)
    return nodes[order], weights[order]


def resolving_edges(law: Law, kinks: Array, quartiles: Array) -> Array:
    """The edges of panels that resolve the density, out to where it underflows."""
    return refined(law, alive(law, graded_edges(law, kinks, quartiles)))


def refined(law: Law, edges: Array) -> Array:
    """The edges, and those from halving each panel until the density is smooth on it."""

    def examine(left: Array, right: Array) -> tuple[Array, Array]:
        nodes, weights = panel_rule(left, right)
        # A jump may lie between an edge and the nearest node, so the rims are looked at too.
        margin = np.minimum(4e-15 * right, (right - left) / 1000)
        values = law.pdf(np.column_stack([nodes, left + margin, right - margin]))
        density, rims = values[:, :ORDER], values[:, ORDER:]
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            series, height = density @ to_legendre(ORDER), values.max(axis=1)
            misfit = np.abs(series @ legendre.legvander([-1, 1], ORDER - 1).T - rims).max(axis=1)
            roughness = np.maximum(np.abs(series[:, -2:]).max(axis=1), misfit / 1e4) / height
            mass = np.maximum((density * weights).sum(axis=1), height * weights[:, 0])
            # A rule of this order squares the roughness, so light panels can be rougher.
            allowed = np.clip(1e-16 / mass, 5e-14, 1e-8) + 4e-16 * right / (right - left)
        return ~((roughness > allowed) & (mass > 1e-290)), mass

    return np.unique(halve_panels(edges, examine, MOST_PANELS)[0]) if len(edges) > 1 else edges


def graded_edges(law: Law, kinks: Array, quartiles: Array) -> Array:
    """Edges that double their distance from the ends of the support, and from the median."""
    low, high = law.support()
    lower, median, upper = quartiles
    size = max(median - low, 1e-280)
    with np.errstate(over="ignore"):
        pieces = [low + size * 2.0 ** np.arange(-64, 1000), kinks]
    if 0 < upper - lower < size / 4:
        distances = (upper - lower) * 2.0 ** np.arange(50)
        distances = distances[distances < size / 2]
        pieces += [median - distances, median + distances]
    if math.isfinite(high):
        pieces.append(high - (high - median) * 2.0 ** -np.arange(48))
    edges = np.unique(np.concatenate(pieces))
    return edges[(edges > low * (1 + 1e-14)) & (edges < min(high * (1 - 1e-14), 1e300))]


def alive(law: Law, edges: Array) -> Array:
    """The edges up to where the density of an unbounded law underflows."""
    if math.isfinite(law.support()[1]):
        return edges
    density = law.pdf(edges)
    held = np.flatnonzero((density > 1e-305) & (density * edges > 1e-300))
    return edges[: held[-1] + 2] if len(held) else edges


def density_rule(law: Law, edges: Array, orders: Array) -> tuple[Array, Array]:
    """Nodes and positive weights for a law, with the mass outside the edges put on them."""
    starts = 1 + np.cumsum(orders) - orders
    nodes, weights = np.empty((2, orders.sum() + 2))
    nodes[[0, -1]], weights[[0, -1]] = edges[[0, -1]], (law.cdf(edges[0]), law.sf(edges[-1]))
    for order in {orders.min(), orders.max()}:
        panels = np.flatnonzero(orders == order)
        left, right, places = edges[panels], edges[panels + 1], starts[panels, None] + range(order)
        nodes[places], lengths = panel_rule(left, right, order=order)
        weights[places] = lengths * panel_density(law, left, right, order)
    return nodes[weights > 0], weights[weights > 0]


def panel_density(law: Law, left: Array, right: Array, order: int = ORDER) -> Array:
    """The density at the Gauss nodes, a row for each panel."""
    nodes, weights = panel_rule(left, right, order=order)
    density = law.pdf(nodes)
    # On a narrow panel far from 0, the density is moved from the rounded nodes to the true ones.
    narrow = (right / 1e3 > right - left) & (right / 1e11 < right - left)
    if narrow.any():
        half, values = (right - left)[narrow, None] / 2, density[narrow]
        rounding = (nodes[narrow] - left[narrow, None]) / half - (1 + gauss(order)[0])
        change = rounding * (values @ _to_slopes(order))
        density[narrow] = values - np.where(np.abs(change) < 1e-3 * values, change, 0.0)
    # Beside a pole away from 0 the nodes' rounding shows in the density; the cdf has the mass.
    for end, cumulative in zip(law.support(), (law.cdf, law.sf), strict=True):
        near = np.abs(left - end) < 1e-4 * end
        if near.any() and has_pole(law.pdf, end, law.support()):
            mass = np.abs(cumulative(right[near]) - cumulative(left[near]))
            density[near] *= (mass / (density[near] * weights[near]).sum(axis=1))[:, None]
    return density


def has_pole(pdf: ArrayFunction, end: float, support: tuple[float, float]) -> bool:
    """Whether the density grows without bound towards a finite, positive end of the support."""
    inward = 1 if end == support[0] else -1
    nearer, farther = pdf(end * (1 + inward * np.array([1e-14, 1e-11])))
    return bool(nearer > 1.1 * farther > 0)


def oscillatory_transform(s: Array, edges: Array, density: Array, complement: bool) -> Array:
    """The integral of exp(-sx), or of 1 - exp(-sx), against the density, by Filon's idea.

    The density is a polynomial on each panel, so the cost does not grow with Im s.
    """
    half = np.diff(edges) / 2
    coefficients = density @ to_legendre(ORDER) * half[:, None]
    nodes, weights = gauss(2 * ORDER)
    masses = coefficients @ legendre.legvander(nodes, ORDER - 1).T * weights
    total = np.zeros(len(s), dtype=complex)
    for left, width, series, mass in zip(edges[:-1], half, coefficients, masses, strict=True):
        z = s * width
        slow = np.abs(z) < _OSCILLATING
        exponent = np.multiply.outer(-s[slow], left + width * (1 + nodes))
        total[slow] += (-np.expm1(exponent) if complement else np.exp(exponent)) @ mass
        if not slow.all():
            fast = np.exp(-s[~slow] * left) * _legendre_transform(z[~slow], series)
            total[~slow] += 2 * series[0] - fast if complement else fast
    return total


def _legendre_transform(z: Array, series: Array) -> Array:
    """The integral over [-1, 1] of exp(-z(1 + t)) times a Legendre series, for large |z|."""
    decay = np.exp(-2 * z)
    previous = (1 - decay) / z
    current = (previous - 1 - decay) / z
    total = series[0] * previous + series[1] * current
    for n in range(1, ORDER - 1):
        previous, current = current, previous + (2 * n + 1) / z * current
        total += series[n + 1] * current
    return total
