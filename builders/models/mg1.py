"""The M/G/1 queue, with or without a limit on its room."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from builders.measures.one_server import MG1SteadyState
from builders.models.base import ClosedForm, LawField
from builders.models.one_server import OneServer, State, service_timer, with_finite_mean
from builders.rules.arrays import on_arrays
from builders.simulation.queues import SimulatedRoom
from chains.laws import parameters
from chains.timed import Timer

if TYPE_CHECKING:
    from builders.closed_forms.mg1 import MG1Formulas  # noqa: F401
    from chains.typing import LawLike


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

    Raises
    ------
    InvalidModel
        If a parameter is out of range, or the service has an infinite mean.

    References
    ----------
    L. Kleinrock, "Queueing Systems, Volume 1: Theory", 1975.

    Examples
    --------
    >>> from queuechains import MG1
    >>> round(MG1(arrival_rate=0.5, service=1).stationary().mean_waiting_time, 6)
    0.5
    """

    arrival_rate: float
    service: LawField
    capacity: int | None = None

    discipline = "fcfs"
    smooth_rules = True
    closed_form = ClosedForm["MG1Formulas"]("mg1.MG1Formulas")
    _result = MG1SteadyState
    _simulated = SimulatedRoom

    if TYPE_CHECKING:

        def __init__(
            self, arrival_rate: float, service: LawLike, capacity: int | None = None
        ) -> None: ...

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

    @property
    def repeats_from(self) -> int:
        """The level from which the rules repeat: 2, or the capacity if there is one."""
        return self.capacity or 2

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, ArrayLike]]:
        """An arrival, if there is room."""
        yield State(s.customers + 1, True), self.arrival_rate * (s.customers < self._room)

    @on_arrays
    def timer(self, s: State) -> Iterator[Timer]:
        """The service under way."""
        return service_timer(s, self.service)
