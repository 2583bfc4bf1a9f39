"""The steady state of the NT-policy, with the laws of its phases and its delays."""

from functools import cached_property

import numpy as np
from scipy import sparse

from builders.measures.tagged import passage_law
from builders.results import SteadyState
from builders.rules.graph import Edges
from chains.chain import DTMC
from chains.laws import Law, Tabulated

EMPTY, ACCUMULATING, SERVING = PHASES = range(3)


class NTPolicySteadyState(SteadyState):
    """The steady state of `NTPolicyQueue`. Each law is a passage time in the chain.

    Examples
    --------
    >>> from queuechains import NTPolicyQueue
    >>> steady = NTPolicyQueue(arrival_prob=0.5, N=2, T=1).stationary()
    >>> round(steady.prob_reaching_n, 6), round(steady.phase_lengths[0].mean(), 6)
    (0.5, 2.0)
    """

    @cached_property
    def phase_probabilities(self) -> np.ndarray:
        """The probabilities of the empty, the accumulating and the serving phase."""
        return np.bincount(self._phase, self.probabilities, minlength=3)

    @cached_property
    def prob_reaching_n(self) -> float:
        """The probability that the server starts with N customers."""
        starts = self._entries(SERVING)
        return float(starts[self._space.customers == self.model.N].sum() / starts.sum())

    @cached_property
    def phase_lengths(self) -> tuple[Law, ...]:
        """The law of the number of slots in each phase."""
        chain = self._space.chain()
        return tuple(
            passage_law(chain, self._phase != phase, self._entries(phase), self.report)
            if phase in self._phase
            else Tabulated([0], [1], self.report)
            for phase in PHASES
        )

    @cached_property
    def cycle(self) -> Law:
        """The law of the number of slots in all three phases together."""
        (source, target, chance), end = self._space.moves, len(self)
        closes = (self._phase[source] == SERVING) & (self._phase[target] == EMPTY)
        edges = Edges(source, np.where(closes, end, target), chance)
        entry = np.append(self._entries(EMPTY), 0.0)
        return self._time_to(np.arange(end + 1) == end, entry, edges)

    @cached_property
    def response_time(self) -> Law:
        """The law of the delay: the slots from the end of the arrival slot to the departure."""
        return self._delay(self._arrivals, service=1)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the delay without the customer's own slot of service."""
        return self._delay(self._arrivals, service=0)

    @cached_property
    def delay_by_phase(self) -> tuple[Law | None, ...]:
        """The law of the delay of those who arrive in each phase; None if it never occurs."""
        during = self._phase[self._arrivals.source]
        return tuple(
            self._delay(self._arrivals.where(during == phase), service=1)
            if phase in during
            else None
            for phase in PHASES
        )

    @property
    def _phase(self) -> np.ndarray:
        return self.states.column("phase")

    @cached_property
    def _arrivals(self) -> Edges:
        flows, held = self._flows, self._space.customers
        return flows.where(held[flows.target] + self._space.departures(flows) > held[flows.source])

    def _entries(self, phase: int) -> np.ndarray:
        """The flow into each state of `phase` from outside it."""
        source, target, flow = self._flows
        enters = (self._phase[source] != phase) & (self._phase[target] == phase)
        return np.bincount(target[enters], flow[enters], minlength=len(self))

    def _delay(self, arrivals: Edges, service: int) -> Law:
        """The time until the server works, plus one slot for each customer ahead.

        The two parts may be taken in either order. So the customer first walks along a line,
        one state for each slot of service, and from there joins the chain in the state that
        its arrival led to.
        """
        size = len(self)
        joined = np.bincount(arrivals.target, arrivals.weight, minlength=size)
        slots = self._space.customers - 1 + service
        later = np.flatnonzero((joined > 0) & (slots > 0))
        on_line = np.cumsum(np.bincount(slots[later] - 1, joined[later])[::-1])[::-1]
        line = size + np.arange(len(on_line))
        walk_on = Edges(line[:-1], line[1:], on_line[1:] / on_line[:-1])
        join = Edges(line[slots[later] - 1], later, joined[later] / on_line[slots[later] - 1])
        entry = np.append(joined * (slots == 0), on_line * (line == size))
        serving = np.append(self._phase == SERVING, np.zeros(len(line), dtype=bool))
        return self._time_to(serving, entry, self._space.moves, walk_on, join)

    def _time_to(self, targets: np.ndarray, entry: np.ndarray, *parts: Edges) -> Law:
        source, target, chance = map(np.concatenate, zip(*parts, strict=True))
        kept = ~targets[source]
        matrix = sparse.coo_array((chance[kept], (source[kept], target[kept])), (len(entry),) * 2)
        chain = DTMC(matrix + sparse.diags_array(targets.astype(float)))
        return passage_law(chain, targets, entry, self.report)
