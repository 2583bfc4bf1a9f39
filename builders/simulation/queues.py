"""What the simulated steady states of some built-in models add to those of any policy."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from builders.simulation.estimates import Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.steady import SimulatedSteadyState


class SimulatedRoom(SimulatedSteadyState):
    """A queue with Poisson arrivals and a `capacity`, at which they are turned away."""

    @cached_property
    def blocking_probability(self) -> Estimate[float]:
        """The share of arrivals that find no room: they see time averages."""
        return self._batches.probability(self._time_full)

    @cached_property
    def _turned_away(self) -> np.ndarray:
        return self._space.model.arrival_rate * self._time_full

    @property
    def _time_full(self) -> np.ndarray:
        return self._sums(1.0 * (self._space.customers == self._space.model.capacity))


class SimulatedDPolicy(SimulatedSteadyState):
    """The D-policy, with the law of the unfinished work."""

    @cached_property
    def _turned_away(self) -> np.ndarray:
        return np.zeros(len(self._batches.sizes))  # it has no rules to ask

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
