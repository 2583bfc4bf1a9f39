"""A model's chain, closed form and simulation, side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from builders.simulation.estimates import Estimate
from builders.studies.measures import Measure, Measures, OfLaw, is_missing, named, usual_measures
from builders.studies.tables import StudyTable, describe
from builders.studies.workers import Model
from chains.errors import ChainError, InvalidModel, NoClosedForm, ToleranceNotMet, TooLarge
from chains.typing import Number, Numbers, Seed, StartLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FALSE_ALARM = 0.001  # the chance that a sound simulation disagrees in any row of the table
_ROUNDING = 256 * np.finfo(float).eps  # of a measure's own arithmetic, which no report covers


class Comparable(Model, Protocol):
    """A model with the routes that `compare` takes."""

    @property
    def closed_form(self) -> object: ...

    @property
    def simulate(self) -> Callable[..., object]: ...


def compare(
    model: Comparable,
    t: Number | Numbers | None = None,
    initial: StartLike = None,
    *,
    customers: int | None = None,
    busy: bool | None = None,
    tol: float | None = None,
    measures: Measures | None = None,
    simulate: bool | Mapping[str, object] = False,
    seed: Seed = None,
    varying: Mapping[str, object] | None = None,
) -> Comparison:
    """Solve a model by its chain, its closed form and simulation, and say whether they agree.

    Parameters
    ----------
    model
        A built-in model or a policy of your own.
    t, initial, customers, busy
        A time or a list of times, and the start, as for ``model.transient``. By default the
        steady state is compared.
    tol
        The tolerance of the chain and the closed form.
    measures
        What to compare, as for `sweep`. By default the means and some points of each law.
    simulate, seed
        Whether to simulate too; a mapping holds options for ``model.simulate``, such as
        ``{"events": 10**7}``. Giving a seed asks for simulation.
    varying
        Parameters that change with time, as for ``model.transient``.

    Returns
    -------
    Comparison
        A table with a row for each measure. Its ``agree`` says whether the routes agree.

    Raises
    ------
    InvalidModel
        If `model` is not an instance of a model.
    UnstableModel
        If the steady state is asked for and the model has none.
    ChainError
        If a start is given without `t`, or a measure is not one number.

    Examples
    --------
    >>> from queuechains import MMc, compare
    >>> compare(MMc(1, 1, servers=2, capacity=4), measures="mean_queue_length").agree
    True
    """
    if isinstance(model, type) or not hasattr(model, "stationary"):
        raise InvalidModel(f"{model!r} is not a model: give an instance, such as MG1(0.5, 1.0)")
    start = {"initial": initial, "customers": customers, "busy": busy, "varying": varying}
    start = {name: value for name, value in start.items() if value is not None}
    if t is None and start:
        raise ChainError(f"the steady state does not depend on {start}: give the times t too")
    times = None if t is None else np.atleast_1d(t)
    chosen = None if measures is None else named(measures)

    def solved(route: Any) -> Any:
        if times is None:
            return route.stationary(tol=tol)
        return route.transient(times, tol=tol, **start)

    results = {"chain": solved(model)}
    left_out: dict[str, str] = {}
    try:
        results["closed form"] = solved(model.closed_form)
    except NoClosedForm as error:
        left_out["the closed form"] = str(error)
    options = dict(simulate) if isinstance(simulate, Mapping) else {}
    if simulate or seed is not None or isinstance(simulate, Mapping):
        results["simulation"] = model.simulate(times, **{"seed": seed, **start, **options})
    rows = list(_rows(results, times, chosen, left_out))
    if chosen is None:  # a usual measure is worth a row only beside something else
        rows = [row for row in rows if row.is_compared] or rows
    return Comparison(describe(model), results, rows, left_out)


@dataclass(frozen=True)
class _Row:
    t: float | None
    measure: str
    chain: float
    chain_error: float
    formula: float | None
    formula_error: float
    simulation: Estimate | None

    @property
    def is_compared(self) -> bool:
        return self.formula is not None or self.simulation is not None

    @property
    def difference(self) -> float | None:
        if self.formula is None:
            return None
        return 0.0 if self.chain == self.formula else self.chain - self.formula  # inf equals inf

    @property
    def allowed(self) -> float | None:
        return None if self.formula is None else self.chain_error + self.formula_error

    def agrees(self, confidence: float) -> bool | None:
        verdicts = []
        if self.difference is not None:
            verdicts.append(abs(self.difference) <= self.chain_error + self.formula_error)
        if self.simulation is not None and math.isfinite(self.chain):  # no run can show an inf
            low, high = self.simulation.interval(confidence)
            verdicts.append(low - self.chain_error <= self.chain <= high + self.chain_error)
        return all(verdicts) if verdicts else None


def _rows(
    results: dict[str, Any], times: Any, chosen: Any, left_out: dict[str, str]
) -> Iterator[_Row]:
    for place, t in enumerate([None] if times is None else times.tolist()):
        now = {route: each if t is None else each[place] for route, each in results.items()}
        for name, measure in (chosen or usual_measures(now["chain"], left_out)).items():
            values = {}
            for route, result in now.items():
                try:
                    values[route] = measure(result)
                except (NoClosedForm, AttributeError) as error:
                    if route == "chain" or not is_missing(error, result):
                        raise
                    if chosen:
                        left_out[f"{name} by the {route}"] = str(error)
                except (ToleranceNotMet, TooLarge) as error:
                    left_out[f"{name} by the {route}"] = str(error)
            if "chain" not in values:
                continue
            chain = _with_error(name, values["chain"], measure, now["chain"])
            formula: tuple[float | None, float] = None, 0.0
            if "closed form" in values:
                formula = _with_error(name, values["closed form"], measure, now["closed form"])
            estimate = values.get("simulation")
            if estimate is not None and not isinstance(estimate, Estimate):
                estimate = None
                left_out[f"{name} by the simulation"] = "arithmetic on estimates has no interval"
            yield _Row(t, name, *chain, *formula, estimate)


def _with_error(name: str, value: Any, measure: Measure, result: Any) -> tuple[float, float]:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ChainError(
            f"the measure {name!r} is not one number but a {type(value).__name__}: "
            "compare its mean, or its cdf at a point"
        ) from None
    law = getattr(result, measure.law) if isinstance(measure, OfLaw) else result
    if not math.isfinite(number):
        return number, 0.0
    # A huge value is a long product, or an exponential, whose rounding grows with its logarithm.
    size = max(1.0, abs(number))
    error = (law.report or result.report).error + _ROUNDING * (1 + math.log(size))
    return number, float(error * size)


class Comparison(StudyTable):
    """The table that `compare` returns. Iterating gives each row as a dict.

    Attributes
    ----------
    chain
        The result of the chain.
    closed_form
        The result of the formulas, or None if there are none.
    simulation
        The result of the simulation, or None if it was not asked for.

    Examples
    --------
    >>> from queuechains import MMc, compare
    >>> (row,) = compare(MMc(1, 1, servers=1, capacity=3), measures="blocking_probability")
    >>> round(row["chain"], 9), round(row["closed_form"], 9), row["agree"]
    (0.25, 0.25, True)
    """

    def __init__(
        self, name: str, results: dict[str, Any], rows: list[_Row], left_out: dict[str, str]
    ) -> None:
        self.chain = results["chain"]
        self.closed_form = results.get("closed form")
        self.simulation = results.get("simulation")
        self._name, self._results, self._rows, self._left_out = name, results, rows, left_out
        self._timed = hasattr(self.chain, "times")
        # Bonferroni: among many rows, some would miss a 95% interval by chance alone.
        confidence = 1 - _FALSE_ALARM / max(1, len(rows))
        self._verdicts = [row.agrees(confidence) for row in rows]

    @property
    def agree(self) -> bool | None:
        """Whether the routes agree in every row; None if the chain was the only route.

        The closed form agrees if it differs from the chain by at most the sum of their reported
        errors, plus rounding. The simulation agrees if the chain's values lie in confidence
        intervals whose joint level is 99.9%.
        """
        verdicts = [verdict for verdict in self._verdicts if verdict is not None]
        return all(verdicts) if verdicts else None

    def __bool__(self) -> bool:
        return bool(self.agree)

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self._records())

    def plot(
        self, measure: str | None = None, *, log: bool = False, ax: Axes | None = None
    ) -> Axes:
        """Draw the results of the chain, the closed form and the simulation on the same axes.

        In the steady state `measure` names a law, by default ``"queue_length"``. Over time it
        names a row of the table, by default the first.
        """
        from builders.studies.plots import plot_laws, plot_rows

        if self._timed:
            return plot_rows(self._records(), measure or self._rows[0].measure, log, ax)
        return plot_laws(self._results, measure, log, ax)

    def _title(self) -> str:
        return f"{self._name}, {'over time' if self._timed else 'steady state'}"

    def _cells(self) -> tuple[list[str], list[list[Any]]]:
        rows = self._rows
        columns: dict[str, list[Any]] = {"t": [row.t for row in rows]} if self._timed else {}
        columns["measure"] = [row.measure for row in rows]
        columns["chain"] = [f"{row.chain:.10g}" for row in rows]
        if self.closed_form is not None:
            columns["closed form"] = [_formatted(row.formula, ".10g") for row in rows]
            columns["difference"] = [_formatted(row.difference, "+.1e") for row in rows]
        if self.simulation is not None:
            columns[f"simulation ({self.simulation.confidence * 100:g}%)"] = [
                row.simulation for row in rows
            ]
        if self.agree is not None:
            words = {True: "yes", False: "NO", None: ""}
            columns["agree"] = [words[verdict] for verdict in self._verdicts]
        return list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)]

    def _notes(self) -> list[str]:
        notes = [f"{route}: {result.report!r}" for route, result in self._results.items()]
        notes += [f"left out, {what}: {why}" for what, why in self._left_out.items()]
        if self.agree is None:
            hint = "" if self.simulation is not None else ": pass simulate=True"
            return [*notes, f"There is nothing to compare the chain with{hint}."]
        if self.agree:
            return [*notes, "The routes agree within their reported errors."]
        return [
            *notes,
            f"The routes DISAGREE in {self._verdicts.count(False)} of {len(self)} rows.",
        ]

    def _records(self) -> list[dict[str, Any]]:
        records = []
        for row, verdict in zip(self._rows, self._verdicts, strict=True):
            record: dict[str, Any] = {"t": row.t} if self._timed else {}
            record |= {"measure": row.measure, "chain": row.chain, "closed_form": row.formula}
            record |= {"difference": row.difference, "allowed": row.allowed}
            if self.simulation is not None:
                estimate = row.simulation
                numbers = [None] * 3 if estimate is None else [estimate.value, *estimate.interval()]
                record |= zip(("simulation", "low", "high"), numbers, strict=True)
            records.append(record | {"agree": verdict})
        return records


def _formatted(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec) if value else "0"
