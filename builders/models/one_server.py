"""What the models with Poisson arrivals, one server and a general time law share."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from builders.measures.waiting import WaitingSteadyState
from builders.models.base import BuiltIn
from builders.models.endless import EndlessSteadyState
from builders.models.levels import Levels
from builders.results import SteadyState
from builders.rules.arrays import on_arrays
from builders.rules.builder import RateBuilder
from builders.rules.busy_period import BusyPeriod
from chains.laws import Law, TimeLaw, as_law, parameters
from chains.report import checked_tol
from chains.timed import Timer
from solvers.elimination.select import check_reached


class State(NamedTuple):
    """The number in the system, the one in service included, and whether the server serves."""

    customers: Any
    busy: Any


class OneServer(BuiltIn, RateBuilder):
    """A queue that starts empty, and whose level is its number of customers."""

    start = State(0, False)
    _result: ClassVar[type[SteadyState]] = WaitingSteadyState
    _endless_result: ClassVar[type[EndlessSteadyState]] = EndlessSteadyState

    @on_arrays
    def level(self, s: State) -> Any:
        """The number of customers."""
        return s.customers

    def stationary(
        self, *, tol: float | None = None, max_level: float | None = None, method: str = "auto"
    ) -> SteadyState:
        """Return the long-run distribution and the queue measures; see `RateBuilder.stationary`.

        A queue with endless room is not truncated, unless `max_level` or `method` is given.
        """
        levels = None if self._varied else self._levels()
        if levels is None or max_level is not None or method != "auto":
            return super().stationary(tol=tol, max_level=max_level, method=method)
        checked_tol(tol)
        self._require_stable()
        result = self._endless_result(self, levels, self._gathering, tol)
        check_reached(result.report, tol)
        return result

    def busy_period(self, customers: int = 1, *, tol: float | None = None) -> Law:
        """Return the law of the time until the server, starting with `customers`, falls idle."""
        levels = None if self._varied else self._levels()
        if levels is None:
            return super().busy_period(customers, tol=tol)
        return _Descent(self, self._starts(None, customers, True), tol, levels)

    def _levels(self) -> Levels | None:
        """The chain by its repeating rows, if the room is endless."""
        return None

    @property
    def _gathering(self) -> int:
        """About how many customers gather before the server starts."""
        return 1


class LimitedSteadyState(WaitingSteadyState):
    """The steady state of a queue with limited room, whose server starts at the first arrival.

    In deep overload the chance of an empty queue underflows, and the busy period is inf.
    """

    @cached_property
    def mean_idle_period(self) -> float:
        """The mean time from the end of one busy period to the start of the next."""
        source, _, rate = self._space.moves
        return 1 / float(rate[self._space.customers[source] == 0].sum())

    @cached_property
    def mean_busy_period(self) -> float:
        """The mean time for which the server works once it has started."""
        return self.utilization * self.mean_cycle


class _Descent(BusyPeriod):
    """A busy period whose moments need no truncation, since the rows of the chain repeat."""

    def __init__(
        self, model: OneServer, starts: dict[Any, float], tol: float | None, levels: Levels
    ) -> None:
        super().__init__(model, starts, tol)
        self._levels = levels

    def _grown_moment(self, order: int) -> float:
        (start,) = self._starts
        return self._levels.descent_moment(start.customers, order)


def service_timer(s: State, service: TimeLaw) -> Iterator[Timer]:
    """The timer of a service, after which the server goes on if anyone is left."""
    left = s.customers - 1
    yield Timer("service", service, then=State(left, left > 0), where=s.busy)


def with_finite_mean(name: str, value: Any) -> TimeLaw:
    """Return `value` as a law, refusing one whose mean is infinite."""
    law = as_law(value, name)
    if math.isinf(law.mean()):
        raise parameters.refusal(name, law, "a law with a finite mean")
    return law
