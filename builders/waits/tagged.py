"""The time of a customer who arrives in the steady state, and is not too far back in the line."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from builders.waits.line import NON_PREEMPTING, WHAT, Events, Line
from builders.waits.places import DONE, Places
from chains.chain import CTMC, DTMC
from chains.ingest import row_of_entries
from chains.laws import Discrete, Exponential, TimeLaw, evenly_spaced
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.inversion import Inverter
from chains.numerics.lattice import SAME_INSTANT
from chains.report import Tolerance
from solvers import expected_reward
from solvers.elimination.graphs import reachable
from solvers.mrgp.phase_expansion import without_loops
from solvers.mrgp.residuals import SLOTS
from solvers.mrgp.subordinated import APERIODIC_MARGIN, Subordinated, only
from solvers.mrgp.transform import PassageTransform, Running, running, uniformised

_ARRIVALS_AT_ONCE = 2**21
_ALIASING = 1e-11
_UNSEEN = 1e-40
_MANY_STEPS = 4000  # of uniformisation: about the cost of one inversion
_ENTRIES_A_STEP = 5
_SHORT_CYCLE = 16  # nodes
_ROUNDING = 4e-15  # what one step's worth of time adds to the error of an inversion


class Tagged:
    """The passage to `DONE` of those who find fewer than `count` customers ahead of them.

    Parameters
    ----------
    throughput
        All the arrivals in a unit of time.
    service, slotted
        As for `Places`.

    Attributes
    ----------
    at_once, left_out
        The share of the arrivals whose time is 0, and of those who are further back.
    is_whole
        Whether the chain has every place of a finite model.
    laws
        The laws of the timers that have a bearing on the time.
    """

    def __init__(
        self, line: Line, count: int, throughput: float, service: float | None, slotted: bool
    ) -> None:
        places, self.count, self._slotted = Places(line, count, service, slotted), count, slotted
        events = line.events._replace(flow=line.events.flow / throughput)
        shares, aged = _entries(line, events, places, count)
        entered = shares[0] + shares[1]
        self.at_once, self.left_out = float(entered[DONE]), float(1 - entered.sum())
        whole, self.is_whole = places.split, not line.phases and count > line.customers[-1]
        graph = sparse.csr_array(whole.non_preempting + whole.preempting + whole.expiries)
        # A phase that the model never reaches may have no way to the end.
        ending = reachable(graph.T.tocsr(), np.arange(len(whole)) == DONE)
        kept = ending & reachable(graph, (entered > 0) | places.last)
        kept[DONE] = True
        self._last = places.last[kept]
        self._split = split = _without_idle_timers(whole.renumbered(np.flatnonzero(kept)))
        self._ahead, self._shares = places.ahead[kept], entered[kept]
        self._fresh = np.where(split.timer_of < 0, self._shares, shares[0][kept])
        self._timers = {
            number: _running(line, events, number, aged[:, kept], split, slotted)
            for number in np.unique(split.timer_of[split.timer_of >= 0]).tolist()
        }
        self._by_slot, self._work = np.zeros(0), 0.0
        # These grow with the count only if the rules repeat.
        self._periods = count // line.period if line.phases else 0
        self._events = len(events.source) if line.phases else 0
        self.laws = [line.laws[number] for number in self._timers]

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self._split)

    @property
    def numbers(self) -> int:
        """How many numbers describe the entries, which is a measure of the work."""
        entries = sum(run.entries.size for run in self._timers.values())
        return 16 * self.size + self._events + entries

    def cdf(self, x: Array, tolerance: Tolerance) -> tuple[Array, Array]:
        """Return the share who are done by each positive time, and the error of each."""
        if not self._shares[1:].any():
            return np.full(len(x), self.at_once), np.zeros(len(x))
        if self.laws and self._slotted:
            if len(self._by_slot) <= x.max():
                self._by_slot = self._first_slots(2 ** max(int(x.max()).bit_length(), 6))
            return self._by_slot[x.astype(int)], np.full(len(x), 10 * _ALIASING)
        steps = float(x.max() * self._split.exit_rates.max())
        rounding = 0.0 if self.laws else _ROUNDING * steps
        if self.laws or (
            steps > _MANY_STEPS and rounding < tolerance.target / 4 and self._is_smooth
        ):
            # The many atoms of a sample leave ripples, which are slow to resolve.
            ripples = any(isinstance(law, Discrete) and len(law.values) > 8 for law in self.laws)
            x, enough = np.clip(x, 1e-100, 1e100), ripples * tolerance.ceiling / 2
            self._work = 0.0
            values, errors = self._inverter(x, tolerance.target / 4, enough)
            known = sum(share * law.cdf(x * (1 + SAME_INSTANT)) for law, share in self._prompt)
            return values[:, 0] + self.at_once + known, errors + rounding
        start, done = self._shares / self._shares.sum(), np.eye(1, self.size)[0]
        # More digits than were asked for are cheap only while doubles hold them.
        tol = min(tolerance.target / 4, max(1e-11, 10 * rounding))
        values = expected_reward(self._chain, start, done, x, tol)
        return np.asarray(values) * self._shares.sum(), np.full(len(x), values.report.error)

    def chance_beyond(self, x: float) -> float:
        """Return a bound on the chance that a customer who is further back is done by `x`.

        That customer may have come at a better moment than those ahead, but must pass through the
        last places. This is Chernoff's bound for the best start there.
        """
        if not self._last.any():
            return 1.0
        non_preempting, powers = self._split.non_preempting, 2.0 ** np.arange(3, 10)
        any_age = (
            self._ahead[non_preempting.indices] != self._ahead[row_of_entries(non_preempting)]
        ).any()
        best = self._transform.from_each(powers / max(x, 1e-100), any_age)[self._last].max(axis=0)
        return float(min((np.exp(powers) * best).min(), 1.0))

    def terms(self, order: int) -> Array:
        """Return what those who find each number ahead of them add to a moment."""
        return np.bincount(self._ahead, self._transform.moment(order))

    def _first_slots(self, count: int) -> Array:
        """The cdf in so many slots, from its generating function on a circle."""
        require(WHAT, steps=count * (count + self.numbers / 100))
        damping = -np.log(_ALIASING) / (4 * count)
        s = damping + 2j * np.pi * np.arange(2 * count + 1) / (4 * count)
        damped = np.fft.irfft(self._transform(s))[:count]
        return np.cumsum(damped * np.exp(damping * np.arange(count)))

    @property
    def _is_smooth(self) -> bool:
        """Whether a cdf with no timer is free of the fine ripples that an inversion would miss.

        A cycle of m nodes keeps time for about m rounds. So those within a place must be short,
        and the places must repeat many more times than they have nodes in a period.
        """
        repeats = not self._slotted and self._periods**2 > 8 * self.size
        return repeats and self._transform.widest <= _SHORT_CYCLE

    @cached_property
    def _transform(self) -> PassageTransform:
        return PassageTransform(self._split, self._fresh, self._timers, self._slotted)

    @cached_property
    def _inverter(self) -> Inverter:
        rate = float(self._split.exit_rates.max())
        first, *others = self.laws or [Exponential(rate)]
        return Inverter(self._of_the_rest, first, rate, others=others)

    def _of_the_rest(self, s: Array) -> Array:
        self._work += len(s) * self._transform.entries / _ENTRIES_A_STEP
        require(WHAT, steps=self._work)
        known = sum(share * evenly_spaced.lst(law, s) for law, share in self._prompt)
        return self._transform(s) - self.at_once - known

    @cached_property
    def _prompt(self) -> list[tuple[TimeLaw, float]]:
        """The shares whose time is just one whole timer. Their jumps need no inversion."""
        split = self._split
        shares = self._fresh * (split.exit_rates == 0) * split.expiries[:, [DONE]].toarray()[:, 0]
        pairs = [(split.laws[k], shares[split.timer_of == k].sum()) for k in self._timers]
        return [(law, share) for law, share in pairs if share and law.discrete]

    @cached_property
    def _chain(self) -> CTMC | DTMC:
        chain = without_loops(self._split.preempting)
        if not self._slotted:
            return chain
        return DTMC._trusted(
            chain.moves, stay=self._split.preempting.diagonal() + np.eye(1, self.size)[0]
        )


def _entries(
    line: Line, events: Events, places: Places, count: int
) -> tuple[Array, sparse.csr_array]:
    """Where arrivals enter the tagged chain.

    Returns the shares of those who find no timer running on, and of those who do, by node; and the
    rates of the latter, by the state that they find and the node.
    """
    events, first, ends = _runs(line, events)
    sizes = (np.minimum(ends, count) - first).clip(0)
    require(WHAT, steps=10 * sizes.sum())
    shape, totals = (len(line.customers), len(places.split)), np.cumsum(sizes)
    shares, aged = np.zeros(2 * shape[1]), sparse.csr_array(shape)
    cuts = np.searchsorted(totals, np.arange(_ARRIVALS_AT_ONCE, totals[-1], _ARRIVALS_AT_ONCE))
    for part in np.split(np.arange(len(sizes)), cuts):
        event = np.repeat(part, sizes[part])
        rank = np.arange(len(event)) - np.searchsorted(event, event)  # within a batch
        nodes = places.node(events.target[event], first[event] + rank)
        non_preempting = events.kind[event] == NON_PREEMPTING
        shares += np.bincount(nodes + shape[1] * non_preempting, events.flow[event], len(shares))
        event = event[non_preempting]
        aged += sparse.csr_array(
            (events.weight[event], (events.source[event], nodes[non_preempting])), shape
        )
    return shares.reshape(2, -1), aged


def _runs(line: Line, events: Events) -> tuple[Events, Array, Array]:
    """Return events with the first place and the end of the run of places that each one fills.

    Deep in a batch it no longer matters how many come behind. There, each size of a batch takes
    only the places that no smaller one reaches, but does so for all the larger sizes too.
    """
    events = events.take((line.arrivals > 0) & (events.flow > 0))
    first, ends = line.customers[events.source] - events.departures, line.customers[events.target]
    near = np.maximum(ends - line.settled - line.period, first)
    if not line.phases or (near == first).all():
        return events, first, ends
    deep = np.flatnonzero(near > first)
    keys = np.array([events.target % line.phases, events.kind, first, events.source])[:, deep]
    order = np.lexsort([near[deep], *keys])
    deep, is_new = deep[order], np.append(True, np.diff(keys[:, order]).any(axis=0))
    group, shared = np.cumsum(is_new) - 1, events.take(deep)
    rank = np.arange(len(deep)) - np.flatnonzero(is_new)[group]
    table = np.zeros((2, group[-1] + 1, rank.max() + 1))
    table[:, group, rank] = shared.weight, shared.flow
    weight, flow = np.cumsum(table[..., ::-1], axis=2)[..., ::-1][:, group, rank]
    both = Events(*map(np.append, events, shared._replace(weight=weight, flow=flow)))
    after_smaller = np.where(is_new, first[deep], np.roll(near[deep], 1))
    return both, np.append(near, after_smaller), np.append(ends, near[deep])


def _without_idle_timers(split: Subordinated) -> Subordinated:
    """The chain without the timers whose expiry changes nothing, such as that of the arrivals."""
    source = row_of_entries(split.expiries)
    runs = np.isin(split.timer_of, split.timer_of[source[source != split.expiries.indices]])
    kept = runs[row_of_entries(split.non_preempting)]
    return replace(
        split,
        non_preempting=only(split.non_preempting, kept),
        preempting=sparse.csr_array(split.preempting + only(split.non_preempting, ~kept)),
        expiries=only(split.expiries, runs[source]),
        timer_of=np.where(runs, split.timer_of, -1),
    )


def _running(
    line: Line,
    events: Events,
    number: int,
    aged: sparse.csr_array,
    split: Subordinated,
    slotted: bool,
) -> Running:
    """How far the timer with this number has run when customers arrive."""
    from scipy.sparse.csgraph import connected_components

    size, law = len(line.customers), line.laws[number]
    # The quickest states may be those that are never seen, as in an overload with many sources.
    members = (line.timer_of == number) & (np.bincount(events.source, events.flow, size) > _UNSEEN)
    begun = np.bincount(events.target, events.flow * (events.kind != NON_PREEMPTING), size)[members]
    moves = events.take(members[events.source] & (events.kind <= NON_PREEMPTING))
    exits, nodes = np.bincount(moves.source, moves.weight, size)[members], split.timer_of == number
    rate = float(
        max(exits.max(initial=0), split.exit_rates[nodes].max()) or 1 / law.isf(law.sf(0.0) / 2)
    )
    if connected_components(split.non_preempting, connection="strong")[0] < len(split):
        rate *= APERIODIC_MARGIN
    source, target, weight, *_ = moves.take(moves.kind == NON_PREEMPTING)
    non_preempting = sparse.csr_array((weight, (source, target)), (size, size))[members][:, members]
    rate = SLOTS if slotted else rate
    return running(
        law, rate, begun, uniformised(non_preempting, exits, rate), aged[members][:, nodes]
    )
