"""A distribution over the states of a chain."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from chains.errors import ChainError
from chains.labelled import by_label, is_series
from chains.report import Report
from chains.states import ListedStates, States, as_column
from chains.tables import aligned
from chains.typing import FieldLike, RewardLike, TargetsLike
from chains.validation import rounding_slack

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from chains.laws import Law
    from chains.tail import Tail

_STATES_SHOWN = 8


class Distribution:
    """A probability for each state of a chain. ``[state]`` is the probability of one state.

    Attributes
    ----------
    probabilities
        One for each state, in the chain's order.
    states
        The chain's states.
    report
        The method, the number of states and the error.

    Notes
    -----
    A chain that was solved without a truncation has infinitely many states. `states` then lists
    the first levels, and the last of them stands for all those above it. The methods take every
    level into account.

    Examples
    --------
    >>> from queuechains import CTMC, stationary
    >>> pi = stationary(CTMC([[0, 1], [3, 0]], states=["up", "down"]))
    >>> pi["down"], pi.expect({"up": 100})
    (0.25, 75.0)
    """

    _tail: Tail | None = None

    # Looking up by state would otherwise make Python iterate over the labels 0, 1, 2, ...
    __iter__ = None

    def __init__(self, probabilities: np.ndarray, states: States, report: Report) -> None:
        self.probabilities = probabilities
        self.states = states
        self.report = report

    @classmethod
    def _with_tail(cls, tail: Tail, report: Report) -> Self:
        distribution = object.__new__(cls)
        distribution._tail, distribution.report = tail, report
        return distribution

    # A finite distribution sets these two itself. One with a tail lists them when they are read.
    @cached_property
    def probabilities(self) -> np.ndarray:
        return self._listed[1]

    @cached_property
    def states(self) -> States:
        return self._listed[0]

    @cached_property
    def _listed(self) -> tuple[States, np.ndarray]:
        assert self._tail is not None
        return self._tail.listed()

    def _up_to(self, level: int) -> Distribution:
        """The finite distribution that is right for every state up to a `level` of the tail."""
        assert self._tail is not None
        states, probabilities = self._tail.lumped(self._tail.reaching(level))
        return Distribution(probabilities, states, self.report)

    def prob(self, event: TargetsLike = None, /, **fields: object) -> float:
        """Return the probability of a set of states.

        Parameters
        ----------
        event
            A state, a collection of states, a boolean mask or a predicate. By default, all states.
        **fields
            Count only the states whose fields have these values. A list, set or range stands for
            any of its values.

        Returns
        -------
        float

        Raises
        ------
        ChainError
            If the chain has no such state or field.

        Examples
        --------
        >>> from queuechains import MMc
        >>> pi = MMc(arrival_rate=1, service_rate=1, servers=1, capacity=3).stationary()
        >>> round(pi.prob(customers=3), 6), round(pi.prob(lambda state: state.customers > 0), 6)
        (0.25, 0.75)
        """
        if self._tail is not None and callable(event):
            return self._tail.mean(lambda states: selected(states, event, fields))
        if self._tail is not None and (level := self._tail.states.top(event, fields)) is not None:
            return self._up_to(level).prob(event, **fields)
        return float(self.probabilities[selected(self.states, event, fields)].sum())

    def expect(self, f: RewardLike) -> float:
        """Return the mean of a function of the state.

        Parameters
        ----------
        f
            A function of the state, the name of a field, a mapping from state to number (0 for the
            states that it leaves out), or an array with one number for each state.

        Returns
        -------
        float

        Raises
        ------
        ChainError
            If `f` does not give a finite number for each state.
        """
        tail = self._tail
        if tail is not None and isinstance(f, str):
            slope = tail.states.slope(f)
            return self._up_to(0).expect(f) + (slope * tail.stop_loss(1) if slope else 0.0)
        if tail is not None and callable(f):
            return tail.mean(lambda states: state_values(states, f))
        if tail is not None and isinstance(f, Mapping):
            values = np.array([state_values(ListedStates([s]), {s: v})[0] for s, v in f.items()])
            return float(values @ [self[state] for state in f])
        return float(self.probabilities @ state_values(self.states, f))

    def marginal(self, field: FieldLike | None = None) -> Law | Any:
        """Return the law of a field, of a function of the state, or of the state itself.

        Parameters
        ----------
        field
            The name of a field, or a function of the state. By default, the state itself.

        Returns
        -------
        Law or Distribution
            A `Law` if the values are numbers, and otherwise a `Distribution` over the values.

        Raises
        ------
        ChainError
            If the states have no such field.
        """
        from chains.laws import Tabulated

        if self._tail is not None:
            if isinstance(field, str) and not self._tail.states.slope(field):
                return self._up_to(0).marginal(field)
            if law := self._tail.marginal(
                partial(_column, field=field), isinstance(field, str), self.report
            ):
                return law
        column = _column(self.states, field)
        if column.dtype.kind in "biuf":
            values, group = np.unique(column, return_inverse=True)
            values = values.astype(int) if column.dtype.kind == "b" else values
            return Tabulated(values, np.bincount(group, self.probabilities), report=self.report)
        number: dict[Any, int] = {}
        groups = [number.setdefault(value, len(number)) for value in column.tolist()]
        totals = np.bincount(groups, self.probabilities)
        return Distribution(totals, ListedStates(list(number)), self.report)

    def pmf(self, state: Hashable) -> float:
        """Return the probability of `state`, or 0 if the chain has no such state."""
        if self._tail is not None:
            return self._tail.probability(state) or 0.0
        return self[state] if state in self.states else 0.0

    def items(self) -> Iterator[tuple[Any, float]]:
        """Iterate over pairs of a state and its probability."""
        return zip(self.states, self.probabilities.tolist(), strict=True)

    def to_pandas(self) -> pandas.Series:
        """Return the probabilities as a Series indexed by state."""
        import pandas

        return pandas.Series(self.probabilities, pandas_index(self.states), name="probability")

    def plot(self, ax: Axes | None = None, log: bool = False) -> Axes:
        """Draw the probability of each state.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.
        log
            Whether the axis of the probabilities is logarithmic.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from chains.plots import plot_distribution

        return plot_distribution(self, ax, log)

    def __getitem__(self, state: Hashable) -> float:
        if self._tail is not None and (found := self._tail.probability(state)) is not None:
            return found
        return float(self.probabilities[self.states.index(state)])

    def __len__(self) -> int:
        return len(self.probabilities)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.probabilities, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        likeliest = np.sort(np.argsort(-self.probabilities, kind="stable")[:_STATES_SHOWN])
        rows = [(repr(self.states[i]), self.probabilities[i]) for i in likeliest]
        if len(self) > _STATES_SHOWN:
            rest = np.delete(self.probabilities, likeliest)
            rows.append((f"the other {len(rest):,}", rest.sum()))
        return described(type(self).__name__, self.report, rows)


