"""The states that a truncation admits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Outline:
    """Where the probability lies in the space of several growing fields.

    Attributes
    ----------
    fields
        The places of those fields in a state.
    cells, width
        A mask with one axis for each field, and the side of a cell in the fields' units.
    full_level
        Up to this level every state is admitted.
    home
        A likely state. Cut edges lead there from a corner that would otherwise be a trap.
    """

    fields: tuple[int, ...]
    cells: np.ndarray
    width: float
    full_level: float
    home: Any

    def holds(self, state: Sequence[Any]) -> bool:
        try:
            return bool(self.cells.item(*[int(abs(state[k]) / self.width) for k in self.fields]))
        except IndexError:
            return False

    def reach(self, field: int) -> float:
        """The size of one of the `fields` that no cell passes."""
        return float((np.nonzero(self.cells)[self.fields.index(field)].max() + 1) * self.width)

    def holds_each(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        cell = [(np.abs(columns[k]) / self.width).astype(np.intp) for k in self.fields]
        within = np.logical_and.reduce([c < n for c, n in zip(cell, self.cells.shape, strict=True)])
        within[within] = self.cells[tuple(c[within] for c in cell)]
        return np.asarray(within)


@dataclass(frozen=True)
class Region:
    """The states up to `max_level`, or those of them within an `outline`."""

    max_level: float
    outline: Outline | None = None

    @property
    def full_level(self) -> float:
        """The level up to which every state is admitted."""
        return self.max_level if self.outline is None else self.outline.full_level

    def holds(self, state: Any, level: float) -> bool:
        if level <= self.full_level:
            return True
        return level <= self.max_level and self.outline is not None and self.outline.holds(state)

    def holds_each(self, columns: Sequence[np.ndarray], levels: np.ndarray) -> np.ndarray:
        held = levels <= self.max_level
        if self.outline is not None:
            doubtful = held & (levels > self.full_level)
            held[doubtful] = self.outline.holds_each([column[doubtful] for column in columns])
        return held


def grows(column: np.ndarray, levels: np.ndarray) -> bool:
    """Whether a field's greatest value, or its least, still rises in the top quarter of levels."""
    if column.dtype.kind not in "iuf":
        return False
    sizes, top = np.abs(column), levels.max()
    lower = levels <= 0.75 * top
    if sizes.max() > sizes[lower].max(initial=0):
        return True
    third = sizes[lower & (levels > top / 2)]
    return bool(len(third) and sizes[~lower].min() > third.min())
