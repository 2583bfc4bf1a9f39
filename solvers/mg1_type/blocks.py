"""The steady state of a chain that was given by its blocks."""

from numbers import Integral
from typing import Any

import numpy as np

from chains.distribution import Distribution, initial_vector
from chains.errors import ChainError, NotUnique
from chains.levels import LevelStates
from chains.limits import require
from chains.repeating import RepeatingChain
from chains.tail import Tail
from solvers.mg1_type.process import Jumps, Process
from solvers.mg1_type.steady import SteadyLevels


def solve_blocks(chain: RepeatingChain, initial: Any, method: str) -> Distribution:
    """Return the steady state. The chain's levels 0 and 1 are the boundary of the process."""
    if method not in ("auto", "direct"):
        raise ChainError(
            f"method={method!r} needs a finite chain: leave it out, or solve chain.truncated(level)"
        )
    (own, size), first = chain._sizes, chain._first_levels
    boundary, moves = own + size, first.moves.tocoo()
    level, phase = (first.states.column(name) for name in ("level", "phase"))
    number = np.where(level < 2, np.arange(len(first)), boundary + phase)
    # A move down from level 2 counts as one to a phase, which `below` places in the boundary.
    falls = (level[moves.row] == 2) & (level[moves.col] == 1)
    target = np.where(falls, boundary + phase[moves.col], number[moves.col])
    rise = np.where(falls, -1, np.maximum(level[moves.col] - 2, 0))
    process = Process(
        boundary,
        below=own + np.arange(size),
        start=_start(chain, (0, 0) if initial is None else initial),
        moves=Jumps(number[moves.row], target, rise, moves.data),
        timer_of=np.full(boundary + size, -1),
    )
    steady = SteadyLevels(process)
    if initial is None and len(steady.classes) > 1:
        raise NotUnique(
            f"the chain has {len(steady.classes):,} closed classes, so the long run depends on the "
            "start: pass initial=, a state (level, phase) or a mapping from state to probability"
        )
    below, phases = (
        first.states.take(at) for at in np.split(np.arange(boundary + size), [boundary])
    )
    states = LevelStates(below, phases, (1, 0), (level[:boundary], np.full(size, 2), 1.0))
    return Distribution._with_tail(Tail(states, steady.time, steady.table), steady.report)


def _start(chain: RepeatingChain, initial: Any) -> Jumps:
    named = dict(initial.items()) if hasattr(initial, "items") else {}
    levels = [
        int(s[0]) for s in named or [initial] if isinstance(s, tuple) and isinstance(s[0], Integral)
    ]
    (own, size), top = chain._sizes, max([1, *levels])
    require("the start", states=top * size)
    states = chain._states(own + top * size)
    start = initial_vector(states, initial)
    at = np.flatnonzero(start)
    level, phase = (states.column(name)[at] for name in ("level", "phase"))
    target = np.where(level < 2, at, own + size + phase)
    return Jumps(0 * at, target, np.maximum(level - 2, 0), start[at])
