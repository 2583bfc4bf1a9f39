"""`expected_visits`: a row of the fundamental matrix."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from chains.chain import Chain
from chains.distribution import Distribution, described
from chains.report import Report
from chains.states import States
from chains.typing import StartLike, TargetsLike
from solvers.absorbing.occupation import occupation
from solvers.absorbing.stopping import Stopped

if TYPE_CHECKING:
    import pandas

_STATES_SHOWN = 8


def expected_visits(
    chain: Chain,
    initial: StartLike,
    until: TargetsLike = None,
    *,
    discount: float = 0.0,
    method: str = "auto",
    tol: float | None = None,
) -> "Visits":
    """Return the mean number of visits to each state, or in continuous time the mean time there.

    This is ``initial @ N`` for the fundamental matrix N. The matrix is never formed and nothing
    is subtracted, so values such as 1e-200 and 1e200 keep their digits.

    Parameters
    ----------
    chain
        A `DTMC`, `CTMC` or `TimedChain`.
    initial
        A state, a mapping from state to probability, an array or a `Distribution`. Being there
        at step 0 counts as a visit.
    until
        States at which to stop, given like the targets of `first_passage`. They get 0.
    discount
        Step k counts as ``(1 + discount)**-k``, and the time t as ``exp(-discount * t)``.
    method, tol
        As for `first_passage`. The error is relative.

    Returns
    -------
    Visits
        ``[state]`` is one of the values. Without a discount it is inf for each reachable state of
        a closed class, such as an absorbing state.

    Raises
    ------
    ToleranceNotMet
        If `tol` cannot be met.
    TooLarge
        If the work exceeds the `limits`, or a finite value is too large for a double.

    References
    ----------
    J. G. Kemeny and J. L. Snell, "Finite Markov Chains", 1960.

    Examples
    --------
    >>> from queuechains import DTMC, expected_visits
    >>> visits = expected_visits(DTMC([[0.75, 0.25], [0, 1]], states=["on", "off"]), "on")
    >>> visits["on"], visits["off"]
    (4.0, inf)
    """
    stopped = Stopped.of(chain, initial, until, discount)
    found = occupation(stopped, method, tol)
    report = dataclasses.replace(found.report, states=len(chain))
    return Visits(stopped.spread(found.times, len(chain)), chain.states, report)


class Visits:
    """The mean number of visits to each state, or the mean time there; ``[state]`` is one.

    Attributes
    ----------
    values
        One for each state, in the chain's order.
    states
        The chain's states.
    report
        The method and the error, which is relative to each value. After iteration it is
        relative to the sum of the finite values.

    Examples
    --------
    >>> from queuechains import CTMC, expected_visits
    >>> patient = CTMC([[0, 2], [1, 0]], states=["ill", "well"])
    >>> visits = expected_visits(patient, "ill", until="well")
    >>> dict(visits.items())
    {'ill': 0.5, 'well': 0.0}
    """

    # Looking up by state would otherwise make Python iterate over the labels 0, 1, 2, ...
    __iter__ = None

    def __init__(self, values: np.ndarray, states: States, report: Report) -> None:
        self.values = values
        self.states = states
        self.report = report

    def items(self) -> Iterator[tuple[Any, float]]:
        """Iterate over pairs of a state and its value."""
        return zip(self.states, self.values.tolist(), strict=True)

    def to_pandas(self) -> "pandas.Series":
        """Return the values as a Series indexed by state."""
        return Distribution(self.values, self.states, self.report).to_pandas().rename("visits")

    def __getitem__(self, state: Hashable) -> float:
        return float(self.values[self.states.index(state)])

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        shown = range(min(len(self), _STATES_SHOWN))
        text = described(
            "Visits", self.report, [(repr(self.states[i]), self.values[i]) for i in shown]
        )
        more = len(self) - len(shown)
        return f"{text}\n  and {more:,} more states" if more else text
