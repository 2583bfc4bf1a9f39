"""The steady states of the built-in models, in which each customer can be followed.

They serve first come, first served: the k-th to arrive is the k-th to start service.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from builders.simulation.estimates import Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.steady import SimulatedSteadyState


class Customers(NamedTuple):
    """Those whose whole stay lies within the path."""

    arrival: np.ndarray  # the move in which each came
    wait: np.ndarray
    response: np.ndarray


class SimulatedQueue(SimulatedSteadyState):
    """One server, first come, first served."""

    @cached_property
    def waiting_time(self) -> EstimatedLaw:
        """The law of the time from arrival to the start of service."""
        return self._of_customers(self._followed.wait)

    @cached_property
    def response_time(self) -> EstimatedLaw:
        """The law of the time from arrival to departure."""
        return self._of_customers(self._followed.response)

    @cached_property
    def _arrivals(self) -> np.ndarray:
        return _repeated(np.diff(self._customers) + self._departures)

    @cached_property
    def _followed(self) -> Customers:
        present, departures = self._customers[0], _repeated(self._departures)
        leaves = departures[present:]
        comes = self._arrivals[: len(leaves)]
        # Service starts once the customer has come, the one ahead has left, and the server is on.
        ahead = np.append(0, departures)[present:-1]
        switched_on = np.append(0, self._all_starts)[np.searchsorted(self._all_starts, leaves)]
        served = np.maximum.reduce([comes, ahead, switched_on])
        clock = self._moved_at
        return Customers(comes, clock[served] - clock[comes], clock[leaves] - clock[comes])

    def _of_customers(self, times: np.ndarray, what: str = "customers") -> EstimatedLaw:
        self._require_enough(len(times), what)
        return self._observed(times, what, unit=float(self._followed.response.mean()))


class SimulatedMG1(SimulatedQueue):
    """A queue with Poisson arrivals that may be full."""

    @cached_property
    def blocking_probability(self) -> Estimate:
        """The share of arrivals that find no room: they see time averages."""
        full = self._space.customers == self._space.model.capacity
        return self._batches.probability(self._sums(full.astype(float)))


class SimulatedMMc(SimulatedMG1):
    """Several servers: customers start in order, but do not leave in order."""

    @cached_property
    def _followed(self) -> Customers:
        serving = np.minimum(self._customers, self._space.model.servers)
        served = _repeated(np.diff(serving) + self._departures)[self._customers[0] - serving[0] :]
        comes = self._arrivals[: len(served)]
        waits = self._moved_at[served] - self._moved_at[comes]
        # The path does not say who leaves, but a service is independent of the wait before it.
        services = self._rng.exponential(1 / self._space.model.service_rate, len(waits))
        return Customers(comes, waits, waits + services)


class SimulatedDPolicy(SimulatedQueue):
    """The D-policy, with the law of the unfinished work."""

    @cached_property
    def work(self) -> EstimatedLaw:
        """The law of the unfinished work, as arrivals see it: they see time averages."""
        comes, waits, responses = self._followed
        found = self._customers[comes]
        # An idle server has all the work of those who came before; a busy one, the wait.
        brought = np.append(0.0, np.cumsum(responses - waits))
        place = np.arange(len(comes))
        gathered = brought[place] - brought[np.maximum(place - found, 0)]
        work = np.where(self._busy[comes], waits, gathered)
        return self._of_customers(work[place >= found])


class SimulatedNTPolicy(SimulatedQueue):
    """The NT-policy, with its three phases: empty, accumulating and serving."""

    @cached_property
    def phase_probabilities(self) -> Estimate:
        """The share of slots in each phase."""
        return self._law(self._phase).pmf(range(3))

    @cached_property
    def phase_lengths(self) -> tuple[EstimatedLaw, ...]:
        """The law of the length of each phase."""
        empties = self._stops[:-1]
        firsts = self._arrivals[np.searchsorted(self._arrivals, empties, side="right")]
        return self._periods(empties, firsts), self._periods(firsts, self._starts), self.busy_period

    @cached_property
    def prob_reaching_n(self) -> Estimate:
        """The probability that the server starts with N customers."""
        return self.customers_at_start.pmf(self._space.model.N)

    @cached_property
    def delay_by_phase(self) -> tuple[EstimatedLaw | None, ...]:
        """The law of the delay of those who arrive in each phase; None if there is no phase 1."""
        comes, _, delays = self._followed
        found = self._phase[self._path.states[comes]]
        return tuple(
            self._of_customers(delays[found == phase], f"arrivals in phase {phase}")
            if phase != 1 or self._space.model.N > 1
            else None
            for phase in range(3)
        )

    @property
    def _phase(self) -> np.ndarray:
        return np.where(self._space.serving > 0, 2, self._space.customers > 0)


def _repeated(counts: np.ndarray) -> np.ndarray:
    """The number of each move, as often as its count says."""
    return np.repeat(np.arange(len(counts)), counts.astype(int))
