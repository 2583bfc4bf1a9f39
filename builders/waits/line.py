"""A solved model as a finite chain that says who comes, who is served and who leaves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from builders.rules.graph import CUT, Edges
from builders.rules.misreadings import is_exponential
from builders.rules.repetition.window import Window
from builders.rules.space import StateSpace
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require

WHAT = "following a customer through the queue"
# What an event does to the timer; with none running, it counts as preempting.
PREEMPTING, NON_PREEMPTING, EXPIRY = range(3)


class Events(NamedTuple):
    """Moves and expiries, with how often each happens and how many customers leave in it.

    One that `is_cut` by a truncation leaves the state as it is.
    """

    source: Array
    target: Array
    weight: Array
    kind: Array
    departures: Array
    is_cut: Array
    flow: Array

    def take(self, chosen: Array | slice) -> "Events":
        return Events(*(column[chosen] for column in self))


@dataclass(frozen=True)
class Line:
    """States in the order of their customers, and events in the order of their sources.

    Attributes
    ----------
    settled, period, phases
        Rules that repeat: with `settled` customers or more, each `period` more of them is `phases`
        states further on and changes nothing else. Otherwise `phases` is 0.
    """

    customers: Array
    in_service: Array
    timer_of: Array
    laws: tuple[TimeLaw, ...]
    events: Events
    settled: int = 0
    period: int = 1
    phases: int = 0

    @classmethod
    def of(cls, space: StateSpace, flows: Edges) -> "Line":
        """Return the line of a finite space."""
        return _unsorted(space, flows)._sorted()

    @classmethod
    def of_levels(cls, window: Window, places: int) -> "Line":
        """Return the line of repeating rules, as far as it matters to the first `places` in it."""
        base, process = _unsorted(window.space, window.flows), window.exact.repetition.process
        low, size, period = process.boundary, process.phases, window.slope
        settled = int(base.customers[: low + size].max()) + 1
        least = base.customers[low : low + size].min()
        lead = (base.customers[low : low + size] - least) // period
        count = 3 + math.ceil((places + settled - least) / period)
        require(WHAT, states=count * size, memory=60 * count * size)
        level, phase = np.divmod(np.arange(count * size), size)
        like = np.append(np.arange(low), low + phase)

        def capped(place: Array) -> Array:
            """A jump ends below the first number of customers for which a phase is missing."""
            level, phase = np.divmod(place - low, size)
            return place - size * np.maximum(level + lead[phase] - count + 1, 0) * (place >= low)

        events = base.events._replace(target=capped(window.places[base.events.target]))
        above = events.source >= low + size
        events, upper = _merged(events.take(~above)), _merged(events.take(above))
        require(WHAT, memory=150 * count * len(upper.source))
        shifts = size * np.arange(count - 1)[:, None]
        # A row of the table holds the time in each phase, and then the expiries in each.
        column = upper.source - low - size + size * (upper.kind == EXPIRY)
        weight, kind, departures, is_cut = (np.tile(values, count - 1) for values in upper[2:6])
        upper = Events(
            (upper.source + shifts).ravel(),
            capped(upper.target + shifts).ravel(),
            weight,
            kind,
            departures,
            is_cut,
            (window.tail.table(count, 0)[0][1:, column] * upper.weight).ravel(),
        )
        customers = base.customers[like] + np.append(np.zeros(low, int), period * level)
        events = Events(*map(np.append, events, upper))
        states = customers, base.in_service[like], base.timer_of[like]
        return cls(*states, base.laws, events, settled, period, size)._sorted()

    @cached_property
    def arrivals(self) -> Array:
        """The number of customers who come in each event."""
        source, target, _, _, departures, *_ = self.events
        return np.asarray(self.customers[target] - self.customers[source] + departures)

    @cached_property
    def filled(self) -> Array:
        """The state to which each one is taken by arrivals alone, the fewest at a time."""
        size = len(self.customers)
        events = self.events.take((self.arrivals > 0) & (self.events.departures == 0))
        np.minimum.at(following := np.full(size, size), events.source, events.target)
        following = np.where(following < size, following, np.arange(size))
        for _ in range(size.bit_length()):
            following = following[following]
        return following

    def _sorted(self) -> "Line":
        """The line in its order. An exponential timer has no memory, so it becomes a move."""
        order = np.argsort(self.customers, kind="stable")
        position, events = np.argsort(order), self.events
        rates = [1 / law.mean() if is_exponential(law) else 0.0 for law in self.laws]
        rate = np.append(rates, 0.0)[self.timer_of]
        is_move = rate[events.source] > 0
        events = events._replace(
            source=position[events.source],
            target=position[events.target],
            weight=events.weight
            * np.where(is_move & (events.kind == EXPIRY), rate[events.source], 1),
            kind=np.where(is_move, PREEMPTING, events.kind),
        )
        return replace(
            self,
            customers=self.customers[order],
            in_service=self.in_service[order].astype(np.int64),
            timer_of=np.where(rate > 0, -1, self.timer_of)[order],
            events=events.take(np.argsort(events.source, kind="stable")),
        )


def _unsorted(space: StateSpace, flows: Edges) -> Line:
    source, cut = flows.source.astype(np.int64), flows.target == CUT
    target, timer = np.where(cut, source, flows.target), space.timer_of[source]
    kind = np.where((timer >= 0) & (timer == space.timer_of[target]), NON_PREEMPTING, PREEMPTING)
    kind[len(space.moves.source) :] = EXPIRY
    departures = np.zeros(len(source), np.int64)
    departures[~cut] = space.departures(flows.where(~cut))
    weight = np.append(space.moves.weight, space.expiries.weight)
    if space.model._slotted:  # the checks allow a row to be off by rounding
        weight = np.where(
            kind == EXPIRY, weight, weight / np.bincount(source, weight * (kind != EXPIRY))[source]
        )
        departures[kind == EXPIRY] = 0  # an expiry only marks the last slot of a countdown
    events = Events(source, target, weight, kind, departures, cut, flows.weight)
    laws = tuple(space.timers.laws)
    return Line(space.customers, space.in_service, space.timer_of, laws, events.take(weight > 0))


def _merged(events: Events) -> Events:
    """The events with those that are alike taken together."""
    keys = np.column_stack([events.source, events.target, events.kind, events.departures])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    weight, flow = (np.bincount(group.ravel(), values) for values in (events.weight, events.flow))
    return events.take(first)._replace(weight=weight, flow=flow)
