"""The chain of a tagged customer: the state of the model, and the number of customers ahead.

That number only falls, so the chain is built from the front of the line backwards. At each place,
states that give the customer the same future are lumped into one node (a bisimulation). This is
what removes the line behind, the phases of the arrivals, and whatever else has no bearing on the
wait. Once the places repeat, the others are copies.
"""

import numpy as np
from scipy import sparse

from builders.waits.line import EXPIRY, NON_PREEMPTING, PREEMPTING, WHAT, Events, Line
from chains.ingest import row_sums
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.hashing import scrambled
from solvers.mrgp.subordinated import Subordinated

DONE, SERVED = 0, 1  # the first two nodes
_PATIENCE = 24  # rounds of refinement, after which a class that still splits is given up
_LOST_BITS = np.uint64(9)  # weights that differ only in these are equal but for rounding
_ROUNDING = 1e-13
_STEPS_A_ROUND = 5000


class Places:
    """The nodes of a customer with fewer than `count` others ahead.

    Parameters
    ----------
    service
        What follows the start of service: nothing if 0, a service at this rate (or with this
        probability in a slot), or if None, the wait for the departure.

    Attributes
    ----------
    split
        The chain on the nodes, which ends in `DONE`.
    ahead
        The number ahead in each node.
    last
        The mask of the nodes that a customer may come to from further back.
    """

    def __init__(self, line: Line, count: int, service: float | None, slotted: bool) -> None:
        self._line, self._service, self._slotted = line, service, slotted
        self._taken = line.in_service * (service is not None)
        self._is_cut = not line.phases and bool(line.events.is_cut.any())
        self._indptr = np.searchsorted(line.events.source, np.arange(len(line.customers) + 1))
        places, customers = np.arange(count), line.customers
        self._low = np.searchsorted(customers, places, "right")
        self._high = np.full(count, len(customers))
        if line.phases:  # beyond this, more customers behind make no difference
            self._high = np.searchsorted(customers, places + line.settled + line.period, "right")
        # The class of each state at a place is listed in `_classes`, up to its `_end`.
        self._classes, self._end = np.zeros(1, np.int64), np.zeros(count, np.int64)
        self._first, self._work = np.full(count + 1, SERVED + 1), 0

        depth = max(int(line.events.departures.max(initial=0)), 1)
        regular = max(line.settled, int(self._taken.max())) + line.period + depth
        parts: list[tuple[Array, ...]] = []
        repeats = 0
        while len(parts) < count and repeats < max(depth, line.period):
            parts.append(self._lumped(place := len(parts)))
            repeats = repeats + 1 if place >= regular and self._repeats(place) else 0
        parts += self._copies(parts[-line.period :], len(parts))
        self.ahead = np.append([0, 0], np.repeat(places, np.diff(self._first)))
        self.last = self.ahead >= (count - depth) * (count - depth >= self._taken.max())
        self.split = self._assembled(*map(np.concatenate, zip(*parts, strict=True)))

    def node(self, states: Array, ahead: Array) -> Array:
        """Return the node of a customer in these states with so many ahead, or below 0 if gone."""
        nodes = np.where((ahead >= 0) & bool(self._service), SERVED, DONE)
        waits = ahead >= self._taken[states]
        states, ahead = states[waits], ahead[waits]
        back = states - self._high[ahead]
        if phases := self._line.phases:
            back = np.where(back < 0, back, back % phases - phases)
        nodes[waits] = self._first[ahead] + self._classes[self._end[ahead] + back]
        return nodes

    def _lumped(self, place: int) -> tuple[Array, ...]:
        """Find the nodes of a place. Return their timers, and the columns of their edges."""
        line, low, high = self._line, self._low[place], self._high[place]
        end = self._end[place] = self._end[place - 1] + high - low
        if end > len(self._classes):
            require(WHAT, memory=24 * end)
            self._classes = np.append(self._classes, np.zeros(end, np.int64))
        classes, waits = self._classes[end - (high - low) : end], self._taken[low:high] <= place
        events = line.events.take(slice(self._indptr[low], self._indptr[high]))
        events = events._replace(source=events.source - low).take(waits[events.source - low])
        states, first = np.flatnonzero(waits), self._first[place]
        if self._is_cut:
            # Near a cut the customers behind seem to matter, as they take up the room. So try
            # the state with the fewest of them for all that differ from it by arrivals alone.
            _, lead, like = np.unique(line.filled[low + states], True, True)
            chosen, edges = self._refined(events, place, classes, states, states[lead][like])
        if not (self._is_cut and self._holds(events, place, classes, states, chosen)):
            chosen, edges = self._refined(events, place, classes, states, states)
        self._first[place + 1] = first + len(chosen)
        source, target, kind, weight = (column[np.isin(edges[0], chosen)] for column in edges)
        return line.timer_of[low + chosen], first + classes[source], target, kind, weight

    def _refined(
        self, events: Events, place: int, classes: Array, states: Array, like: Array
    ) -> tuple[Array, tuple[Array, ...]]:
        """Fill in the `classes` of `states`, of which each is taken to be `like` another.

        Return one state of each class, and edges that include theirs.
        """
        own = np.zeros(len(classes), bool)
        own[like] = True
        events, timers = events.take(own[events.source]), self._line.timer_of[self._low[place] :]
        marks, count = timers[: len(own)][own].astype(np.uint64), 0
        for rounds in range(len(marks) + 1):
            if rounds and not rounds % _PATIENCE:
                marks = _dissolved(marks, classes[own])
            classes[own], chosen = _numbered(marks)
            classes[states] = classes[like]
            edges = self._edges(events, place, classes)
            if len(chosen) in (count, len(marks)):
                break
            count, sums = len(chosen), np.zeros(len(own), np.uint64)
            np.add.at(sums, edges[0], _marks(*edges[1:]))
            marks = scrambled(~classes[own].astype(np.uint64)) + sums[own]
        return np.flatnonzero(own)[chosen], edges

    def _holds(
        self, events: Events, place: int, classes: Array, states: Array, chosen: Array
    ) -> bool:
        """Whether each state has the edges of the `chosen` of its class, but for cut ones."""
        source, nodes, kind, weight = self._edges(events, place, classes)
        like, timers = chosen[classes[states]], self._line.timer_of[self._low[place] :]
        # Rates and the probabilities of an expiry are held apart, in alternate rows.
        shape = 2 * len(classes), 3 * (self._first[place] + len(classes))
        table = sparse.csr_array((weight, (2 * source + (kind == EXPIRY), 3 * nodes + kind)), shape)
        rows, like_rows = (np.add.outer(2 * each, [0, 1]).ravel() for each in (states, like))
        misfit = (abs((own := table[rows]) - table[like_rows]) - _ROUNDING * own).maximum(0)
        cut = np.bincount(
            2 * events.source + (events.kind == EXPIRY), events.weight * events.is_cut, shape[0]
        )
        # A cut edge is missing where it should lead, and is one too many where it starts.
        fits = row_sums(misfit) <= 2 * cut[rows]
        return bool(fits.all()) and np.array_equal(timers[states], timers[like])

    def _edges(self, events: Events, place: int, classes: Array) -> tuple[Array, ...]:
        """The source, node, kind and total weight of the events that change anything."""
        self._work += _STEPS_A_ROUND + 5 * len(events.source)
        require(WHAT, steps=self._work)
        nodes = self.node(events.target, place - events.departures)
        kind = np.where(
            (events.kind == NON_PREEMPTING) & (nodes <= SERVED), PREEMPTING, events.kind
        )
        timed = self._line.timer_of[self._low[place] + events.source] >= 0
        idle = nodes == self._first[place] + classes[events.source]
        matters = ~idle | self._slotted | (timed & (kind != NON_PREEMPTING))
        span = 3 * (self._first[place] + len(classes))
        keys, group = np.unique(
            (events.source * span + 3 * nodes + kind)[matters], return_inverse=True
        )
        return keys // span, keys % span // 3, keys % 3, np.bincount(group, events.weight[matters])

    def _repeats(self, place: int) -> bool:
        """Whether a place has the same classes as that one period earlier."""
        earlier, size = place - self._line.period, self._high[place] - self._low[place]
        now, before = (self._classes[end - size : end] for end in self._end[[place, earlier]])
        counts = np.diff(self._first[earlier : place + 2])
        return bool(counts[0] == counts[-1]) and np.array_equal(now, before)

    def _copies(self, last: list[tuple[Array, ...]], done: int) -> list[tuple[Array, ...]]:
        """The places from `done` on, from the `last` period of those before."""
        period, count, copies = self._line.period, len(self._end), []
        for place, (timer_of, source, target, kind, weight) in enumerate(
            last[: count - done], done
        ):
            step = self._first[done] - self._first[done - period]
            shifts = step * np.arange(1, 1 + len(range(place, count, period)))
            require(WHAT, states=shifts[-1], memory=200 * len(shifts) * len(source))
            self._end[place::period] = self._end[place - period]
            self._first[place + 1 :: period] = self._first[place + 1 - period] + shifts
            ends = (np.add.outer(shifts, nodes).ravel() for nodes in (source, target))
            copies.append((timer_of[:0], *ends, *(np.tile(c, len(shifts)) for c in (kind, weight))))
        return copies

    def _assembled(
        self, timer_of: Array, source: Array, target: Array, kind: Array, weight: Array
    ) -> Subordinated:
        size, period = len(self.ahead), self._line.period
        if missing := size - 2 - len(timer_of):
            step = self._first[-1] - self._first[-1 - period]
            timer_of = np.append(timer_of, np.resize(timer_of[-step:], missing))
        service = self._service or 1.0
        source, target = np.append(source, [SERVED] * 2), np.append(target, [DONE, SERVED])
        kind = np.append(kind, [PREEMPTING] * 2)
        weight = np.append(weight, [service, (1 - service) * self._slotted])
        preempting, non_preempting, expiries = (
            sparse.csr_array((weight[chosen], (source[chosen], target[chosen])), (size, size))
            for chosen in (
                (kind == each) & (weight > 0) for each in (PREEMPTING, NON_PREEMPTING, EXPIRY)
            )
        )
        return Subordinated(
            non_preempting, preempting, expiries, np.append([-1, -1], timer_of), self._line.laws
        )


def _numbered(marks: Array) -> tuple[Array, Array]:
    """Return a number for each distinct mark, and one position of each.

    They are counted from the end, where the states of one place match those of the next.
    """
    _, last, which = np.unique(marks[::-1], return_index=True, return_inverse=True)
    return np.argsort(np.argsort(last))[which][::-1], len(marks) - 1 - np.sort(last)


def _dissolved(marks: Array, classes: Array) -> Array:
    """The marks, with one of its own for each state of a class whose marks differ."""
    one = np.zeros(len(marks), np.uint64)
    one[classes] = marks
    splits = np.isin(classes, classes[marks != one[classes]])
    return np.where(splits, scrambled(np.arange(1, len(marks) + 1, dtype=np.uint64)) + marks, marks)


def _marks(nodes: Array, kind: Array, weight: Array) -> Array:
    """A hash of each edge."""
    rounded = (weight.view(np.uint64) + (np.uint64(1) << _LOST_BITS - np.uint64(1))) >> _LOST_BITS
    return scrambled(rounded + scrambled((3 * nodes + kind + 1).astype(np.uint64)))
