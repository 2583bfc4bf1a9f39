"""How the work grows with the level, and so how far a truncation can go."""

import math

import numpy as np

from builders.rules.graph import CUT
from builders.rules.space import StateSpace
from chains.laws import TimeLaw
from chains.limits import current_limits

_EDGES_A_STATE = 6.0
_HIGHEST_LEVEL = 1e15
_GAIN_OF_AN_OUTLINE = 0.55  # in dimensions: a later outline fits more closely than an early one
# Shares of the allowance.
LARGE = 0.05  # from here on a failure must be explained, and not just outgrown
COMFORTABLE = 0.2  # from here on the default settles for less than it aims at
GENEROUS = 0.5  # and from here on for the most that it accepts
AFFORDABLE = 0.97


class Budget:
    """The share of `limits(rule_states=...)` that a truncation takes, and that a larger would."""

    def __init__(self, space: StateSpace) -> None:
        self.level, levels = max(space.max_level, 1.0), space.levels
        quarter, lower = np.searchsorted(levels, self.level / np.array([4, 2]), "right")
        count = below = 0
        for source, target, _ in space.moves, space.expiries:
            count += int(np.count_nonzero(kept := target != CUT))
            below += int(np.count_nonzero(kept & (source < lower) & (target < lower)))
        self.long_tailed = [law for law in space.timers.laws if _is_long_tailed(law)]
        self.dimension = _power(len(space), lower)
        # The top levels are thin where their states are reached only by way of higher ones.
        top = len(space) - np.searchsorted(levels, 0.75 * self.level, "right")
        if space.outline is not None:
            self.dimension = len(space.outline.fields) - _GAIN_OF_AN_OUTLINE
        elif 0 < 1.2 * top < len(space) - lower - top:
            self.dimension = max(self.dimension, _power(lower, quarter))
        allowed, has_varied_rates = current_limits().rule_states, self._has_varied_rates(space)
        # Timers cost more: far more if their rows are long, or differ from level to level.
        cost = (50 if has_varied_rates else 2) * (10 if self.long_tailed else 1)
        self._extra_power = 2 if has_varied_rates and self.long_tailed else 0
        self._costs = [
            (len(space) / allowed * (cost if space.timers.names else 1), self.dimension),
            (max(count, 1) / allowed / _EDGES_A_STATE, _power(count, below)),
        ]

    @property
    def share(self) -> float:
        """The share that this truncation takes."""
        return 1.0 if self.level > _HIGHEST_LEVEL else max(share for share, _ in self._costs)

    @property
    def is_linear(self) -> bool:
        """Whether the work grows no faster than the level."""
        return max(power for _, power in self._costs) < 1.3 and not self.long_tailed

    @property
    def for_target(self) -> float:
        """The share that the default target is worth."""
        return AFFORDABLE if self.is_linear else COMFORTABLE

    def level_at(self, share: float) -> float:
        """The level at which a truncation would take this `share`."""
        reach = min((share / taken) ** (1 / power) for taken, power in self._costs)
        return float(min(self.level * reach, 2 * _HIGHEST_LEVEL))

    def level_grown(self, factor: float) -> float:
        """The level at which the work would have grown by this `factor`."""
        power = max(power for _, power in self._costs) + self._extra_power
        return float(self.level * factor ** (1 / power))

    def _has_varied_rates(self, space: StateSpace) -> bool:
        """Whether the rates under the timers differ from level to level."""
        if not space.timers.names:
            return False
        moves = space.moves.where(space.moves.source != space.moves.target)
        rates = np.unique(moves.weight[space.timer_of[moves.source] >= 0])
        return len(rates) >= self.level / 2


def _power(whole: int, lower_half: int) -> float:
    """The power of the level by which a count grows."""
    power = max(math.log2(max(whole, 1) / max(lower_half, 1)), 1.0)
    return max(power, math.floor(power + 0.15))  # a polynomial nears its degree from below


def _is_long_tailed(law: TimeLaw) -> bool:
    mean = law.mean()
    return math.isinf(mean) or (law.sf(200 * mean) > 1e-30 and law.phase_type() is None)
