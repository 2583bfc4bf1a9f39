"""Results of a model: distributions over its states, with the usual queue measures."""

import math
from collections.abc import Iterator
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np

from builders.rules.evolving import Evolved
from builders.rules.graph import CUT, Edges
from builders.rules.misreadings import warn_of_abandonment, warn_of_group_service
from builders.rules.space import StateSpace
from builders.rules.steady import Solved
from builders.rules.truncation.measures import Truncation
from builders.waits.discipline import require_fcfs
from builders.waits.interface import time_law
from builders.waits.unseen import turning_away, warn_of_hidden_departures
from chains.distribution import Distribution, described, state_values
from chains.errors import ChainError, MissingMeasure
from chains.laws import Law, Tabulated
from chains.report import Report
from chains.trajectory import Trajectory
from chains.typing import FieldLike, Floats, Number, Numbers, RewardLike

# What the repr of a steady state shows, however it was computed.
STEADY_MEASURES = (
    "mean_queue_length",
    "mean_waiting_time",
    "mean_response_time",
    "utilization",
    "throughput",
    "mean_cycle",
)


class Snapshot(Distribution):
    """The distribution of a model at one time.

    The queue measures need the model to say how many customers a state holds and whether the
    server is busy, by fields or rules named ``customers`` and ``busy``.

    Examples
    --------
    >>> from queuechains import MMc
    >>> now = MMc(1, 1, servers=1, capacity=1).transient(0.5)
    >>> round(now.utilization, 6), round(now.queue_length.pmf(0), 6)
    (0.31606, 0.68394)
    """

    _shown: tuple[str, ...] = ("mean_queue_length", "utilization")

    def __init__(
        self,
        probabilities: np.ndarray,
        space: StateSpace,
        report: Report,
        truncation: Truncation[Any] | None = None,
    ) -> None:
        super().__init__(probabilities, space.states, report)
        self._space, self._mass, self._truncation = space, probabilities, truncation

    def expect(self, f: RewardLike) -> float:
        """Return the mean of `f`: a function of the state, a field name, a mapping or an array."""
        if self._truncation is None or not (isinstance(f, str) or callable(f)):
            return super().expect(f)
        return self._truncation.mean(self, lambda space: state_values(space.states, f))

    def marginal(self, field: FieldLike | None = None) -> Law | Any:
        """Return the law of a field, of a function of the state, or of the state itself."""
        law = super().marginal(field)
        if self._truncation is None or not isinstance(law, Law):
            return law
        values = field if field is not None else float
        return self._truncation.law(self, lambda space: state_values(space.states, values))

    @cached_property
    def queue_length(self) -> Law:
        """The law of the number in the system."""
        if self._truncation is not None:
            return self._truncation.law(self, attrgetter("customers"))
        return self._count_law(self._space.customers, self._mass)

    @cached_property
    def mean_queue_length(self) -> float:
        """The mean number in the system."""
        return float(self._mass @ self._space.customers)

    @cached_property
    def utilization(self) -> float:
        """The mean share of the servers at work; for one server, the chance that it is busy."""
        return float(self._mass @ self._space.in_use)

    def _count_law(self, counts: np.ndarray, probabilities: np.ndarray) -> Law:
        values, group = np.unique(counts, return_inverse=True)
        return Tabulated(values, np.bincount(group, probabilities), self.report)

    def __repr__(self) -> str:
        rows = []
        for name in self._shown:
            try:
                rows.append((name, getattr(self, name)))
            except ChainError:
                continue
        return described(type(self).__name__, self.report, rows) if rows else super().__repr__()


