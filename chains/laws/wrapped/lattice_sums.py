"""Sums over a pmf on the whole numbers, with a tail that may be too long to list.

The first values are listed. Beyond them the logarithm of the pmf is interpolated on panels that
grow geometrically, and each panel is summed by a Gauss rule. A power tail goes on from there by
its formula. No tail is ever found as 1 - cdf.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre

from chains.laws import mesh
from chains.laws.base import Array, ArrayFunction
from chains.laws.results import sums_from

SHORTEST_SMOOTH = 2**16  # from here on, a panel holds many more values than its rule has nodes
_FARTHEST = 2.0**84


class LatticeSums:
    """The sums of ``(origin + k)**n * pmf(k)`` over k = 0, 1, ..., ``last``.

    Parameters
    ----------
    listed
        How many values are listed.
    per_octave
        The number of panels over which k doubles.

    Attributes
    ----------
    head
        The listed probabilities.
    index
        The a with P(K > k) ~ k^-a, or inf for a tail that is lighter than any power.
    """

    def __init__(
        self, pmf: ArrayFunction, origin: float, last: float, listed: int, per_octave: int = 8
    ) -> None:
        self._origin, self.index = origin, math.inf
        self.head = pmf(np.arange(min(listed, last + 1), dtype=float))
        self._tables: dict[int, tuple[Array, Array]] = {}
        start = far = len(self.head) - 1.0
        if listed >= SHORTEST_SMOOTH and self.head[listed // 2 :].any():
            far = min(last, _FARTHEST)
            if math.isinf(last):
                far, self.index = _power_tail(pmf, start)
        steps = np.arange(math.ceil(per_octave * math.log2(max(far / max(start, 1), 1))))
        edges = np.floor(start * 2.0 ** (steps / per_octave))
        self._edges = np.append(edges[edges < 0.95 * far], far)
        if len(self._edges) == 1 and far > start:  # a short rest is listed too
            self.head = pmf(np.arange(far + 1))
        self._at_far = float(pmf(np.array([far]))[0])
        points = np.round(mesh.panel_rule(self._edges[:-1], self._edges[1:])[0])
        values = pmf(points.ravel()).reshape(points.shape) if points.size else points
        self._alive = values.min(axis=1) > 1e-305
        logs = np.log(np.where(self._alive[:, None], values, 1.0))
        self._offset = logs[:, :1]
        basis = self._basis(points, np.arange(len(points)))
        self._series = np.linalg.solve(basis, (logs - self._offset)[..., None])

    def beyond(self, n: int, k: Array) -> Array:
        """The sum over the values above each whole k >= -1."""
        if n not in self._tables:
            panels = self._rest_of_panel(n, self._edges[:-1], np.arange(len(self._edges) - 1))
            tail = sums_from(panels) + self._power_sum(n, self._edges[-1:])
            terms = self.head * (self._origin + np.arange(len(self.head))) ** n
            self._tables[n] = sums_from(terms.astype(np.longdouble)).astype(float) + tail[0], tail
        head, tail = self._tables[n]
        sums = head[np.minimum(k + 1, len(self.head)).astype(np.intp)]
        far = k >= self._edges[-1]
        sums[far] = self._power_sum(n, k[far])
        inside = np.flatnonzero((k > self._edges[0]) & ~far)
        for part in np.array_split(inside, len(inside) // 4096 + 1):
            panel = np.searchsorted(self._edges, k[part], side="right") - 1
            sums[part] = tail[panel + 1] + self._rest_of_panel(n, k[part], panel)
        return sums

    def total(self, n: int) -> float:
        """The sum over all the values."""
        return float(self.beyond(n, np.array([-1.0]))[0])

    def rule(self, breaks: Array) -> tuple[Array, Array]:
        """Sorted nodes and weights for a function of k that is smooth between whole `breaks`."""
        edges = self._edges
        cuts = np.union1d(edges, breaks[(breaks > edges[0]) & (breaks < edges[-1])])
        nodes, counts = mesh.lattice_rule(cuts)
        masses = counts * self._pmf(nodes[:, None], np.searchsorted(edges, nodes) - 1)[:, 0]
        rest = self._power_sum(0, edges[-1:])
        # What lies beyond the panels acts as one value, at its mean if it has one.
        mean = edges[-1] * self.index / (self.index - 1) if 1 < self.index < math.inf else edges[-1]
        listed = np.arange(len(self.head))
        return np.concatenate([listed, nodes, [mean]]), np.concatenate([self.head, masses, rest])

    def _pmf(self, nodes: Array, panel: Array) -> Array:
        """The interpolated pmf, at a row of nodes for each of the panels."""
        logs = self._offset[panel] + (self._basis(nodes, panel) @ self._series[panel])[..., 0]
        return np.exp(logs) * self._alive[panel, None]

    def _basis(self, points: Array, panel: Array) -> Array:
        left, right = self._edges[panel, None], self._edges[panel + 1, None]
        return legendre.legvander(2 * (points - left) / (right - left) - 1, mesh.ORDER - 1)

    def _rest_of_panel(self, n: int, k: Array, panel: Array) -> Array:
        nodes, counts = mesh.gram_rule(k, self._edges[panel + 1])
        return mesh.weighted_powers(self._origin + nodes, counts * self._pmf(nodes, panel), n)

    def _power_sum(self, n: int, k: Array) -> Array:
        """The sum above k, for k at the last edge or beyond, by the midpoint rule."""
        if math.isinf(self.index) or not len(k):
            return np.zeros_like(k)
        far, power = self._edges[-1], self.index - n
        scale = math.exp(math.log(self._at_far) + (n + 1) * math.log(far))
        return scale * (far / (k + 0.5)) ** power / power * (1 + self._origin / (k + 0.5)) ** n


def _power_tail(pmf: ArrayFunction, start: float) -> tuple[float, float]:
    """The point from which the pmf is most nearly a power, and the index of that tail.

    A pmf that is written as a difference gets noisier as it goes, so the farthest point is not
    always the best.
    """
    points = start * 4.0 ** np.arange(math.log(_FARTHEST / start, 4))
    values = pmf(points)
    count = int(np.argmin(np.append(values, 0.0) > 1e-280))
    indices = -1 - np.log2(values[1:count] / values[: max(count - 1, 0)]) / 2
    changes = np.abs(np.diff(indices))
    before_noise = changes[points[: len(changes)] < 2**36]
    if len(changes) > 1 and changes.min() < 1e-6 and before_noise[-1:].max(initial=0) < 0.01:
        best = np.flatnonzero(changes <= max(2 * changes.min(), 1e-14))[-1]
        return points[best + 1], float(indices[best + 1])
    if count == len(points):  # such as a power times a logarithm
        return points[-1], float(indices[-1])
    return points[count], math.inf
