"""The best thresholds of a policy."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from builders.studies.families import Family, Point, listed, refuse_too_many
from builders.studies.measures import Measure
from builders.studies.search import Axis, Choices, Interval, first_least, search
from builders.studies.sweeps import Sweep
from builders.studies.tables import setting
from builders.studies.workers import Job, Model, Outcome, Pool, evaluate, stationary
from chains.errors import ChainError, ChainWarning
from chains.progress import progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRY_ALL_UP_TO = 200
_SCAN_OF_ONE_AXIS = 17
_SCAN_OF_EACH_AXIS = 9


def optimize(
    model: Model | Callable[..., object],
    ranges: Mapping[str, object] | None = None,
    /,
    *,
    holding: float = 0.0,
    switching: float = 0.0,
    running: float = 0.0,
    cost: Measure | None = None,
    subject_to: Measure | Sequence[Measure] = (),
    solve: Callable[[Any], object] = stationary,
    scan: int | None = None,
    executor: Pool | None = None,
    **parameters: object,
) -> Optimum:
    """Find the parameters with the least cost per unit of time.

    The cost is ``holding * mean_queue_length + switching / mean_cycle + running * utilization
    + cost(result)``, of which any part may be left out.

    Parameters
    ----------
    model
        A model, its class, or a function that makes one from keyword parameters.
    ranges, **parameters
        For each parameter a ``range`` or list of values, a pair ``(low, high)`` for everything
        between the two, or one value to hold it fixed.
    holding, switching, running
        The cost of a customer for a unit of time, of switching the server on and off once,
        and of a unit of time spent serving.
    cost
        Any function of the result.
    subject_to
        One or more functions of the result that must be true, such as
        ``lambda s: s.response_time.sf(20) <= 0.01``.
    solve, executor
        As in `sweep`.
    scan
        How many values of each parameter are tried before the best is refined. By default all
        are tried if there are at most 200 combinations.

    Returns
    -------
    Optimum
        The best parameters, their cost, and the table of every point that was tried.

    Raises
    ------
    ChainError
        If no point that was tried is feasible, or if the cost or a constraint fails on a result.

    Warns
    -----
    ChainWarning
        If the optimum is at an end of a range, and the model accepts values beyond that end.

    Examples
    --------
    >>> from queuechains import Exponential, NPolicyMG1, optimize
    >>> queue = NPolicyMG1(arrival_rate=0.5, service=Exponential(1), N=1)
    >>> best = optimize(queue, N=range(1, 7), holding=1, switching=32)
    >>> best["N"], round(best.cost, 6)
    (4, 4.5)
    """
    given = {**(ranges or {}), **parameters}
    family = Family(model, given)
    objective = _Objective.of(holding, switching, running, cost, subject_to)
    axes = _axes(family, given)
    job = Job(family, solve, objective, stops_at_fault=True)
    outcomes, exhaustive = _explore(job, axes, scan, executor)

    table = Sweep(family.name, outcomes)
    best = outcomes[first_least([_cost(outcome) for outcome in outcomes])]
    if _cost(best) == math.inf:
        raise ChainError(_why_none(table))
    searched = [axis.name for axis in axes if axis.size > 1]
    edges = tuple(axis.name for axis in axes if _on_edge(axis, best.parameters, family))
    if edges:
        warnings.warn(
            f"the best point, {setting(best.parameters, edges)}, is on the edge of the range "
            "searched, and a better one may lie beyond: widen the range",
            ChainWarning,
            stacklevel=2,
        )
    return Optimum(job, best, searched, edges, exhaustive, table)


class Optimum:
    """What `optimize` found. ``best["N"]`` is the best value of ``N``.

    Attributes
    ----------
    parameters : dict
        The best value of each parameter that was searched.
    cost : float
        The least cost.
    model
        The model with those values; ``result`` is its solution.
    on_edge : tuple of str
        The parameters whose best value is at an end of their range, although the model accepts
        values beyond it.
    exhaustive : bool
        Whether every combination was tried. If not, the optimum may be a local one.
    table : Sweep
        Every point that was tried, with its ``cost`` and whether it is ``feasible``.

    Examples
    --------
    The fewest servers that turn away at most a tenth of the customers:

    >>> from queuechains import MMc, optimize
    >>> best = optimize(
    ...     lambda servers: MMc(1, 1, servers, capacity=servers),
    ...     servers=range(1, 6),
    ...     cost=lambda s: s.model.servers,
    ...     subject_to=lambda s: s.blocking_probability <= 0.1,
    ... )
    >>> best.parameters, round(best.result.blocking_probability, 6)
    ({'servers': 3}, 0.0625)
    """

    def __init__(
        self,
        job: Job,
        best: Outcome,
        searched: Sequence[str],
        on_edge: tuple[str, ...],
        exhaustive: bool,
        table: Sweep,
    ) -> None:
        self._solve = job.solve
        self.parameters = {name: best.parameters[name] for name in searched or best.parameters}
        self.cost = _cost(best)
        self.model = job.family(best.parameters)
        self.on_edge = on_edge
        self.exhaustive = exhaustive
        self.table = table

    @cached_property
    def result(self) -> Any:
        """The solution of the best model."""
        return self._solve(self.model)

    def __getitem__(self, name: str) -> Any:
        return self.parameters[name]

    def plot(self, *, x: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the cost against the parameter ``x``, minimised over the other parameters."""
        from builders.studies.plots import plot_optimum

        return plot_optimum(self, x, ax)

    def __repr__(self) -> str:
        tried = f"{'all ' if self.exhaustive else ''}{len(self.table)} points tried"
        if failed := len(self.table.failures):
            tried += f", {failed} failed"
        if self.on_edge:
            tried += f"; on the edge of the range of {' and '.join(self.on_edge)}"
        best = setting(self.parameters, self.parameters)
        return f"Optimum at {best}: cost {self.cost:.8g} ({tried})"


