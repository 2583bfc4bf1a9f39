"""The M/G/1 queue, with or without a limit on its room."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from builders.measures.admitted import among_admitted
from builders.measures.workload import after_gathering
from builders.models.endless import EndlessSteadyState
from builders.models.levels import Levels
from builders.models.n_policy import tails_of_constant
from builders.models.one_server import (
    LimitedSteadyState,
    OneServer,
    State,
    service_timer,
    with_finite_mean,
)
from builders.results import SteadyState
from builders.rules.arrays import on_arrays
from chains.chain import Chain
from chains.laws import Law, parameters
from chains.limits import require
from chains.timed import Timer


class MG1SteadyState(LimitedSteadyState):
    """The steady state of `MG1`. Times are those of the customers who are admitted."""

    @cached_property
    def blocking_probability(self) -> float:
        """The probability that an arrival finds no room."""
        capacity = self._space.model.capacity
        return 0.0 if capacity is None else self.prob(customers=capacity)


class EndlessMG1SteadyState(EndlessSteadyState, MG1SteadyState):
    """The steady state of `MG1` without a capacity."""


@dataclass(frozen=True)
class MG1(OneServer):
    """Poisson arrivals, and one server with service times of any law.

    Parameters
    ----------
    arrival_rate
        Arrivals in a unit of time.
    service
        The law of a service time, a frozen ``scipy.stats`` distribution or a constant.
    capacity
        The most customers in the system, the one in service included; others are turned away.
        With a capacity the load may exceed 1.
    """

    arrival_rate: float
    service: Any
    capacity: int | None = None

    _formulas = "mg1.MG1Formulas"
    _result = MG1SteadyState
    _endless_result = EndlessMG1SteadyState

    def __post_init__(self) -> None:
        limited = self.capacity is not None and self.capacity != math.inf
        self._keep(
            arrival_rate=parameters.positive("arrival_rate", self.arrival_rate),
            service=with_finite_mean("service", self.service),
            capacity=parameters.whole("capacity", self.capacity) if limited else None,
        )

    @property
    def load(self) -> float:
        """The arrival rate times the mean service time."""
        return self.arrival_rate * self.service.mean()

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, Any]]:
        """An arrival, if there is room."""
        yield State(s.customers + 1, True), self.arrival_rate * (s.customers < self._room)

    @on_arrays
    def timer(self, s: State) -> Iterator[Timer]:
        """The service under way."""
        return service_timer(s, self.service)

    def build(self, max_level: float | None = None) -> Chain:
        """Return the timed chain; see `RateBuilder.build`. A capacity is built in full."""
        return super().build(self._in_full(max_level))

    def stationary(
        self, *, tol: float | None = None, max_level: float | None = None, method: str = "auto"
    ) -> SteadyState:
        """Return the steady state, with `blocking_probability`; see `RateBuilder.stationary`."""
        return super().stationary(tol=tol, max_level=self._in_full(max_level), method=method)

    def _in_full(self, max_level: float | None) -> float | None:
        """A truncation below the capacity would lose a small probability of blocking."""
        if max_level is not None or self._varied or self.capacity is None:
            return max_level
        require(repr(self), states=self.capacity)
        return self.capacity

    def _levels(self) -> Levels | None:
        if self.capacity is not None:
            return None
        return Levels(self.arrival_rate, self.service, partial(tails_of_constant, 1))

    def _wait(self, steady: SteadyState) -> Callable[..., Law]:
        if self.capacity is None:
            return partial(after_gathering, self.arrival_rate, self.service, 1)
        found = steady.at_departures.pmf(np.arange(self.capacity))
        return partial(
            among_admitted, self.service, found, np.full(self.capacity, self.arrival_rate)
        )

    @property
    def _room(self) -> float:
        return math.inf if self.capacity is None else self.capacity

    @property
    def _always_stable(self) -> bool:
        return self.capacity is not None

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy, most_idle=0, most=self._room)
        return State(customers, busy)
