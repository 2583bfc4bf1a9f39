"""The M/M/c queue, with or without a limit on its room."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from builders.measures.many_servers import MMcSteadyState
from builders.models.base import BuiltIn, ClosedForm
from builders.rules.arrays import on_arrays
from builders.rules.builder import RateBuilder
from chains.laws import parameters


class State(NamedTuple):
    customers: Any


@dataclass(frozen=True)
class MMc(BuiltIn, RateBuilder):
    """Poisson arrivals, and several servers with exponential service times.

    Parameters
    ----------
    arrival_rate, service_rate
        Arrivals in a unit of time, and the services that one server can complete in it.
    servers
        The number of servers.
    capacity
        The most customers in the system, those in service included; others are turned away.
    """

    arrival_rate: float
    service_rate: float
    servers: int
    capacity: int | None = None

    start = State(0)
    closed_form = ClosedForm("mmc.MMcFormulas")
    _result = MMcSteadyState

    def __post_init__(self) -> None:
        self._keep(
            arrival_rate=parameters.positive("arrival_rate", self.arrival_rate),
            service_rate=parameters.positive("service_rate", self.service_rate),
            servers=parameters.whole("servers", self.servers),
        )
        if self.capacity == math.inf:
            self._keep(capacity=None)
        elif self.capacity is not None:
            self._keep(capacity=parameters.whole("capacity", self.capacity, self.servers))

    @property
    def load(self) -> float:
        """The offered work for each server."""
        return self.arrival_rate / (self.servers * self.service_rate)

    @property
    def repeats_from(self) -> int | None:
        """The number of servers, unless they are so many that nobody ever needs them all."""
        return self.servers if self.servers * (1 - 2 * self.load) < 10_000 else None

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, Any]]:
        """An arrival if there is room, and a departure from any server in use."""
        yield State(s.customers + 1), self.arrival_rate * (s.customers < self._room)
        yield State(s.customers - 1), self.service_rate * np.minimum(s.customers, self.servers)

    @on_arrays
    def level(self, s: State) -> Any:
        """The number of customers, unless the capacity already limits it."""
        return s.customers if self.capacity is None else 0

    @on_arrays
    def busy(self, s: State) -> Any:
        """The number of servers in use."""
        return np.minimum(s.customers, self.servers)

    @on_arrays
    def in_use(self, s: State) -> Any:
        """The share of the servers that is at work."""
        return np.minimum(self.busy(s) / self.servers, 1.0)

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy)
        return State(customers)
