"""Pictures of simulated results, with their confidence intervals."""

from __future__ import annotations

from typing import Any

import numpy as np

from builders.simulation.estimates import Estimate
from chains.plots.canvas import axes_for, plain_text, whole_ticks

_MOST_MARKS = 80


def plot_estimated_law(law: Any, whole: bool, ax: Any, log: bool) -> Any:
    ax = axes_for(ax)
    low, high = law.support()[0], float(law.ppf(0.9999 if log else 0.998))
    if whole and high - low <= _MOST_MARKS:
        points = np.arange(low, high + 1)
        draw_marks(ax, points, law.pmf(points))
        whole_ticks(ax.xaxis)
        ax.set_ylabel("P(X = x)")
    else:
        points = np.linspace(low, high, 300)
        draw_band(ax, points, law.sf(points) if log else law.cdf(points))
        ax.set_ylabel("P(X > x)" if log else "P(X ≤ x)")
    ax.set_xlabel("x")
    if log:
        ax.set_yscale("log", nonpositive="mask")
    return ax


def plot_estimated_mean(times: np.ndarray, mean: Estimate, name: str, ax: Any) -> Any:
    ax = axes_for(ax)
    order = np.argsort(times)
    (draw_band if len(times) > 10 else draw_marks)(ax, times[order], mean[order])
    ax.set(xlabel="time", ylabel=plain_text(f"mean {name}"))
    return ax


def draw_marks(ax: Any, points: Any, estimate: Estimate, **style: Any) -> None:
    """A dot with an error bar at each point."""
    draw_intervals(ax, points, estimate.value, *estimate.interval(), **style)


def draw_intervals(ax: Any, points: Any, value: Any, low: Any, high: Any, **style: Any) -> None:
    bars = [np.subtract(value, low), np.subtract(high, value)]
    ax.errorbar(points, value, bars, fmt="o", markersize=3, linewidth=1.2, **style)


def draw_band(ax: Any, points: Any, estimate: Estimate) -> None:
    """A curve inside its shaded intervals."""
    (line,) = ax.plot(points, estimate.value)
    ax.fill_between(points, *estimate.interval(), color=line.get_color(), alpha=0.25, linewidth=0)
