"""The picture of a law: its probabilities, its density, or its distribution function."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from chains.errors import ChainError
from chains.plots.canvas import INK, PALETTE, axes_for, next_colour, whole_ticks
from chains.plots.intervals import draw_band, draw_marks, is_estimate
from chains.plots.masses import draw_masses

# The picture ends where the tail is this small, on a linear and on a logarithmic axis.
_TAIL = {False: 1e-3, True: 1e-9}
_COMPARED_TAIL = 1e-6
# A heavy tail is cut at this many times the stretch that holds nine tenths of the probability.
_REACH = {False: 4, True: 30}
_MOST_STEMS, _MOST_MARKS = 80, 45
_CURVE_POINTS, _LATTICE_POINTS, _MOST_WIDENINGS = 400, 20_000, 200
# The marks of a law that is laid over another: computed, and simulated.
EXACT_STYLE = {"color": INK, "marker": "o", "ms": 7, "mfc": "none", "ls": ""}
ESTIMATE_STYLE = {"color": PALETTE[1], "zorder": 3}


def plot_law(
    law: Any,
    ax: Any = None,
    log: bool = False,
    *,
    label: str = "",
    overlays: Mapping[str, Any] | None = None,
) -> Any:
    """Draw a law, and return the axes.

    A discrete law shows its probabilities and a continuous one its density. A law with a jump,
    or with no known density, shows P(X <= x), and on a logarithmic axis the tail P(X > x). A
    simulated law comes with its intervals.

    `overlays` are other versions of the law by their labels, which are drawn over it as marks.
    """
    estimated = is_estimate(_mean(law))
    low, high = _seen_span(law, bool(log)) if estimated else _span(law, bool(log))
    if overlays and log:  # far out, nothing is simulated and an inversion has no digits
        reports = [getattr(each, "report", None) for each in (law, *overlays.values())]
        tail = max([_COMPARED_TAIL, *(30 * report.error for report in reports if report)])
        high = min(high, float(law.isf(min(tail, 0.1))))
    ax = axes_for(ax)
    bars_before = len(ax.containers)
    points = _points(law, low, high) if law.discrete else None
    # Many samples all have the same mass, which shows nothing.
    few = points is not None and len(points) <= _MOST_STEMS
    if points is not None and (few or (not estimated and (points % 1 == 0).all())):
        function, marks = "pmf", points[:: len(points) // _MOST_MARKS + 1]
        _draw_probabilities(ax, points, law.pmf(points), log)
    else:
        function = _draw_curve(ax, law, low, high, log, cumulative=estimated or bool(overlays))
        marks = np.linspace(low, high, 41)[1::2]
    if overlays:
        handles = [(ax.containers[bars_before:] or ax.lines)[-1]]
        handles += [
            _overlay(ax, marks, getattr(each, function)(marks), log) for each in overlays.values()
        ]
        ax.legend(handles, [label, *overlays], frameon=False)
    ax.set_xlabel("x")
    return ax


def _draw_probabilities(ax: Any, points: np.ndarray, masses: Any, log: bool) -> None:
    if not is_estimate(masses):
        draw_masses(ax, points, masses, log)
        return
    draw_marks(ax, points, masses)
    whole_ticks(ax.xaxis)
    ax.set_ylabel("probability")
    if log:
        ax.set_yscale("log", nonpositive="mask")


def _overlay(ax: Any, marks: np.ndarray, values: Any, log: bool) -> Any:
    """Draw marks, and return their handle for the legend."""
    shown = np.asarray(values) > 0 if log else slice(None)
    if not is_estimate(values):
        return ax.plot(marks[shown], values[shown], **EXACT_STYLE)[0]
    draw_marks(ax, marks[shown], values[shown], **ESTIMATE_STYLE)
    return ax.containers[-1]


def _seen_span(law: Any, log: bool) -> tuple[float, float]:
    """Where a simulated law was seen, but for its last few observations."""
    return law.support()[0], float(law.ppf(0.9999 if log else 0.998))


def _span(law: Any, log: bool) -> tuple[float, float]:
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


def _mean(law: Any) -> Any:
    try:
        return law.mean()
    except ChainError:
        return math.nan


def _points(law: Any, low: float, high: float) -> np.ndarray:
    if hasattr(law, "values"):
        points = law.values[law.values <= high]
    elif hasattr(law, "atoms"):
        points = law.atoms(high)[0]
    else:
        count = int(min(high - low + 1, _LATTICE_POINTS))
        points = np.unique(np.linspace(low, high, count).round())
    return np.asarray(points, float)


def _draw_curve(ax: Any, law: Any, low: float, high: float, log: bool, cumulative: bool) -> str:
    """Draw the density, unless it must be `cumulative`; return the name of the function."""
    # Closer together at the start, where a skewed law has its peak.
    x = np.interp(np.linspace(0, 1, _CURVE_POINTS) ** 1.3, [0, 1], [low, high])
    density = None if law.discrete or cumulative else _density(law, x)
    function = "pdf" if density is not None else "sf" if log else "cdf"
    y = getattr(law, function)(x) if density is None else density
    ax.set_ylabel({"pdf": "density", "cdf": "P(X ≤ x)", "sf": "P(X > x)"}[function])
    if log:
        ax.set_yscale("log", nonpositive="mask")
    if is_estimate(y):
        draw_band(ax, x, y)
        return function
    colour = next_colour(ax)
    y = np.where(np.isfinite(y) & ((y > 0) | (not log)), y, np.nan)
    ax.plot(x, y, color=colour, linewidth=2)
    if not log:
        ax.fill_between(x, y, color=colour, alpha=0.15, linewidth=0).sticky_edges.y[:] = [0]
    return function


def _density(law: Any, x: np.ndarray) -> np.ndarray | None:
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
