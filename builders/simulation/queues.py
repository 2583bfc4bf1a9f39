"""What the simulated steady states of some built-in models add to those of any policy."""

from __future__ import annotations

from functools import cached_property
from typing import overload

import numpy as np

from builders.simulation.estimates import Batches, Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.steady import SimulatedSteadyState
from chains.typing import Number, Numbers


class SimulatedRoom(SimulatedSteadyState):
    """A queue with Poisson arrivals and a `capacity`, at which they are turned away."""

    @cached_property
    def blocking_probability(self) -> Estimate[float]:
        """The share of arrivals that find no room: they see time averages."""
        return self._batches.probability(self._time_full)

    @overload
    def service_level(self, x: Number) -> Estimate[float]: ...
    @overload
    def service_level(self, x: Numbers) -> Estimate[np.ndarray]: ...
    def service_level(self, x: Number | Numbers) -> Estimate[float] | Estimate[np.ndarray]:
        """The share of all arrivals who start service within `x`, a time or several."""
        comes, waits = self._starts_of_service
        limits = np.ravel(x) + np.minimum(self._resolution, 1e-6 * np.abs(np.ravel(x)))
        counts = [self._by_batch(comes[waits <= limit]) for limit in limits]
        return self._of_arrivals(np.transpose(counts) if np.ndim(x) else counts[0])

    @property
    def _starts_of_service(self) -> tuple[np.ndarray, np.ndarray]:
        """The move of arrival and the wait of each customer who is served."""
        return self._followed[:2]

    @property
    def _time_full(self) -> np.ndarray:
        return self._sums(1.0 * (self._space.customers == self._space.model.capacity))

    def _by_batch(self, moves: np.ndarray) -> np.ndarray:
        """How many of these moves lie in each batch."""
        return 1.0 * np.diff(np.searchsorted(moves, self._path.edges))

    def _of_arrivals(self, counts: np.ndarray) -> Estimate:
        """A count in each batch, as a share of the arrivals, whether admitted or not."""
        admitted = self._by_batch(self._admitted)
        self._require_enough(admitted.sum(), "customers")
        arrivals = admitted + self._space.model.arrival_rate * self._time_full
        looks = min(self._batches.looks, admitted.sum())
        return Batches(arrivals, looks, self.confidence).probability(counts)

    @property
    def _admitted(self) -> np.ndarray:
        """The move of arrival of each customer who is followed."""
        return self._followed.arrival


class SimulatedDPolicy(SimulatedSteadyState):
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


class SimulatedNTPolicy(SimulatedSteadyState):
    """The NT-policy, with its three phases: empty, accumulating and serving."""

    @cached_property
    def phase_probabilities(self) -> Estimate[np.ndarray]:
        """The share of slots in each phase."""
        return self._law(self._phase).pmf(range(3))

    @cached_property
    def phase_lengths(self) -> tuple[EstimatedLaw, ...]:
        """The law of the length of each phase."""
        empties = self._stops[:-1]
        firsts = self._arrivals[np.searchsorted(self._arrivals, empties, side="right")]
        return self._periods(empties, firsts), self._periods(firsts, self._starts), self.busy_period

    @cached_property
    def prob_reaching_n(self) -> Estimate[float]:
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
