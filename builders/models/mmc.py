"""The M/M/c queue, with or without a limit on its room."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from builders.models.base import BuiltIn
from builders.models.tagged import passage_law
from builders.results import SteadyState
from builders.rules.arrays import on_arrays
from builders.rules.builder import RateBuilder
from chains.chain import CTMC
from chains.laws import Law, parameters


class State(NamedTuple):
    customers: Any


class MMcSteadyState(SteadyState):
    """The steady state of `MMc`. Times are those of the customers who are admitted."""

    @cached_property
    def mean_idle_period(self) -> float:
        """The mean stay in the empty state, however rare that state is."""
        return 1 / float(self._space.chain().exit_rates[self._space.customers == 0][0])

    @cached_property
    def blocking_probability(self) -> float:
        """The probability that an arrival finds no room."""
        capacity = self._space.model.capacity
        return 0.0 if capacity is None else self.prob(customers=capacity)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time until service begins."""
        return self._time_until(stage=1)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time in the system."""
        return self._time_until(stage=0)

    def _time_until(self, stage: int) -> Law:
        """Follow one customer: stage 0 is gone, 1 is in service, and 1 + k is k-th in line."""
        model, seen = self._space.model, self._space.customers
        admitted = seen != model.capacity
        stages = 1 + np.maximum(seen[admitted] - model.servers + 1, 0)
        entry = np.bincount(stages, self.probabilities[admitted])
        rates = np.full(len(entry) - 1, model.servers * model.service_rate)
        rates[0] = model.service_rate
        chain = CTMC(sparse.diags_array(rates, offsets=-1, format="csr"))
        return passage_law(chain, np.arange(len(entry)) <= stage, entry, self.report)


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
    _formulas = "mmc.MMcFormulas"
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

    @property
    def _room(self) -> float:
        return math.inf if self.capacity is None else self.capacity

    @property
    def _always_stable(self) -> bool:
        return self.capacity is not None

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy, most_idle=0, most=self._room)
        return State(customers)
