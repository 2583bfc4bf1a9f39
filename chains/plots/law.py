"""The picture of a law: its probabilities, its density, or its distribution function."""

import math
from typing import Any

import numpy as np

from chains.errors import ChainError
from chains.laws.base import Law
from chains.plots.canvas import axes_for, next_colour
from chains.plots.masses import draw_masses

# The picture ends where the tail is this small, on a linear and on a logarithmic axis.
_TAIL = {False: 1e-3, True: 1e-9}
# A heavy tail is cut at this many times the stretch that holds nine tenths of the probability.
_REACH = {False: 4, True: 30}
_MOST_STEMS = 80
_CURVE_POINTS, _LATTICE_POINTS, _MOST_WIDENINGS = 400, 20_000, 200


def plot_law(law: Law, ax: Any = None, log: bool = False) -> Any:
    """Draw a law, and return the axes.

    A discrete law shows its probabilities and a continuous one its density. A law with a jump,
    or with no known density, shows P(X <= x), and on a logarithmic axis the tail P(X > x).
    """
    low, high = _span(law, bool(log))
    ax = axes_for(ax)
    points = _points(law, low, high) if law.discrete else None
    # Many samples all have the same mass, which shows nothing.
    if points is not None and (len(points) <= _MOST_STEMS or (points % 1 == 0).all()):
        draw_masses(ax, points, law.pmf(points), log)
    else:
        _draw_curve(ax, law, low, high, log)
    ax.set_xlabel("x")
    return ax


def _span(law: Law, log: bool) -> tuple[float, float]:
    """Where the law lives, from few calls: each may cost an inversion or a transient."""
    low, end = law.support()
    tail = max(_TAIL[log], 30 * law.report.error) if law.report else _TAIL[log]
    if law.discrete and hasattr(law, "values"):
        return low, end if log or len(law.values) <= 20 else float(law.isf(min(tail, 0.01)))
    if math.isfinite(end) and law.report is None and not law.discrete:
        return low, end
    mean = _mean(law)
    step = (mean - low) / 8 if low < mean < math.inf else 1.0
    finite = getattr(law, "_reach", 1.0)  # a passage time may be infinite
    furthest = math.inf
    for _ in range(_MOST_WIDENINGS):
        x = min(end, low + (math.ceil(step) if law.discrete else step))
        left = float(law.sf(x)) - (1 - finite)
        if left <= 0.1 * finite:
            furthest = min(furthest, low + _REACH[log] * (x - low))
        if left <= tail * finite or x >= min(end, furthest):
            break
        step *= 1.3
    return low, x


def _mean(law: Law) -> float:
    try:
        return law.mean()
    except ChainError:
        return math.nan


def _points(law: Law, low: float, high: float) -> np.ndarray:
    if hasattr(law, "values"):
        points = law.values[law.values <= high]
    elif hasattr(law, "atoms"):
        points = law.atoms(high)[0]
    else:
        count = int(min(high - low + 1, _LATTICE_POINTS))
        points = np.unique(np.linspace(low, high, count).round())
    return np.asarray(points, float)


def _draw_curve(ax: Any, law: Law, low: float, high: float, log: bool) -> None:
    colour = next_colour(ax)
    # Closer together at the start, where a skewed law has its peak.
    x = np.interp(np.linspace(0, 1, _CURVE_POINTS) ** 1.3, [0, 1], [low, high])
    density = None if law.discrete else _density(law, x)
    if density is None:
        y, label = (law.sf(x), "P(X > x)") if log else (law.cdf(x), "P(X ≤ x)")
    else:
        y, label = density, "density"
    y = np.where(np.isfinite(y) & ((y > 0) | (not log)), y, np.nan)
    ax.plot(x, y, color=colour, linewidth=2)
    if log:
        ax.set_yscale("log")
    else:
        ax.fill_between(x, y, color=colour, alpha=0.15, linewidth=0).sticky_edges.y[:] = [0]
    ax.set_ylabel(label)


def _density(law: Law, x: np.ndarray) -> np.ndarray | None:
    """The density, if it is known and tells the whole story."""
    try:
        if law.report is not None and law.pmf(x[0]) > 0:
            return None
        density = law.pdf(x)
    except ChainError:
        return None
    if law.report is None:
        return np.asarray(density)
    mass = np.trapezoid(density[1:], x[1:])
    return density if abs(mass - np.diff(law.cdf(x[[1, -1]]))[0]) < 0.01 else None
