"""Carry the phases of running timers from one chain to the next."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.chain import CTMC, Chain
from chains.errors import ChainError
from chains.ingest import row_of_entries
from chains.timed import TimedChain
from solvers.mrgp.phase_expansion import in_phases
from solvers.mrgp.subordinated import Subordinated

_NO_TIMER = object()


class Expanded(NamedTuple):
    """A chain without timers, on the numbers that `PhaseNumbers` gives out."""

    chain: Chain
    used: np.ndarray  # the numbers that it has states for
    fresh: sparse.csr_array | None  # row i: the law on `used` when the timer of state i starts

    @property
    def states(self) -> int:
        """The number of states of the chain that was expanded."""
        return len(self.used) if self.fresh is None else int(self.fresh.shape[0])


class PhaseNumbers:
    """Numbers each triple of a state, the name of its timer and a phase, as they are met.

    Until a timer is met, the numbers are those of the states.
    """

    def __init__(self, states: int) -> None:
        self.state_of, self._states = np.arange(states), states
        self._first: dict[Hashable, np.ndarray] = {_NO_TIMER: np.arange(states)}
        self._orders: dict[Hashable, int] = {_NO_TIMER: 1}

    @property
    def has_timers(self) -> bool:
        return len(self._orders) > 1

    def expanded(self, chain: Chain, time: float) -> Expanded:
        """Return the `chain` that holds at some `time`, with the phases of its timers as states."""
        self._states = size = len(chain)
        if not isinstance(chain, TimedChain):
            used = self._numbers(_NO_TIMER, np.arange(size))
            if not self.has_timers:
                return Expanded(chain, used, None)
            return self._renumbered(chain, used, sparse.eye_array(size, format="csr"))
        for name, law in zip(chain.timer_names, chain.timer_laws, strict=True):
            if (form := law.phase_type()) is None:
                raise ChainError(
                    f"the timer {name!r} has the law {law!r}, which is not of phase type, so it "
                    "cannot run on while parameters change: use simulate(t, varying=...), or a "
                    "law made of phases, such as Erlang, HyperExponential or PhaseType"
                )
            if (order := self._orders.setdefault(name, len(form[0]))) != len(form[0]):
                raise ChainError(
                    f"the timer {name!r} cannot run on at t={time:g}, where its number of phases "
                    f"changes from {order} to {len(form[0])}: give its laws equally many phases, "
                    "or use simulate(t, varying=...)"
                )
        phases = in_phases(Subordinated.of(chain), most_phases=math.inf)
        assert phases is not None
        used = np.empty(len(phases.state_of), dtype=np.intp)
        for timer, name in enumerate((_NO_TIMER, *chain.timer_names), -1):
            members = np.flatnonzero(chain.timer_of == timer)
            used[chain.timer_of[phases.state_of] == timer] = self._numbers(name, members)
        return self._renumbered(phases.chain, used, phases.fresh)

    def entered(self, vector: np.ndarray, expanded: Expanded) -> np.ndarray:
        """Return the distribution after each state whose timer was replaced has started its own."""
        vector = np.pad(vector, (0, len(self.state_of) - len(vector)))
        if expanded.fresh is None:
            return vector
        result = np.zeros(len(vector))
        result[expanded.used], vector[expanded.used] = vector[expanded.used], 0.0
        result[expanded.used] += self.by_state(vector) @ expanded.fresh
        return result

    def by_state(self, vector: np.ndarray) -> np.ndarray:
        """Return a distribution summed over the phases."""
        return np.bincount(self.state_of[: len(vector)], vector, self._states)

    def _numbers(self, name: Hashable, states: np.ndarray) -> np.ndarray:
        order, known = self._orders[name], self._first.get(name, np.zeros(0, dtype=np.intp))
        first = self._first[name] = np.append(known, np.full(self._states - len(known), -1))
        new = states[first[states] < 0]
        first[new] = len(self.state_of) + order * np.arange(len(new))
        self.state_of = np.append(self.state_of, np.repeat(new, order))
        return np.asarray((first[states, None] + np.arange(order)).ravel())

    def _renumbered(self, chain: Chain, used: np.ndarray, fresh: sparse.csr_array) -> Expanded:
        moves, size = chain.moves, len(self.state_of)
        places = used[row_of_entries(moves)], used[moves.indices]
        rates = sparse.csr_array((moves.data, places), shape=(size, size))
        return Expanded(CTMC._trusted(rates), used, fresh)
