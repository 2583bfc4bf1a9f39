"""Chains with exponential moves and at most one general timer in each state."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from chains import validation
from chains.chain import Chain
from chains.errors import ChainError, InvalidChain
from chains.ingest import with_small_indices
from chains.laws import TimeLaw, as_law
from chains.states import States
from chains.typing import LawLike, MatrixLike, StatesLike, TargetsLike

if TYPE_CHECKING:
    import networkx

PROBABILITY_SLACK = 1e-10


@dataclass(slots=True)
class Timer:
    """A clock that runs for a time of any law, and then moves the chain.

    Parameters
    ----------
    name
        The timer keeps running across a move to a state whose timer has the same name. Any
        other move cancels it.
    law
        A law, a frozen ``scipy.stats`` distribution, or a number for a constant time.
    then
        The state to which the chain moves when the timer expires, or a mapping from state to
        probability. The timer of that state starts afresh.
    where
        In a rule on arrays of states: the mask of those that have this timer.

    Raises
    ------
    InvalidModel
        When the chain or model that holds the timer is built, if `law` is not the law of a time.

    Examples
    --------
    A machine fails at rate 0.5, and its repair takes exactly 2 hours:

    >>> from queuechains import TimedChain, Timer
    >>> repair = Timer("repair", 2.0, then="up")
    >>> TimedChain([[0, 0.5], [0, 0]], {"down": repair}, states=["up", "down"]).timer_laws
    (Deterministic(value=2.0),)
    """

    name: Hashable
    law: LawLike
    then: Any
    where: bool | np.bool_ | np.ndarray = field(default=True, kw_only=True, repr=False)


class TimerTable:
    """Numbers the timers of a chain as they are met, and holds each name to one law."""

    def __init__(self, error: type[ChainError]) -> None:
        self.names: list[Hashable] = []
        self.laws: list[TimeLaw] = []
        self._first: dict[Hashable, tuple[int, Any, Any]] = {}
        self._error = error

    def number(self, timer: Any, state: Any) -> int:
        """Return the number of `timer`, which runs in `state`."""
        if not isinstance(timer, Timer) or not isinstance(timer.name, Hashable):
            several = timer.values() if isinstance(timer, Mapping) else timer
            first = list(islice(several, 2)) if isinstance(several, Iterable) else []
            if len(first) == 2 and all(isinstance(each, Timer) for each in first):
                raise self._error(
                    f"state {state!r} has the timers {first[0].name!r} and {first[1].name!r}, and "
                    "two timers at once are not supported: keep one as a Timer, and write the "
                    "other as exponential phases (an Erlang or phase-type law), with the phase in "
                    "the state and each step of it as a move"
                )
            raise self._error(
                f"the timer of state {state!r} is {timer!r}: give Timer(name, law, then) with a "
                "string as its name, or None"
            )
        if timer.name not in self._first:
            self.laws.append(self._law(timer, state))
            self._first[timer.name] = len(self.names), timer.law, state
            self.names.append(timer.name)
        number, given, first_state = self._first[timer.name]
        same = timer.law is given or (isinstance(timer.law, TimeLaw | float) and timer.law == given)
        if not same and (law := self._law(timer, state)) != self.laws[number]:
            raise self._error(
                f"the timer {timer.name!r} has two laws: {self.laws[number]!r} in state "
                f"{first_state!r} and {law!r} in state {state!r}; give each law its own name"
            )
        return number

    def outcomes(self, timer: Timer, state: Any) -> list[tuple[Any, float]]:
        """Return the states that may follow the expiry of `timer`, with their probabilities."""
        if not isinstance(timer.then, Mapping):
            return [(timer.then, 1.0)]
        subject = f"the timer {timer.name!r} in state {state!r}"
        for following, chance in timer.then.items():
            if not isinstance(chance, Real) or not 0 <= float(chance) < math.inf:
                raise self._error(
                    f"{subject} leads to {following!r} with probability {chance!r}: a probability "
                    "may not be negative, and must be a finite number"
                )
        total = math.fsum(timer.then.values())
        if abs(total - 1) > PROBABILITY_SLACK:
            raise self._error(
                f"the probabilities after {subject} sum to {total:.12g}, not 1: "
                f"correct then={dict(timer.then)!r}"
            )
        return [(following, p / total) for following, p in timer.then.items() if p]

    def _law(self, timer: Timer, state: Any) -> TimeLaw:
        return as_law(timer.law, f"the law of the timer {timer.name!r} in state {state!r}")


class TimedChain(Chain):
    """A Markov regenerative process: exponential moves, and at most one timer in each state.

    Parameters
    ----------
    rates
        The exponential moves, as for `CTMC`. `matrix` is their generator.
    timers
        A mapping from state to `Timer`, or one timer or None for each state.
    states, labels
        As for `DTMC`.

    Attributes
    ----------
    timer_of
        The number of the timer in each state; -1 where there is none.
    timer_names
        The name of each timer, by number.
    timer_laws
        The law of each timer, by number.
    rings
        Row i is the law of the next state when the timer expires in state i.

    Raises
    ------
    InvalidChain
        If the rates are not those of a `CTMC`, if one timer name has two laws, or if the
        probabilities in a timer's ``then`` do not sum to 1.

    References
    ----------
    R. German, D. Logothetis and K. S. Trivedi, "Transient analysis of Markov regenerative
    stochastic Petri nets: a comparison of approaches", 1995.

    Examples
    --------
    >>> from queuechains import TimedChain, Timer, stationary
    >>> machine = TimedChain([[0, 0.5], [0, 0]], {1: Timer("repair", 6.0, then=0)})
    >>> stationary(machine).probabilities.round(6).tolist()
    [0.25, 0.75]
    """

    timer_of: np.ndarray
    timer_names: tuple[Hashable, ...]
    timer_laws: tuple[TimeLaw, ...]
    rings: sparse.csr_array

    def __init__(
        self,
        rates: MatrixLike,
        timers: Mapping[Any, Timer | None] | Sequence[Timer | None],
        states: StatesLike | None = None,
        *,
        labels: Mapping[str, TargetsLike] | None = None,
    ) -> None:
        parts, slack = self._read(rates, states, labels)
        validation.check_generator(parts, self.states, slack)
        self._keep(parts)
        if not isinstance(timers, Mapping):
            if not isinstance(timers, Sequence) or len(timers) != len(self):
                raise InvalidChain(
                    f"timers must map states to timers, or list one for each of the {len(self)} "
                    "states (None where there is no timer)"
                )
            timers = dict(zip(self.states, timers, strict=True))
        table = TimerTable(InvalidChain)
        self.timer_of = np.full(len(self), -1, dtype=np.int32)
        rows, columns, chances = [], [], []
        for state, timer in timers.items():
            if timer is not None:
                row = self.states.index(state)
                self.timer_of[row] = table.number(timer, state)
                for following, chance in table.outcomes(timer, state):
                    rows.append(row)
                    columns.append(self.states.index(following))
                    chances.append(chance)
        self.timer_names, self.timer_laws = tuple(table.names), tuple(table.laws)
        rings = sparse.csr_array((chances, (rows, columns)), shape=self.moves.shape, dtype=float)
        self.rings = with_small_indices(rings)

    def to_networkx(self) -> networkx.MultiDiGraph:
        """Return a ``networkx.MultiDiGraph``; a timer's edges have `timer`, `law` and `weight`."""
        import networkx

        graph, rings = networkx.MultiDiGraph(super().to_networkx()), self.rings.tocoo()
        for i, j, chance in zip(rings.row, rings.col, rings.data.tolist(), strict=True):
            name, law = self.timer_names[self.timer_of[i]], self.timer_laws[self.timer_of[i]]
            graph.add_edge(self.states[i], self.states[j], timer=name, law=law, weight=chance)
        return graph

    @property
    def _graph(self) -> sparse.csr_array:
        return sparse.csr_array(self.moves + self.rings)

    @classmethod
    def _trusted(
        cls,
        moves: sparse.csr_array,
        timer_of: np.ndarray,
        timer_names: Sequence[Hashable],
        timer_laws: Sequence[TimeLaw],
        rings: sparse.csr_array,
        states: States | None = None,
    ) -> Self:
        chain = cls._around(moves, states)
        chain.timer_of, chain.rings = timer_of.astype(np.int32), with_small_indices(rings)
        chain.timer_names, chain.timer_laws = tuple(timer_names), tuple(timer_laws)
        return chain

    def _summary(self) -> Iterator[str]:
        yield from super()._summary()
        for name, law in list(zip(self.timer_names, self.timer_laws, strict=True))[:4]:
            yield f"timer {name!r} {law!r}"
