"""Meshes of time: the sorted edges of panels."""

import numpy as np

from solvers.timed.evolution.breaks import Breaks, absent
from solvers.timed.evolution.panels import SAME_INSTANT

FRAME_STEPS = 2.0  # uniformised steps in the widest panel
NARROWEST = 8 * SAME_INSTANT  # relative to the panel's time
BREAKS_A_SPLIT = 7


def locate(mesh: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the panel of each time, and its place there from 0 to 1. An edge starts a panel."""
    panels = np.searchsorted(mesh, times * (1 + SAME_INSTANT), side="right") - 1
    beyond = times - mesh[panels]
    beyond[beyond <= SAME_INSTANT * times] = 0.0
    return panels, beyond / np.diff(mesh)[panels]


def filled(edges: np.ndarray, widest: float | np.ndarray) -> np.ndarray:
    """Cut each panel into equal parts, none wider than `widest`."""
    widths = np.diff(edges)
    parts = np.maximum(np.ceil(widths / widest * (1 - 1e-9)), 1).astype(int)
    panel = np.repeat(np.arange(len(parts)), parts)
    part = np.arange(len(panel)) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(edges[panel] + part * (widths / parts)[panel], edges[-1])


def graded(mesh: np.ndarray, breaks: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Halve the panels after `breaks` again and again, for a density that is singular there.

    An unresolved panel keeps its moments, so it does harm only where a time falls soon after a
    break. The halving stops well below the least such distance of any later time.
    """
    closed = np.append(breaks, mesh[-1])
    panels, places = locate(closed, times)
    distances = np.where(places > 0, places * np.diff(closed)[panels], np.inf)
    nearest = np.full(len(breaks), np.inf)
    np.minimum.at(nearest, panels, distances)
    nearest = np.minimum.accumulate(nearest[::-1])[::-1]
    widths = mesh[np.searchsorted(mesh, breaks) + 1] - breaks
    finest = np.maximum(np.minimum(nearest, widths) / 8, NARROWEST * breaks + 1e-290)
    edges = [mesh]
    while (wide := widths >= 2 * finest).any():
        widths = widths / 2
        edges.append((breaks + widths)[wide])
    return np.unique(np.concatenate(edges))


def refined(mesh: np.ndarray, rough: np.ndarray, breaks: Breaks) -> np.ndarray:
    """Cut the `rough` panels at their earliest generations of breaks, and at least in two."""
    missing = np.isin(breaks.times, absent(breaks.times[breaks.times < mesh[-1]], mesh))
    times, rings = breaks.times[missing], breaks.rings[missing]
    panels = np.searchsorted(mesh, times) - 1
    order = np.lexsort((rings, panels))
    rank = np.arange(len(order)) - np.searchsorted(panels, panels)
    chosen = order[(rank < BREAKS_A_SPLIT) & rough[panels]]
    edges = np.union1d(mesh, times[chosen])
    widths = np.diff(mesh)
    halved = rough & (widths > 2 * NARROWEST * mesh[1:] + 1e-290)
    parents = np.searchsorted(mesh, edges[:-1], side="right") - 1
    return filled(edges, np.where(halved, 0.7 * widths, widths)[parents])
