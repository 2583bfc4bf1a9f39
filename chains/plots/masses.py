"""Probabilities at separate points: bars while they can be told apart, then an outline."""

from typing import Any

import numpy as np

from chains.plots.canvas import next_colour, whole_ticks

_MOST_BARS, _MOST_MARKERS, _MOST_POINTS = 80, 60, 4000


def draw_masses(ax: Any, points: np.ndarray, masses: np.ndarray, log: bool) -> None:
    """Draw `masses` at sorted `points`."""
    colour = next_colour(ax)
    whole = bool((points % 1 == 0).all())
    if len(points) > _MOST_POINTS:
        points, masses = _extremes(points, masses)
    if log:
        marker = "o" if len(points) <= _MOST_MARKERS else ""
        shown = np.where(masses > 0, masses, np.nan)
        (line,) = ax.plot(points, shown, color=colour, marker=marker, markersize=4, linewidth=1.5)
        if not marker and not masses.all():  # a point between two zeros has no line
            line.set(marker="o", markersize=1.5)
        line.sticky_edges.y[:] = [2]  # a margin of many decades would reach far above 1
        ax.set_yscale("log")
    elif len(points) > _MOST_BARS:
        ax.plot(points, masses, color=colour, linewidth=1.5, drawstyle="steps-mid")
        area = ax.fill_between(points, masses, step="mid", color=colour, alpha=0.18, linewidth=0)
        area.sticky_edges.y[:] = [0]
    elif whole and points[-1] - points[0] <= 2 * _MOST_BARS:
        ax.bar(points, masses, width=0.8, color=colour, alpha=0.85)
        ax.xaxis.grid(False)
    else:
        ax.vlines(points, 0, masses, color=colour, linewidth=1.8).sticky_edges.y[:] = [0]
        ax.plot(points, masses, "o", color=colour, markersize=5)
    if whole:
        whole_ticks(ax.xaxis)
    ax.set_ylabel("probability")


def _extremes(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the highest and the lowest of each short stretch: the picture looks the same."""
    stretches = np.array_split(np.arange(len(points)), _MOST_POINTS // 2)
    kept = np.unique([(s[masses[s].argmin()], s[masses[s].argmax()]) for s in stretches])
    return points[kept], masses[kept]
