"""The steady state and the busy period of any rules: exact where they repeat."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from builders.rules.declarations import is_varied
from builders.rules.repetition.countdown import Countdown, NoCountdown
from builders.rules.repetition.search import Exact, Search, declared_level
from builders.rules.repetition.window import Window
from builders.rules.snapshot import snapshot
from builders.rules.solved import Solved, solve_space
from builders.rules.space import StateSpace
from builders.rules.steady import solve_stationary
from builders.rules.truncation.driver import growing_spaces
from chains.distribution import initial_vector
from chains.report import Tolerance

_SHARE_SEARCHED = 0.002  # of the limits, where no truncation grows beside the search


def solve_rules(model: Any, tol: float | None) -> Solved:
    """Return the steady state by the matrix-analytic solver if that applies, or else truncated."""
    model, starts, tolerance = snapshot(model), model._starts(), Tolerance.of(tol)

    def solved(found: Exact | StateSpace | None, hidden: str | None = None) -> Solved | None:
        if isinstance(found, Exact):
            window = Window(model, found, hidden)
            return Solved(window.space, window.distribution, window.flows, tol, window=window)
        if found is None:
            return None
        return solve_space(found, initial_vector(found.states, starts), tol=tol)._replace(tol=tol)

    try:
        if countdown := Countdown.of(model, starts):
            exact = find_repetition(
                countdown.model, countdown.starts, tolerance, declared_level(model)
            )
            if exact is not None:
                explored, pattern, _, boundary, _ = exact.repetition
                countdown.check([*explored.graph.states.take(boundary), *pattern.phases])
                return solved(exact, countdown.name)  # type: ignore[return-value]
    except NoCountdown:
        if not is_varied(model, "countdown"):
            raise
    search = Search(model, starts, tolerance, declared_level(model))
    return solved(search.as_declared()) or solve_stationary(
        model, tol, None, "auto", lambda space: solved(search.at(space))
    )


def find_repetition(
    model: Any, starts: Mapping[Any, float], tolerance: Tolerance, declared: float | None = None
) -> Exact | None:
    """Return the exact steady state, if a few states show that the rules repeat."""
    search = Search(model, starts, tolerance, declared)
    found, spaces = search.as_declared(), growing_spaces(model, list(starts), 0, _SHARE_SEARCHED)
    while found is None and (space := next(spaces, None)) is not None and space.is_cut:
        found = search.at(space)
    return found if isinstance(found, Exact) else None


def idle_states(model: Any, exact: Exact) -> np.ndarray:
    """Return the mask of the boundary states and the phases in which the server is idle."""
    return Window(model, exact).space.serving[: len(exact.repetition.process.timer_of)] == 0
