"""The slotted queue whose server starts at N customers, or after T slots."""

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
from builders.rules.builder import SlotBuilder
from builders.rules.graph import Edges
from chains.chain import DTMC
from chains.errors import TooLarge
from chains.laws import Law, Tabulated, parameters
from chains.limits import current_limits

EMPTY, ACCUMULATING, SERVING = PHASES = range(3)


class State(NamedTuple):
    """The system at the start of a slot; `age` counts the slots of the accumulating phase."""

    phase: Any
    age: Any
    customers: Any


class NTPolicySteadyState(SteadyState):
    """The steady state of `NTPolicyQueue`. Each law is a passage time in the chain."""

    @cached_property
    def phase_probabilities(self) -> np.ndarray:
        """The probabilities of the empty, the accumulating and the serving phase."""
        return np.bincount(self._phase, self.probabilities, minlength=3)

    @cached_property
    def prob_reaching_n(self) -> float:
        """The probability that the server starts with N customers."""
        starts = self._entries(SERVING)
        return float(starts[self._space.customers == self._space.model.N].sum() / starts.sum())

    @cached_property
    def phase_lengths(self) -> tuple[Law, ...]:
        """The law of the number of slots in each phase."""
        chain = self._space.chain()
        return tuple(
            passage_law(chain, self._phase != phase, self._entries(phase), self.report)
            if phase in self._phase
            else Tabulated([0], [1], self.report)
            for phase in PHASES
        )

    @cached_property
    def cycle(self) -> Law:
        """The law of the number of slots in all three phases together."""
        (source, target, chance), end = self._space.moves, len(self)
        closes = (self._phase[source] == SERVING) & (self._phase[target] == EMPTY)
        edges = Edges(source, np.where(closes, end, target), chance)
        entry = np.append(self._entries(EMPTY), 0.0)
        return self._time_to(np.arange(end + 1) == end, entry, edges)

    @cached_property
    def response_time(self) -> Law:
        """The law of the delay: the slots after that of the arrival, up to the departure."""
        return self._delay(self._arrivals, service=1)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the delay without the customer's own slot of service."""
        return self._delay(self._arrivals, service=0)

    @cached_property
    def delay_by_phase(self) -> tuple[Law | None, ...]:
        """The law of the delay of those who arrive in each phase; None if it never occurs."""
        during = self._phase[self._arrivals.source]
        return tuple(
            self._delay(self._arrivals.where(during == phase), service=1)
            if phase in during
            else None
            for phase in PHASES
        )

    @property
    def _phase(self) -> np.ndarray:
        return self.states.column("phase")

    @cached_property
    def _arrivals(self) -> Edges:
        flows, held = self._flows, self._space.customers
        return flows.where(held[flows.target] + self._space.departures(flows) > held[flows.source])

    def _entries(self, phase: int) -> np.ndarray:
        """The flow into each state of `phase` from outside it."""
        source, target, flow = self._flows
        enters = (self._phase[source] != phase) & (self._phase[target] == phase)
        return np.bincount(target[enters], flow[enters], minlength=len(self))

    def _delay(self, arrivals: Edges, service: int) -> Law:
        """The time until the server works, plus one slot for each customer ahead.

        The two parts may be taken in either order. So the customer first walks along a line,
        one state for each slot of service, and from there joins the chain in the state that
        its arrival led to.
        """
        size = len(self)
        joined = np.bincount(arrivals.target, arrivals.weight, minlength=size)
        slots = self._space.customers - 1 + service
        later = np.flatnonzero((joined > 0) & (slots > 0))
        on_line = np.cumsum(np.bincount(slots[later] - 1, joined[later])[::-1])[::-1]
        line = size + np.arange(len(on_line))
        walk_on = Edges(line[:-1], line[1:], on_line[1:] / on_line[:-1])
        join = Edges(line[slots[later] - 1], later, joined[later] / on_line[slots[later] - 1])
        entry = np.append(joined * (slots == 0), on_line * (line == size))
        serving = np.append(self._phase == SERVING, np.zeros(len(line), dtype=bool))
        return self._time_to(serving, entry, self._space.moves, walk_on, join)

    def _time_to(self, targets: np.ndarray, entry: np.ndarray, *parts: Edges) -> Law:
        source, target, chance = map(np.concatenate, zip(*parts, strict=True))
        kept = ~targets[source]
        matrix = sparse.coo_array((chance[kept], (source[kept], target[kept])), (len(entry),) * 2)
        chain = DTMC(matrix + sparse.diags_array(targets.astype(float)))
        return passage_law(chain, targets, entry, self.report)


@dataclass(frozen=True)
class NTPolicyQueue(BuiltIn, SlotBuilder):
    """Bernoulli arrivals and one-slot services, with a server that waits before it starts.

    Once the queue is empty, the server stays off until `N` customers are there or the first of
    them has waited `T` slots. The rules are equations (1) to (3) of [1]_.

    Parameters
    ----------
    arrival_prob
        The probability of an arrival in a slot, in (0, 1).
    N
        The number of customers that starts the server.
    T
        The slots that the first customer waits at most; ``math.inf`` is the plain N-policy.

    References
    ----------
    .. [1] B. Feyaerts, S. De Vuyst, S. Wittevrongel and H. Bruneel, "Analysis of a
       Discrete-Time Queueing System with an NT-Policy".
    """

    arrival_prob: float
    N: int
    T: float

    start = State(EMPTY, 0, 0)
    _formulas = "nt_policy.NTPolicyFormulas"
    _result = NTPolicySteadyState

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
    def moves(self, s: State) -> Iterator[tuple[State, Any]]:
        """The slot without an arrival, and the slot with one."""
        serving = s.phase == SERVING
        for arrivals, chance in (0, 1 - self.arrival_prob), (1, self.arrival_prob):
            customers = s.customers + arrivals - serving
            serves = serving | (customers >= self.N) | (s.age >= self.T)
            phase = np.where(customers == 0, EMPTY, np.where(serves, SERVING, ACCUMULATING))
            ages = (phase == ACCUMULATING) & (self.T < math.inf)  # without T, age has no effect
            yield State(phase, np.where(ages, s.age + 1, 0), customers), chance

    @on_arrays
    def busy(self, s: State) -> Any:
        """Whether the phase is the serving one."""
        return s.phase == SERVING

    @on_arrays
    def departures(self, s: State, following: State) -> Any:
        """One customer leaves in each serving slot, whether or not another arrives."""
        return 1 * (s.phase == SERVING)

    def _starts(self, *args: Any) -> dict[Any, float]:
        most = min(self.N - 1, self.T)
        states = 2 * most if self.T == math.inf else most * (self.T - most / 2)
        if states > (limit := current_limits().rule_states):
            raise TooLarge(
                f"{self!r} has about {states:.3g} states, and the limit is {limit:,.0f}: use "
                "T=inf if T is never reached, or raise it with chains.limits(rule_states=...)"
            )
        return super()._starts(*args)

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy, most_idle=min(self.N - 1, self.T), most=math.inf)
        if busy or not customers:
            return State(SERVING if busy else EMPTY, 0, customers)
        return State(ACCUMULATING, customers if self.T < math.inf else 0, customers)
