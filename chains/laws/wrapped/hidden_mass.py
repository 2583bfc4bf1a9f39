"""Looking for narrow parts of a density that lie between the nodes of its mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from chains.laws import mesh
from chains.laws.base import Array, Law

Tails: TypeAlias = Callable[[Array], tuple[Array, Array]]  # the cdf and the sf

_ROUNDS = 8
_MOST_FOLLOWED = 256
_FINEST_SCAN = 4096  # panels for each doubling of the distance from the start of the support


def follow_cdf(law: Law, edges: Array, further: Array, tails: Tails) -> Array:
    """Add edges wherever the cdf shows mass that the mesh lacks, also among the edges `further`.

    A panel that lacks mass is halved again and again. The new edges are kept only if they bring
    that mass to light, since the cdf may just be rough in its last digits.
    """
    for _ in range(_ROUNDS):
        if len(edges) > mesh.MOST_PANELS:  # the density is noisy, as a numerical derivative is
            break
        trial = np.append(edges, further[further > edges[-1]])
        lacking = _lacking(law, trial[:-1], trial[1:], tails)
        suspects = np.flatnonzero(lacking)
        if not len(suspects):
            break
        cuts = _bisected(law, trial[suspects], trial[suspects + 1], tails)
        finer = np.union1d(trial, cuts)
        parent = np.searchsorted(trial, finer[:-1], side="right") - 1
        gained = np.bincount(parent, _masses(law, finer[:-1], finer[1:]))
        gained -= _masses(law, trial[:-1], trial[1:])
        found = (lacking > 0) & (gained > lacking / (2 * _MOST_FOLLOWED))
        found &= gained > 1e-14 * _masses(law, trial[:-1], trial[1:])
        if not found.any():
            break
        kept = finer[:-1][found[parent]]
        reach = max(edges[-1], trial[np.flatnonzero(found)[-1] + 1])
        edges = mesh.refined(law, np.union1d(trial[trial <= reach], kept))
    return edges


def scan(law: Law, edges: Array, is_complete: Callable[[Array], bool]) -> Array:
    """Look at the density ever more closely, until the mesh is complete or the work too great."""
    low, high = law.support()
    density = law.pdf(edges)
    bulk = edges[np.argmax(density * (edges - low))] - low
    per_octave = 16
    while per_octave <= _FINEST_SCAN and len(edges) <= mesh.MOST_PANELS and not is_complete(edges):
        grid = low + bulk * 2.0 ** np.arange(-12, 24, 1 / per_octave)
        grid = grid[(grid > edges[0]) & (grid < high * (1 - 1e-14))]
        finer = np.union1d(edges, grid)
        parent = np.searchsorted(edges, finer[:-1], side="right") - 1
        known = np.append(_masses(law, edges[:-1], edges[1:]), 0.0)
        masses = _masses(law, finer[:-1], finer[1:])
        changed = np.abs(np.bincount(parent, masses, len(known)) - known) > 1e-13 * known + 1e-300
        new = np.flatnonzero(changed[parent] & (masses > 0))
        if len(new):
            edges = mesh.refined(law, np.union1d(edges, finer[np.append(new, new + 1)]))
        per_octave *= 4
    return edges


def _masses(law: Law, left: Array, right: Array) -> Array:
    masses = np.empty(len(left))
    for start in range(0, len(left), 2**15):
        nodes, weights = mesh.panel_rule(left[start : start + 2**15], right[start : start + 2**15])
        masses[start : start + 2**15] = (law.pdf(nodes) * weights).sum(axis=1)
    return masses


def _lacking(law: Law, left: Array, right: Array, tails: Tails) -> Array:
    """The mass by the cdf less that by the density, or 0 where rounding could explain it."""
    below, above = (side.reshape(2, -1) for side in tails(np.append(left, right)))
    lower = below[1] < 0.5
    expected = np.where(lower, below[1] - below[0], above[0] - above[1])
    subtracted = above[0] == 1 - below[0]
    rounding = 2e-15 * np.where(lower | subtracted, below[1], above[0])
    rounding += 1e-290 * (1 + right)  # a density underflows before its tail does
    rounding += expected * (1e-12 + 4e-16 * right / (right - left))
    lacking = expected - _masses(law, left, right)
    return np.where(lacking > np.abs(rounding), lacking, 0.0)


def _bisected(law: Law, left: Array, right: Array, tails: Tails) -> Array:
    """The points at which the panels are halved, following the halves that still lack mass."""
    cuts = []
    while len(left):
        middle = (left + right) / 2
        cuts.append(middle)
        left, right = np.append(left, middle), np.append(middle, right)
        lacking = _lacking(law, left, right, tails) * (right - left > 1e-13 * right)
        followed = np.argsort(-lacking)[: min(np.count_nonzero(lacking), _MOST_FOLLOWED)]
        left, right = left[followed], right[followed]
    return np.concatenate(cuts)
