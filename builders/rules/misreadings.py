"""Warnings where a model is valid, but its numbers would be misread."""

import inspect
import warnings
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.graph import Edges
from builders.rules.space import StateSpace
from chains.errors import ChainWarning, InvalidModel
from chains.timed import TimerTable

_METHODS = "moves", "timer", "level", "customers", "busy", "departures", "in_use", "in_service"
_VALUES = "repeats_from", "discipline"
_OURS = str(Path(__file__).parent.parent)


def warn_of_near_misses(model: Any) -> None:
    """Warn of a member whose name is one slip away from a rule that the model lacks."""
    kind: type = type(model)
    for name, rule in _near_misses(kind):
        _warn(
            f"{kind.__name__}.{name} is never used: if it is meant as the rule {rule!r}, rename it"
        )


def warn_of_restarted_timers(model: Any, starts: Iterable[Any]) -> None:
    """Warn if a result that is used as a start has states whose timers remember their age."""
    table = TimerTable(InvalidModel)
    for state in starts if model._defines("timer") else ():
        number = checks.checked_timer(model, state, table)[0]
        if number >= 0 and not is_exponential(table.laws[number]):
            _warn(
                f"a result does not record how long the timer {table.names[number]!r} has run, so "
                "the timer starts afresh and this does not continue the same process: ask for "
                "all the times in one call, or pass dict(result.items()) to start afresh on "
                "purpose"
            )
            return


def warn_of_group_service(space: StateSpace, flows: Edges, departures: np.ndarray) -> None:
    """Warn if more customers leave at once than `busy` says are being served."""
    if space.stated_in_service is not None:
        return
    excess = (departures > np.maximum(space.serving[flows.source], 1)) & (flows.weight > 0)
    if excess.any():
        source = flows.source[excess.argmax()]
        _warn(
            f"{departures[excess.argmax()]:g} customers leave at once from the state "
            f"{space.states[source]!r}, but busy(s) puts {space.serving[source]} in service, so "
            "the mean waiting time counts the others as waiting: define in_service(self, s)"
        )


def warn_of_abandonment(model: Any) -> None:
    """Warn if a subclass counts as throughput what its built-in model counts as abandonment."""
    if getattr(model, "_patience_rate", None):
        _warn(
            f"{type(model).__name__} changes a rule, so it cannot tell who is served and who gives "
            "up, and its throughput counts both. If the service is unchanged, the completed "
            "services are model.service_rate * steady.expect(model.busy)"
        )


def is_exponential(law: Any) -> bool:
    """Whether a law of a time has no memory."""
    return (form := law.phase_type()) is not None and len(form[0]) == 1


@lru_cache(maxsize=64)
def _near_misses(kind: type) -> list[tuple[str, str]]:
    own = {
        name: member
        for base in kind.__mro__
        if base is not object and not base.__module__.startswith("builders.")
        for name, member in vars(base).items()
    }
    functions = {
        name: inspect.unwrap(function)
        for name, member in own.items()
        if inspect.isfunction(function := getattr(member, "__func__", member))
    }
    used = {name for function in functions.values() for name in _names_in(function.__code__)}
    return [
        (name, rule)
        for name in own.keys() - used - {*_METHODS, *_VALUES}
        for rule in (_METHODS if name in functions else _VALUES)
        if rule not in own and not name.startswith("_") and _is_one_slip(name.lower(), rule)
    ]


def _names_in(code: CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _is_one_slip(name: str, rule: str) -> bool:
    """Whether a letter was added, dropped, changed or swapped with its neighbour."""
    same = next((k for k, (a, b) in enumerate(zip(name, rule, strict=False)) if a != b), None)
    if same is None:
        return abs(len(name) - len(rule)) <= 1
    name, rule = name[same:], rule[same:]
    return name in (name[0] + rule, rule[1:], name[0] + rule[1:], rule[1::-1] + rule[2:])


def _warn(message: str) -> None:
    """Point at the caller's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ChainWarning, stacklevel=level)
