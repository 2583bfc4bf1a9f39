"""The chain of unfinished work on one grid, stored as a matrix for any solver."""

import math

import numpy as np
from scipy import sparse

from chains.chain import CTMC
from chains.laws import TimeLaw
from chains.limits import require
from chains.numerics.lattice import SAME_INSTANT
from solvers.renewal.discretise import Grid, span_of

_LEAST_JUMP = 1e-15  # smaller probabilities are what rounding leaves beside an atom


def fitted_step(service: TimeLaw, D: float, wanted: float) -> float:
    """A step near the one wanted, that holds the atoms or else puts D midway between points."""
    lattice = span_of(service)
    if lattice is not None and lattice >= wanted / 4:
        return lattice / math.ceil(lattice / wanted)
    return D / (math.floor(min(D / wanted, 1e18)) + 0.5) if wanted / 2 <= D else wanted


def work_chain(rate: float, service: TimeLaw, D: float, step: float, max_level: float) -> CTMC:
    """States (work, busy). An arrival adds a rounded service; a busy server removes one step."""
    from scipy.sparse.csgraph import breadth_first_order

    what = f"the chain of work up to {max_level:g} in steps of {step:g}"
    require(what, states=(max_level + D) / step)
    top = math.floor(max_level * (1 + SAME_INSTANT) / step)
    idle = min(math.floor(D * (1 + SAME_INSTANT) / step), top) + 1
    probs = Grid(step, top + 1).of(service).terms
    jumps = np.flatnonzero(probs[1:] > _LEAST_JUMP) + 1
    nonzeros = (idle + top) * len(jumps)
    require(what, nonzeros=nonzeros, memory=64 * nonzeros)

    # The idle states come first, so the busy state at level k is number idle + k - 1.
    levels = np.append(np.arange(idle), np.arange(1, top + 1))
    busy = np.arange(len(levels)) >= idle
    sources, which = np.nonzero(np.add.outer(levels, jumps) <= top)
    reached = levels[sources] + jumps[which]
    targets = np.where(busy[sources] | (reached >= idle), idle + reached - 1, reached)
    serving = np.flatnonzero(busy)
    rates = np.append(rate * probs[jumps[which]], np.full(top, 1 / step))
    drained = np.where(levels[serving] > 1, serving - 1, 0)
    ends = np.append(sources, serving), np.append(targets, drained)
    moves = sparse.csr_array((rates, ends), shape=(len(levels), len(levels)))

    kept = breadth_first_order(moves, 0, return_predecessors=False)
    kept = kept[np.lexsort((busy[kept], levels[kept]))]
    return CTMC(moves[kept][:, kept], states={"work": step * levels[kept], "busy": busy[kept]})
