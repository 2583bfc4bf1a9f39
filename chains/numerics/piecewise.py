"""Functions as polynomials on panels, for those that are costly and needed at many points."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from chains.limits import require

Array: TypeAlias = NDArray[Any]

_TERMS = 16
_MOST_HALVINGS = 600
_MOST_PANELS = 4000


@cache
def gauss(order: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre rule on [-1, 1]."""
    return legendre.leggauss(order)


@cache
def to_legendre(order: int) -> Array:
    """Return the matrix that takes rows of values at the Gauss nodes to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(gauss(order)[0], order - 1)).T


def panel_rule(left: Array, right: Array, order: int) -> tuple[Array, Array]:
    """Return Gauss nodes and weights, a row for each panel."""
    nodes, weights = gauss(order)
    half = (right - left)[:, None] / 2
    return left[:, None] + half * (1 + nodes), half * weights


def halve_panels(
    edges: Array, examine: Callable[[Array, Array], tuple[Array, Array]], most: float = math.inf
) -> tuple[Array, Array]:
    """Halve the panels between `edges` until each is accepted, or more than `most` were added.

    ``examine(left, right)`` gives the mask of the panels that it accepts, and a row of data for
    each panel. The result is the new edges, and the rows in their order.
    """
    left, right = edges[:-1], edges[1:]
    starts, rows, added = [], [], 0
    while len(left):
        done, data = examine(left, right)
        done = done | (added > most)
        starts.append(left[done])
        rows.append(data[done])
        require("a table on panels", memory=3 * sum(part.nbytes for part in rows))
        left, right = left[~done], right[~done]
        middle, added = left + (right - left) / 2, added + len(left)
        left, right = np.append(left, middle), np.append(middle, right)
    lefts = np.concatenate(starts)
    order = np.argsort(lefts, kind="stable")
    return np.append(lefts[order], edges[-1]), np.concatenate(rows)[order]


@dataclass(frozen=True)
class Piecewise:
    """Legendre series ``series[panel, degree, function]`` between ``edges``."""

    edges: Array
    series: Array
    error: float

    @classmethod
    def fit(
        cls, evaluate: Callable[[Array, float], tuple[Array, Array]], edges: Array, tol: float
    ) -> Piecewise:
        """Halve the panels until they hold the functions, which come with their errors."""
        errors, narrowest = [0.0], edges[-1] * 2.0**-_MOST_HALVINGS

        def examine(left: Array, right: Array) -> tuple[Array, Array]:
            nodes = panel_rule(left, right, _TERMS)[0]
            values, noises = evaluate(nodes.ravel(), tol)
            series = to_legendre(_TERMS).T @ values.reshape(len(left), _TERMS, -1)
            noise = noises.reshape(nodes.shape).max(axis=1)
            misfit = np.abs(series[:, -2:]).sum(axis=(1, 2))
            # Against a power of x, a series falls so slowly that its last terms understate it.
            misfit[(left == 0) & (misfit > 2 * noise)] *= 100
            done = (misfit <= np.maximum(tol, 2 * noise)) | (len(left) > _MOST_PANELS)
            done |= right - left < np.maximum(1e-12 * right, narrowest)
            errors.append((misfit + noise)[done].max(initial=0.0))
            return done, series

        return cls(*halve_panels(edges, examine), max(errors))

    @classmethod
    def joined(cls, pieces: list[Piecewise]) -> Piecewise:
        """One table from those of adjacent intervals."""
        edges = np.concatenate([pieces[0].edges[:1], *(piece.edges[1:] for piece in pieces)])
        series = np.concatenate([piece.series for piece in pieces])
        return cls(edges, series, max(piece.error for piece in pieces))

    def __call__(self, x: Array) -> Array:
        """The functions at x, a column for each."""
        panels = np.clip(np.searchsorted(self.edges, x, side="right") - 1, 0, len(self.series) - 1)
        left, right = self.edges[panels], self.edges[panels + 1]
        basis = legendre.legvander(np.clip(2 * (x - left) / (right - left) - 1, -1, 1), _TERMS - 1)
        values = np.empty((len(x), self.series.shape[2]))
        order = np.argsort(panels, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(panels[order])) + 1) if len(x) else ():
            values[rows] = basis[rows] @ self.series[panels[rows[0]]]
        return values

    def slope_of_sum(self) -> Piecewise:
        """The derivative of the sum of the functions."""
        slopes = legendre.legder(self.series.sum(axis=2), axis=1) * 2 / np.diff(self.edges)[:, None]
        return Piecewise(self.edges, np.pad(slopes, ((0, 0), (0, 1)))[:, :, None], self.error)
