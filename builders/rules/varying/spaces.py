"""The states of a model whose rules change with time."""

from typing import Any

import numpy as np

from builders.rules import arrays
from builders.rules.frontier import FrontierSearch
from builders.rules.graph import CUT, Edges, Graph, concatenated
from builders.rules.region import Region
from builders.rules.space import Explorer, StateSpace, _by_level
from builders.rules.varying.schedule import Schedule
from builders.rules.vectorised import ArrayRules, Columns, Unsuited, as_columns
from builders.rules.walk import Walk
from chains.chain import Chain

_NO_NEW_STATES = Region(-1)


class StateSpaceAt(StateSpace):
    """The states of all times, with the parameters of one.

    Rules are asked only about the states that are `present`, since the others may make no sense
    with these parameters. For those, every rule counts as 0.
    """

    def __init__(self, model: Any, graph: Graph, max_level: float, present: np.ndarray) -> None:
        super().__init__(model, graph, max_level)
        self._present = present

    def _apply(self, rule: Any, *positions: np.ndarray) -> np.ndarray:
        asked = self._present[positions[0]]
        answers = super()._apply(rule, *(each[asked] for each in positions))
        values = np.zeros(len(asked), dtype=answers.dtype)
        values[asked] = answers
        return values


class GrowingSpace:
    """The states that can have been reached so far, from the `first` space on.

    A state keeps its number, and new ones are added at the end.
    """

    def __init__(self, schedule: Schedule, first: StateSpace) -> None:
        self._schedule, self._region = schedule, Region(first.max_level)
        self._states, self._found_at = list(first.graph.states), [0.0] * len(first)
        self._latest = self._busiest = first.graph
        self._cuts: dict[bytes, Graph] = {}
        self._on_arrays, self._columns = True, Columns()

    def chain_at(self, time: float) -> Chain:
        """Return the chain of that time. Its state 0 absorbs the cut edges; the others follow."""
        model = self._schedule.at(time)
        with self._schedule.blamed(time):
            graph = self._latest = self._explored(model)
        self._found_at += [time] * (len(self._states) - len(self._found_at))
        self._keep_edges(graph)
        moves, expiries = (Edges(e[0] + 1, e[1] + 1, e[2]) for e in (graph.moves, graph.expiries))
        moves = Edges(*map(np.append, moves, (0, 0, 1.0)))
        space = StateSpace(model, graph, self._region.max_level)
        return space._assemble(moves, expiries, np.append(-1, graph.timer_of), None)

    def whole(self) -> tuple[Graph, np.ndarray, np.ndarray]:
        """Return all the states by level, the number of each, and the time when it was found.

        The edges show the size of the chains, and every way in which one has left the truncation.
        """
        cuts, busiest = list(self._cuts.values()), self._busiest
        moves = [busiest.moves.where(busiest.moves.target != CUT), *(g.moves for g in cuts)]
        expiries = [
            busiest.expiries.where(busiest.expiries.target != CUT),
            *(g.expiries for g in cuts),
        ]
        ends = [g.cut_levels[: len(g.moves.source)] for g in cuts]
        ends += [g.cut_levels[len(g.moves.source) :] for g in cuts]
        graph = self._latest._replace(
            moves=concatenated(moves),
            expiries=concatenated(expiries),
            cut_levels=np.concatenate([np.zeros(0), *ends]),
        )
        order = np.argsort(graph.levels, kind="stable")
        return _by_level(graph), order, np.array(self._found_at)[order]

    def _explored(self, model: Any) -> Graph:
        """Both of these searches leave the states that they start from in their order."""
        if self._on_arrays and arrays.moves_on_arrays(model):
            try:
                rules = ArrayRules(model, self._states[:1])
                rules.starts = self._columns = self._columns or as_columns(self._states)
                graph = FrontierSearch(rules).within(_NO_NEW_STATES)
            except Unsuited:
                self._on_arrays = False
            else:
                if graph.cut_levels.min(initial=np.inf) > self._region.max_level:
                    return graph
                explorer = Explorer(model, self._states)  # it is quicker at finding many states
                wider = explorer.within(Region(max(self._region.max_level, explorer.start_level)))
                self._states = list(dict.fromkeys([*self._states, *wider.graph.states]))
                self._columns = []
                return self._explored(model)
        graph = Walk(model, self._states).within(self._region)
        if len(graph.levels) > len(self._states):
            self._states = list(graph.states)
        return graph

    def _keep_edges(self, graph: Graph) -> None:
        if len(graph.moves.source) > len(self._busiest.moves.source):
            self._busiest = graph
        moves, expiries = (e.where(e.target == CUT) for e in (graph.moves, graph.expiries))
        key = b"|".join(
            part.tobytes() for part in (moves.source, expiries.source, graph.cut_levels)
        )
        if key in self._cuts:
            moves = moves._replace(weight=np.maximum(moves.weight, self._cuts[key].moves.weight))
        self._cuts[key] = graph._replace(moves=moves, expiries=expiries)
