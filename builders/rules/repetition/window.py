"""The steady state of repeating rules, as a few states that stand for all of them.

The window holds the boundary, the first level, and a second level in which all the others are
lumped. Whatever does not grow with the level, such as a utilization or a flow, is exact on it.
"""

from typing import Any

import numpy as np

from builders.rules.graph import Edges, Graph
from builders.rules.repetition.search import Exact
from builders.rules.space import StateSpace
from chains.distribution import Distribution
from chains.errors import ToleranceNotMet
from chains.laws import Law, Tabulated, TimeLaw
from chains.levels import LevelStates
from chains.states import ColumnStates, States
from chains.tail import NEGLIGIBLE, Tail, Terms
from solvers.mg1_type.process import Jumps, Process, Spread

_MOST_SIZES = 2**14


class Window:
    """The finite stand-in for an `Exact` solution; `hidden` names a field to sum out.

    A jump of random size is one edge, or `by_size` one for each size that matters.

    Attributes
    ----------
    space, distribution, flows
        As in `Solved`. The states that only end an edge come last, and have no probability.
    tail
        The distribution over all the states.
    places
        Where each state of `space` stands among the boundary states and all the levels in turn.
    further
        For each edge of `flows`, the mean number of levels that its jumps rise beyond its target.
    """

    def __init__(
        self, model: Any, exact: Exact, hidden: str | None = None, by_size: bool = False
    ) -> None:
        (explored, pattern, bottom, boundary, process), steady = exact
        self.exact, self._report = exact, steady.report
        low, size = process.boundary, process.phases
        heights = explored.levels[boundary], pattern.heights + bottom * pattern.step, pattern.step
        shift = tuple(pattern.shift[:-1].tolist())
        below, phases = explored.graph.states.take(boundary), pattern.states(np.array([bottom]))
        raw = LevelStates(below, phases, shift, heights)

        # A rule of its own may count departures in a move of random size, so each size is an edge.
        self._by_size = by_size or model._defines("departures")
        (preempting, non_preempting, expiries), further = zip(
            *(
                self._edges(process, j)
                for j in (process.moves, process.non_preempting, process.expiries)
            ),
            strict=True,
        )
        moves, self.further = (
            Edges(*map(np.append, preempting, non_preempting)),
            np.concatenate(further),
        )
        far = np.append(moves.target, expiries.target)
        ends = np.append(np.arange(low + 2 * size), np.unique(far[far >= low + 2 * size]))
        moves, expiries = (
            e._replace(target=ends.searchsorted(e.target)) for e in (moves, expiries)
        )
        self.places, (level, phase) = ends, np.divmod(ends[low:] - low, size)
        graph = Graph(
            raw.with_boundary(level, phase),
            np.append(heights[0], heights[1][phase] + pattern.step * level),
            moves,
            expiries,
            np.append(process.timer_of[:low], process.timer_of[low + phase]),
            pattern.examiner.timers,
            cut_levels=np.zeros(0),
        )
        self.space = space = StateSpace(model, graph, float(graph.levels.max()))

        rows, padding = np.vstack(steady.table(1, 0)), np.zeros(len(ends) - low - 2 * size)
        time = np.concatenate([steady.time, rows[:, :size].ravel(), padding])
        # In slots an expiry only marks the last slot of a countdown: nothing happens in it.
        expiry_rates = np.append(steady.expiry_rates, rows[:, size:]) * (not process.slotted)
        self.distribution = Distribution(time, space.states, steady.report)
        self.flows = Edges(
            np.append(moves.source, expiries.source),
            np.append(moves.target, expiries.target),
            np.append(
                time[moves.source] * moves.weight, expiry_rates[expiries.source] * expiries.weight
            ),
        )
        self._top = low + size
        self._rates = np.append(moves.weight, expiries.weight * (not process.slotted))
        self._columns = np.append(moves.source, expiries.source + size) - self._top
        derived = (
            {"customers": self.slope}
            if "customers" in set(space.states.fields) - set(phases.fields)
            else {}
        )
        below, phases = (space.states.take(np.arange(*at)) for at in ((low,), (low, self._top)))
        if hidden is not None:
            own = raw.phases.fields
            shift = tuple(step for name, step in zip(own, shift, strict=True) if name != hidden)
            below, phases = (_without(states, own, hidden) for states in (below, phases))
        self.tail = Tail(
            LevelStates(below, phases, shift, heights, derived), steady.time, steady.table
        )

    @property
    def slope(self) -> int:
        """The customers that a level adds."""
        first = self._top - self.exact.repetition.process.phases
        return int(self.space.customers[self._top] - self.space.customers[first])

    @property
    def customers_above(self) -> float:
        """What the mean number of customers is more than on the window."""
        return self.slope * self.tail.stop_loss(1) if self.slope else 0.0

    def in_time(self) -> Law:
        """Return the law of the number of customers at an arbitrary time."""
        customers, top = self.space.customers, self._top
        phases = np.arange(self.exact.repetition.process.phases)
        terms = Terms(phases, np.ones(len(phases)), customers[top + phases], self.slope)
        return self._law(
            customers, self.distribution.probabilities, np.arange(len(customers)) < top, terms
        )

    def at_events(self, counts: np.ndarray, shares: np.ndarray, at_source: bool) -> Law:
        """Return the law of a count that is given for each edge, as is its share of the events.

        A count that is read `at_source` is the same for all the sizes of a jump.
        """
        process, flows = self.exact.repetition.process, self.flows
        spreads = process.moves.spreads + process.non_preempting.spreads
        if (
            self._by_size
            and not at_source
            and any(s.law.sf(s.first + _MOST_SIZES) > NEGLIGIBLE for s in spreads)
        ):
            raise ToleranceNotMet(
                "this law counts the customers of a Batch with a long tail, in the very move in "
                "which others leave: bound the law of the Batch, or use queue_length"
            )
        held = shares * self._rates > 0
        above = held & (flows.source >= self._top)
        terms = Terms(
            self._columns[above], (shares * self._rates)[above], counts[above], self.slope
        )
        return self._law(counts[held], (shares * flows.weight)[held], ~above[held], terms)

    def _law(self, values: np.ndarray, probs: np.ndarray, below: np.ndarray, terms: Terms) -> Law:
        if not self.slope or not len(terms.columns):
            return Tabulated(values, probs, self._report)
        return self.tail.law(values[below], probs[below], terms, 1, self._report)

    def _edges(self, process: Process, jumps: Jumps) -> tuple[Edges, np.ndarray]:
        """The jumps out of the boundary and the two levels, as if all levels were listed."""
        if not len(jumps.source) and not jumps.spreads:
            return Edges(jumps.source, jumps.target, jumps.weight), np.zeros(0)
        parts = [(*jumps[:4], np.zeros(len(jumps.rise))), *map(self._sizes, jumps.spreads)]
        source, target, rise, weight, further = map(np.concatenate, zip(*parts, strict=True))
        low, size = process.boundary, process.phases
        ends, again = target + size * rise, source >= low
        first = np.where(rise < 0, process.below[np.maximum(target - low, 0)], ends)
        return Edges(
            np.append(source, source[again] + size),
            np.append(first, ends[again] + size),
            np.append(weight, weight[again]),
        ), np.append(further, further[again])

    def _sizes(self, spread: Spread) -> tuple[np.ndarray, ...]:
        """The jumps of a spread. The last one stands for all the larger sizes."""
        law, count = spread.law, 0
        while self._by_size and count < _MOST_SIZES and law.sf(spread.first + count) > NEGLIGIBLE:
            count = max(2 * count, 32)
        steps = np.arange(count + 1)
        chances = np.append(law.pmf(spread.first + steps[:-1]), law.sf(spread.first + count - 1))
        rises = spread.rise + spread.slope * steps
        last, further = spread.first + count, np.zeros(count + 1)
        if beyond := law.sf(last):
            assert isinstance(law, TimeLaw)  # the sizes of a table are all listed
            further[-1] = spread.slope * (law.partial_moment(1, last) - last * beyond) / chances[-1]
        source, target = (np.full(count + 1, end) for end in (spread.source, spread.target))
        return source, target, rises, spread.weight * chances, further


def _without(states: States, own: tuple[str, ...], hidden: str) -> States:
    """The states without one of their `own` fields, which leaves some of them equal."""
    kept = ColumnStates({name: states.column(name) for name in own if name != hidden})
    return kept._with_columns({n: states.column(n) for n in states.fields if n not in own})
