"""The distributions of a chain over time."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self, overload

import numpy as np

from chains.distribution import Distribution, pandas_index, selected, state_values
from chains.report import Report
from chains.states import States
from chains.typing import RewardLike, TargetsLike

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Trajectory:
    """The distribution of a chain at each of several times.

    ``[i]`` is the `Distribution` at ``times[i]``, and a slice is a shorter trajectory.

    Attributes
    ----------
    times
        The times, in the order that they were asked for.
    probabilities
        One row for each time.
    states
        The chain's states.
    report
        The method, the number of states, and an error that holds at every time.

    Examples
    --------
    >>> from queuechains import DTMC, transient
    >>> path = transient(DTMC([[0.5, 0.5], [0, 1]], states=["on", "off"]), "on", [0, 1, 2])
    >>> path.prob("off").tolist(), path[-1]["on"]
    ([0.0, 0.5, 0.75], 0.25)
    """

    def __init__(
        self, times: np.ndarray, probabilities: np.ndarray, states: States, report: Report
    ) -> None:
        self.times = times
        self.probabilities = probabilities
        self.states = states
        self.report = report

    def prob(self, event: TargetsLike = None, /, **fields: object) -> np.ndarray:
        """Return `Distribution.prob` at each time."""
        return self.probabilities[:, selected(self.states, event, fields)].sum(axis=1)

    def expect(self, f: RewardLike) -> np.ndarray:
        """Return `Distribution.expect` at each time."""
        return self.probabilities @ state_values(self.states, f)

    def to_pandas(self) -> pandas.DataFrame:
        """Return a DataFrame with one row for each time and one column for each state."""
        import pandas

        times = pandas.Index(self.times, name="time")
        return pandas.DataFrame(self.probabilities, times, pandas_index(self.states))

    def plot(self, field: str | None = None, ax: Axes | None = None, kind: str = "auto") -> Axes:
        """Draw the distribution over time.

        Parameters
        ----------
        field
            The name of a field to draw in place of the states.
        ax
            The axes to draw on. By default a new figure is made.
        kind
            ``"curves"``, ``"heatmap"``, or ``"auto"`` to choose by the number of values.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from chains.plots import plot_trajectory

        return plot_trajectory(self, field, ax, kind)

    def _at(self, position: int) -> Distribution:
        return Distribution(self.probabilities[position], self.states, self.report)

    @overload
    def __getitem__(self, position: int) -> Distribution: ...
    @overload
    def __getitem__(self, position: slice) -> Self: ...
    def __getitem__(self, position: int | slice) -> Distribution | Self:
        if not isinstance(position, slice):
            return self._at(position)
        part = copy.copy(self)
        part.times, part.probabilities = self.times[position], self.probabilities[position]
        return part

    def __iter__(self) -> Iterator[Distribution]:
        return map(self._at, range(len(self)))

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        span = f" from {min(self.times):g} to {max(self.times):g}" if len(self) else ""
        return f"{type(self).__name__} at {len(self):,} times{span}: {self.report!r}"
