"""Grow a truncation until the answer to a question meets its tolerance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from builders.rules.region import Outline, Region
from builders.rules.space import Explorer, StateSpace
from builders.rules.truncation.budget import AFFORDABLE, COMFORTABLE, GENEROUS, LARGE, Budget
from builders.rules.truncation.tail import Forecast, Tail
from chains.errors import ToleranceNotMet, TooLarge
from chains.limits import current_limits
from chains.report import Report, Tolerance

CEILING = 1e-6  # what the default accepts where its target is out of reach
_SECOND_BEST = 5e-10
_HEADROOM = 32
_STATES_WORTH_A_LOOK = 4000


class OutOfReach(TooLarge, ToleranceNotMet):
    """No truncation within the limits would meet the tolerance."""


class Answer(Protocol):
    """What solving one truncation gives. The `report` is the solver's, without the cut's error."""

    @property
    def space(self) -> StateSpace: ...
    @property
    def report(self) -> Report: ...
    @property
    def mass(self) -> np.ndarray: ...
    @property
    def tail(self) -> Tail: ...
    @property
    def rough_tail(self) -> Tail:
        """A cheaper `tail`, which may refuse a truncation but never accepts one."""


A = TypeVar("A", bound=Answer)


@dataclass(frozen=True)
class Question(ABC, Generic[A]):
    """Something to be computed from a model, on as many of its states as that takes."""

    model: Any
    starts: dict[Any, float]
    tolerance: Tolerance
    max_level: float | None

    @abstractmethod
    def solve(self, space: StateSpace) -> A:
        """Return the answer on one truncation."""

    def solve_after(self, earlier: A | None, space: StateSpace) -> A:
        """Return the answer on one truncation, for which an `earlier` one may give a start."""
        return self.solve(space)

    @abstractmethod
    def forecast(self, answer: A, tail: Tail) -> Forecast:
        """Return the error that `tail` causes in the answer."""

    def guess(self, answer: A, error: float, allowed: float) -> float:
        """Return the level that would remove an `error` that no forecast places."""
        return math.inf

    def diagnose(self, answer: A, reach: float) -> None:
        """Raise if a large truncation shows that none up to the level `reach` can succeed."""

    def symptom(self, answer: A) -> str:
        """Say what keeps the error large."""
        return "its probability spreads over too many states"

    def outline(self, answer: A, level: float) -> Outline | None:
        """Return where the next truncation, up to `level`, needs its states."""
        return None

    def with_digits(self, answer: A) -> "Question[A] | None":
        """Return the same question, solved so that small probabilities keep their digits."""
        return None


def _first_level(explorer: Explorer) -> int:
    """Return the level of the first truncation to try."""
    return math.ceil(explorer.start_level) + _HEADROOM


def growing_spaces(
    model: Any, starts: list[Any], least: float, share: float
) -> Iterator[StateSpace]:
    """Yield truncations from `least` above the first, until one takes a `share` of the limits."""
    explorer = Explorer(model, starts)
    level = _first_level(explorer) + least
    while True:
        yield (space := explorer.within(Region(level)))
        if not space.is_cut or (budget := Budget(space)).share >= share:
            return
        level = _next_level(space, budget)


def _next_level(
    space: StateSpace, budget: Budget, needed: float = math.inf, most: float = 4
) -> int:
    """Return the level to try next: the one `needed`, but for at `most` so many times the work."""
    highest = budget.level_grown(most)
    if needed <= budget.level_grown(2 * most) and budget.level_at(COMFORTABLE) < 2 * needed:
        highest = max(highest, needed)  # one large truncation more would cost more than it saves
    if space.levels[-1] <= space.max_level / 2:  # only long jumps are cut, so nothing would change
        return math.ceil(max(highest, 2 * space.graph.cut_levels.min()))
    # A far aim is first checked on a truncation that is just large enough to tell.
    if budget.share < LARGE and needed > budget.level_at(budget.for_target):
        margin = 1.1 if space.outline is None else 1.6  # an outline gets tighter as it grows
        highest = min(highest, budget.level_at(margin * LARGE))
    level = min(max(min(needed, highest), budget.level_grown(1.25)), budget.level_at(AFFORDABLE))
    return math.ceil(max(level, space.max_level + 1))


def grow(
    question: Question[A],
    forecast: Callable[[A, Tail], Forecast] | None = None,
    tolerance: Tolerance | None = None,
    answer: A | None = None,
    inspect: Callable[[StateSpace], None] = lambda space: None,
) -> tuple[A, float]:
    """Return the first answer that is good enough, and the error that its truncation causes.

    Another measure of an earlier `answer` is refined by giving its `forecast` and `tolerance`.
    `inspect` sees each truncation before it is solved.
    """
    forecast, tolerance = forecast or question.forecast, tolerance or question.tolerance
    explorer = Explorer(question.model, list(question.starts))

    def solve(region: Region) -> A:
        nonlocal explorer
        inspect(space := explorer.within(region))
        if len(space) > GENEROUS * current_limits().rule_states:  # the solver needs its memory
            explorer = Explorer(question.model, list(question.starts))
        return question.solve_after(answer, space)

    if answer is None:
        level = _first_level(explorer) if question.max_level is None else question.max_level
        answer = solve(Region(level))
    while (space := answer.space).is_cut:
        # The solver has met its share of the tolerance, and no truncation can lower its error.
        allowed = max(tolerance.target - answer.report.error, tolerance.target / 4)
        if question.max_level is not None:
            return answer, _checked_cost(forecast(answer, answer.tail), answer, tolerance, allowed)
        budget = Budget(space)
        is_large = budget.share >= LARGE
        outlook = forecast(answer, answer.rough_tail)
        if outlook.error <= allowed or is_large or len(space) > _STATES_WORTH_A_LOOK:
            outlook = forecast(answer, answer.tail)
        if is_large and outlook.error > allowed:
            question.diagnose(answer, budget.level_at(AFFORDABLE))
            allowed = _within_reach(question, answer, outlook, budget, tolerance, allowed)
        if outlook.error <= allowed:
            return answer, outlook.error
        needed, most = outlook.level_for(allowed / 5), 8
        if outlook.unplaced >= outlook.error / 2:
            guess = question.guess(answer, outlook.unplaced, allowed)
            needed, most = max(needed, guess) if math.isfinite(needed) else guess, 4
        elif is_large:  # the forecast is now as good as it will get
            most = 20
        level = _next_level(space, budget, needed, most)
        answer = solve(Region(level, question.outline(answer, level)))
    return answer, 0.0


def reported(answer: Answer, error: float, proven: bool = False) -> Report:
    """Return the report of an answer whose truncation causes this `error`."""
    space, report = answer.space, answer.report
    if not space.is_cut:
        return replace(report, states=len(space))
    cut = f"truncated at level {space.max_level:,.0f}"
    cut += ", without the unlikely states" * (space.outline is not None)
    reason = "; ".join(filter(None, [cut, report.reason]))
    total = min(report.error + error, 1.0)
    return Report(report.method, len(space), total, proven and report.proven, reason)


def _checked_cost(outlook: Forecast, answer: Answer, tolerance: Tolerance, allowed: float) -> float:
    """The error of a truncation that the caller chose, which only a given tol can refuse."""
    if tolerance.explicit:
        needed = outlook.level_for(allowed / 2)
        is_known = outlook.unplaced < outlook.error / 2 and math.isfinite(needed)
        tolerance.check(
            min(outlook.error + answer.report.error, 1.0),
            f"the truncation at max_level={answer.space.max_level:g}",
            f"raise max_level{f' to about {1.1 * needed:,.0f}' * is_known}, or leave it out",
        )
    return outlook.error


def _within_reach(
    question: Question[A],
    answer: A,
    outlook: Forecast,
    budget: Budget,
    tolerance: Tolerance,
    allowed: float,
) -> float:
    """The error to settle for once a truncation is large; raise if none is acceptable."""
    reach = budget.level_at(AFFORDABLE)
    at_the_end = budget.share >= 0.8 * AFFORDABLE
    best = outlook.error if at_the_end else outlook.left_at(reach)
    ceiling = allowed if tolerance.explicit else tolerance.ceiling
    if best > ceiling:
        remedy = "pass a max_level to accept a truncation"
        if best < 0.03:
            remedy = f"ask for tol={max(10 * best, 2 * tolerance.target):.0e}"
        raise OutOfReach(
            f"{type(question.model).__name__} cannot be solved to {tolerance.ceiling:g}: "
            f"{question.symptom(answer)}. At level {budget.level:,.0f} the error is "
            f"{min(outlook.error, 1):.1e}, and the size limits are reached near level "
            f"{reach:,.0f}: {remedy}, or raise queuechains.limits(rule_states=...)"
        )
    if tolerance.explicit:
        return allowed
    steps = [(allowed, budget.for_target), (_SECOND_BEST, GENEROUS)]
    for error, share in steps:
        if budget.share < 0.8 * share and outlook.left_at(budget.level_at(share)) <= error / 2:
            return min(max(allowed, error), ceiling)
    return ceiling
