"""The slotted queue whose server starts at N customers, or after T slots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from builders.builder import SlotBuilder
from builders.measures.nt_policy import ACCUMULATING, EMPTY, SERVING, NTPolicySteadyState
from builders.models.base import BuiltIn, ClosedForm
from builders.rules.arrays import on_arrays
from builders.simulation.queues import SimulatedNTPolicy
from chains.errors import TooLarge
from chains.laws import parameters
from chains.limits import current_limits

if TYPE_CHECKING:
    from builders.closed_forms.nt_policy import NTPolicyFormulas  # noqa: F401


class State(NamedTuple):
    """The system at the start of a slot; `age` counts the slots of the accumulating phase."""

    phase: Any
    age: Any
    customers: Any


@dataclass(frozen=True)
class NTPolicyQueue(BuiltIn, SlotBuilder):
    """Bernoulli arrivals and one-slot services, with a server that waits before it starts.

    Once the queue is empty, the server stays off until `N` customers are there or the first of
    them has waited `T` slots. The rules are equations (1) to (3) of Feyaerts et al.

    Parameters
    ----------
    arrival_prob
        The probability of an arrival in a slot, in (0, 1).
    N
        The number of customers that starts the server.
    T
        The slots that the first customer waits at most; ``math.inf`` is the plain N-policy.

    Raises
    ------
    InvalidModel
        If a parameter is out of range.

    References
    ----------
    B. Feyaerts, S. De Vuyst, S. Wittevrongel and H. Bruneel, "Analysis of a
    Discrete-Time Queueing System with an NT-Policy".

    Examples
    --------
    >>> from queuechains import NTPolicyQueue
    >>> steady = NTPolicyQueue(arrival_prob=0.5, N=2, T=1).stationary()
    >>> steady.phase_probabilities.round(6).tolist()
    [0.333333, 0.166667, 0.5]
    """

    arrival_prob: float
    N: int
    T: float

    start = cast(Any, State(EMPTY, 0, 0))  # a subclass may have its own kind of state
    discipline = "fcfs"
    closed_form = ClosedForm["NTPolicyFormulas"]("nt_policy.NTPolicyFormulas")
    _result = NTPolicySteadyState
    _simulated = SimulatedNTPolicy

    def __post_init__(self) -> None:
        allowed = "a probability in (0, 1)"
        if not 0 < parameters.number("arrival_prob", self.arrival_prob, allowed) < 1:
            raise parameters.refusal("arrival_prob", self.arrival_prob, allowed)
        self._keep(
            arrival_prob=float(self.arrival_prob),
            N=parameters.whole("N", self.N),
            T=math.inf if self.T == math.inf else parameters.whole("T", self.T),
        )

    @property
    def load(self) -> float:
        """The arrival probability, as a service takes one slot."""
        return self.arrival_prob

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, ArrayLike]]:
        """The slot without an arrival, and the slot with one."""
        serving = s.phase == SERVING
        for arrivals, chance in (0, 1 - self.arrival_prob), (1, self.arrival_prob):
            customers = s.customers + arrivals - serving
            serves = serving | (customers >= self.N) | (s.age >= self.T)
            phase = np.where(customers == 0, EMPTY, np.where(serves, SERVING, ACCUMULATING))
            ages = (phase == ACCUMULATING) & (self.T < math.inf)  # without T, age has no effect
            yield State(phase, np.where(ages, s.age + 1, 0), customers), chance

    @on_arrays
    def busy(self, s: State) -> ArrayLike:
        """Whether the phase is the serving one."""
        return s.phase == SERVING

    @on_arrays
    def departures(self, s: State, following: State) -> ArrayLike:
        """One customer leaves in each serving slot, whether or not another arrives."""
        return 1 * (s.phase == SERVING)

    def _starts(self, *args: Any) -> dict[Any, float]:
        most = min(self.N - 1, self.T)
        states = 2 * most if self.T == math.inf else most * (self.T - most / 2)
        if states > (limit := current_limits().rule_states):
            raise TooLarge(
                f"{self!r} has about {states:.3g} states, and the limit is {limit:,.0f}: use "
                "T=inf if T is never reached, or raise it with queuechains.limits(rule_states=...)"
            )
        return super()._starts(*args)

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy, most_idle=min(self.N - 1, self.T))
        if busy or not customers:
            return State(SERVING if busy else EMPTY, 0, customers)
        return State(ACCUMULATING, customers if self.T < math.inf else 0, customers)
