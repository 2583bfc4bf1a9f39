"""What the closed forms of all the models share: their methods, and the checks of a call."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, overload

import numpy as np

from builders.closed_forms.results import (
    FormulaSnapshot,
    FormulaSteadyState,
    FormulaTrajectory,
    no_formula,
)
from chains.distribution import Distribution, initial_vector
from chains.errors import InvalidModel, UnstableModel
from chains.laws import Law
from chains.laws.base import Array
from chains.numerics.times import checked_times
from chains.report import Report, Tolerance
from chains.states import ListedStates
from chains.typing import Number, Numbers, StartLike

Start = tuple[int, bool]  # customers, and whether the server is busy


class Formulas(ABC):
    """A model's results by formula. What has none raises `NoClosedForm`."""

    _name: ClassVar[str]
    _slotted: ClassVar[bool] = False
    _state_fields: ClassVar[tuple[str, ...]] = "customers", "busy"

    @abstractmethod
    def stationary(self, *, tol: float | None = None) -> FormulaSteadyState:
        """The steady state."""

    @overload
    def transient(
        self,
        t: Number,
        initial: StartLike = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
    ) -> FormulaSnapshot: ...
    @overload
    def transient(
        self,
        t: Numbers,
        initial: StartLike = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
    ) -> FormulaTrajectory: ...
    def transient(
        self,
        t: Number | Numbers,
        initial: StartLike = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
        varying: None = None,
    ) -> FormulaSnapshot | FormulaTrajectory:
        """The queue at time t, or at each of a list of times.

        The start is an empty system unless `customers` or `busy` says otherwise. With customers,
        a fresh service begins at time 0 unless ``busy=False``. Or `initial` is a state of the
        model, a mapping from states to probabilities, or a `Distribution` over them.
        """
        if varying is not None:
            raise no_formula("parameters that change with time", "transient(t, varying=...)")
        Tolerance.of(tol)
        times = checked_times(t, "slots" if self._slotted else None).astype(float)
        if initial is None:
            starts = {self._start(customers, busy): 1.0}
        elif customers is None and busy is None:
            starts = self._starts(initial)
        else:
            raise InvalidModel("give either initial, or customers and busy, but not both")
        tables, report = self._mixed(times.ravel(), starts, tol)
        if times.ndim:
            return FormulaTrajectory(times, tables, report)
        return FormulaSnapshot(float(times), tables[0], report)

    def busy_period(self, customers: int = 1, *, tol: float | None = None) -> Law:
        """The law of the time to empty, from this many customers and a fresh service."""
        Tolerance.of(tol)
        return self._busy_period(self._start(customers, True)[0], tol)

    def _mixed(
        self, times: Array, starts: dict[Start, float], tol: float | None
    ) -> tuple[Array, Report]:
        total, error = np.zeros((len(times), 2, 1)), 0.0
        for start, chance in starts.items():
            tables, report = self._transient(times, start, tol)
            missing = max(tables.shape[2] - total.shape[2], 0)
            total = np.pad(total, ((0, 0), (0, 0), (0, missing)))
            total[:, :, : tables.shape[2]] += chance * tables
            error += chance * report.error
        return total, replace(report, error=error)

    def _transient(self, times: Array, start: Start, tol: float | None) -> tuple[Array, Report]:
        raise no_formula(f"the transient law of {self._name}", "transient(t)")

    def _busy_period(self, customers: int, tol: float | None) -> Law:
        raise no_formula(f"the law of the busy period of {self._name}", "busy_period()")

    @property
    def _most_while_idle(self) -> float:
        """The most customers that an idle server leaves waiting."""
        return math.inf

    def _starts(self, initial: Any) -> dict[Start, float]:
        """The probability of each start that `initial` holds."""
        mixed = isinstance(initial, Mapping | Distribution)
        states = [state for state, _ in initial.items()] if mixed else [initial]
        chances = initial_vector(ListedStates(states), dict(initial.items())) if mixed else [1.0]
        names, starts = self._state_fields, defaultdict[Start, float](float)
        for state, chance in zip(states, chances, strict=True):
            if not (isinstance(state, tuple) and len(state) == len(names)):
                raise InvalidModel(f"initial={state!r} must be a state ({', '.join(names)})")
            if chance:
                start = self._start_in(dict(zip(names, state, strict=True)))
                if start is None:
                    raise no_formula(f"a start in the state {state!r}", "transient(t, initial)")
                starts[start] += chance
        return starts

    def _start_in(self, state: dict[str, Any]) -> Start | None:
        """The start that a state of the model is, unless the formulas cannot begin there."""
        return self._start(state["customers"], bool(state.get("busy", state["customers"])))

    def _start(self, customers: Any, busy: Any) -> Start:
        if busy is not None and not isinstance(busy, bool | np.bool_):
            raise InvalidModel(f"busy={busy!r} must be True, False or left out")
        if customers is None:
            customers = int(bool(busy))
        if not (isinstance(customers, Real) and 0 <= float(customers) < math.inf) or customers % 1:
            raise InvalidModel(f"customers={customers!r} must be one of 0, 1, 2, ...")
        count = int(float(customers))
        busy = count > 0 if busy is None else bool(busy)
        if busy and count == 0:
            raise InvalidModel("customers=0 leaves a busy server nobody to serve: give 1 or more")
        if not busy and count > self._most_while_idle:
            raise InvalidModel(
                f"customers={count} with busy=False cannot occur: the server is idle with at most "
                f"{self._most_while_idle:g} customers"
            )
        return count, busy


def stable_load(load: float) -> float:
    """The load, if it allows a steady state."""
    if not load < 1:
        raise UnstableModel(
            f"the load is {load:.10g}, and a steady state needs a load below 1: lower the arrival "
            "rate or shorten the service, or ask for transient(t)"
        )
    return load
