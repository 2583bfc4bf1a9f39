"""How far to truncate at first, how to grow, and when growing has become suspect."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from builders.rules import checks
from builders.rules.space import Space
from chains.limits import current_limits

_HEADROOM = 32


def first_level(model: Any, starts: Iterable[Any]) -> int:
    """Return the level of the first truncation to try."""
    highest = max(checks.checked_level(model, state) for state in starts)
    return math.ceil(highest) + _HEADROOM


def next_level(space: Space, needed: float = math.inf) -> int:
    """Return the level to try next: the one `needed`, but with at most 4 times the states."""
    level = space.max_level
    lower_half = max(int(np.searchsorted(space.levels, level / 2, side="right")), 1)
    dimension = max(math.log2(len(space) / lower_half), 1.0)
    room = 0.9 * current_limits().rule_states / len(space)
    most = max(min(4.0, room) ** (1 / dimension), 1.1)
    if space.levels[-1] <= level / 2:  # only long jumps are cut, so the states would not change
        most = max(most, 2 * space.graph.cut_levels.min() / level)
    return math.ceil(min(max(needed, 1.25 * level), most * level))


def out_of_patience(space: Space) -> bool:
    """Whether a truncation is so large that its failure must be explained, not outgrown."""
    budget = current_limits().rule_states
    if space.graph.timers.names:
        # A timed chain costs more, and far more if the moves under its timers do not repeat.
        moves = space.moves.where(space.moves.source != space.moves.target)
        rates = np.unique(moves.weight[space.graph.timer_of[moves.source] >= 0])
        budget /= 2 if len(rates) < space.max_level / 2 else 50
    return len(space) >= budget / 20 or space.max_level > 1e15
