"""Estimates with their confidence intervals: anything that has ``value`` and ``interval()``."""

from typing import Any

import numpy as np


def is_estimate(values: Any) -> bool:
    """Whether these numbers come with intervals."""
    return hasattr(values, "interval")


def draw_marks(ax: Any, points: Any, estimate: Any, **style: Any) -> None:
    """A dot with an error bar at each point."""
    draw_intervals(ax, points, estimate.value, *estimate.interval(), **style)


def draw_intervals(ax: Any, points: Any, value: Any, low: Any, high: Any, **style: Any) -> None:
    """A dot at each value, with a bar from `low` to `high`."""
    bars = [np.subtract(value, low), np.subtract(high, value)]
    ax.errorbar(points, value, bars, fmt="o", markersize=3, linewidth=1.2, **style)


def draw_band(ax: Any, points: Any, estimate: Any) -> None:
    """A curve inside its shaded intervals."""
    (line,) = ax.plot(points, estimate.value)
    ax.fill_between(points, *estimate.interval(), color=line.get_color(), alpha=0.25, linewidth=0)
