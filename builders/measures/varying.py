"""Results over time, where the measures at each time follow the parameters of that time."""

from collections.abc import Callable

import numpy as np

from builders.results import QueueTrajectory, Snapshot
from builders.rules.space import StateSpace
from builders.rules.varying.evolving import VaryingEvolved
from chains.distribution import state_values
from chains.typing import RewardLike, TargetsLike

_FROM_RULES = "customers", "busy"  # the fields that may depend on parameters


class VaryingTrajectory(QueueTrajectory):
    """The distribution at several times of a model whose parameters change."""

    _evolved: VaryingEvolved

    @property
    def mean_queue_length(self) -> np.ndarray:
        """The mean number in the system at each time."""
        return self._means(lambda space: space.customers)

    @property
    def utilization(self) -> np.ndarray:
        """The mean share at work of the servers that there are at each time."""
        return self._means(lambda space: space.in_use)

    def prob(self, event: TargetsLike = None, /, **fields: object) -> np.ndarray:
        """Return `Distribution.prob` at each time."""
        chosen = True if event is None else self.states.mask(event)
        return self._means(lambda space: chosen & space.states.matching(**fields))

    def expect(self, f: RewardLike) -> np.ndarray:
        """Return `Distribution.expect` at each time."""
        if isinstance(f, str) and f in _FROM_RULES:
            return self._means(lambda space: state_values(space.states, f))
        return super().expect(f)

    def _means(self, values_of: Callable[[StateSpace], np.ndarray]) -> np.ndarray:
        rows = zip(self.times.tolist(), self.probabilities, strict=True)
        return np.array([row @ values_of(self._evolved.spaces[time]) for time, row in rows])

    def _at(self, position: int) -> Snapshot:
        truncation = self._evolved.truncation_at(self.times[position])
        space = truncation.answer.space
        return Snapshot(self.probabilities[position], space, self.report, truncation)
