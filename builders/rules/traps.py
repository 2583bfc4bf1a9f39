"""Corners of a truncation that are closed only because their way out passes the cut.

A job that splits in two raises the level before it can lower it. At the cut such a state is never
left, and would take all the probability, however seldom it is reached.
"""

import random
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from builders.rules import checks
from builders.rules.graph import Graph
from chains.errors import ChainError, InvalidModel
from chains.structure import closed_classes, components
from chains.timed import TimerTable

_LONGEST_PATH = 2000
_MAIN_SHARE = 1 / 8  # of the states


def main_state(kept: sparse.csr_array) -> int | None:
    """Return the first state of the largest class, if that is large and there are others."""
    count, class_of = components(kept)
    sizes = np.bincount(class_of)
    is_main = count > 1 and sizes.max() > max(_MAIN_SHARE * len(class_of), 1)
    return int((class_of == sizes.argmax()).argmax()) if is_main else None


def false_traps(
    model: Any, graph: Graph, kept: sparse.csr_array, stuck: np.ndarray, returns: np.ndarray
) -> np.ndarray:
    """Return the mask of the closed classes from which the rules lead to a state that `returns`.

    They are left from the positions `stuck`, which have an edge that is cut.
    """
    on_the_way: set[Any] = set()

    def is_back(state: Any) -> bool:
        if state in on_the_way:
            return True
        return state in graph.states and bool(returns[graph.states.index(state)])

    is_false, is_stuck = np.zeros((2, len(returns)), dtype=bool)
    is_stuck[stuck] = True
    for members in sorted(closed_classes(kept), key=len):
        if len(exits := members[is_stuck[members]]):
            if not (path := _way_back(model, graph.states[int(exits[0])], is_back)):
                break  # the truncation must grow for this class in any case
            is_false[members] = True
            on_the_way.update(path)
    return is_false


def _way_back(model: Any, state: Any, is_back: Callable[[Any], bool]) -> list[Any]:
    """Return the states on a sample path until it is back; none if that takes too long."""
    path, timers, rng = [state], TimerTable(InvalidModel), random.Random(0)
    pace = cache(lambda number: 1 / min(max(timers.laws[number].mean(), 1e-100), 1e100))
    with suppress(ChainError):  # a faulty rule is named when the truncation gets there
        while len(path) < _LONGEST_PATH:
            number, expiries = checks.checked_timer(model, state, timers)
            ways = checks.checked_moves(model, state)
            ways += [(to, chance * pace(number)) for to, chance in expiries]
            if not (ways := [way for way in ways if way[0] != state]):
                break
            (following,) = rng.choices(*zip(*ways, strict=True))
            if is_back(state := checks.typical_target(model, state, following)):
                return path
            path.append(state)
    return []
