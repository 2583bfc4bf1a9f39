"""The part of a model that one busy period visits."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from builders.rules import arrays, checks
from builders.rules.snapshot import snapshot
from chains.errors import InvalidModel, MissingMeasure


def until_idle(model: Any, starts: dict[Any, float]) -> Any:
    """Return the model that goes back to `starts` whenever its server has fallen idle.

    It has no state that a busy period cannot visit, and it is stable exactly if the mean busy
    period is finite. An idle spell takes one unit of time on average.
    """
    if not model._defines("busy") and not hasattr(next(iter(starts)), "busy"):
        raise MissingMeasure(
            f"{type(model).__name__} does not say whether the server is busy: give the state a "
            "field 'busy', or define busy(self, s)"
        )
    for state in starts:
        if not model.busy(state):
            raise InvalidModel(f"the server is idle in {state!r}, so no busy period starts there")
    original, restarting = snapshot(model), snapshot(model)
    vars(restarting)["moves"] = _Moves(original, starts)
    if model._defines("timer"):
        vars(restarting)["timer"] = _Timer(original)
    return restarting


def _on_arrays(state: Any) -> bool:
    return isinstance(arrays.fields_of(state)[0], np.ndarray)


def _busy(model: Any, states: Any) -> np.ndarray:
    if not model._defines("busy"):
        return np.asarray(states.busy > 0)
    return arrays.apply(model.busy, states, arrays.fields_of(states)) > 0


class _Moves:
    def __init__(self, model: Any, starts: dict[Any, float]) -> None:
        self.model, self.starts = model, starts
        self.takes_arrays = arrays.takes_arrays(model.moves)

    def __call__(self, s: Any) -> Any:
        if self.takes_arrays and _on_arrays(s):
            return self._of_many(s)
        return self.model.moves(s) if self.model.busy(s) else self.starts

    def _of_many(self, s: Any) -> Iterator[tuple[Any, Any]]:
        busy = _busy(self.model, s)
        for following, weight in checks.as_pairs(self.model.moves(s)):
            yield following, np.where(busy, weight, 0.0)
        yield self.starts, ~busy


class _Timer:
    def __init__(self, model: Any) -> None:
        self.model, self.takes_arrays = model, arrays.takes_arrays(model.timer)

    def __call__(self, s: Any) -> Any:
        if self.takes_arrays and _on_arrays(s):
            busy, timers = _busy(self.model, s), arrays.timers_in(self.model.timer(s))
            return [replace(timer, where=np.logical_and(timer.where, busy)) for timer in timers]
        return self.model.timer(s) if self.model.busy(s) else None
