"""The result of `first_passage`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from chains.distribution import initial_vector
from chains.laws.base import Law
from chains.report import Report
from chains.states import States

_STATES_SHOWN = 8


class FirstPassage:
    """The first time at which a chain is in a target state. It is 0 from a target.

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
    """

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

    def law(self, initial: Any) -> Law:
        """Return the law of the time from a state, a mapping, an array or a `Distribution`.

        If the targets may be missed the time may be infinite: then ``cdf`` stays below 1, and
        the moments and the highest quantiles are inf.
        """
        return self._law_from(initial_vector(self.states, initial))

    def cdf(self, t: Any, initial: Any) -> Any:
        """Return the chance of having reached a target by `t`, a time or an array of times."""
        return self.law(initial).cdf(t)

    def __repr__(self) -> str:
        shown = range(min(len(self.states), _STATES_SHOWN))
        rows = [("from", "probability", "mean")]
        rows += [
            (repr(self.states[i]), f"{self.probability[i]:.10g}", f"{self.mean[i]:.10g}")
            for i in shown
        ]
        first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
        lines = [f"  {state:<{first}}  {chance:<{second}}  {mean}" for state, chance, mean in rows]
        if len(self.states) > len(shown):
            lines.append(f"  and {len(self.states) - len(shown):,} more states")
        return "\n".join([f"FirstPassage: {self.report!r}", *lines])
