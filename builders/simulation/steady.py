"""The steady state of any simulated model: time averages, flows and the server's cycle."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from builders.rules.graph import Edges
from builders.simulation.estimates import Batches, Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.long_run import BATCHES, Path
from builders.simulation.results import SimulatedSnapshot, tally
from chains.errors import ToleranceNotMet

_FEWEST_OBSERVATIONS = BATCHES


class TooRare(ToleranceNotMet):
    """The run holds too few of the events from which a measure is estimated."""


class SimulatedSteadyState(SimulatedSnapshot):
    """A simulated model in the long run, with the fields of `SteadyState` as estimates.

    Move ``i`` of the path leads from visit ``i`` to visit ``i + 1``.
    """

    _shown = (
        "mean_queue_length",
        "mean_waiting_time",
        "mean_response_time",
        "utilization",
        "throughput",
        "mean_cycle",
    )

    def __init__(self, path: Path, rng: np.random.Generator) -> None:
        weights = tally(path.states, np.diff(path.times), path.edges, len(path.space))
        batches = dataclasses.replace(path.batches, sizes=weights @ np.ones(len(path.space)))
        how = f"{path.events:,} events in {BATCHES} batches"
        super().__init__(path.space, weights, batches, how)
        self._path, self._rng = path, rng
        self._moved_at = path.times[1:-1]

    @cached_property
    def throughput(self) -> Estimate:
        """Departures in a unit of time."""
        rate = self._batches.mean(self._departed, 0.0)
        return dataclasses.replace(rate, _grain=1 / self._batches.sizes.sum())

    @cached_property
    def at_departures(self) -> EstimatedLaw:
        """The law of the number that a departure leaves behind."""
        moves = np.flatnonzero(self._departures)
        left = self._customers[moves + 1]
        return self._observed(left, "departures", weights=self._departures[moves])

    @cached_property
    def mean_response_time(self) -> Estimate:
        """The mean time in the system, by Little's law."""
        return self._per_departure(self._space.customers)

    @cached_property
    def mean_waiting_time(self) -> Estimate:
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
    def mean_cycle(self) -> Estimate:
        """The mean of `cycle`."""
        return self.cycle.mean()

    @property
    def mean_busy_period(self) -> Estimate:
        """The mean of `busy_period`."""
        return self.busy_period.mean()

    @property
    def mean_idle_period(self) -> Estimate:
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
        unit = self._typical_size(by_state) / self.throughput.value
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
        resolution = 256 * float(np.spacing(self._path.times[-1]))
        return EstimatedLaw(values, weights, edges, batches, resolution, unit)

    def _require_enough(self, count: float, what: str) -> None:
        if count < _FEWEST_OBSERVATIONS:
            raise TooRare(
                f"the run of {self._path.events:,} events holds only {count:.0f} {what}, and an "
                f"estimate needs {_FEWEST_OBSERVATIONS}: if the model has any, raise events="
            )
