"""The M/M/1 queue with multiple vacations, in continuous time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from builders.measures.workload import with_vacations
from builders.models.levels import Levels
from builders.models.one_server import OneServer, State, with_finite_mean
from builders.results import SteadyState
from builders.rules.arrays import on_arrays
from chains.laws import Exponential, Law, parameters
from chains.timed import Timer
from solvers.timed.weights import poisson_tails


@dataclass(frozen=True)
class VacationMM1(OneServer):
    """An M/M/1 queue whose server takes vacations for as long as it finds nobody.

    Parameters
    ----------
    arrival_rate, service_rate
        Arrivals in a unit of time, and the services that the server can complete in it.
    vacation
        The law of a vacation, or a frozen ``scipy.stats`` distribution. A constant gives the
        T-policy.

    References
    ----------
    W. Böhm and S. G. Mohanty, "Transient Analysis of M/M/1 Queues in Discrete Time with General
    Server Vacations", 1994, sections 4 and 5.
    """

    arrival_rate: float
    service_rate: float
    vacation: Any

    _formulas = "vacation_mm1.VacationMM1Formulas"

    def __post_init__(self) -> None:
        self._keep(
            arrival_rate=parameters.positive("arrival_rate", self.arrival_rate),
            service_rate=parameters.positive("service_rate", self.service_rate),
            vacation=with_finite_mean("vacation", self.vacation),
        )

    @property
    def load(self) -> float:
        """The arrival rate over the service rate."""
        return self.arrival_rate / self.service_rate

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, Any]]:
        """An arrival, and a departure if the server is busy; the last one begins a vacation."""
        yield State(s.customers + 1, s.busy), self.arrival_rate
        yield State(s.customers - 1, s.customers > 1), self.service_rate * s.busy

    @on_arrays
    def timer(self, s: State) -> Iterator[Timer]:
        """The vacation, after which the server serves, or leaves again if nobody is there."""
        back = State(s.customers, s.customers > 0)
        yield Timer("vacation", self.vacation, then=back, where=~s.busy)

    def _levels(self) -> Levels:
        return Levels(self.arrival_rate, Exponential(self.service_rate), self._during_vacation)

    def _during_vacation(self, count: int, order: int) -> np.ndarray:
        return poisson_tails(self.vacation, self.arrival_rate, count, order)[1]

    def _wait(self, steady: SteadyState) -> Callable[..., Law]:
        return partial(
            with_vacations, self.arrival_rate, Exponential(self.service_rate), self.vacation
        )

    @property
    def _gathering(self) -> int:
        return math.ceil(min(self.arrival_rate * self.vacation.median(), 1e300))

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy, most_idle=math.inf, most=math.inf)
        return State(customers, busy)
