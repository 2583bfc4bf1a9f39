"""The M/M/c queue, with or without a limit on its room or on its customers' patience."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from builders.builder import RateBuilder
from builders.measures.many_servers import ErlangASteadyState, MMcSteadyState
from builders.models.base import BuiltIn, ClosedForm
from builders.rules.arrays import on_arrays
from builders.simulation.abandonment import SimulatedErlangA
from builders.simulation.queues import SimulatedRoom
from chains.laws import parameters

if TYPE_CHECKING:
    from builders.closed_forms.mmc import MMcFormulas  # noqa: F401


class State(NamedTuple):
    customers: Any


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
    patience_rate
        The rate at which each waiting customer gives up, which makes this the Erlang A model.
        It is then stable at any load.

    Raises
    ------
    InvalidModel
        If a parameter is out of range.

    References
    ----------
    L. Kleinrock, "Queueing Systems, Volume 1: Theory", 1975.

    O. Garnett, A. Mandelbaum and M. Reiman, "Designing a Call Center with Impatient Customers",
    Manufacturing & Service Operations Management 4(3), 2002.

    Examples
    --------
    >>> from queuechains import MMc
    >>> round(MMc(12, 1, 10, patience_rate=0.5).stationary().abandonment_probability, 6)
    0.195656
    """

    arrival_rate: float
    service_rate: float
    servers: int
    capacity: int | None = None
    patience_rate: float | None = field(default=None, kw_only=True, repr=False)

    start = cast(Any, State(0))  # a subclass may have its own kind of state
    smooth_rules = True
    closed_form = ClosedForm["MMcFormulas"]("mmc.MMcFormulas")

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
        if self._patience_rate is not None:
            self._keep(patience_rate=parameters.non_negative("patience_rate", self.patience_rate))

    def __repr__(self) -> str:
        names = ["arrival_rate", "service_rate", "servers", "capacity"]
        names += ["patience_rate"] * (self.patience_rate is not None)
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__qualname__}({shown})"

    @property
    def discipline(self) -> str | None:
        """First come, first served, unless customers may leave the line."""
        return None if self._patience_rate else "fcfs"

    @property
    def load(self) -> float:
        """The offered work for each server."""
        return self.arrival_rate / (self.servers * self.service_rate)

    @property
    def repeats_from(self) -> int | None:
        """The number of servers; None if customers give up, or many servers are never needed."""
        if self._patience_rate:  # the longer the line, the faster it is left
            return None
        return self.servers if self.servers * (1 - 2 * self.load) < 10_000 else None

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, ArrayLike]]:
        """An arrival if there is room, and a departure from any server in use or from the line."""
        serving = np.minimum(s.customers, self.servers)
        giving_up = (self._patience_rate or 0.0) * (s.customers - serving)
        yield State(s.customers + 1), self.arrival_rate * (s.customers < self._room)
        yield State(s.customers - 1), self.service_rate * serving + giving_up

    @on_arrays
    def level(self, s: State) -> ArrayLike:
        """The number of customers, unless the capacity already limits it."""
        return s.customers if self.capacity is None else 0

    @on_arrays
    def busy(self, s: State) -> ArrayLike:
        """The number of servers in use."""
        return np.minimum(s.customers, self.servers)

    @on_arrays
    def in_use(self, s: State) -> ArrayLike:
        """The share of the servers that is at work."""
        return np.minimum(self.busy(s) / self.servers, 1.0)

    @property
    def _patience_rate(self) -> float | None:
        """A subclass with its own `patience_rate` and `moves` has its own way of giving up."""
        kinds = type(self).__mro__
        own = {
            name
            for kind in kinds[: kinds.index(MMc)]
            for name in (*vars(kind), *inspect.get_annotations(kind))
        }
        return None if {"patience_rate", "moves"} <= own else self.patience_rate

    @property
    def _result(self) -> type[MMcSteadyState]:
        return ErlangASteadyState if self._patience_rate else MMcSteadyState

    @property
    def _simulated(self) -> type[SimulatedErlangA]:
        # A type checker cannot tell which, so it is shown the class that has every field.
        return SimulatedErlangA if self._patience_rate else SimulatedRoom  # type: ignore[return-value]

    def _require_stable(self) -> None:
        if not self._patience_rate:
            super()._require_stable()

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy)
        return State(customers)
