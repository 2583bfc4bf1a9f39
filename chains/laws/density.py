"""Laws with a density, and what can be computed from the density alone."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from chains.laws import mesh
from chains.laws.base import Array
from chains.laws.time_law import TimeLaw, exponential_sum


class DensityLaw(TimeLaw):
    """A law with a density. Subclasses replace the integrals for which they have a formula."""

    @cached_property
    def _edges(self) -> Array:
        return mesh.resolving_edges(self, self.kinks(), self.ppf([0.25, 0.5, 0.75]))

    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        edges, low = self._edges, self.support()[0]
        breaks = breaks[(breaks > low * (1 + 1e-14)) & (breaks < edges[-1])]
        if len(breaks) and breaks.min() < edges[0]:
            halvings = np.arange(1, np.log2(edges[0] - low) - np.log2(breaks.min() - low))
            breaks = np.append(breaks, low + (edges[0] - low) * 2.0**-halvings)
        cuts = np.union1d(edges, breaks)
        orders = np.full(len(cuts) - 1, mesh.ORDER)
        if degree is not None:
            # On a sliver of a panel the density is a polynomial of low degree too.
            panel = np.clip(np.searchsorted(edges, cuts[1:]) - 1, 0, len(edges) - 2)
            sliver = (64 * np.diff(cuts) < np.diff(edges)[panel]) & (cuts[1:] > edges[0])
            orders[sliver] = 4 + degree // 2
        return mesh.density_rule(self, cuts, orders)

    def _transform(self, s: Array, complement: bool) -> Array:
        if np.isrealobj(s):
            breaks = 2.0 ** np.array([-56.0, 0.0]) / s.max()
            return exponential_sum(s, *self._rule(breaks, np.inf), complement)
        # The conjugate of the transform is the transform of the conjugate.
        below = s.imag < 0
        values = self._upper_transform(np.where(below, s.conj(), s), complement)
        return np.where(below, values.conj(), values)

    def _upper_transform(self, s: Array, complement: bool) -> Array:
        """The transform, or its complement, at complex s with Im s >= 0."""
        edges = self._edges
        # The panels over which exp(-sx) is constant shrink to a point, and the far tail is dropped.
        flat = 1e-17 * min(1 / np.abs(s).max(), self._median)
        edges = edges[np.clip(np.searchsorted(edges, flat) - 1, 0, len(edges) - 2) :]
        negligible = 1e-18 * min(1.0, np.abs(s).min() * self._median) if complement else 1e-18
        density = mesh.panel_density(self, edges[:-1], edges[1:])
        mass = (density * mesh.panel_rule(edges[:-1], edges[1:])[1]).sum(axis=1)
        panels = max(int((np.cumsum(mass[::-1]) > negligible).sum()), 1)
        ends = edges[[0, -1]]
        outside = np.array([self.cdf(ends[0]), self.sf(ends[1])])
        inside = mesh.oscillatory_transform(s, edges[: panels + 1], density[:panels], complement)
        return inside + exponential_sum(s, ends[outside > 0], outside[outside > 0], complement)
