"""A model's states up to a level, and the chains that they make."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from builders.rules import arrays, checks
from builders.rules.batch import forget_sizes
from builders.rules.box import BoxSearch
from builders.rules.frontier import FrontierSearch
from builders.rules.graph import CUT, Edges, Graph, concatenated, positions_after, reached_from
from builders.rules.region import Outline, Region
from builders.rules.snapshot import snapshot
from builders.rules.traps import false_traps, main_state
from builders.rules.vectorised import ArrayRules, Unsuited, on_trial
from builders.rules.walk import Walk
from chains.chain import CTMC, DTMC, Chain
from chains.errors import ChainWarning, InvalidModel, MissingMeasure
from chains.states import States, as_column
from chains.structure import closed_classes
from chains.timed import TimedChain


def explore(model: Any, starts: Sequence[Any], max_level: float) -> "StateSpace":
    """Return the states that `model` reaches from `starts` without passing `max_level`."""
    return Explorer(model, starts).within(Region(max_level))


class Explorer:
    """Follows the rules of a model through regions that grow, by the quickest way that suits."""

    def __init__(self, model: Any, starts: Sequence[Any]) -> None:
        forget_sizes()
        self.model, self.starts = model, list(starts)
        self._highest = max(self.starts, key=lambda state: checks.checked_level(model, state))
        self._searches: list[BoxSearch | FrontierSearch | Walk] = [Walk(model, self.starts)]
        if arrays.moves_on_arrays(model):
            with suppress(Unsuited):
                rules = ArrayRules(model, self.starts)
                self._searches.append(FrontierSearch(rules))
                self._searches.append(BoxSearch(rules))

    @property
    def start_level(self) -> float:
        """The level of the highest start."""
        return checks.checked_level(self.model, self._highest)

    def within(self, region: Region) -> "StateSpace":
        """Return the states that can be reached without leaving `region`."""
        if self.start_level > region.max_level:
            raise InvalidModel(
                f"max_level={region.max_level:g} is below the level {self.start_level:g} of the "
                f"start {self._highest!r}: raise it, or leave it out"
            )
        while True:
            try:
                graph = self._searches[-1].within(region)
            except Unsuited:
                self._searches.pop()
            else:
                return StateSpace(self.model, _by_level(graph), region.max_level, region.outline)


class StateSpace:
    """The states of a model, sorted by level so that its chain is as near banded as can be."""

    def __init__(
        self, model: Any, graph: Graph, max_level: float, outline: Outline | None = None
    ) -> None:
        self.model, self.graph = snapshot(model), graph
        self.max_level, self.outline = max_level, outline
        self.levels, self.moves, self.expiries = graph.levels, graph.moves, graph.expiries
        self.timer_of, self.timers = graph.timer_of, graph.timers

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def is_cut(self) -> bool:
        """Whether any edge leads above the truncation."""
        return len(self.graph.cut_levels) > 0

    @property
    def cut_from(self) -> np.ndarray:
        """The position of the source of each edge that is cut."""
        return np.concatenate([e.source[e.target == CUT] for e in (self.moves, self.expiries)])

    @cached_property
    def settled(self) -> np.ndarray:
        """The mask of the states that lie in a closed class of the truncated chain."""
        settled = np.zeros(len(self), dtype=bool)
        settled[np.concatenate(closed_classes(self.chain()._graph))] = True
        return settled

    @property
    def settles_below_cut(self) -> bool:
        """Whether no closed class meets the cut, as in a walk that is absorbed at 0."""
        return not self.settled[self.cut_from].any()

    @cached_property
    def states(self) -> States:
        """The states, with `customers` and `busy` as fields if rules define them."""
        states, more = self.graph.states, {}
        if self.model._defines("customers") and "customers" not in states.fields:
            more["customers"] = self.customers
        if self.model._defines("busy") and "busy" not in states.fields:
            more["busy"] = self.serving > 0
        return states._with_columns(more)

    def knows(self, name: str) -> bool:
        """Whether the model says `customers`, or `busy`, by a rule or by a field."""
        return self.model._defines(name) or name in self.graph.states.fields

    @cached_property
    def customers(self) -> np.ndarray:
        """The number of customers in each state."""
        return self._counts("customers", "how many customers a state holds")

    @cached_property
    def serving(self) -> np.ndarray:
        """The number of busy servers in each state."""
        return self._counts("busy", "whether the server is busy")

    @cached_property
    def stated_in_service(self) -> np.ndarray | None:
        """What the rule `in_service` says of each state, if the model has it."""
        return self._optional("in_service", self.customers, "a number from 0 to customers(s)")

    @property
    def in_service(self) -> np.ndarray:
        """The number of customers in each state who are being served."""
        return self.serving if self.stated_in_service is None else self.stated_in_service

    @property
    def waiting(self) -> np.ndarray:
        """The number of customers in each state who are not being served."""
        waiting = self.customers - self.in_service
        if (waiting < 0).any():
            raise MissingMeasure(
                f"the server is busy without a customer in state {self.states[waiting.argmin()]!r},"
                " so the wait is undefined: let in_service(s) say how many are being served"
            )
        return np.asarray(waiting)

    @cached_property
    def in_use(self) -> np.ndarray:
        """The share of the servers that is at work in each state."""
        shares = self._optional("in_use", 1.0, "a share from 0 to 1")
        return np.asarray(self.serving > 0 if shares is None else shares, dtype=float)

    def departures(self, edges: Edges) -> np.ndarray:
        """The number of customers that leave along each edge."""
        if self.model._defines("departures"):
            return self._apply(self.model.departures, edges.source, edges.target)
        return np.maximum(self.customers[edges.source] - self.customers[edges.target], 0)

    @cached_property
    def is_sent_home(self) -> np.ndarray:
        """For each cut edge, whether it leaves a corner that only the truncation closes off."""
        if self._home is None:
            return np.zeros(len(self.graph.cut_levels), dtype=bool)
        kept, cut_from = self._kept(), self.cut_from
        returns = reached_from(np.array([self._home]), kept.target, kept.source, len(self))
        # What an outline cuts off is unlikely. Beyond the top level, a way back must be shown.
        is_sent = ~returns[cut_from] & (self.graph.cut_levels <= self.max_level)
        if len(stuck := cut_from[~returns[cut_from] & ~is_sent]):
            is_false = false_traps(self.model, self.graph, _matrix(kept, len(self)), stuck, returns)
            is_sent |= is_false[cut_from]
        return np.asarray(is_sent)

    @cached_property
    def _home(self) -> int | None:
        """The position of a state to which such edges lead; None if no corner is closed off."""
        if self.outline is not None:
            return self.graph.states.index(self.outline.home)
        return main_state(_matrix(self._kept(), len(self))) if self.is_cut else None

    def _kept(self) -> Edges:
        return concatenated([e.where(e.target != CUT) for e in (self.moves, self.expiries)])

    def chain(self) -> Chain:
        """The truncated chain. An edge that is cut leaves the state as it is, or is sent home."""
        instead = self.cut_from
        if self._home is not None:
            instead[self.is_sent_home] = self._home
        moves, expiries = (e._replace(target=e.target.copy()) for e in (self.moves, self.expiries))
        cut_moves = np.flatnonzero(moves.target == CUT)
        moves.target[cut_moves] = instead[: len(cut_moves)]
        expiries.target[expiries.target == CUT] = instead[len(cut_moves) :]
        return self._assemble(moves, expiries, self.graph.timer_of, self.states)

    def chain_with_sink(self, stop: np.ndarray | None = None) -> Chain:
        """The chain with an extra last state that absorbs every cut edge, as the `stop`s do.

        Until that state is reached this chain and the infinite one agree, so its probability
        bounds the error of the truncation.
        """
        timer_of = np.append(self.graph.timer_of, -1)
        moves, expiries = (
            Edges(e.source, np.where(e.target == CUT, len(self), e.target), e.weight)
            for e in (self.moves, self.expiries)
        )
        absorbing = np.array([len(self)])
        if stop is not None:
            moves, expiries = (
                moves.where(~stop[moves.source]),
                expiries.where(~stop[expiries.source]),
            )
            absorbing = np.flatnonzero(np.append(stop, True))
            timer_of[absorbing] = -1
        loops = absorbing, absorbing, np.ones(len(absorbing))
        moves = Edges(*map(np.append, moves, loops))
        return self._assemble(moves, expiries, timer_of, None)

    def _assemble(
        self, moves: Edges, expiries: Edges, timer_of: np.ndarray, states: States | None
    ) -> Chain:
        size, loop = len(timer_of), moves.source == moves.target
        if self.model._slotted:  # the checks allow a row to be off by rounding
            totals = np.bincount(moves.source, moves.weight, minlength=size)
            if np.abs(totals - 1).max() > 1e-14:
                moves = moves._replace(weight=moves.weight / totals[moves.source])
            stay = np.bincount(moves.source[loop], moves.weight[loop], minlength=size)
            return DTMC._trusted(_matrix(moves.where(~loop), size), states, stay.astype(float))
        rates, timers = _matrix(moves.where(~loop), size), self.graph.timers
        if not timers.names:
            return CTMC._trusted(rates, states)
        return TimedChain._trusted(
            rates, timer_of, timers.names, timers.laws, _matrix(expiries, size), states
        )

    def _counts(self, name: str, meaning: str) -> np.ndarray:
        states = self.graph.states
        if not self.knows(name):
            raise MissingMeasure(
                f"{type(self.model).__name__} does not say {meaning}: give the state a field "
                f"{name!r}, or define {name}(self, s)"
            )
        if self.model._defines(name):
            values = self._apply(getattr(self.model, name), np.arange(len(self)))
        else:
            values = states.column(name)
        numeric = values.dtype.kind in "biuf"
        if not numeric or (bad := ~(values >= 0) | (values != np.floor(values))).any():
            at = bad.argmax() if numeric else 0
            raise InvalidModel(
                f"{name} is {values.item(at)!r} in state {states[at]!r}: it must be a whole "
                "number of at least 0, or True or False"
            )
        return values.astype(np.int64)

    def _optional(self, name: str, most: np.ndarray | float, kind: str) -> np.ndarray | None:
        """What an optional rule says of each state. A model may use its name for another thing."""
        for rule in checks.optional_rules(self.model, name):
            try:
                values = self._apply(rule, np.arange(len(self)))
            except InvalidModel as error:
                fault = str(error)
            else:
                numeric = values.dtype.kind in "biuf"
                if numeric and (fits := (values >= 0) & (values <= most)).all():
                    return values * 1
                at = fits.argmin() if numeric else 0
                fault = f"it is {values.item(at)!r} in state {self.graph.states[at]!r}"
            message = f"{name}(s) is ignored, since it should give {kind}: {fault}"
            warnings.warn(message, ChainWarning, stacklevel=2)
        return None

    def _apply(self, rule: Any, *positions: np.ndarray) -> np.ndarray:
        states = self.graph.states
        if arrays.takes_arrays(rule):
            with suppress(Unsuited), on_trial():
                columns = arrays.columns_of(states)
                chosen = ([column[at] for column in columns] for at in positions)
                return arrays.apply(rule, states[0], *chosen)
        ask = partial(checks.asked, self.model, rule, getattr(rule, "__name__", "rule"))
        if np.array_equal(positions, [np.arange(len(self))]):  # no need to hold them all at once
            return as_column(list(map(ask, states)))
        listed = list(states)
        return as_column(list(map(ask, *([listed[i] for i in at.tolist()] for at in positions))))


def _by_level(graph: Graph) -> Graph:
    if (graph.levels[1:] >= graph.levels[:-1]).all():
        return graph
    order = np.argsort(graph.levels, kind="stable")
    position = positions_after(order, len(order))
    return graph._replace(
        states=graph.states.take(order),
        levels=graph.levels[order],
        moves=graph.moves.renumbered(position),
        expiries=graph.expiries.renumbered(position),
        timer_of=graph.timer_of[order],
    )


def _matrix(edges: Edges, size: int) -> sparse.csr_array:
    return sparse.csr_array((edges.weight, (edges.source, edges.target)), shape=(size, size))