class SteadyState(Snapshot):
    """The long-run distribution of a model, at an arbitrary time.

    Rates and cycle means come from the flows of the chain, and mean times from Little's law.

    References
    ----------
    J. D. C. Little, "A proof for the queuing formula: L = λW", 1961.

    Examples
    --------
    >>> from queuechains import MMc
    >>> steady = MMc(arrival_rate=1, service_rate=2, servers=1).stationary()
    >>> round(steady.mean_response_time, 9), round(steady.queue_length.sf(2), 9)
    (1.0, 0.125)
    """

    _shown = STEADY_MEASURES

    def __init__(self, solved: Solved) -> None:
        super().__init__(
            solved.distribution.probabilities,
            solved.space,
            solved.distribution.report,
            solved.truncation,
        )
        self._all_flows, self._tol, self._window = solved.flows, solved.tol, solved.window
        self._solved = solved
        if solved.window is not None:
            self._tail = solved.window.tail
            del self.probabilities, self.states  # the tail lists them, if they are ever read

    @property
    def model(self) -> Any:
        """The model, with its parameters as they were when it was solved."""
        return self._space.model

    @cached_property
    def queue_length(self) -> Law:
        """The law of the number in the system."""
        return super().queue_length if self._window is None else self._window.in_time()

    @cached_property
    def mean_queue_length(self) -> float:
        """The mean number in the system."""
        return self._mean_count(self._space.customers)

    @cached_property
    def throughput(self) -> float:
        """Departures in a unit of time."""
        warn_of_abandonment(self.model)
        return self._departure_rate

    @cached_property
    def at_departures(self) -> Law:
        """The law of the number that a departure leaves behind."""
        return self._seen(arriving=False)

    @cached_property
    def at_arrivals(self) -> Law:
        """The law of the number that an arrival finds, not counting those who come with it.

        Only those who join count, as they do for the times.
        """
        return self._seen(arriving=True)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time until service first begins; it needs ``discipline = "fcfs"``."""
        return self._time(served=False)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time in the system; it needs ``discipline = "fcfs"``."""
        return self._time(served=True)

    @overload
    def service_level(self, x: Number) -> float: ...
    @overload
    def service_level(self, x: Numbers) -> Floats: ...
    def service_level(self, x: Number | Numbers) -> float | Floats:
        """Return the share of the arrivals who start service within `x`, a time or several.

        Those who are turned away count as late, where the rules show them: in continuous time, one
        at a time, as a move or an expiry that leaves a full state as it is. Otherwise this is a
        share of those who join.
        """
        return self.waiting_time.cdf(x) * self._share_admitted

    @cached_property
    def mean_response_time(self) -> float:
        """The mean time in the system."""
        return float(self._per_departure(self.mean_queue_length))

    @cached_property
    def mean_waiting_time(self) -> float:
        """The mean time in the system but not in service."""
        waiting = self._mean_count(self._space.waiting)
        warn_of_group_service(self._space, self._flows, self._departures)
        return float(self._per_departure(waiting))

    @cached_property
    def mean_cycle(self) -> float:
        """The mean time from one start of the server to the next."""
        busy, (source, target, flow) = self._space.serving > 0, self._flows
        starts = float(flow[~busy[source] & busy[target]].sum())
        return 1 / starts if starts else math.inf

    @cached_property
    def mean_busy_period(self) -> float:
        """The mean time for which the server works once it has started."""
        return self._part_of_cycle(self._space.serving > 0)

    @cached_property
    def mean_idle_period(self) -> float:
        """The mean time from the end of one busy period to the start of the next."""
        return self._part_of_cycle(self._space.serving == 0)

    @cached_property
    def _share_admitted(self) -> float:
        if (blocked := getattr(self, "blocking_probability", None)) is not None:
            return float(1 - blocked)
        lost = float(self._all_flows.weight @ turning_away(self._space))
        return self._departure_rate / (self._departure_rate + lost)

    @cached_property
    def _flows(self) -> Edges:
        return self._all_flows.where(self._all_flows.target != CUT)

    @cached_property
    def _departures(self) -> np.ndarray:
        return self._space.departures(self._flows)

    @cached_property
    def _departing(self) -> np.ndarray:
        return self._flows.weight * self._departures

    @cached_property
    def _departure_rate(self) -> float:
        warn_of_hidden_departures(self._space, self._flows)
        return float(self._departing.sum())

    def _events(self, arriving: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each edge, the state that its customers see, and their number over the throughput."""
        source, target, _ = self._flows
        if not arriving:
            return target, self._per_departure(self._departures)
        arrivals = self._space.customers[target] - self._space.customers[source] + self._departures
        if self._window is not None:
            arrivals = arrivals + self._window.slope * self._window.further
        arrivals = np.maximum(arrivals, 0)
        self._per_departure(0.0)
        return source, arrivals / (arrivals @ self._flows.weight)

    def _shares_seen(self, arriving: bool) -> np.ndarray:
        """The share of the arrivals that find each state, or of the departures that leave it."""
        states, shares = self._events(arriving)
        return np.bincount(states, shares * self._flows.weight, len(self._space))

    def _seen(self, arriving: bool) -> Law:
        customers = self._space.customers
        if self._window is not None:
            states, shares = self._events(arriving)
            return self._window.at_events(customers[states], shares, at_source=arriving)
        if self._truncation is not None:
            return self._truncation.law(
                self,
                attrgetter("customers"),
                lambda deeper: SteadyState(deeper.solved)._shares_seen(arriving),
            )
        shares = self._shares_seen(arriving)
        return self._count_law(customers[shares > 0], shares[shares > 0])

    def _time(self, served: bool) -> Law:
        held = self._flows.weight > 0
        require_fcfs(self._space, self._flows.where(held), self._departures[held])
        mean = self.mean_response_time if served else self.mean_waiting_time
        return time_law(self._solved, served, self._departure_rate, self.at_arrivals, mean)

    def _mean_count(self, customers: np.ndarray) -> float:
        """The mean of a count that grows with the level as the number in the system does."""
        above = 0.0 if self._window is None else self._window.customers_above
        return float(self._mass @ customers) + above

    def _per_departure(self, amount: Any) -> Any:
        if not self._departure_rate:
            raise MissingMeasure(
                f"no customer of {type(self._space.model).__name__} leaves in the long run: if "
                "they leave without the count falling, define departures(self, s, following)"
            )
        return amount / self._departure_rate

    def _part_of_cycle(self, mask: np.ndarray) -> float:
        # The probability of a part may underflow, as the idle time does in deep overload.
        share = float(self._mass @ mask)
        if math.isinf(self.mean_cycle) and share < 1e-290 and mask.any():
            raise ChainError(
                "in the long run the server never switches, or less often than a double can "
                "hold, so this period has no mean: lower the load"
            )
        return share * self.mean_cycle if share else 0.0


class QueueTrajectory(Trajectory):
    """The distribution of a model at several times; ``[i]`` is a `Snapshot`.

    Examples
    --------
    >>> from queuechains import MMc
    >>> path = MMc(1, 1, servers=1, capacity=1).transient([0, 0.5, 20])
    >>> path.mean_queue_length.round(6).tolist(), round(path[1].utilization, 6)
    ([0.0, 0.31606, 0.5], 0.31606)
    """

    def __init__(
        self,
        times: np.ndarray,
        probabilities: np.ndarray,
        space: StateSpace,
        report: Report,
        evolved: Evolved | None = None,
    ) -> None:
        super().__init__(times, probabilities, space.states, report)
        self._space, self._evolved = space, evolved

    @property
    def queue_length(self) -> list[Law]:
        """The law of the number in the system at each time."""
        return [snapshot.queue_length for snapshot in self]

    @property
    def mean_queue_length(self) -> np.ndarray:
        """The mean number in the system at each time."""
        return self.probabilities @ self._space.customers

    @property
    def utilization(self) -> np.ndarray:
        """`Snapshot.utilization` at each time."""
        return self.probabilities @ self._space.in_use

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, position: int) -> Snapshot: ...
        @overload
        def __getitem__(self, position: slice) -> Self: ...
        def __getitem__(self, position: int | slice) -> Snapshot | Self: ...

        def __iter__(self) -> Iterator[Snapshot]: ...

    def _at(self, position: int) -> Snapshot:
        truncation = self._evolved.truncation_at(self.times[position]) if self._evolved else None
        return Snapshot(self.probabilities[position], self._space, self.report, truncation)
