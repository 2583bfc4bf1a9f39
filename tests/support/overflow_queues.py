"""Truncated queues as timed chains, with states (customers, busy) and one absorbing overflow."""

import numpy as np
from scipy import sparse

from chains import TimedChain, Timer
from solvers.mrgp.renewal.solve import timed_transient

OVERFLOW = "overflow"


def chain_of(moves, timers):
    """The chain with the rates ``moves[from, to]`` and the timers ``timers[state]``."""
    ends = [t.then if isinstance(t.then, dict) else [t.then] for t in timers.values()]
    states = list(dict.fromkeys([*timers, *(s for group in [*moves, *ends] for s in group)]))
    number = {state: i for i, state in enumerate(states)}
    rates = sparse.dok_array((len(states), len(states)))
    for (source, target), rate in moves.items():
        rates[number[source], number[target]] = rate
    return TimedChain(rates, timers, states=states)


def solved(chain, state, times, tol=None):
    start = np.eye(1, len(chain), chain.states.index(state))[0]
    return timed_transient(chain, start, np.array(times, dtype=float), tol)


def n_policy(arrival_rate, service, N, levels=64, stop_when_empty=False):
    moves = {((k, False), (k + 1, k + 1 == N)): arrival_rate for k in range(stop_when_empty, N)}
    timers = {}
    for k in range(1, levels + 1):
        moves[(k, True), (k + 1, True) if k < levels else OVERFLOW] = arrival_rate
        timers[k, True] = Timer("service", service, (k - 1, k > 1))
    return chain_of(moves, timers)


def vacation_mm1(arrival_rate, service_rate, vacation, levels=64):
    moves, timers = {}, {}
    for k in range(levels + 1):
        timers[k, False] = Timer("vacation", vacation, (k, k > 0))
        for busy in {False, k > 0}:
            moves[(k, busy), (k + 1, busy) if k < levels else OVERFLOW] = arrival_rate
        if k:
            moves[(k, True), (k - 1, k > 1)] = service_rate
    return chain_of(moves, timers)


def with_setup(arrival_rate, service, setup, levels=64):
    """States (customers, busy); a server that has customers and is not busy is setting up."""
    moves, timers = {((0, False), (1, False)): arrival_rate}, {}
    for k in range(1, levels + 1):
        timers[k, False] = Timer("setup", setup, (k, True))
        timers[k, True] = Timer("service", service, (k - 1, k > 1))
        for busy in False, True:
            moves[(k, busy), (k + 1, busy) if k < levels else OVERFLOW] = arrival_rate
    return chain_of(moves, timers)
