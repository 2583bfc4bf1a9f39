"""Pictures of simulated results, with their confidence intervals."""

from __future__ import annotations

from typing import Any

import numpy as np

from builders.simulation.estimates import Estimate
from chains.plots.canvas import axes_for, plain_text
from chains.plots.intervals import draw_band, draw_marks


def plot_estimated_mean(times: np.ndarray, mean: Estimate, name: str, ax: Any) -> Any:
    ax = axes_for(ax)
    order = np.argsort(times)
    (draw_band if len(times) > 10 else draw_marks)(ax, times[order], mean[order])
    ax.set(xlabel="time", ylabel=plain_text(f"mean {name}"))
    return ax
