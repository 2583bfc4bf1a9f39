"""Pictures of comparisons, sweeps and optima."""

from __future__ import annotations

from collections import defaultdict
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from builders.simulation.estimates import Estimate
from builders.studies.measures import field_means, is_missing, offers
from builders.studies.tables import cell_text, setting
from chains.errors import ChainError, NoClosedForm
from chains.plots.canvas import FAINT, PALETTE, axes_for, plain_text, whole_ticks
from chains.plots.intervals import draw_intervals
from chains.plots.law import ESTIMATE_STYLE, EXACT_STYLE, plot_law

if TYPE_CHECKING:
    from builders.studies.optimum import Optimum
    from builders.studies.sweeps import Sweep

_MOST_MARKS = 45
_MOST_IN_LEGEND = 12


def plot_laws(results: dict[str, Any], name: str | None, log: bool, ax: Any) -> Any:
    """One law by each route: the pmf of a count, or else the cdf (the tail if `log`)."""
    name, laws = _laws(results, name)
    ax = plot_law(laws.pop("chain"), ax, log, label="chain", overlays=laws)
    ax.set_xlabel(_caption(name))
    return ax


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
        except (NoClosedForm, AttributeError) as error:
            if not is_missing(error, result):
                raise
    if not hasattr(laws.get("chain"), "cdf"):
        raise ChainError(f"{name!r} is not a law of this model: name one such as 'queue_length'")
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
        ax.plot(*formula, label="closed form", **EXACT_STYLE)
    if simulated := columns("simulation", "low", "high", step=step):
        draw_intervals(ax, *simulated, label="simulation", **ESTIMATE_STYLE)
    return _finished(ax, "time", measure, log)


def plot_sweep(table: Sweep, measure: str, x: str | None, kind: str, ax: Any) -> Any:
    if kind not in ("lines", "heatmap"):
        raise ChainError(f"kind={kind!r} is unknown: give 'lines' or 'heatmap'")
    if measure not in table.measures or table[measure].dtype == object:
        raise ChainError(
            f"{measure!r} is not a column of numbers; the measures are {', '.join(table.measures)}"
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
        raise ChainError(f"x={x!r} is not a parameter of this study; it has {table.parameters}")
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
