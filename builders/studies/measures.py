"""Which numbers of a result a study reads: the user's choice, or the usual ones."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np

from chains.errors import ChainError, MissingMeasure, NoClosedForm

Measure = Callable[[Any], Any]
Measures = str | Measure | Iterable[str | Measure] | Mapping[str, str | Measure]

_NUMBERS = (
    "mean_queue_length",
    "mean_waiting_time",
    "mean_response_time",
    "utilization",
    "throughput",
    "blocking_probability",
    "abandonment_probability",
    "mean_idle_period",
    "mean_busy_period",
    "mean_cycle",
    "prob_reaching_n",
)
_LAWS = {  # each law is read near these quantiles
    "queue_length": (0.0, 0.5, 0.9),
    "at_arrivals": (0.5,),
    "at_departures": (0.5,),
    "customers_at_start": (0.5,),
    "waiting_time": (0.5, 0.9),
    "response_time": (0.5, 0.9),
    "work": (0.5,),
    "cycle": (0.5,),
}
_COUNTS = ("queue_length", "at_arrivals", "at_departures", "customers_at_start")
_LIKELIEST_STATES = 3


def named(measures: Any) -> dict[str, Measure]:
    """Functions of a result by column name, from whatever the user gave as ``measures=``."""
    if isinstance(measures, str) or not isinstance(measures, Iterable):
        measures = [measures]
    if not isinstance(measures, Mapping):
        measures = {_name(each, place): each for place, each in enumerate(measures, 1)}
    for measure in measures.values():
        if not (isinstance(measure, str) or callable(measure)):
            raise ChainError(
                f"the measure {measure!r} is neither the name of a field of the result nor a "
                "function of the result"
            )
    return {
        str(name): attrgetter(measure) if isinstance(measure, str) else measure
        for name, measure in measures.items()
    }


def _name(measure: Any, place: int) -> str:
    name = measure if isinstance(measure, str) else getattr(measure, "__name__", "<lambda>")
    return f"measure_{place}" if name == "<lambda>" else name


@dataclass(frozen=True)
class OfLaw:
    """A number read from one of a result's laws, whose own report then gives the error."""

    law: str
    read: Measure

    def __call__(self, result: Any) -> Any:
        return self.read(getattr(result, self.law))


def usual_measures(result: Any, left_out: dict[str, str]) -> dict[str, Measure]:
    """The means of a chain's result, and its laws where they hold most of their mass.

    A field that is out of reach goes into `left_out`, with the reason.
    """
    if not offers(result, "utilization") and not offers(result, "mean_queue_length"):
        likeliest = np.argsort(-result.probabilities, kind="stable")[:_LIKELIEST_STATES]
        states = [result.states[place] for place in likeliest]
        return field_means(result) | {f"P({s!r})": methodcaller("pmf", s) for s in states}
    measures: dict[str, Measure] = {}
    for name in (*_NUMBERS, *_LAWS):
        try:
            if offers(result, name):
                measures.update(
                    _points(result, name) if name in _LAWS else {name: attrgetter(name)}
                )
        except ChainError as error:
            left_out[name] = str(error)
    return measures


def _points(result: Any, name: str) -> Iterator[tuple[str, Measure]]:
    for level in _LAWS[name]:
        point = float(getattr(result, name).ppf(level)) if level else 0.0
        if name in _COUNTS:
            yield f"P({name} = {point:.0f})", OfLaw(name, methodcaller("pmf", round(point)))
        else:
            point = float(f"{point:.3g}")
            yield f"P({name} <= {point:g})", OfLaw(name, methodcaller("cdf", point))


def field_means(result: Any) -> dict[str, Measure]:
    """The mean of each numeric field of the state."""
    states = result.states
    return {
        f"mean of {name}": methodcaller("expect", name)
        for name in states.fields
        if states.column(name).dtype.kind in "biuf"
    }


def offers(result: Any, name: str) -> bool:
    """Whether a result has a field. A policy that counts no customers has no queue length."""
    try:
        return getattr(result, name) is not None
    except (AttributeError, NoClosedForm) as error:
        if is_missing(error, result):
            return False
        raise


def is_missing(error: Exception, result: Any) -> bool:
    """Whether the error says that `result` lacks a field, rather than that computing one failed."""
    if isinstance(error, MissingMeasure | NoClosedForm):
        return True
    owner = getattr(error, "obj", None)
    if owner is not result and not hasattr(owner, "cdf"):
        return False
    # Inside a method of the result or of its law, a missing attribute is a fault of that code.
    callers = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return not any(caller is result or caller is owner for caller in callers)
