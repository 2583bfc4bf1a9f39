"""Sample paths of the D-policy, whose state holds an amount of work and so has no finite rules."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from builders.rules.builder import RateBuilder
from builders.simulation.samplers import Sampler, Visit, draws
from chains.errors import InvalidModel
from chains.limits import require

_ROUNDING = 1 + 1e-12  # three services of 0.1 make D = 0.3, and do not exceed it


class State(NamedTuple):
    customers: int
    busy: bool


class DPolicy(RateBuilder):
    """What is seen of the policy from outside: the customers and the server."""

    start = State(0, False)

    def level(self, s: State) -> int:
        return s.customers

    def _initial(self, customers: int, busy: bool) -> State:
        return State(customers, busy)


class DPolicySampler(Sampler):
    """Each customer brings a service time, and the server starts once their sum is above D."""

    def __init__(self, queue: Any, rng: np.random.Generator) -> None:
        super().__init__(DPolicy(), rng)
        self._queue = queue
        self._service = draws(lambda size: queue.service.rvs(size, rng))

    def visits(self, state: Any) -> Iterator[Visit]:
        if not isinstance(state, State) or state.busy != (state.customers > 0):
            raise InvalidModel(
                f"{state!r} does not say how much work is waiting: start the D-policy empty, or "
                "with busy=True and at least one customer"
            )
        require("the start", memory=40 * state.customers)
        gap, threshold = 1 / self._queue.arrival_rate, self._queue.D * _ROUNDING
        exponential, service, known = self._exponential, self._service, self._numbers.get
        services = deque(service() for _ in range(state.customers))
        busy, gathered = state.busy, 0.0
        arrival, departure = exponential() * gap, services[0] if busy else math.inf
        while True:
            number = known((len(services), busy)) or self._number(State(len(services), busy))
            if departure <= arrival:
                yield number, departure
                services.popleft()
                busy, gathered = bool(services), 0.0
                departure += services[0] if busy else math.inf
            else:
                yield number, arrival
                services.append(service())
                gathered += services[-1]
                if not busy and gathered > threshold:
                    busy, departure = True, arrival + services[0]
                arrival += exponential() * gap
