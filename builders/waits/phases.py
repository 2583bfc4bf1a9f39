"""Timers of phase type under which customers leave, replaced by their phases.

Such a timer, like a time between breakdowns, may last for many services. Following it step by step
costs the square of their number, and its phases cost nothing of the kind.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from builders.waits.line import EXPIRY, NON_PREEMPTING, PREEMPTING, Events, Line
from chains.laws.base import Array

_MOST_PHASES = 16


def in_phases(line: Line) -> Line:
    """Return an equal line of a finite model, with each such timer as a part of the state."""
    events = line.events
    for number in np.unique(
        line.timer_of[events.source[(events.kind == NON_PREEMPTING) & (events.departures > 0)]]
    ):
        form = line.laws[number].phase_type()
        if form is not None and len(form[0]) <= _MOST_PHASES:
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
        parts.append(
            Events(*ends, events.weight * share, kind, events.departures, events.flow * share)
        )
        advance = np.full(len(states), T[i, j] * (i != j))
        parts.append(
            Events(
                first[states] + i,
                first[states] + j,
                advance,
                0 * states + NON_PREEMPTING,
                0 * states,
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
    )
