"""A model over a grid of parameters."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from builders.simulation.estimates import Estimate
from builders.studies.families import Family, Point, count, listed, refuse_too_many
from builders.studies.measures import Measure, Measures, field_means, named, offers
from builders.studies.tables import StudyTable, setting
from builders.studies.workers import FaultyMeasure, Job, Model, Outcome, Pool, evaluate, stationary
from chains.errors import ChainError, ChainWarning
from chains.progress import progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_MEASURES = ("mean_queue_length", "mean_response_time", "utilization", "throughput")
_MOST_FAILURES_SHOWN = 5


def sweep(
    model: Model | Callable[..., object],
    grid: Mapping[str, object] | Iterable[Mapping[str, object]] | None = None,
    /,
    *,
    measures: Measures | None = None,
    solve: Callable[[Any], object] = stationary,
    executor: Pool | None = None,
    **parameters: object,
) -> Sweep:
    """Solve a model at every combination of the given parameters.

    Parameters
    ----------
    model
        A model, its class, or a function that makes one from keyword parameters.
    grid, **parameters
        For each parameter a collection of values, or one value to hold it fixed. ``grid`` is
        a mapping of the same kind, or a list of points if only some combinations are wanted.
    measures
        Names of fields of the result, functions of the result, or a mapping from column name
        to either. By default: mean queue length, mean response time, utilization, throughput.
    solve
        A function from the model to its result. By default ``model.stationary()``.
    executor
        A ``concurrent.futures`` executor or a Dask ``Client``. By default this process does
        the work. Each worker uses one thread and the caller's ``chains.limits``.

    Returns
    -------
    Sweep
        A row for each point. A point that fails keeps its row, with the reason.

    Raises
    ------
    ChainError
        If the measures fail at every point that was solved, or if the study cannot be pickled for
        an executor that needs that.

    Warns
    -----
    ChainWarning
        If the measures fail at some points.

    Examples
    --------
    >>> from queuechains import MMc, sweep
    >>> loss = MMc(arrival_rate=1, service_rate=1, servers=1, capacity=1)
    >>> table = sweep(loss, capacity=[1, 3, 4], measures="blocking_probability")
    >>> table["blocking_probability"].round(6).tolist()
    [0.5, 0.25, 0.2]
    """
    points = _points(grid, parameters)
    read = _read_usual if measures is None else partial(_read, named(measures))
    job = Job(Family(model, points[0]), solve, read)
    with progress("sweeping", len(points), unit="point") as advance:
        outcomes = evaluate(job, points, executor, advance)
    if faults := [outcome for outcome in outcomes if outcome.faulty]:
        first = faults[0].parameters
        message = (
            f"the measures failed at {len(faults)} of {len(points)} points whose model was solved, "
            f"first at {setting(first, first)} with {faults[0].error}"
        )
        if all(outcome.error for outcome in outcomes):
            raise FaultyMeasure(message)
        warnings.warn(message, ChainWarning, stacklevel=2)
    return Sweep(job.family.name, outcomes)


def _points(grid: Any, parameters: Mapping[str, Any]) -> list[Point]:
    chosen: Sequence[Any] = [{}]
    if isinstance(grid, Mapping):
        parameters = {**grid, **parameters}
    elif grid is not None:
        chosen = listed("grid", grid)
    for point in chosen:
        if not isinstance(point, Mapping) or point.keys() != chosen[0].keys():
            raise ChainError(
                f"the grid holds {point!r}: give a mapping from parameter to values, or a list "
                "of points that are mappings with the same parameters"
            )
    axes = [listed(name, values) for name, values in parameters.items()]
    refuse_too_many(len(chosen) * math.prod(map(count, axes)))
    return [
        {**point, **dict(zip(parameters, values, strict=True))}
        for point, *values in itertools.product(chosen, *axes)
    ]


def _read(measures: Mapping[str, Measure], result: Any) -> dict[str, Any]:
    return {name: measure(result) for name, measure in measures.items()}


def _read_usual(result: Any) -> dict[str, Any]:
    usual = {name: getattr(result, name) for name in _USUAL_MEASURES if offers(result, name)}
    usual = usual or _read(field_means(result), result)
    if not usual:
        raise ChainError("the states hold no customers and no other numbers: give measures=")
    return usual


class Sweep(StudyTable):
    """The table of a sweep: ``table["N"]`` is a column and ``table[0]`` a row, as a dict.

    Attributes
    ----------
    parameters : tuple of str
        The names of the first columns.
    measures : tuple of str
        The names of the next columns. A last column, ``"error"``, says why a point failed.

    Examples
    --------
    >>> from queuechains import MMc, sweep
    >>> table = sweep(MMc, arrival_rate=[0.5, 2], service_rate=1, servers=1)
    >>> round(table[0]["mean_queue_length"], 6), [row["arrival_rate"] for row in table.failures]
    (1.0, [2])
    """

    def __init__(self, name: str, outcomes: Sequence[Outcome]) -> None:
        self._name = name
        self.parameters = tuple(outcomes[0].parameters)
        self._faulty = [outcome.faulty for outcome in outcomes]
        taken = {*self.parameters, "error"}
        found = dict.fromkeys(key for outcome in outcomes for key in outcome.measures)
        headings = {key: f"{key} (measured)" if key in taken else key for key in found}
        self.measures = tuple(headings.values())
        self._rows = [
            outcome.parameters
            | {heading: outcome.measures.get(key) for key, heading in headings.items()}
            | {"error": outcome.error}
            for outcome in outcomes
        ]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(dict, self._rows)

    @overload
    def __getitem__(self, key: int) -> dict[str, Any]: ...
    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    def __getitem__(self, key: int | str) -> dict[str, Any] | np.ndarray:
        """A row, or a column. Failed points are masked in a column of numbers."""
        if not isinstance(key, str):
            return dict(self._rows[key])
        if key not in self._rows[0]:
            why = "" if self.measures else f" (every point failed: {self._rows[0]['error']})"
            raise KeyError(f"no column {key!r}; there are {', '.join(self._rows[0])}{why}")
        values = [row[key] for row in self._rows]
        present = [value for value in values if value is not None]
        if not present or not all(map(_is_number, present)):
            return np.fromiter(values, dtype=object)
        if len(present) == len(values):
            return np.array([np.asarray(value) for value in values])
        missing = np.array([value is None for value in values])
        numbers = np.full(len(values), np.nan)
        numbers[~missing] = [float(value) for value in present]
        return np.ma.masked_array(numbers, missing)

    @property
    def failures(self) -> list[dict[str, Any]]:
        """The rows of the points that failed."""
        return [row for row in self if row["error"] is not None]

    def plot(
        self,
        measure: str | None = None,
        *,
        x: str | None = None,
        kind: str = "lines",
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a measure (by default the first) against the parameter ``x``.

        ``kind="lines"`` draws a line for each setting of the other parameters, and
        ``kind="heatmap"`` colours the plane of two. Failed points leave gaps.
        """
        from builders.studies.plots import plot_sweep

        if not self.measures:
            raise ChainError(f"nothing to draw, as every point failed: {self._rows[0]['error']}")
        return plot_sweep(self, measure or self.measures[0], x, kind, ax)

    def _varied(self) -> list[str]:
        """The parameters that take more than one value, or all of them if none does."""
        varied = [p for p in self.parameters if len({repr(row[p]) for row in self._rows}) > 1]
        return varied or list(self.parameters)

    def _title(self) -> str:
        varied = self._varied()
        fixed = [name for name in self.parameters if name not in varied]
        return f"Sweep of {self._name}" + (f" with {setting(self[0], fixed)}" if fixed else "")

    def _cells(self) -> tuple[list[str], list[list[Any]]]:
        header = [*self._varied(), *self.measures]
        rows = [[row[name] for name in header] for row in self._rows]
        if self.failures:
            header.append("error")
            for cells, row in zip(rows, self._rows, strict=True):
                cells.append(row["error"] and row["error"].partition(":")[0])
        return header, rows

    def _notes(self) -> list[str]:
        rows = zip(self._rows, self._faulty, strict=True)
        failures = sorted((pair for pair in rows if pair[0]["error"]), key=lambda pair: not pair[1])
        if not failures:
            return []
        varied, blame = self._varied(), {True: "a fault in the measures, ", False: ""}
        return [f"{len(failures)} of {len(self)} points failed; .failures has them all."] + [
            f"{setting(row, varied)}: {blame[faulty]}{row['error']}"
            for row, faulty in failures[:_MOST_FAILURES_SHOWN]
        ]

    def _records(self) -> list[dict[str, Any]]:
        records = []
        for row in self._rows:
            record: dict[str, Any] = {}
            for name, value in row.items():
                if isinstance(value, Estimate):
                    record |= {name: value.value, f"{name}_low": value.low}
                    record[f"{name}_high"] = value.high
                else:
                    record[name] = value
            records.append(record)
        return records


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_ | Estimate) and np.asarray(value).ndim == 0
