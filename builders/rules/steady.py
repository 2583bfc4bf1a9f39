"""Grow the truncation until the steady state meets its tolerance."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import solvers
from builders.rules import checks
from builders.rules.graph import CUT, Edges
from builders.rules.growth import first_level, next_level, out_of_patience
from builders.rules.space import Space, explore
from chains.distribution import Distribution, initial_vector
from chains.errors import ToleranceNotMet, TooLarge, UnstableModel
from chains.limits import current_limits
from chains.report import SMALLEST_TOL, checked_tol
from chains.structure import closed_classes
from chains.timed import TimedChain
from solvers.timed.steady import timed_steady_state

# What a tail that is too heavy for the default tolerance must still meet.
HEAVY_TAIL_TOL = 1e-6


class Solved(NamedTuple):
    """The steady state of a truncation."""

    space: Space
    distribution: Distribution
    flows: Edges  # how often each move and each ring happens, a unit of time
    tol: float | None = None  # what the user asked for


class _Tail(NamedTuple):
    error: float  # estimated, of any probability and relatively of the mean level
    decay: float  # mass in the top quarter of the levels over that in the quarter below
    top_half: float  # the mass there, or the probability of escaping for good


def solve_stationary(model: Any, tol: float | None, max_level: float | None, method: str) -> Solved:
    """Solve the truncation at `max_level`, or else the first one that meets `tol`."""
    aim = checked_tol(tol)
    starts = model._starts()
    level = first_level(model, starts) if max_level is None else max_level
    while True:
        space = explore(model, list(starts), level)
        solved = _solve(space, starts, method, tol)
        if not space.is_cut:
            return solved
        tail = _tail(solved, starts)
        report = solved.distribution.report
        error = min(report.error + tail.error, 1.0)
        # The solver has already met a given tol, and no truncation can lower its error.
        allowed = aim / 2 if tol is None else aim - report.error
        if tail.error <= allowed or (max_level is not None and tol is None):
            break
        if max_level is not None:
            raise ToleranceNotMet(
                f"max_level={max_level:g} leaves an estimated error of {error:.1e}, above "
                f"tol={aim:g}: raise max_level, or leave it out"
            )
        needed = _level_needed(tail, level, allowed)
        if out_of_patience(space):
            if _give_up(space, tail, needed, tol):
                break
            needed = min(needed, 2 * level)
        level = next_level(space, needed)
    reason = "; ".join(filter(None, [f"truncated at level {level:,.0f}", report.reason]))
    solved.distribution.report = replace(report, error=error, proven=False, reason=reason)
    return solved


def _solve(space: Space, starts: dict[Any, float], method: str, tol: float | None) -> Solved:
    chain, initial = space.chain(), initial_vector(space.states, starts)
    share = None if tol is None else max(tol / 2, SMALLEST_TOL)
    ring_rates = np.zeros(len(space))
    if isinstance(chain, TimedChain):
        steady = timed_steady_state(chain, initial, method, share)
        distribution, ring_rates = steady.distribution, steady.ring_rates
    else:
        distribution = solvers.stationary(chain, initial, method, share)
    moves, rings = space.moves, space.rings
    flows = Edges(
        np.append(moves.source, rings.source),
        np.append(moves.target, rings.target),
        np.append(
            distribution.probabilities[moves.source] * moves.weight,
            ring_rates[rings.source] * rings.weight,
        ),
    )
    return Solved(space, distribution, flows, tol)


def _tail(solved: Solved, starts: dict[Any, float]) -> _Tail:
    """Estimate what the truncation leaves out, from how the mass falls towards it."""
    space, mass, flows = solved.space, solved.distribution.probabilities, solved.flows
    levels, top = space.levels, max(space.max_level, 1)
    mean = float(mass @ levels)
    lower = float(mass[(levels > top / 2) & (levels <= 0.75 * top)].sum())
    upper = float(mass[levels > 0.75 * top].sum())
    # Mass that is too small to be a normal number says nothing about its trend.
    decay = 0.0 if upper < 1e-300 else upper / lower if lower else math.inf
    beyond = 3 * upper / (1 - decay) * top / max(mean, 1) if decay < 1 else math.inf

    # A long jump may be cut from far below the top. Were it taken, the way back down would
    # last about its length, counted in steps down, at levels up to its end.
    cut, ends = flows.target == CUT, space.graph.cut_levels
    if lost := float(flows.weight[cut] @ (ends * (ends - levels[flows.source[cut]]))):
        kept = flows.where(~cut)
        down = float(kept.weight @ np.maximum(levels[kept.source] - levels[kept.target], 0))
        beyond += lost / down if down else math.inf
    escape = _escape(space, starts) if not mass[flows.source[cut]].all() else 0.0
    return _Tail(beyond + escape, 1.0 if escape > beyond else decay, max(lower + upper, escape))


def _escape(space: Space, starts: dict[Any, float]) -> float:
    """The probability of meeting the truncation before settling in a closed class."""
    settled = np.zeros(len(space), dtype=bool)
    settled[np.concatenate(closed_classes(space.chain()._graph))] = True
    if settled[space.cut_from].all():
        return 0.0
    passage = solvers.first_passage(space.chain_with_sink(stop=settled), [len(space)])
    return float(initial_vector(space.states, starts) @ passage.probability[:-1])


def _level_needed(tail: _Tail, level: float, allowed: float) -> float:
    """Where a geometric tail would have fallen far enough."""
    if not (0 < tail.decay < 1 and allowed > 0 and math.isfinite(tail.error)):
        return math.inf
    return level * (1 + math.log(allowed / 4 / tail.error) / math.log(tail.decay) / 3)


def _give_up(space: Space, tail: _Tail, needed: float, tol: float | None) -> bool:
    """Judge a large truncation: True to accept it, False to grow on, or raise."""
    model, level = space.model, space.max_level
    name = type(model).__name__
    long_tailed = [law for law in space.graph.timers.laws if law.sf(200 * law.mean()) > 1e-30]
    # A heavy tail piles some probability at the top even if the model is stable.
    piled_up = tail.top_half > (0.3 if long_tailed else 1e-3)
    if piled_up and tail.decay > 0.999 and model._load is None:
        raise UnstableModel(
            f"{name} looks unstable: with {len(space):,} states up to level {level:,.0f}, the "
            f"probability does not fall as the level rises ({tail.top_half:.3g} is in or past the "
            f"top half, with moves such as {_a_cut_move(space)}). Lower the load, or use "
            "transient(); if it does settle at a higher level, pass max_level"
        )
    if tail.decay >= 0.999 and model._load is None and not long_tailed:
        raise ToleranceNotMet(
            f"the probability of {name} rises again towards level {level:,.0f}, so it may be "
            "unstable: pass max_level to accept a truncation"
        )
    if long_tailed and not piled_up:
        if tol is None and tail.error <= HEAVY_TAIL_TOL:
            return True
        # Long rows make the work quadratic, so only a near miss earns a few more levels.
        near_miss = tail.error <= 100 * (HEAVY_TAIL_TOL if tol is None else tol)
        if near_miss and level < current_limits().rule_states / 20:
            return False
        remedy = f"tol={2 * tail.error:.0e} can be met" if tail.error < 0.1 else "pass max_level"
        if any(math.isinf(law.moment(2)) for law in long_tailed):
            remedy = "with its infinite variance the mean level may be inf; pass max_level"
        raise ToleranceNotMet(
            f"the tail of {long_tailed[0]!r} leaves {name} an estimated error of "
            f"{min(tail.error, 1):.1e} at level {level:,.0f}: {remedy}"
        )
    limit = current_limits().rule_states
    if 0 < tail.decay < 1 and needed / level * len(space) > limit:
        raise TooLarge(
            f"{name} needs about {needed:.2g} levels, more than {limit:,.0f} states hold: its "
            "load is very near 1. Lower the load, ask for a larger tol, or raise the limit with "
            "chains.limits(rule_states=...)"
        )
    return False


def _a_cut_move(space: Space) -> str:
    state = space.states[space.cut_from.max()]
    return f"{state!r} to {max(checks.successors(space.model, state), key=space.model.level)!r}"
