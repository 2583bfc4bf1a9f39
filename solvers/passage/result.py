"""The result of `first_passage`."""

import dataclasses
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, overload

import numpy as np

from chains.distribution import Distribution, initial_vector
from chains.laws.base import Law
from chains.report import Report
from chains.states import States
from chains.tables import aligned
from chains.typing import Floats, Number, Numbers, StartLike

if TYPE_CHECKING:
    import pandas

_STATES_SHOWN = 8


class FirstPassage:
    """The time until a chain first reaches a target state, as `first_passage` returns it.

    ``[state]`` has the `probability`, `mean` and `conditional_mean` from one state. From a
    target, the time is 0.

    Attributes
    ----------
    probability
        The chance of ever reaching a target, from each state.
    mean
        The mean time from each state, in steps for a `DTMC`; inf where the targets may be missed.
    states
        The chain's states.
    report
        The method, and the error of `probability` and `mean`.

    Examples
    --------
    >>> from queuechains import DTMC, first_passage
    >>> passage = first_passage(DTMC([[0.5, 0.5], [0, 1]], states=["on", "off"]), "off")
    >>> passage.mean.tolist(), passage.cdf(2, "on")
    ([2.0, 0.0], 0.75)
    """

    # Looking up by state would otherwise make Python iterate over the labels 0, 1, 2, ...
    __iter__ = None
    # Gives the conditional means and their error, where they are not simply the means.
    _conditional: Callable[[], tuple[np.ndarray, float]] | None = None

    def __init__(
        self,
        probability: np.ndarray,
        mean: np.ndarray,
        states: States,
        report: Report,
        law_from: Callable[[np.ndarray], Law],
    ) -> None:
        self.probability = probability
        self.mean = mean
        self.states = states
        self.report = report
        self._law_from = law_from

    @cached_property
    def conditional_mean(self) -> np.ndarray:
        """The mean time from each state, given that a target is reached; nan if none can be."""
        if self._conditional is None:
            return self.mean.copy()
        means, error = self._conditional()
        if error > self.report.error:
            self.report = dataclasses.replace(self.report, error=error, proven=False)
        return means

    def to_pandas(self) -> "pandas.DataFrame":
        """Return `probability`, `mean` and `conditional_mean` as a DataFrame indexed by state."""
        frame = Distribution(self.probability, self.states, self.report).to_pandas().to_frame()
        return frame.assign(mean=self.mean, conditional_mean=self.conditional_mean)

    def law(self, initial: StartLike) -> Law:
        """Return the law of the passage time from a given start.

        Parameters
        ----------
        initial
            A state, a mapping from state to probability, an array or a `Distribution`.

        Returns
        -------
        Law
            If the targets may be missed, the time may be infinite. Then ``cdf`` stays below 1, and
            the moments and the highest quantiles are inf.

        Raises
        ------
        ChainError
            If `initial` is neither a state of the chain nor a distribution over its states.
        """
        return self._law_from(initial_vector(self.states, initial))

    @overload
    def cdf(self, t: Number, initial: StartLike) -> float: ...
    @overload
    def cdf(self, t: Numbers, initial: StartLike) -> Floats: ...
    def cdf(self, t: Number | Numbers, initial: StartLike) -> float | Floats:
        """Return the chance of having reached a target by `t`, a time or an array of times."""
        return self.law(initial).cdf(t)

    def __getitem__(self, state: Hashable) -> "PassageFrom":
        return PassageFrom(self, self.states.index(state))

    def __repr__(self) -> str:
        shown = range(min(len(self.states), _STATES_SHOWN))
        rows = [("from", "probability", "mean")]
        rows += [
            (repr(self.states[i]), f"{self.probability[i]:.10g}", f"{self.mean[i]:.10g}")
            for i in shown
        ]
        lines = list(aligned(rows, indent="  "))
        if len(self.states) > len(shown):
            lines.append(f"  and {len(self.states) - len(shown):,} more states")
        return "\n".join([f"FirstPassage: {self.report!r}", *lines])


class PassageFrom:
    """The first passage from one state, which ``passage[state]`` returns.

    Examples
    --------
    >>> from queuechains import CTMC, first_passage
    >>> passage = first_passage(CTMC([[0, 1, 3], [0, 0, 0], [0, 0, 0]]), [1])
    >>> passage[0].probability, passage[0].mean, passage[0].conditional_mean
    (0.25, inf, 0.25)
    """

    def __init__(self, passage: FirstPassage, position: int) -> None:
        self._passage, self._position = passage, position

    @property
    def probability(self) -> float:
        """The chance of ever reaching a target."""
        return float(self._passage.probability[self._position])

    @property
    def mean(self) -> float:
        """The mean time; inf if the targets may be missed."""
        return float(self._passage.mean[self._position])

    @property
    def conditional_mean(self) -> float:
        """The mean time, given that a target is reached; nan if none can be."""
        return float(self._passage.conditional_mean[self._position])

    def __repr__(self) -> str:
        state = self._passage.states[self._position]
        return (
            f"<passage from {state!r}: probability {self.probability:.10g}, mean {self.mean:.10g}>"
        )
