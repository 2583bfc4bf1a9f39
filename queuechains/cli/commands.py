"""What each command asks of the library, and what it has to show."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import solvers
from chains import CTMC, DTMC, ChainError, Distribution, NotUnique, Trajectory, structure
from chains.plots.canvas import axes_for
from chains.plots.distribution import draw_by_state
from chains.states import ListedStates, States
from queuechains.cli.output import Answer, Columns
from queuechains.cli.selection import selected, start_vector


def info(chain: DTMC | CTMC, _: Namespace) -> Answer:
    classes = structure.components(chain.moves)[0]
    facts: dict[str, Any] = {
        "kind": type(chain).__name__,
        "states": len(chain),
        "transitions": chain._edges.nnz,
        "irreducible": bool(classes == 1),
        "classes": int(classes),
        "closed_classes": len(structure.closed_classes(chain.moves)),
        "absorbing_states": int(np.count_nonzero(chain.exit_rates == 0)),
        "period": chain.period,
        "first_states": chain.states[:5],
        "fields": list(chain.states.fields),
        "labels": {name: int(mask.sum()) for name, mask in chain.labels.items()},
    }
    return Answer(facts, None, chain.plot)


def stationary(chain: DTMC | CTMC, options: Namespace) -> Answer:
    start = start_vector(chain, options.initial) if options.initial else None
    try:
        result = solvers.stationary(chain, start, options.method, options.tol)
    except NotUnique:
        raise NotUnique(
            f"the chain has {len(structure.closed_classes(chain.moves)):,} closed classes, so the "
            f"long run depends on the start: give --initial, one of {chain.states!r}"
        ) from None
    heading, names, probabilities = _grouped(chain, result.probabilities, options)
    result = Distribution(probabilities, names, result.report)
    table = Columns(heading, names, {"probability": probabilities})
    document = {f"{heading}s": names, "probabilities": probabilities}
    return Answer(document, table, result.plot, result.report)


def transient(chain: DTMC | CTMC, options: Namespace) -> Answer:
    times = _times(options)
    result = solvers.transient(chain, start_vector(chain, options.initial), times, options.tol)
    heading, names, rows = _grouped(chain, result.probabilities, options)
    result = Trajectory(result.times, rows, names, result.report)
    table = Columns(heading, names, {f"t={t}": row for t, row in zip(times, rows, strict=True)})
    document = {"times": times, f"{heading}s": names, "probabilities": rows}
    return Answer(document, table, (result if len(times) > 1 else result[0]).plot, result.report)


def passage(chain: DTMC | CTMC, options: Namespace) -> Answer:
    targets = selected(chain, options.target, "--target")
    result = solvers.first_passage(chain, targets, options.method, options.tol)
    if not options.initial and not options.time:
        columns = {"probability": result.probability, "mean": result.mean}
        if options.conditional:
            columns["conditional_mean"] = result.conditional_mean
        table = Columns("state", chain.states, columns)
        document = {"states": chain.states, **columns}
        return Answer(document, table, lambda: _plot_by_start(result), result.report)
    start, times = start_vector(chain, options.initial), _times(options)
    law = result.law(start)
    cdf = law.cdf(times)
    facts = {"probability": float(start @ result.probability), "mean": law.mean()}
    if options.conditional:
        # From one state the weight does not matter, and its chance may have underflowed.
        weights = start * result.probability if np.count_nonzero(start) > 1 else start
        means = result.conditional_mean[weights > 0]
        facts["conditional_mean"] = (
            float(np.average(means, weights=weights[weights > 0])) if len(means) else np.nan
        )
    rows = facts | {f"cdf({t})": value for t, value in zip(times, cdf, strict=True)}
    table = Columns("measure", ListedStates(list(rows)), {"value": np.array(list(rows.values()))})
    return Answer(facts | {"times": times, "cdf": cdf}, table, law.plot, law.report)


def visits(chain: DTMC | CTMC, options: Namespace) -> Answer:
    result = solvers.expected_visits(
        chain,
        start_vector(chain, options.initial),
        selected(chain, options.until, "--until") if options.until else None,
        discount=options.discount,
        method=options.method,
        tol=options.tol,
    )
    heading, names, values = _grouped(chain, result.values, options)
    column = "visits" if isinstance(chain, DTMC) else "time"
    document = {f"{heading}s": names, "visits": values}
    plot = partial(_plot_by_state, names, values, f"mean {column}, where finite")
    return Answer(document, Columns(heading, names, {column: values}), plot, result.report)


COMMANDS: dict[str, Callable[[DTMC | CTMC, Namespace], Answer]] = {
    command.__name__: command for command in (info, stationary, transient, passage, visits)
}


def _times(options: Namespace) -> list[float]:
    times = dict.fromkeys(time for group in options.time or [] for time in group)
    return [int(t) if t.is_integer() and abs(t) < 1e15 else t for t in times]


def _grouped(
    chain: DTMC | CTMC, probabilities: np.ndarray, options: Namespace
) -> tuple[str, States, np.ndarray]:
    """The values of the states, or of the labels, along the last axis."""
    if not options.by_label:
        return "state", chain.states, probabilities
    if not chain.labels:
        raise ChainError("the file has no labels: leave out --by-label")
    sums = [probabilities[..., mask].sum(axis=-1) for mask in chain.labels.values()]
    return "label", ListedStates(list(chain.labels)), np.stack(sums, axis=-1)


def _plot_by_start(result: solvers.FirstPassage) -> Any:
    if np.isfinite(result.mean).all():
        return _plot_by_state(result.states, result.mean, "mean time to a target")
    return _plot_by_state(result.states, result.probability, "chance of reaching a target")


def _plot_by_state(states: States, values: np.ndarray, label: str) -> Any:
    ax = axes_for()
    draw_by_state(ax, states, np.where(np.isfinite(values), values, 0.0))
    ax.set_ylabel(label)
    return ax