def described(title: str, report: Report, rows: list[tuple[str, Any]]) -> str:
    """Lay out a result for its ``repr``: how it was computed, then named numbers."""
    lines = aligned([(name, f"{value:.10g}") for name, value in rows], indent="  ")
    return "\n".join([f"{title}: {report!r}", *lines])


def initial_vector(states: States, initial: Any) -> np.ndarray:
    """Return a new probability vector from a state, a mapping, an array or a `Distribution`."""
    slack = 1e-10
    if isinstance(initial, Distribution):
        slack += initial.report.error
        same = initial.states is states or initial.states == states
        initial = initial.probabilities if same else {s: p for s, p in initial.items() if p}
    elif is_series(initial):
        initial = by_label(states, initial)
    elif hasattr(initial, "to_dict"):
        initial = initial.to_dict()
    elif isinstance(initial, np.ndarray) and initial.ndim == 0:
        initial = initial.item()
    if not isinstance(initial, Mapping | np.ndarray | list):
        initial = {states[states.index(initial)]: 1.0}
    if isinstance(initial, np.ndarray):
        slack = max(slack, rounding_slack(initial.dtype))
    vector = _by_state(states, initial, "initial")
    if vector.min() < 0:
        raise ChainError(
            f"initial gives state {states[vector.argmin()]!r} the negative probability "
            f"{vector.min():g}: each must be at least 0"
        )
    total = vector.sum()
    if abs(total - 1) > slack:
        raise ChainError(f"initial sums to {total:.12g}, not 1: divide it by its sum")
    if total != 1:
        vector /= total
    return vector


def state_values(states: States, f: Any) -> np.ndarray:
    """Return a number for each state from a function, a field name, a mapping or an array."""
    if isinstance(f, str):
        f = states.column(f)
    elif callable(f):
        f = states.evaluate(f)
    elif is_series(f):
        f = by_label(states, f)
    elif isinstance(f, Distribution) and f.states is not states:
        f = dict(f.items())
    elif hasattr(f, "to_dict"):
        f = f.to_dict()
    return _by_state(states, f, "the function of the state")


def _by_state(states: States, given: Any, name: str) -> np.ndarray:
    """A new vector of finite floats; states missing from a mapping get 0."""
    try:
        values = np.array(list(given.values()) if isinstance(given, Mapping) else given, float)
    except (TypeError, ValueError) as error:
        raise ChainError(f"{name} must hold numbers, but NumPy says: {error}") from None
    expected = len(given) if isinstance(given, Mapping) else len(states)
    if values.shape != (expected,):
        raise ChainError(
            f"{name} has shape {values.shape}: give one number for each of the {expected} states"
        )
    vector = values
    if isinstance(given, Mapping):
        vector = np.zeros(len(states))
        vector[[states.index(state) for state in given]] = values
    if not np.isfinite(values).all():
        bad = np.isfinite(vector).argmin()
        raise ChainError(f"{name} is {vector[bad]} in state {states[bad]!r}: give a finite number")
    return vector


def _column(states: States, field: Any) -> np.ndarray:
    if isinstance(field, str):
        return states.column(field)
    return as_column(list(states if field is None else map(field, states)))


def selected(states: States, event: Any, fields: dict[str, Any]) -> np.ndarray:
    """Return the mask of the states that are in `event` and have these `fields`."""
    mask = states.matching(**fields)
    return mask if event is None else mask & states.mask(event)


def pandas_index(states: States) -> pandas.Index:
    """Return the states as an index, with a level for each field."""
    import pandas

    if states.fields:
        columns = [states.column(name) for name in states.fields]
        return pandas.MultiIndex.from_arrays(columns, names=states.fields)
    return pandas.Index(list(states), name="state", tupleize_cols=False)
