"""The M/G/1 queue whose server starts when N customers have gathered."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from builders.measures.one_server import NPolicySteadyState
from builders.models.base import ClosedForm, LawField
from builders.models.one_server import OneServer, State, service_timer, with_finite_mean
from builders.rules.arrays import on_arrays
from chains.laws import parameters
from chains.timed import Timer

if TYPE_CHECKING:
    from builders.closed_forms.n_policy import NPolicyFormulas  # noqa: F401
    from chains.typing import LawLike


@dataclass(frozen=True)
class NPolicyMG1(OneServer):
    """The M/G/1 queue whose server switches off when it is empty, and on at N customers.

    Parameters
    ----------
    arrival_rate
        Arrivals in a unit of time.
    service
        The law of a service time, a frozen ``scipy.stats`` distribution or a constant.
    N
        The number of customers at which the server starts.

    Raises
    ------
    InvalidModel
        If a parameter is out of range, or the service has an infinite mean.

    References
    ----------
    W. Böhm, "A transient Analysis of M/G/1 Queues with N-policy", 1991.

    Examples
    --------
    >>> from queuechains import NPolicyMG1
    >>> round(NPolicyMG1(arrival_rate=0.5, service=1, N=3).stationary().mean_queue_length, 6)
    1.75
    """

    arrival_rate: float
    service: LawField
    N: int

    discipline = "fcfs"
    smooth_rules = True
    closed_form = ClosedForm["NPolicyFormulas"]("n_policy.NPolicyFormulas")
    _result = NPolicySteadyState

    if TYPE_CHECKING:

        def __init__(self, arrival_rate: float, service: LawLike, N: int) -> None: ...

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

    @property
    def repeats_from(self) -> int:
        """The level from which the server is always busy."""
        return max(self.N, 2)

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, ArrayLike]]:
        """An arrival, which starts the server if it is the N-th."""
        present = s.customers + 1
        yield State(present, s.busy | (present >= self.N)), self.arrival_rate

    @on_arrays
    def timer(self, s: State) -> Iterator[Timer]:
        """The service under way."""
        return service_timer(s, self.service)

    @property
    def _most_idle(self) -> int:
        return self.N - 1