@dataclass(frozen=True)
class _Objective:
    holding: float
    switching: float
    running: float
    other: Measure | None
    constraints: tuple[Measure, ...]

    @classmethod
    def of(
        cls, holding: float, switching: float, running: float, other: Any, subject_to: Any
    ) -> _Objective:
        for name, price in {"holding": holding, "switching": switching, "running": running}.items():
            if not isinstance(price, Real) or not math.isfinite(price):
                raise ChainError(f"{name} = {price!r} is not a cost: give a finite number")
        if not (holding or switching or running or other):
            raise ChainError(
                "there is no cost to minimise: give holding=, switching=, running= or cost="
            )
        if not isinstance(subject_to, list | tuple):
            subject_to = () if subject_to is None else (subject_to,)
        for function in (*subject_to, *([] if other is None else [other])):
            if not callable(function):
                raise ChainError(f"cost and subject_to are functions of a result, not {function!r}")
        return cls(holding, switching, running, other, tuple(subject_to))

    def __call__(self, result: Any) -> dict[str, Any]:
        # A part with no price is never computed: not every model has every measure.
        cost = float(self.other(result)) if self.other else 0.0
        if self.holding:
            cost += self.holding * float(result.mean_queue_length)
        if self.switching:
            cost += self.switching / float(result.mean_cycle)
        if self.running:
            cost += self.running * float(result.utilization)
        if math.isnan(cost):
            raise ChainError("the cost is NaN")
        return {"cost": cost, "feasible": all(_holds(each, result) for each in self.constraints)}


def _holds(constraint: Measure, result: Any) -> bool:
    answer = constraint(result)
    if np.asarray(answer).dtype != bool:
        raise ChainError(
            f"subject_to returned {answer!r}, not True or False: write a comparison, such as "
            "lambda s: s.response_time.sf(20) <= 0.01"
        )
    return bool(np.all(answer))


def _cost(outcome: Outcome) -> float:
    return outcome.measures["cost"] if outcome.measures.get("feasible") else math.inf


