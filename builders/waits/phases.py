"""Timers of phase type that may last for many events, replaced by their phases.

A time between breakdowns lasts for many services, and a rare, long service for many arrivals.
Following such a timer step by step costs the square of their number, and its phases cost nothing
of the kind.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from builders.waits.line import EXPIRY, NON_PREEMPTING, PREEMPTING, Events, Line
from chains.laws.base import Array

_MOST_PHASES = 16
_MANY_EVENTS, _NEVER = 256, 1e-17


def in_phases(line: Line) -> Line:
    """Return an equal line, with each such timer as a part of the state."""
    events = line.events.take(line.events.kind == NON_PREEMPTING)
    timers, rates = line.timer_of[events.source], np.bincount(events.source, events.weight)
    for number in np.unique(timers):
        law, under = line.laws[number], timers == number
        form, rate = law.phase_type(), rates[events.source[under]].max()
        if form is None or len(form[0]) > _MOST_PHASES:
            continue
        if events.departures[under].any() or law.sf(_MANY_EVENTS / rate) > _NEVER:
            line = _expanded(line, line.timer_of == number, *form)
    return line


def _expanded(line: Line, timed: Array, alpha: Array, T: Array) -> Line:
    """The line in which the timer of the mask `timed` has the phases of ``(alpha, T)``."""
    from scipy.sparse.linalg import spsolve

    counts, events, states = np.where(timed, len(alpha), 1), line.events, np.flatnonzero(timed)
    first, like = np.cumsum(counts) - counts, np.repeat(np.arange(len(timed)), counts)
    runs, exits, parts = timed[events.source], -T.sum(axis=1), []
    non_preempting = runs & (events.kind == NON_PREEMPTING)
    for i, j in product(range(len(alpha)), repeat=2):
        share = np.where(non_preempting, i == j, np.where(timed[events.target], alpha[j], j == 0))
        share *= np.where(runs, np.where(events.kind == EXPIRY, exits[i], 1.0), i == 0)
        kind = np.where(runs, np.where(non_preempting, NON_PREEMPTING, PREEMPTING), events.kind)
        ends = first[events.source] + i, first[events.target] + j
        weight, flow = events.weight * share, events.flow * share
        part = Events(*ends, weight, kind, events.departures, events.is_cut, flow)
        parts.append(part.take(share > 0))
        advance = np.full(len(states), T[i, j] * (i != j))
        parts.append(
            Events(
                first[states] + i,
                first[states] + j,
                advance,
                0 * states + NON_PREEMPTING,
                0 * states,
                np.zeros(len(states), bool),
                advance,
            )
        )
    joined = Events(
        *map(np.concatenate, zip(*(part.take(part.weight > 0) for part in parts), strict=True))
    )

    # The time in each phase follows from how often the timer starts in each state.
    inside, kept = timed[like], joined.take(joined.kind == NON_PREEMPTING)
    begun = np.bincount(events.target, events.flow * ~non_preempting, len(timed))
    rates = sparse.csr_array((kept.weight, (kept.target, kept.source)), (len(like),) * 2)
    balance = sparse.diags_array(np.bincount(joined.source, joined.weight, len(like))) - rates
    time = np.zeros(len(like))
    time[inside] = spsolve(
        balance[inside][:, inside].tocsc(), np.outer(begun[timed], alpha).ravel()
    )
    runs = inside[joined.source]
    joined = joined._replace(
        kind=np.where(runs, PREEMPTING, joined.kind),
        flow=np.where(runs, time[joined.source] * joined.weight, joined.flow),
    )
    return replace(
        line,
        customers=line.customers[like],
        in_service=line.in_service[like],
        timer_of=np.where(inside, -1, line.timer_of[like]),
        events=joined.take(np.argsort(joined.source, kind="stable")),
        phases=int(counts[np.searchsorted(line.customers, line.settled) :][: line.phases].sum()),
    )
