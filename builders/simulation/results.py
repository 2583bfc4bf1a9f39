"""What a simulation shows of the states: the fields of the chain's results, as estimates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, overload

import numpy as np
from scipy import sparse

from builders.rules.space import StateSpace
from builders.simulation.estimates import Batches, Estimate, Value
from builders.simulation.laws import EstimatedLaw
from chains.distribution import state_values
from chains.errors import ChainError
from chains.labelled import is_series
from chains.report import Report
from chains.states import as_column
from chains.typing import FieldLike, RewardLike, TargetsLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 200


class Simulated(ABC, Generic[Value]):
    """Estimates of functions of the state.

    Attributes
    ----------
    states
        The states that were visited.
    confidence
        The level of the intervals.
    report
        Its error is the half-width of the interval of a probability near one half.
    """

    _shown: tuple[str, ...] = ("mean_queue_length", "utilization")

    def __init__(self, space: StateSpace, batches: Batches, how: str) -> None:
        self._space, self._batches = space, batches
        self.states = space.states
        self.confidence = batches.confidence
        error = batches.probability(batches.sizes / 2).half_width
        reason = f"{how}; {self.confidence * 100:g}% intervals"
        self.report = Report("simulation", len(space), error, False, reason)

    @abstractmethod
    def _sums(self, by_state: np.ndarray) -> np.ndarray:
        """The total of a function of the state over each batch."""

    def prob(self, event: TargetsLike = None, /, **fields: object) -> Estimate[Value]:
        """The probability of the states that have the given fields, and are in `event`.

        `event` is a state, a collection of states, a boolean mask or a predicate.
        """
        mask = self._by_state(lambda space: space.states.matching(**fields))
        if callable(event) or (isinstance(event, np.ndarray) and event.dtype == bool):
            mask &= self.states.mask(event)
        elif event is not None:  # a state that was never visited is no error
            mask &= self.states.mask(_named_by(event).__contains__)
        return self._batches.probability(self._sums(mask.astype(float)))

    def pmf(self, state: Hashable) -> Estimate[Value]:
        """The probability of one state."""
        return self.prob([state])

    def expect(self, f: RewardLike) -> Estimate[Value]:
        """The mean of `f`: a function of the state, a field name or a mapping."""
        if hasattr(f, "items"):
            f = {state: value for state, value in f.items() if state in self.states}
        if isinstance(f, str):
            return self._mean(self._by_state(lambda space: state_values(space.states, f)))
        return self._mean(state_values(self.states, f))

    def _by_state(self, values_of: Callable[[StateSpace], np.ndarray]) -> np.ndarray:
        """A value for each state, which may depend on the parameters."""
        return values_of(self._space)

    def _mean(self, values: np.ndarray) -> Estimate:
        return self._batches.mean(self._sums(values), self._typical_size(values))

    @cached_property
    def mean_queue_length(self) -> Estimate[Value]:
        """The mean number in the system."""
        return self._mean(self._by_state(lambda space: 1.0 * space.customers))

    @cached_property
    def utilization(self) -> Estimate[Value]:
        """The mean share of the servers at work; for one server, the chance that it is busy."""
        return self._batches.probability(self._sums(self._by_state(lambda space: space.in_use)))

    def _typical_size(self, by_state: np.ndarray) -> Any:
        """The size of the values that make up a mean, however rare they are."""
        first, second = (self._sums(np.abs(by_state) ** power).sum(axis=0) for power in (1.0, 2.0))
        return np.divide(second, first, out=np.ones_like(first), where=first > 0)

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}: {self.report!r}"]
        for name in self._shown:
            try:
                lines.append(f"  {name:<18}  {getattr(self, name)}")
            except ChainError:
                continue
        return "\n".join(lines)


class SimulatedSnapshot(Simulated[float]):
    """A simulated model at one time, with the fields of `Snapshot` as estimates.

    Examples
    --------
    >>> from queuechains import MMc
    >>> runs = MMc(1, 1, servers=1, capacity=1).simulate(0.5, seed=1, runs=400)
    >>> runs.utilization.covers(0.316, confidence=0.999)
    True
    """

    __iter__ = None

    def __init__(
        self, space: StateSpace, weights: sparse.csr_array, batches: Batches, how: str
    ) -> None:
        super().__init__(space, batches, how)
        self._weights = weights  # the time or the count of each batch, by state

    def __getitem__(self, state: Hashable) -> Estimate[float]:
        return self.pmf(state)

    def marginal(self, field: FieldLike | None = None) -> EstimatedLaw | Any:
        """The law of a field, or of a function of the state; a dict if it is not numeric."""
        if isinstance(field, str):
            column = self.states.column(field)
        else:
            column = as_column(list(self.states if field is None else map(field, self.states)))
        if column.dtype.kind in "biuf":
            return self._law(column)
        numbers: dict[Any, int] = {}
        groups = np.array([numbers.setdefault(value, len(numbers)) for value in column.tolist()])
        shares = self._law(groups).pmf(np.arange(len(numbers)))
        return {value: shares[number] for value, number in numbers.items()}

    @cached_property
    def queue_length(self) -> EstimatedLaw:
        """The law of the number in the system."""
        return self._law(self._space.customers)

    def plot(self, ax: Axes | None = None, log: bool = False) -> Axes:
        """Draw the law of the queue length with its intervals, and return the axes."""
        ax = self.queue_length.plot(ax, log)
        ax.set_xlabel("customers")
        return ax

    def _sums(self, by_state: np.ndarray) -> np.ndarray:
        return self._weights @ by_state

    def _law(self, by_state: np.ndarray) -> EstimatedLaw:
        weights = self._weights
        return EstimatedLaw(by_state[weights.indices], weights.data, weights.indptr, self._batches)


class SimulatedTrajectory(Simulated[np.ndarray]):
    """A simulated model at several `times`. Estimates are arrays, and ``[i]`` is one time.

    Examples
    --------
    >>> from queuechains import MMc
    >>> runs = MMc(1, 1, servers=1, capacity=1).simulate([0.5, 5], seed=1, runs=400)
    >>> runs.utilization.covers([0.316, 0.5], confidence=0.999)
    True
    """

    def __init__(
        self, space: StateSpace, times: np.ndarray, seen: np.ndarray, confidence: float
    ) -> None:
        runs = len(seen)
        self.times, self._seen, self._how = times, seen, f"{runs:,} independent runs"
        self._edges = np.linspace(0, runs, min(runs, _MOST_GROUPS) + 1).astype(int)
        sizes = np.diff(self._edges).astype(float)
        super().__init__(space, Batches(sizes, runs, confidence, independent=True), self._how)

    @property
    def queue_length(self) -> list[EstimatedLaw]:
        """The law of the number in the system at each time."""
        return [snapshot.queue_length for snapshot in self]

    def plot(self, field: str = "customers", ax: Axes | None = None) -> Axes:
        """Draw the mean of a field against time with its intervals, and return the axes."""
        from builders.simulation.plots import plot_estimated_mean

        return plot_estimated_mean(self.times, self.expect(field), field, ax)

    @overload
    def __getitem__(self, position: int) -> SimulatedSnapshot: ...
    @overload
    def __getitem__(self, position: slice) -> SimulatedTrajectory: ...
    def __getitem__(self, position: int | slice) -> SimulatedSnapshot | SimulatedTrajectory:
        states = self._seen[:, position]
        if states.ndim > 1:
            return SimulatedTrajectory(self._space, self.times[position], states, self.confidence)
        weights = tally(states, np.ones(len(states)), self._edges, len(self._space))
        return SimulatedSnapshot(self._space, weights, self._batches, self._how)

    def __iter__(self) -> Iterator[SimulatedSnapshot]:
        return (self[position] for position in range(len(self)))

    def __len__(self) -> int:
        return len(self.times)

    def _sums(self, by_state: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_state[self._seen], self._edges[:-1], axis=0, dtype=float)


def _named_by(event: Any) -> set[Hashable]:
    """The states of an event that is one state, a collection, or a mapping to truth values."""
    if is_series(event) or isinstance(event, Mapping):
        return {state for state, flag in event.items() if flag}
    several = isinstance(event, Iterable) and not isinstance(event, str | tuple)
    return set(event if several else [event])


def tally(states: np.ndarray, weights: np.ndarray, edges: np.ndarray, size: int) -> Any:
    """The total weight of each state in each batch, as a sparse matrix."""
    totals = sparse.csr_array((weights, states, edges), shape=(len(edges) - 1, size), copy=True)
    totals.sum_duplicates()
    return totals