def _axes(family: Family, given: Mapping[str, Any]) -> list[Axis]:
    if not given:
        raise ChainError("there is nothing to search: give a range, such as N=range(1, 30)")
    values = {name: listed(name, each) for name, each in given.items()}
    corner = {name: each[0] for name, each in values.items()}
    axes: list[Axis] = []
    for name, each in values.items():
        if not all(isinstance(value, Real) for value in each[:2]):
            axes.append(Choices(name, each))
        elif isinstance(given[name], tuple) and len(each) == 2:
            axes.append(_between(name, each[0], each[1], family, corner))
        else:
            ordered = isinstance(each, range) or not all(isinstance(v, Real) for v in each)
            axes.append(Choices(name, each if ordered else sorted(set(each))))
    return axes


def _between(name: str, low: Any, high: Any, family: Family, corner: Point) -> Axis:
    """A pair stands for the whole numbers in it where the model takes no others."""
    if not -math.inf < low < high < math.inf:
        raise ChainError(f"{name} = {(low, high)!r} is not an interval: give finite low < high")
    whole = range(math.ceil(low), math.floor(high) + 1)
    if whole and (
        family.declares_integer(name)
        or (
            family.refuses(corner | {name: whole[-1] - 0.5})
            and not family.refuses(corner | {name: whole[-1]})
        )
    ):
        return Choices(name, whole)
    return Interval(name, float(low), float(high))


def _explore(
    job: Job, axes: list[Axis], scan: int | None, executor: Any
) -> tuple[list[Outcome], bool]:
    """The outcome of every point tried, and whether those are all that there are."""
    if scan is not None and (not isinstance(scan, Integral) or scan < 3):
        raise ChainError(f"scan = {scan!r} is not allowed: give a whole number, at least 3")
    sizes = [axis.size for axis in axes]
    if scan is None and math.prod(sizes) <= _TRY_ALL_UP_TO:
        scan = _TRY_ALL_UP_TO
    elif scan is None:
        scan = _SCAN_OF_ONE_AXIS if sum(size > 1 for size in sizes) == 1 else _SCAN_OF_EACH_AXIS
    scanned = int(math.prod(min(size, scan) for size in sizes))
    refuse_too_many(scanned)
    exhaustive = max(sizes) <= scan
    outcomes: list[Outcome] = []

    with progress("optimising", scanned if exhaustive else None, unit="point") as advance:

        def costs(points: list[Point]) -> list[float]:
            outcomes.extend(evaluate(job, points, executor, advance))
            return [_cost(outcome) for outcome in outcomes[-len(points) :]]

        if exhaustive:
            lines = [[(axis.name, axis.value(i)) for i in axis.scan(scan)] for axis in axes]
            costs([dict(pairs) for pairs in itertools.product(*lines)])
        else:  # the innermost axis is solved in batches, so the fixed ones go outside
            search(sorted(axes, key=lambda axis: axis.size > 1), costs, scan, {})
    return outcomes, exhaustive


def _on_edge(axis: Axis, best: Point, family: Family) -> bool:
    if isinstance(axis, Interval):
        step = (axis.high - axis.low) * 1e-9
        ends = [(axis.low, axis.low - step), (axis.high, axis.high + step)]
    else:
        values = axis.values
        if axis.size < 2 or not all(isinstance(v, Real) for v in (*values[:2], *values[-2:])):
            return False
        ends = [
            (end, end + max(-1, min(1, end - inner)))
            for end, inner in ((values[0], values[1]), (values[-1], values[-2]))
        ]
    return any(
        best[axis.name] == end
        and math.isfinite(end)
        and not family.refuses(best | {axis.name: past})
        for end, past in ends
    )


def _why_none(table: Sweep) -> str:
    failures = table.failures
    broken = sum(row.get("feasible") is False for row in table)
    infinite = len(table) - len(failures) - broken
    causes = [f"{broken} break the constraint"] if broken else []
    if infinite:
        causes.append(f"{infinite} have an infinite cost")
    by_kind: dict[str, list[str]] = {}
    for row in failures:
        by_kind.setdefault(row["error"].partition(":")[0], []).append(row["error"])
    causes += [f"{len(errors)} failed, the first with {errors[0]}" for errors in by_kind.values()]
    remedy = ". Relax the constraint, widen the ranges or raise scan=" if broken else ""
    return f"none of the {len(table)} points tried is feasible: {'; '.join(causes)}{remedy}"
