"""The picture of a distribution over time: a curve for each state, or a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from chains.errors import ChainError
from chains.plots.canvas import (
    PALETTE,
    axes_for,
    check_kind,
    plain_text,
    shades,
    state_text,
    whole_ticks,
)
from chains.plots.distribution import main_field, numeric_states, state_heading, visible_count

if TYPE_CHECKING:
    from chains.trajectory import Trajectory

_MOST_CURVES = len(PALETTE)
_MOST_NAMES, _MOST_ROWS, _MOST_MARKERS = 40, 600, 25


class _Series(NamedTuple):
    """The probability of each value (a column) at each time (a row)."""

    heading: str
    values: Any
    numeric: bool
    probabilities: np.ndarray


def plot_trajectory(
    trajectory: Trajectory, field: str | None = None, ax: Any = None, kind: str = "auto"
) -> Any:
    """Draw the states, or the values of one `field`, over time; return the axes.

    `kind` is ``"curves"`` (of the ten likeliest), ``"heatmap"``, or ``"auto"``, which takes
    curves where they show everything.
    """
    check_kind(kind, ("auto", "curves", "heatmap"))
    if not len(trajectory):
        raise ChainError("the trajectory has no times to draw: give at least one")
    series = _series(trajectory, field)
    times, order = np.unique(trajectory.times, return_index=True)
    series = series._replace(probabilities=series.probabilities[order])
    if kind == "auto":
        kind = "curves" if len(series.values) <= _MOST_CURVES else "heatmap"
    ax = axes_for(ax)
    (_draw_curves if kind == "curves" else _draw_heat_map)(ax, times, series)
    ax.set_xlabel("time")
    if (times % 1 == 0).all():
        whole_ticks(ax.xaxis)
    spread = len(times) > 3 and times[-1] > 50 * times[0] > 0
    if spread and np.allclose(np.diff(np.log(times), 2), 0, atol=1e-6):  # as from numpy.geomspace
        ax.set_xscale("log")
    return ax


def _series(trajectory: Trajectory, field: str | None) -> _Series:
    states = trajectory.states
    if field is None and len(states) > _MOST_CURVES:
        field = main_field(states)
    column = numeric_states(states) if field is None else states.column(field)
    if column is None:
        return _Series(state_heading(states), states, False, trajectory.probabilities)
    numeric = column.dtype.kind in "iuf"
    values: Any
    if numeric:
        values, group = np.unique(column, return_inverse=True)
    else:
        seen: dict[Any, int] = {}
        group = np.array([seen.setdefault(value, len(seen)) for value in column.tolist()])
        values = list(seen)
    members = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
    return _Series(field or "state", values, numeric, trajectory.probabilities @ members)


def _draw_curves(ax: Any, times: np.ndarray, series: _Series) -> None:
    weights = series.probabilities.mean(axis=0)
    shown = np.sort(np.argsort(-weights, kind="stable")[:_MOST_CURVES])
    marker = "o" if len(times) <= _MOST_MARKERS else ""
    for j in shown.tolist():
        name = f"{series.values[j]:.12g}" if series.numeric else state_text(series.values[j])
        ax.plot(times, series.probabilities[:, j], label=name, marker=marker, markersize=3.5)
    title = plain_text(series.heading)
    if len(shown) < len(weights):
        title += f"\n({len(shown)} of {len(weights):,})"
    ax.legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1))
    ax.set_ylabel("probability")
    ax.update_datalim([(times[0], 0)])
    ax.margins(x=0.01)


def _draw_heat_map(ax: Any, times: np.ndarray, series: _Series) -> None:
    from matplotlib.colors import PowerNorm

    table, label = series.probabilities, "probability"
    if series.numeric:
        count = max(visible_count(row, 1e-3) for row in table)
        rows, table = np.asarray(series.values[:count], float), table[:, :count]
    else:
        rows = np.arange(table.shape[1], dtype=float)
    edges = _edges(rows)
    if (step := -(-len(rows) // _MOST_ROWS)) > 1:
        starts = np.arange(0, len(rows), step)
        table, edges = np.add.reduceat(table, starts, axis=1), np.append(edges[starts], edges[-1])
        label = f"probability of {step:,} neighbouring values"
    # The start is often certain, and would leave all later times pale.
    top = np.quantile(table.max(axis=1), 0.9)
    columns = _edges(times)
    if len(times) > 1:
        columns[[0, -1]] = times[[0, -1]]
    norm = PowerNorm(0.6, 0, top)
    mesh = ax.pcolormesh(columns, edges, table.T, cmap=shades(), norm=norm, rasterized=True)
    extend = "max" if table.max() > top else "neither"
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=extend, pad=0.02).outline.set_visible(False)
    ax.grid(False)
    heading = plain_text(series.heading)
    if not series.numeric and len(rows) <= _MOST_NAMES:
        ax.set_yticks(rows, [state_text(value) for value in series.values], fontsize=8)
    elif not series.numeric:
        heading = f"position of the {heading}"
    elif (rows % 1 == 0).all():
        whole_ticks(ax.yaxis)
    ax.set_ylabel(heading)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
