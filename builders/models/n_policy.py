"""The M/G/1 queue whose server starts when N customers have gathered."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from builders.measures.workload import after_gathering
from builders.models.levels import Levels
from builders.models.one_server import OneServer, State, service_timer, with_finite_mean
from builders.results import SteadyState
from builders.rules.arrays import on_arrays
from chains.laws import Law, parameters
from chains.timed import Timer


@dataclass(frozen=True)
class NPolicyMG1(OneServer):
    """Poisson arrivals, and a server that is off from when the queue empties until it holds N.

    Parameters
    ----------
    arrival_rate
        Arrivals in a unit of time.
    service
        The law of a service time, a frozen ``scipy.stats`` distribution or a constant.
    N
        The number of customers at which the server starts.

    References
    ----------
    W. Böhm, "A transient Analysis of M/G/1 Queues with N-policy", 1991.
    """

    arrival_rate: float
    service: Any
    N: int

    _formulas = "n_policy.NPolicyFormulas"

    def __post_init__(self) -> None:
        self._keep(
            arrival_rate=parameters.positive("arrival_rate", self.arrival_rate),
            service=with_finite_mean("service", self.service),
            N=parameters.whole("N", self.N),
        )

    @property
    def load(self) -> float:
        """The arrival rate times the mean service time."""
        return self.arrival_rate * self.service.mean()

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, Any]]:
        """An arrival, which starts the server if it is the N-th."""
        present = s.customers + 1
        yield State(present, s.busy | (present >= self.N)), self.arrival_rate

    @on_arrays
    def timer(self, s: State) -> Iterator[Timer]:
        """The service under way."""
        return service_timer(s, self.service)

    def _levels(self) -> Levels:
        return Levels(self.arrival_rate, self.service, partial(tails_of_constant, self.N))

    def _wait(self, steady: SteadyState) -> Callable[..., Law]:
        return partial(after_gathering, self.arrival_rate, self.service, self.N)

    @property
    def _gathering(self) -> int:
        return self.N

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy, most_idle=self.N - 1, most=math.inf)
        return State(customers, busy)


def tails_of_constant(value: int, count: int, order: int) -> np.ndarray:
    """Return the table of tails, as from `poisson_tails`, of a count that is always `value`."""
    from scipy.special import comb

    return np.asarray(comb(float(value) - np.arange(count), np.arange(order + 1)[:, None]))
