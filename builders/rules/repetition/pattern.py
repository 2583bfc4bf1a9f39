"""A block of states, and the shift of their whole-number fields that leads to the next block."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from builders.rules.repetition.answers import Examiner
from builders.rules.repetition.coding import positions
from builders.rules.space import StateSpace
from chains.levels import LevelStates
from chains.numerics.hashing import scrambled
from chains.states import States

LONGEST_PERIOD = 32


@dataclass(frozen=True)
class Pattern:
    """The block 0 of a repetition that may still prove false. Its states are the phases.

    Attributes
    ----------
    rows, heights
        The coded phases, and the model's level in each.
    shift, step
        What a block adds to a coded state, and to its level.
    """

    examiner: Examiner
    phases: States
    rows: np.ndarray
    heights: np.ndarray
    shift: np.ndarray
    step: float

    @classmethod
    def of(
        cls, space: StateSpace, examiner: Examiner, rows: np.ndarray, middle: float
    ) -> "Pattern | None":
        """Return the fewest levels from `middle` on whose first level comes again, shifted."""
        levels = space.levels
        ends = np.append(np.flatnonzero(np.diff(levels, prepend=-1)), len(levels))
        ends = ends[ends >= np.searchsorted(levels, middle)][: LONGEST_PERIOD + 2]
        sizes = np.diff(ends)
        if not (sizes[1:] == sizes[:1]).any():
            return None
        blocks = [rows[a:b][np.lexsort(rows[a:b].T)] for a, b in pairwise(ends)]
        for period in (np.flatnonzero(sizes[1:] == sizes[0]) + 1).tolist():
            shift = blocks[period][0] - blocks[0][0]
            # Near the cut a level may lack states that are reached from above.
            pairs = (
                (a, b) for a, b in zip(blocks, blocks[period:], strict=False) if len(a) == len(b)
            )
            if not shift[~examiner.coding.counted].any() and all(
                (b - a == shift).all() for a, b in pairs
            ):
                chosen, step = (
                    np.arange(ends[0], ends[period]),
                    levels[ends[period]] - levels[ends[0]],
                )
                phases = space.graph.states.take(chosen)
                return cls(examiner, phases, rows[chosen], levels[chosen], shift, float(step))
        return None

    def __len__(self) -> int:
        return len(self.rows)

    def states(self, blocks: np.ndarray) -> States:
        """Return the states of each of these blocks in turn."""
        phases = np.arange(len(blocks) * len(self)) % len(self)
        return self._levels.at(blocks.repeat(len(self)), phases)

    def height(self, block: int) -> float:
        """Return the model's lowest level in a block."""
        return float(self.heights[0] + self.step * block)

    def widened(self, factor: int) -> "Pattern":
        """Return the pattern whose block is `factor` of these."""
        blocks = np.arange(factor)
        return replace(
            self,
            phases=self.states(blocks),
            rows=(self.rows + blocks[:, None, None] * self.shift).reshape(-1, len(self.shift)),
            heights=np.add.outer(self.step * blocks, self.heights).ravel(),
            shift=factor * self.shift,
            step=factor * self.step,
        )

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the phase of each coded state, or -1 if it is in no block, and its block."""
        (keys, blocks), (own_keys, own_blocks) = self._reduced(rows), self._own
        phases = positions(own_keys, keys)
        return phases, blocks - own_blocks[phases]

    def marks(self, blocks: np.ndarray) -> np.ndarray:
        """Return, by block and phase, a hash of what the rules say. It is blind to the shift."""
        answers = self.examiner.ask(self.states(blocks))
        marks = self.examiner.marks(answers, np.repeat(blocks, len(self)), self.shift, self.slope)
        return marks.reshape(len(blocks), len(self))

    def block_marks(self, blocks: np.ndarray) -> np.ndarray:
        """Return one hash for each block."""
        return np.asarray(
            scrambled(self.marks(blocks) + np.arange(len(self), dtype=np.uint64)).sum(axis=1)
        )

    @cached_property
    def slope(self) -> float:
        """What a block adds to the rule `customers`, or 0 if there is none."""
        ends = self._levels.at(np.arange(2), np.zeros(2, int))
        return float(np.diff(self.examiner.customers(ends, lambda: ends))[0])

    @cached_property
    def _levels(self) -> LevelStates:
        heights = self.heights[:0], self.heights, self.step
        return LevelStates(self.phases, self.phases, tuple(self.shift[:-1].tolist()), heights)

    @cached_property
    def _own(self) -> tuple[np.ndarray, np.ndarray]:
        return self._reduced(self.rows)

    def _reduced(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The key of each state once it is shifted back as far as a rising field allows."""
        leader, keys = (self.shift != 0).argmax(), self.examiner.coding.keys
        blocks = rows[:, leader] // self.shift[leader]
        return keys(rows) - blocks * keys(self.shift), blocks
