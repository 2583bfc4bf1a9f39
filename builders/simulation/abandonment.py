"""The simulated steady state of a queue whose customers give up."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from builders.simulation.estimates import Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.queues import SimulatedRoom


class Waits(NamedTuple):
    """The customers whose whole wait lies within the path, in the order of arrival."""

    arrival: np.ndarray  # the move in which each came
    wait: np.ndarray
    is_served: np.ndarray


class SimulatedErlangA(SimulatedRoom):
    """`MMc` with a `patience_rate`. The path does not say who leaves, so that is drawn here."""

    @cached_property
    def throughput(self) -> Estimate[float]:
        """Services completed in a unit of time."""
        return self._batches.mean(self._by_batch(self._starts_of_service[0]), 0.0)

    @cached_property
    def abandonment_probability(self) -> Estimate[float]:
        """The share of all arrivals who give up while they wait."""
        return self._of_arrivals(self._by_batch(self._admitted[~self._waits.is_served]))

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

    @property
    def _starts_of_service(self) -> tuple[np.ndarray, np.ndarray]:
        comes, waits, is_served = self._waits
        return comes[is_served], waits[is_served]

    @property
    def _admitted(self) -> np.ndarray:
        return self._waits.arrival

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
