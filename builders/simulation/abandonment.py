"""The simulated steady state of a queue whose customers give up."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from builders.simulation.estimates import Batches, Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.steady import SimulatedSteadyState


class Waits(NamedTuple):
    """The customers whose whole wait lies within the path, in the order of arrival."""

    arrival: np.ndarray  # the move in which each came
    wait: np.ndarray
    is_served: np.ndarray


class SimulatedErlangA(SimulatedSteadyState):
    """`MMc` with a `patience_rate`. The path does not say who leaves, so that is drawn here."""

    @cached_property
    def throughput(self) -> Estimate:
        """Services completed in a unit of time."""
        return self._batches.mean(self._by_batch(self._waits.is_served), 0.0)

    @cached_property
    def blocking_probability(self) -> Estimate:
        """The share of arrivals that find no room: they see time averages."""
        return self._batches.probability(self._time_full)

    @cached_property
    def abandonment_probability(self) -> Estimate:
        """The share of all arrivals who give up while they wait."""
        return self._of_arrivals(self._by_batch(~self._waits.is_served))

    @cached_property
    def waiting_time(self) -> EstimatedLaw:
        """The law of the time until service begins or the customer gives up."""
        return self._observed(self._waits.wait, "customers", unit=self.mean_response_time.value)

    @cached_property
    def response_time(self) -> EstimatedLaw:
        """The law of the time in the system, whether or not it ends with a service."""
        _, waits, is_served = self._waits
        services = self._rng.exponential(1 / self._space.model.service_rate, len(waits))
        times = waits + services * is_served
        return self._observed(times, "customers", unit=self.mean_response_time.value)

    def service_level(self, x: ArrayLike) -> Estimate:
        """The share of all arrivals who start service within `x`, a time or several."""
        _, waits, is_served = self._waits
        counts = [self._by_batch(is_served & (waits <= limit)) for limit in np.ravel(x)]
        return self._of_arrivals(np.transpose(counts) if np.ndim(x) else counts[0])

    @cached_property
    def _waits(self) -> Waits:
        model, present = self._space.model, self._customers
        comes, in_line = np.diff(present) > 0, np.maximum(present[:-1] - model.servers, 0)
        # Each waiting customer has a share `patience_rate` of the rate at which anybody leaves.
        places = in_line + model.servers * model.service_rate / model.patience_rate
        drawn = self._rng.random(len(comes)) * places
        gives_up = ~comes & (drawn < in_line)
        moves = np.flatnonzero(np.where(comes, present[:-1] >= model.servers, in_line > 0))
        place = np.where(gives_up, drawn, 0).astype(int)

        ends = np.append(np.arange(len(comes)), 0)  # the last entry is for those there at first
        line = [-1] * int(in_line[0])
        for move, joins, k in zip(
            *(a.tolist() for a in (moves, comes[moves], place[moves])), strict=True
        ):
            if joins:
                line.append(move)
            else:
                ends[line.pop(k)] = move
        arrivals = np.flatnonzero(comes[: line[0] if line else None])
        clock, ends = self._moved_at, ends[arrivals]
        return Waits(arrivals, clock[ends] - clock[arrivals], ~gives_up[ends])

    @property
    def _time_full(self) -> np.ndarray:
        return self._sums(1.0 * (self._space.customers == self._space.model.capacity))

    def _by_batch(self, counts: Any) -> np.ndarray:
        """The total, in each batch, of a count for each customer."""
        edges = self._path.edges
        batch = np.searchsorted(edges, self._waits.arrival, side="right") - 1
        return np.bincount(batch, counts, len(edges) - 1)

    def _of_arrivals(self, counts: np.ndarray) -> Estimate:
        admitted = self._by_batch(None)
        self._require_enough(admitted.sum(), "customers")
        arrivals = admitted + self._space.model.arrival_rate * self._time_full
        looks = min(self._batches.looks, admitted.sum())
        return Batches(arrivals, looks, self.confidence).probability(counts)
