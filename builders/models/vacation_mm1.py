"""The M/M/1 queue with multiple vacations, in continuous time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from builders.measures.one_server import VacationSteadyState
from builders.models.base import ClosedForm, LawField
from builders.models.one_server import OneServer, State, with_finite_mean
from builders.rules.arrays import on_arrays
from chains.laws import parameters
from chains.timed import Timer

if TYPE_CHECKING:
    from builders.closed_forms.vacation_mm1 import VacationMM1Formulas  # noqa: F401
    from chains.typing import LawLike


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

    Raises
    ------
    InvalidModel
        If a parameter is out of range, or the vacation has an infinite mean.

    References
    ----------
    W. Böhm and S. G. Mohanty, "Transient Analysis of M/M/1 Queues in Discrete Time with General
    Server Vacations", 1994, sections 4 and 5.

    Examples
    --------
    >>> from queuechains import VacationMM1
    >>> queue = VacationMM1(arrival_rate=1, service_rate=2, vacation=4)
    >>> round(queue.stationary().mean_queue_length, 6)
    3.0
    """

    arrival_rate: float
    service_rate: float
    vacation: LawField

    repeats_from = 2
    discipline = "fcfs"
    smooth_rules = True
    closed_form = ClosedForm["VacationMM1Formulas"]("vacation_mm1.VacationMM1Formulas")
    _result = VacationSteadyState
    _most_idle = math.inf

    if TYPE_CHECKING:

        def __init__(self, arrival_rate: float, service_rate: float, vacation: LawLike) -> None: ...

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
    def moves(self, s: State) -> Iterator[tuple[State, ArrayLike]]:
        """An arrival, and a departure if the server is busy; a vacation begins if it empties."""
        yield State(s.customers + 1, s.busy), self.arrival_rate
        yield State(s.customers - 1, s.customers > 1), self.service_rate * s.busy

    @on_arrays
    def timer(self, s: State) -> Iterator[Timer]:
        """The vacation, after which the server serves, or leaves again if nobody is there."""
        back = State(s.customers, s.customers > 0)
        yield Timer("vacation", self.vacation, then=back, where=~s.busy)
