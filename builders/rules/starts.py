"""Where a model starts, from the ways in which a caller may say so."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from builders.rules import checks, misreadings
from builders.rules.truncation.budget import LARGE
from builders.rules.truncation.driver import growing_spaces
from chains.distribution import Distribution
from chains.errors import InvalidModel
from chains.laws.parameters import whole


def starting_states(
    model: Any, initial: Any, customers: int | None, busy: bool | None
) -> dict[Any, float]:
    """Return the states at time 0 with their probabilities."""
    name = type(model).__name__
    misreadings.warn_of_near_misses(model)
    if model._slotted and model._defines("timer"):
        raise InvalidModel(
            f"{name} is a SlotBuilder with a timer: count the slots in a field of the state"
        )
    if customers is not None or busy is not None:
        if initial is not None:
            raise InvalidModel("give either initial, or customers and busy, but not both")
        if busy not in (None, True, False):
            raise InvalidModel(f"busy={busy!r} must be True or False")
        count = int(bool(busy)) if customers is None else whole("customers", customers, 0)
        initial = model._initial(count, count > 0 if busy is None else bool(busy))
    elif initial is None:
        if not hasattr(model, "start"):
            raise InvalidModel(f"{name} has no start: set `start` to its first state")
        initial = model.start
    if isinstance(initial, Distribution):
        starts = {state: p for state, p in initial.items() if p}
        misreadings.warn_of_restarted_timers(model, starts)
        return starts
    if isinstance(initial, Mapping) and all(isinstance(p, Real) for p in initial.values()):
        return {state: p for state, p in initial.items() if p} or {model.start: 0.0}
    checks.require_hashable(initial)
    return {initial: 1.0}


def state_with(model: Any, customers: int, busy: bool) -> Any:
    """Search the states for the one with this many customers and this server state."""
    for space in growing_spaces(model, list(model._starts()), customers, LARGE):
        fits = space.customers == customers
        if space.knows("busy"):
            fits &= (space.serving > 0) == busy
        if fits.any():
            break
    states = [space.states[i] for i in np.flatnonzero(fits)[:3]]
    if len(states) != 1:
        found = f"several, such as {states[0]!r} and {states[1]!r}" if states else "none"
        raise InvalidModel(
            f"a start needs exactly one state with customers={customers} and busy={busy}, "
            f"but {type(model).__name__} has {found}: name the state with initial="
        )
    return states[0]
