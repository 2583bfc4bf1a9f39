"""Sample paths of the D-policy, whose state holds an amount of work and so has no finite rules."""

from __future__ import annotations

import math
from array import array
from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np

from builders.rules.space import StateSpace
from builders.simulation.estimates import Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.replications import ROUNDING, replicate
from builders.simulation.results import SimulatedSnapshot, SimulatedTrajectory
from builders.simulation.samplers import Sampler, Visit, draws
from chains.errors import InvalidModel
from chains.limits import require


class State(NamedTuple):
    customers: int
    busy: bool


class DPolicySampler(Sampler):
    """Each customer brings a service time, and the server starts once their sum is above D."""

    def __init__(self, queue: Any, rng: np.random.Generator) -> None:
        super().__init__(queue._observed(), rng)
        self._queue = queue
        self._service = draws(lambda size: queue.service.rvs(size, rng))
        self._readings, self._work = [math.inf], array("d")

    def trajectory(
        self, start: Callable[[], object], times: np.ndarray, runs: int | None, confidence: float
    ) -> WorkTrajectory:
        """Simulate independent runs, and read the work of each as well as its state."""
        order = np.argsort(times)
        self._readings = [*(times[order] * ROUNDING).tolist(), math.inf]
        seen = replicate(self, start, times, runs)
        work = np.frombuffer(self._work).reshape(seen.shape)[:, np.argsort(order)]
        return WorkTrajectory(self.space(), times, seen, confidence, work)

    def visits(self, state: Any) -> Iterator[Visit]:
        if not isinstance(state, State) or state.busy != (state.customers > 0):
            raise InvalidModel(
                f"{state!r} does not say how much work is waiting: start the D-policy empty, or "
                "with busy=True and at least one customer"
            )
        require("the start", memory=40 * state.customers)
        # Three services of 0.1 make D = 0.3, and do not exceed it.
        gap, threshold = 1 / self._queue.arrival_rate, self._queue.D * ROUNDING
        exponential, service, known = self._exponential, self._service, self._numbers.get
        services = deque(service() for _ in range(state.customers))
        busy, gathered = state.busy, 0.0
        arrival, departure = exponential() * gap, services[0] if busy else math.inf
        cleared = sum(services)  # when a busy server would finish, were nobody else to come
        readings = iter(self._readings)
        due = next(readings)
        while True:
            while due < departure and due < arrival:
                self._work.append(max(cleared - due / ROUNDING, 0.0) if busy else gathered)
                due = next(readings)
            number = known((len(services), busy)) or self._number(State(len(services), busy))
            if departure <= arrival:
                yield number, departure
                services.popleft()
                busy, gathered = bool(services), 0.0
                departure += services[0] if busy else math.inf
            else:
                yield number, arrival
                services.append(service())
                gathered, cleared = gathered + services[-1], cleared + services[-1]
                if not busy and gathered > threshold:
                    busy, departure, cleared = True, arrival + services[0], arrival + gathered
                arrival += exponential() * gap


class WorkSnapshot(SimulatedSnapshot):
    """For type checkers: a snapshot of a `WorkTrajectory`, which gives it these two fields."""

    work: EstimatedLaw
    mean_work: Estimate[float]


class WorkTrajectory(SimulatedTrajectory):
    """The simulated D-policy at several times. Each ``[i]`` has `work` and `mean_work` too."""

    _shown = (*SimulatedTrajectory._shown, "mean_work")

    def __init__(
        self,
        space: StateSpace,
        times: np.ndarray,
        seen: np.ndarray,
        confidence: float,
        work: np.ndarray,
    ) -> None:
        super().__init__(space, times, seen, confidence)
        self._work = work

    @property
    def work(self) -> list[EstimatedLaw]:
        """The law of the unfinished work at each time."""
        return [self[position].work for position in range(len(self))]

    @cached_property
    def mean_work(self) -> Estimate[np.ndarray]:
        """The mean of the unfinished work."""
        first, second = self._work.sum(axis=0), (self._work**2).sum(axis=0)
        size = np.divide(second, first, out=np.ones_like(first), where=first > 0)
        return self._batches.mean(np.add.reduceat(self._work, self._edges[:-1]), size)

    @overload
    def __getitem__(self, position: int) -> WorkSnapshot: ...
    @overload
    def __getitem__(self, position: slice) -> WorkTrajectory: ...
    def __getitem__(self, position: int | slice) -> WorkSnapshot | WorkTrajectory:
        seen, work, times = self._seen[:, position], self._work[:, position], self.times[position]
        if seen.ndim > 1:
            return WorkTrajectory(self._space, times, seen, self.confidence, work)
        snapshot: Any = super().__getitem__(position)
        rounding = (ROUNDING - 1) * (times + work.max())
        snapshot.work = EstimatedLaw(work, np.ones(len(work)), self._edges, self._batches, rounding)
        snapshot.mean_work = snapshot.work.mean()
        return snapshot
