"""Functions as polynomials on panels, for those that are costly and needed at many points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from chains.laws.base import Array
from chains.limits import require

_TERMS = 16
_NODES = legendre.leggauss(_TERMS)[0]
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _TERMS - 1))
_GAUSS = legendre.leggauss(20)
_MOST_HALVINGS = 600
_MOST_PANELS = 4000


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
        left, right = edges[:-1], edges[1:]
        starts, found, error = [], [], 0.0
        for halvings in range(_MOST_HALVINGS + 1):
            nodes = left[:, None] + (right - left)[:, None] * (1 + _NODES) / 2
            values, errors = evaluate(nodes.ravel(), tol)
            series = _TO_SERIES @ values.reshape(len(left), _TERMS, -1)
            noise = errors.reshape(nodes.shape).max(axis=1)
            misfit = np.abs(series[:, -2:]).sum(axis=(1, 2))
            # Against a power of x, a series falls so slowly that its last terms understate it.
            misfit[(left == 0) & (misfit > 2 * noise)] *= 100
            done = (misfit <= np.maximum(tol, 2 * noise)) | (right - left < 1e-12 * right)
            done |= halvings == _MOST_HALVINGS or len(left) > _MOST_PANELS
            starts.append(left[done])
            found.append(series[done])
            require(
                "a table of the renewal function", memory=3 * sum(part.nbytes for part in found)
            )
            error = max(error, (misfit + noise)[done].max(initial=0.0))
            if done.all():
                break
            left, right = left[~done], right[~done]
            middle = (left + right) / 2
            left, right = np.append(left, middle), np.append(middle, right)
        lefts = np.concatenate(starts)
        order = np.argsort(lefts)
        return cls(np.append(lefts[order], edges[-1]), np.concatenate(found)[order], error)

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


def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """Nodes and weights that integrate products of a few such polynomials between the edges."""
    nodes, weights = _GAUSS
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
