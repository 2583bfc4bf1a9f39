"""What the models with Poisson arrivals, one server and a general time law share."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from builders.builder import RateBuilder
from builders.models.base import BuiltIn
from builders.rules.arrays import on_arrays
from chains.laws import TimeLaw, as_law, parameters
from chains.timed import Timer


class State(NamedTuple):
    """The number in the system, the one in service included, and whether the server serves."""

    customers: Any
    busy: Any


class OneServer(BuiltIn, RateBuilder):
    """A queue that starts empty, and whose level is its number of customers."""

    start: Any = State(0, False)  # a subclass may have its own kind of state

    @on_arrays
    def level(self, s: State) -> ArrayLike:
        """The number of customers."""
        return s.customers

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy, self._most_idle)
        return State(customers, busy)

    @property
    def _most_idle(self) -> float:
        """The most customers that can be there while the server is idle."""
        return 0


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
