"""The steady state of any simulated model: time averages, flows and the server's cycle."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np

from builders.results import STEADY_MEASURES
from builders.rules.checks import checked_moves
from builders.rules.graph import Edges
from builders.rules.misreadings import warn_of_abandonment
from builders.rules.space import StateSpace, explore
from builders.simulation.batch_means import BATCHES, Path
from builders.simulation.estimates import Batches, Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.results import SimulatedSnapshot, tally
from builders.waits.discipline import require_fcfs, service_rate
from builders.waits.unseen import turning_away
from chains.errors import ToleranceNotMet
from chains.typing import Number, Numbers

_FEWEST_OBSERVATIONS = BATCHES


class TooRare(ToleranceNotMet):
    """The run holds too few of the events from which a measure is estimated."""


class Customers(NamedTuple):
    """Those whose whole stay lies within the path, in the order of arrival."""

    arrival: np.ndarray  # the move in which each came
    wait: np.ndarray
    response: np.ndarray  # if they leave in that order


class SimulatedSteadyState(SimulatedSnapshot):
    """A simulated model in the long run, with the fields of `SteadyState` as estimates.

    Examples
    --------
    >>> from queuechains import MMc
    >>> run = MMc(1, 1, servers=1, capacity=1).simulate(seed=1, events=20_000)
    >>> round(run.throughput.value, 1), round(run.busy_period.mean().value, 1)
    (0.5, 1.0)
    """

    _shown = STEADY_MEASURES

    def __init__(self, path: Path, rng: np.random.Generator) -> None:
        weights = tally(path.states, np.diff(path.times), path.edges, len(path.space))
        batches = dataclasses.replace(path.batches, sizes=weights @ np.ones(len(path.space)))
        how = f"{path.events:,} events in {BATCHES} batches"
        super().__init__(path.space, weights, batches, how)
        self._path, self._rng = path, rng
        self._moved_at = path.times[1:-1]  # move i leads from visit i to visit i + 1

    @cached_property
    def throughput(self) -> Estimate[float]:
        """Departures in a unit of time."""
        warn_of_abandonment(self._space.model)
        rate = self._batches.mean(self._departed, 0.0)
        return dataclasses.replace(rate, _grain=1 / self._batches.sizes.sum())

    @cached_property
    def at_departures(self) -> EstimatedLaw:
        """The law of the number that a departure leaves behind."""
        moves = np.flatnonzero(self._departures)
        left = self._customers[moves + 1]
        return self._observed(left, "departures", weights=self._departures[moves])

    @cached_property
    def at_arrivals(self) -> EstimatedLaw:
        """The law of the number that an arrival finds, not counting those who come with it."""
        moves = np.flatnonzero(self._arriving)
        return self._observed(self._customers[moves], "arrivals", weights=self._arriving[moves])

    @cached_property
    def waiting_time(self) -> EstimatedLaw:
        """The law of the time until service first begins; it needs ``discipline = "fcfs"``."""
        return self._of_customers(self._followed.wait)

    @cached_property
    def response_time(self) -> EstimatedLaw:
        """The law of the time in the system; it needs ``discipline = "fcfs"``."""
        _, waits, responses = self._followed
        serving, slotted = (
            self._space.in_service[self._path.states[:-1]],
            self._space.model._slotted,
        )
        overtakes = ((self._departures > 0) & (self._departures < serving)).any()
        # The path does not say who leaves, but with like servers a service is a fresh draw.
        if overtakes and (rate := service_rate(self._rules, np.ones(len(self._rules), bool))):
            draw = self._rng.geometric if slotted else self._rng.exponential
            responses = waits + draw(rate if slotted else 1 / rate, len(waits))
        return self._of_customers(responses)

    @overload
    def service_level(self, x: Number) -> Estimate[float]: ...
    @overload
    def service_level(self, x: Numbers) -> Estimate[np.ndarray]: ...
    def service_level(self, x: Number | Numbers) -> Estimate[float] | Estimate[np.ndarray]:
        """The share of the arrivals who start service within `x`, a time or several."""
        comes, waits = self._starts_of_service
        limits = np.ravel(x) + np.minimum(self._resolution, 1e-6 * np.abs(np.ravel(x)))
        counts = [self._by_batch(comes[waits <= limit]) for limit in limits]
        return self._of_arrivals(np.transpose(counts) if np.ndim(x) else counts[0])

    @cached_property
    def mean_response_time(self) -> Estimate[float]:
        """The mean time in the system, by Little's law."""
        return self._per_departure(self._space.customers)

    @cached_property
    def mean_waiting_time(self) -> Estimate[float]:
        """The mean time in the system but not in service, by Little's law."""
        return self._per_departure(self._space.waiting)

    @cached_property
    def cycle(self) -> EstimatedLaw:
        """The law of the time from one emptying of the server to the next."""
        return self._periods(self._stops[:-1], self._stops[1:])

    @cached_property
    def busy_period(self) -> EstimatedLaw:
        """The law of the time for which the server works once it has started."""
        return self._periods(self._starts, self._stops[1:])

    @cached_property
    def idle_period(self) -> EstimatedLaw:
        """The law of the time from the end of one busy period to the start of the next."""
        return self._periods(self._stops[:-1], self._starts)

    @cached_property
    def customers_at_start(self) -> EstimatedLaw:
        """The law of the number in the system when the server starts."""
        return self._observed(self._customers[self._starts + 1], "cycles", regenerates=True)

    @property
    def mean_cycle(self) -> Estimate[float]:
        """The mean of `cycle`."""
        return self.cycle.mean()

    @property
    def mean_busy_period(self) -> Estimate[float]:
        """The mean of `busy_period`."""
        return self.busy_period.mean()

    @property
    def mean_idle_period(self) -> Estimate[float]:
        """The mean of `idle_period`."""
        return self.idle_period.mean()

    @cached_property
    def _customers(self) -> np.ndarray:
        return self._space.customers[self._path.states]

    @cached_property
    def _busy(self) -> np.ndarray:
        return (self._space.serving > 0)[self._path.states]

    @cached_property
    def _departures(self) -> np.ndarray:
        """The number that leave in each move. A rule is asked once for each kind of move."""
        source, target = self._path.states[:-1], self._path.states[1:]
        if not self._space.model._defines("departures"):
            return self._space.departures(Edges(source, target, np.empty(0)))
        size = len(self._space)
        kinds, kind = np.unique(source.astype(np.int64) * size + target, return_inverse=True)
        return self._space.departures(Edges(kinds // size, kinds % size, np.empty(0)))[kind] * 1

    @cached_property
    def _arriving(self) -> np.ndarray:
        """The number that come in each move."""
        return np.maximum(np.diff(self._customers) + self._departures, 0)

    @cached_property
    def _arrivals(self) -> np.ndarray:
        """The move in which each customer came."""
        return _repeated(self._arriving)

    @property
    def _admitted(self) -> np.ndarray:
        """The move of arrival of each customer who is followed."""
        return self._followed.arrival

    @property
    def _starts_of_service(self) -> tuple[np.ndarray, np.ndarray]:
        """The move of arrival and the wait of each customer who is served."""
        return self._followed[:2]

    @cached_property
    def _rules(self) -> StateSpace:
        """The states up to the highest level of the path, with their moves."""
        space = self._space
        return explore(space.model, [space.states[self._path.states[0]]], space.levels.max())

    @cached_property
    def _turned_away(self) -> np.ndarray:
        """The arrivals that find no room in each batch. Moves that stay put are not in the path."""
        space, states = self._space, self._path.states
        stays = np.flatnonzero(states[1:] == states[:-1])
        fullest = space.states.take(np.flatnonzero(space.customers == space.customers.max()))
        moves_in_place = (to == s for s in fullest for to, _ in checked_moves(space.model, s))
        rates, expiries = np.zeros((2, len(space)))
        # Exploring the rules may be costly, and most models give no cause for it.
        if not space.model._slotted and (
            (self._customers[stays] == space.customers.max()).any() or any(moves_in_place)
        ):
            rules = self._rules
            lost = np.split(turning_away(rules), [len(rules.moves.source)])
            for by_state, edges, mask in zip(
                (rates, expiries), (rules.moves, rules.expiries), lost, strict=True
            ):
                for source, weight in zip(edges.source[mask], edges.weight[mask], strict=True):
                    if (state := rules.states[source]) in space.states:
                        by_state[space.states.index(state)] += weight
        return self._sums(rates) + self._by_batch(stays[expiries[states[stays]] > 0])

    def _by_batch(self, moves: np.ndarray) -> np.ndarray:
        """How many of these moves lie in each batch."""
        return 1.0 * np.diff(np.searchsorted(moves, self._path.edges))

    def _of_arrivals(self, counts: np.ndarray) -> Estimate:
        """A count in each batch, as a share of the arrivals, whether admitted or not."""
        admitted = self._by_batch(self._admitted)
        self._require_enough(admitted.sum(), "customers")
        looks = min(self._batches.looks, admitted.sum())
        return Batches(admitted + self._turned_away, looks, self.confidence).probability(counts)

    @cached_property
    def _followed(self) -> Customers:
        """The k-th to arrive starts once k have left or are in service."""
        states, clock, present = self._path.states, self._moved_at, self._customers[0]
        require_fcfs(self._space, Edges(states[:-1], states[1:], clock), self._departures)
        leaves = _repeated(self._departures)[present:]
        comes = self._arrivals[: len(leaves)]
        started = np.maximum.accumulate(
            np.cumsum(self._departures) + self._space.in_service[states[1:]]
        )
        starts = np.searchsorted(started, present + np.arange(len(leaves)), "right")
        return Customers(comes, clock[starts] - clock[comes], clock[leaves] - clock[comes])

    def _of_customers(self, times: np.ndarray, what: str = "customers") -> EstimatedLaw:
        self._require_enough(len(times), what)
        return self._observed(times, what, unit=float(self._followed.response.mean()) or 1.0)

    @property
    def _resolution(self) -> float:
        """Times that are closer than this differ only by the rounding of the clock."""
        return 256 * float(np.spacing(self._path.times[-1]))

    @cached_property
    def _departed(self) -> np.ndarray:
        return np.add.reduceat(self._departures, self._path.edges[:-1], dtype=float)

    @cached_property
    def _stops(self) -> np.ndarray:
        """The moves that end a busy period."""
        return np.flatnonzero(self._busy[:-1] & ~self._busy[1:])

    @cached_property
    def _all_starts(self) -> np.ndarray:
        return np.flatnonzero(~self._busy[:-1] & self._busy[1:])

    @cached_property
    def _starts(self) -> np.ndarray:
        """The move that starts the server in each whole cycle."""
        return self._all_starts[np.searchsorted(self._all_starts, self._stops[:-1])]

    def _per_departure(self, by_state: np.ndarray) -> Estimate:
        self._require_enough(self._departed.sum(), "departures")
        looks = min(self._batches.looks, self._departed.sum())
        unit = self._typical_size(by_state) * self._batches.sizes.sum() / self._departed.sum()
        return Batches(self._departed, looks, self.confidence).mean(self._sums(by_state), unit)

    def _periods(self, first: np.ndarray, last: np.ndarray) -> EstimatedLaw:
        lengths = self._moved_at[last] - self._moved_at[first]
        return self._observed(lengths, "cycles", regenerates=True)

    def _observed(
        self,
        values: np.ndarray,
        what: str,
        *,
        weights: Any = None,
        regenerates: bool = False,
        unit: float = 1.0,
    ) -> EstimatedLaw:
        """The law of observations that are in the order of time."""
        count = len(values)
        self._require_enough(count, what)
        looks = count if regenerates else min(count, self._batches.looks)
        edges = np.linspace(0, count, BATCHES + 1).astype(int)
        batches = dataclasses.replace(self._batches, looks=looks)
        weights = np.ones(count) if weights is None else weights
        return EstimatedLaw(values, weights, edges, batches, self._resolution, unit)

    def _require_enough(self, count: float, what: str) -> None:
        if count < _FEWEST_OBSERVATIONS:
            raise TooRare(
                f"the run of {self._path.events:,} events holds only {count:.0f} {what}, and an "
                f"estimate needs {_FEWEST_OBSERVATIONS}: if the model has any, raise events="
            )


def _repeated(counts: np.ndarray) -> np.ndarray:
    """The number of each move, as often as its count says."""
    return np.repeat(np.arange(len(counts)), counts.astype(int))
