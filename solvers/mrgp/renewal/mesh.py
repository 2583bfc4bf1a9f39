"""Meshes of time: the sorted edges of panels."""

import numpy as np

from chains.numerics.lattice import SAME_INSTANT
from solvers.mrgp.renewal.breakpoints import Breakpoints, is_absent

FRAME_STEPS = 2.0  # uniformised steps in the widest panel
NARROWEST = 8 * SAME_INSTANT  # relative to the panel's time
SHORTEST = 1e-290  # a width whose reciprocal is safe
STEP_BITS = 32
BREAKPOINTS_A_SPLIT = 3  # for each rough panel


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
    # With few digits in a step its multiples are exact, so that the panels' weights repeat.
    fractions, powers = np.frexp(widths / parts)
    steps = np.ldexp(np.rint(np.ldexp(fractions, STEP_BITS)), powers - STEP_BITS)
    return np.append(edges[panel] + part * steps[panel], edges[-1])


def graded(
    mesh: np.ndarray, breakpoints: np.ndarray, times: np.ndarray, least: float
) -> np.ndarray:
    """Halve the panels after `breakpoints` again and again, for a density that is singular there.

    An unresolved panel keeps its moments, so it does harm only where a time falls soon after a
    breakpoint. The halving stops well below the least such distance of any later time, or at the
    width `least`.
    """
    closed = np.append(breakpoints, mesh[-1])
    panels, places = locate(closed, times)
    distances = np.where(places > 0, places * np.diff(closed)[panels], np.inf)
    nearest = np.full(len(breakpoints), np.inf)
    np.minimum.at(nearest, panels, distances)
    nearest = np.minimum.accumulate(nearest[::-1])[::-1]
    widths = mesh[np.searchsorted(mesh, breakpoints) + 1] - breakpoints
    finest = np.maximum(np.minimum(nearest, widths) / 8, NARROWEST * breakpoints + least)
    edges = [mesh]
    while (wide := widths >= 2 * finest).any():
        widths = widths / 2
        edges.append((breakpoints + widths)[wide])
    return np.unique(np.concatenate(edges))


def refined(
    mesh: np.ndarray, rough: np.ndarray, breakpoints: Breakpoints, most: float
) -> np.ndarray:
    """Cut the `rough` panels at the breakpoints that matter most, and then evenly.

    The breakpoints bring no more than about `most` new edges.
    """
    times, ranks = (
        breakpoints.times[breakpoints.times < mesh[-1]],
        breakpoints.ranks[breakpoints.times < mesh[-1]],
    )
    wanted = rough[np.searchsorted(mesh, times, side="right") - 1] & is_absent(times, mesh)
    widths, count = np.diff(mesh), BREAKPOINTS_A_SPLIT * int(rough.sum())
    count = max(count, int((ranks[wanted] <= 1).sum()))  # the laws' own values go in at once
    if breakpoints.complete and wanted.sum() <= min(8 * count, most):
        count = int(wanted.sum())  # a mesh that holds them all is exact
    chosen = Breakpoints(times[wanted], ranks[wanted], False).first(int(min(count, most))).times
    edges = np.union1d(mesh, chosen)
    widest = np.full(len(widths), widths[rough].mean() / 2 if rough.any() else np.inf)
    if len(chosen) < count or not count:  # breakpoints are not the cause, or not the only one
        widest = np.minimum(widest, 0.7 * widths)
    widest = np.where(rough, np.maximum(widest, 2 * NARROWEST * mesh[1:] + SHORTEST), widths)
    return filled(edges, widest[np.searchsorted(mesh, edges[:-1], side="right") - 1])
