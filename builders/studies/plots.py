"""Pictures of comparisons, sweeps and optima."""

from __future__ import annotations

from collections import defaultdict
from numbers import Integral, Real
from typing import Any

import numpy as np

from builders.simulation.estimates import Estimate
from builders.simulation.plots import draw_intervals, draw_marks
from builders.studies.measures import field_means, offers
from builders.studies.optimum import Optimum
from builders.studies.sweeps import Sweep
from builders.studies.tables import cell_text, setting
from chains.errors import ChainError, NoClosedForm
from chains.plots.canvas import FAINT, INK, PALETTE, axes_for, plain_text, whole_ticks

_MOST_MARKS = 45
_MOST_IN_LEGEND = 12
_FORMULA = {"label": "closed form", "color": INK, "marker": "o", "ms": 7, "mfc": "none", "ls": ""}
_SIMULATION = {"label": "simulation", "color": PALETTE[1], "zorder": 3}


def plot_laws(results: dict[str, Any], name: str | None, log: bool, ax: Any) -> Any:
    """One law by each route: the pmf of a count, or else the cdf (the tail if `log`)."""
    name, laws = _laws(results, name)
    law = laws["chain"]
    ax = axes_for(ax)
    low, high = law.ppf(1e-6 if log else 1e-3), law.ppf(1 - (1e-6 if log else 2e-3))
    if law.discrete and low == round(low) and high == round(high):
        function, label = "pmf", "probability"
        low = 0 if 0 <= low <= high / 4 else low
        marks = np.arange(low, high + 1, (high - low) // _MOST_MARKS + 1)
        points = np.arange(low, high + 1, (high - low) // 2000 + 1)
        if len(points) == len(marks):
            ax.bar(points, law.pmf(points), color=PALETTE[0], alpha=0.35, label="chain")
        else:
            ax.plot(points, law.pmf(points), color=PALETTE[0], label="chain")
        whole_ticks(ax.xaxis)
    else:
        function, label = ("sf", "P(X > x)") if log else ("cdf", "P(X ≤ x)")
        points = np.linspace(low, high, 121)
        marks = points[3::6]
        ax.plot(points, getattr(law, function)(points), color=PALETTE[0], label="chain")
    if "closed form" in laws:
        ax.plot(marks, getattr(laws["closed form"], function)(marks), **_FORMULA)
    if "simulation" in laws:
        estimate = getattr(laws["simulation"], function)(marks)
        shown = estimate.value > 0 if log else slice(None)
        draw_marks(ax, marks[shown], estimate[shown], **_SIMULATION)
    # A legend lists lines before bars, whatever the order of drawing.
    handles, labels = ax.get_legend_handles_labels()
    order = sorted(range(len(labels)), key=lambda i: labels[i] != "chain")
    ax.legend([handles[i] for i in order], [labels[i] for i in order], frameon=False)
    return _finished(ax, name, label, log, legend=False)


def _laws(results: dict[str, Any], name: str | None) -> tuple[str, dict[str, Any]]:
    chain = results["chain"]
    if name is None:
        fields = [mean.removeprefix("mean of ") for mean in field_means(chain)]
        name = "queue_length" if offers(chain, "queue_length") or not fields else fields[0]
    laws = {}
    for route, result in results.items():
        try:
            is_field = name in chain.states.fields and not hasattr(type(chain), name)
            laws[route] = result.marginal(name) if is_field else getattr(result, name)
        except (NoClosedForm, AttributeError):
            continue
    if not hasattr(laws.get("chain"), "cdf"):
        raise ChainError(f"{name!r} is no law of this model: name one such as 'queue_length'")
    return name, laws


def plot_rows(records: list[dict[str, Any]], measure: str, log: bool, ax: Any) -> Any:
    """One measure of a comparison against time."""
    rows = sorted((row for row in records if row["measure"] == measure), key=lambda row: row["t"])
    if not rows:
        known = ", ".join(dict.fromkeys(row["measure"] for row in records))
        raise ChainError(f"the table has no measure {measure!r}; it has {known}")
    ax = axes_for(ax)

    def columns(*names: str, step: int = 1) -> list[list[float]]:
        filled = [row for row in rows[::step] if row.get(names[0]) is not None]
        return [[row[name] for row in filled] for name in ("t", *names)] if filled else []

    ax.plot(*columns("chain"), color=PALETTE[0], label="chain", marker="." * (len(rows) < 3))
    step = len(rows) // _MOST_MARKS + 1
    if formula := columns("closed_form", step=step):
        ax.plot(*formula, **_FORMULA)
    if simulated := columns("simulation", "low", "high", step=step):
        draw_intervals(ax, *simulated, **_SIMULATION)
    return _finished(ax, "time", measure, log)


def plot_sweep(table: Sweep, measure: str, x: str | None, kind: str, ax: Any) -> Any:
    if kind not in ("lines", "heatmap"):
        raise ChainError(f"kind={kind!r} is no picture of a sweep: give 'lines' or 'heatmap'")
    if measure not in table.measures or table[measure].dtype == object:
        raise ChainError(
            f"{measure!r} is no column of numbers; the measures are {', '.join(table.measures)}"
        )
    x, others = _roles(table, x)
    if kind == "heatmap":
        return _heat_map(table, measure, x, others, ax)
    ax = axes_for(ax)
    lines = defaultdict(list)
    for row in table:
        lines[setting(row, others)].append(row)
    for label, rows in lines.items():
        if _numeric([row[x] for row in rows]):
            rows.sort(key=lambda row: row[x])
        places, values = _places([row[x] for row in rows]), [row[measure] for row in rows]
        style = {"marker": "o" * (len(rows) <= _MOST_MARKS), "markersize": 4}
        (line,) = ax.plot(places, _numbers(values), **style, label=plain_text(label))
        if any(isinstance(value, Estimate) for value in values):
            low, high = (
                _numbers([getattr(v, end, None) for v in values]) for end in ("low", "high")
            )
            ax.fill_between(places, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if all(isinstance(value, Integral) for value in table[x]):
        whole_ticks(ax.xaxis)
    return _finished(ax, x, measure, legend=1 < len(lines) <= _MOST_IN_LEGEND)


def _heat_map(table: Sweep, measure: str, x: str, others: list[str], ax: Any) -> Any:
    if len(others) != 1:
        raise ChainError(f"a heat map needs two parameters that vary, not {[x, *others]}")
    ax = axes_for(ax)
    (across, columns), (up, rows) = (
        np.unique(_places([row[name] for row in table]), return_inverse=True)
        for name in (x, others[0])
    )
    cells = np.full((len(up), len(across)), np.nan)
    cells[rows, columns] = _numbers([row[measure] for row in table])
    mesh = ax.pcolormesh(across, up, np.ma.masked_invalid(cells), shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=_caption(measure)).outline.set_visible(False)
    ax.grid(False)
    return _finished(ax, x, others[0], legend=False)


def plot_optimum(best: Optimum, x: str | None, ax: Any) -> Any:
    x, _ = _roles(best.table, x)
    ax = axes_for(ax)
    solved = [row for row in best.table if row["error"] is None]
    places = _places([row[x] for row in solved])
    least: dict[bool, dict[Any, float]] = {True: {}, False: {}}
    for place, row in zip(places, solved, strict=True):
        costs = least[row["feasible"]]
        costs[place] = min(row["cost"], costs.get(place, np.inf))
        if all(row[name] is value for name, value in best.parameters.items()):
            star = place
    ordered = sorted(set(places))
    feasible = [least[True].get(place) for place in ordered]
    ax.plot(ordered, _numbers(feasible), "o-", markersize=4, color=PALETTE[0], label="feasible")
    if ruled_out := {p: cost for p, cost in least[False].items() if p not in least[True]}:
        ax.plot(list(ruled_out), list(ruled_out.values()), "x", color=FAINT, label="infeasible")
    label = plain_text(f"best: {setting(best.parameters, best.parameters)}")
    ax.plot([star], [best.cost], "*", markersize=15, color=PALETTE[1], label=label)
    if all(isinstance(place, Integral) for place in places):
        whole_ticks(ax.xaxis)
    return _finished(ax, x, "cost")


def _roles(table: Sweep, x: str | None) -> tuple[str, list[str]]:
    """The parameter across the page (by default that with most values), and the others."""
    varied = table._varied()
    if x is None and varied:
        x = max(varied, key=lambda name: len({repr(row[name]) for row in table}))
    if x is None or x not in table.parameters:
        raise ChainError(f"x={x!r} is no parameter of this study; it has {table.parameters}")
    return x, [name for name in varied if name != x]


def _numeric(values: list[Any]) -> bool:
    return all(isinstance(v, Real) and not isinstance(v, bool) and v != np.inf for v in values)


def _places(values: list[Any]) -> list[Any]:
    """Numbers go on a scale; anything else, a law for example, is a category."""
    return values if _numeric(values) else [plain_text(cell_text(value)) for value in values]


def _numbers(values: list[Any]) -> list[float]:
    return [np.nan if value is None else float(value) for value in values]


def _caption(name: str) -> str:
    return plain_text(name.replace("_", " "))


def _finished(ax: Any, x: str, y: str, log: bool = False, legend: bool = True) -> Any:
    ax.set(xlabel=_caption(x), ylabel=_caption(y))
    if log:
        ax.set_yscale("log")
    if legend:
        ax.legend(frameon=False)
    return ax
