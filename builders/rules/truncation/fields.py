"""Which fields of a state grow with the level, and which make up its phase."""

import copy
import dataclasses
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from builders.rules import arrays
from builders.rules.region import Outline, grows
from builders.rules.space import StateSpace

_MOST_CELLS = 8e6
_MOST_STATES_SEARCHED = 100_000
_LEAST_SAVING = 0.3
_CONTOUR_MARGIN = 1e-2


class Fields:
    """The fields of the states of a truncation. Opaque states have none.

    Attributes
    ----------
    growing
        The places of the numeric fields that grow with the level.
    """

    def __init__(self, space: StateSpace) -> None:
        self.space, states = space, space.graph.states
        if dataclasses.is_dataclass(states[0]):
            self.columns = [states.column(name) for name in states.fields]
        else:
            try:
                self.columns = arrays.columns_of(states)
            except ValueError:  # tuples of different lengths
                self.columns = []
        if space.outline is None:
            self.growing = [k for k, each in enumerate(self.columns) if grows(each, space.levels)]
        else:  # it may hold a field back
            self.growing = list(space.outline.fields)

    def sectors(self, positions: np.ndarray) -> np.ndarray:
        """For each of some states, which of the growing fields is the largest."""
        if len(self.growing) < 2:
            return np.zeros(len(positions), dtype=np.intp)
        return np.asarray(self._sizes(positions).argmax(axis=0))

    def near_axis(self, positions: np.ndarray) -> np.ndarray:
        """Those of some states in which one growing field dwarfs the others, the nearest first."""
        sizes = np.sort(self._sizes(positions), axis=0)
        order = np.argsort(sizes[:-1].sum(axis=0), kind="stable")
        return np.asarray(positions[order[(sizes[-2] <= sizes[-1] / 8)[order]]])

    def near_diagonal(self, positions: np.ndarray) -> np.ndarray:
        """Those of some states in which even the least of the growing fields is large.

        The least equal come first, since the rules may be special where two fields agree.
        """
        sizes = self._sizes(positions)
        least, order = sizes.min(axis=0), np.argsort(-np.ptp(sizes, axis=0), kind="stable")
        return np.asarray(positions[order[least[order] >= max(0.75 * least.max(), 4)]])

    def _sizes(self, positions: np.ndarray) -> np.ndarray:
        """A row for each growing field, with its size in some states."""
        return np.array([np.abs(self.columns[k][positions]) for k in self.growing])

    def phases(self, positions: np.ndarray) -> np.ndarray:
        """Number some states alike where their sector and their bounded fields agree."""
        phase = self.sectors(positions)
        for k, column in enumerate(self.columns):
            if k not in self.growing:
                codes = _codes(column[positions])
                if codes.max(initial=0) < len(positions) / 8:  # else it grows, but is no number
                    phase = _codes(phase * (codes.max(initial=0) + 1) + codes)
        return phase

    def is_unseen(self, state: Any) -> bool:
        """Whether the bounded fields of a state from further up occur nowhere below the cut."""
        known = self._seen_phases
        return known is not None and tuple(self.values(state, self._bounded)) not in known

    @property
    def has_few_phases(self) -> bool:
        """Whether the bounded fields take so few values that a new one is worth a look."""
        return bool(self._bounded) and self._seen_phases is not None

    @property
    def _bounded(self) -> list[int]:
        return [k for k in range(len(self.columns)) if k not in self.growing]

    @cached_property
    def _seen_phases(self) -> set[tuple[Any, ...]] | None:
        """None where the other fields take so many values that new ones are to be expected."""
        if len(self.growing) != 1 or len(self.space) > _MOST_STATES_SEARCHED:
            return None
        seen = set(zip(*(self.columns[k].tolist() for k in self._bounded), strict=True))
        return seen if 0 < len(seen) < len(self.space) / 8 else None

    def fits(self, state: Any) -> bool:
        """Whether a state from further up has these fields, with numbers where they grow."""
        if dataclasses.is_dataclass(state):
            has_them = all(hasattr(state, name) for name in self._names)
        else:
            has_them = len(arrays.fields_of(state)) == len(self.columns)
        return has_them and all(isinstance(v, Real) for v in self.values(state, self.growing))

    def values(self, state: Any, places: Sequence[int]) -> list[Any]:
        """The fields of `state` at some `places`."""
        if dataclasses.is_dataclass(state):
            return [getattr(state, self._names[k]) for k in places]
        return [arrays.fields_of(state)[k] for k in places]

    def replaced(self, state: Any, places: Sequence[int], values: Sequence[Any]) -> Any:
        """The state that has other `values` at some `places`."""
        if dataclasses.is_dataclass(state) and not isinstance(state, type):
            changes = {self._names[k]: value for k, value in zip(places, values, strict=True)}
            twin = copy.copy(state)  # its own checks may refuse a state that cannot be reached
            for name, value in changes.items():
                object.__setattr__(twin, name, value)
            return twin
        fields = list(arrays.fields_of(state))
        for k, value in zip(places, values, strict=True):
            fields[k] = value
        return arrays.like(state, fields)

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return self.space.graph.states.fields

    def outline(self, mass: np.ndarray, level: float) -> Outline | None:
        """Predict where the probability lies up to a higher `level`, if that saves states.

        Far from the origin the logarithm of a probability scales with the state, so a contour of
        the present solution is a contour of the next one when it is stretched.
        """
        from scipy.ndimage import maximum_filter

        space, home = self.space, self.space.graph.states[int(mass.argmax())]
        if len(self.growing) < 2 or not isinstance(home, tuple):
            return None
        cell, shape, side = self._grid()
        in_cell = np.bincount(cell, mass, minlength=np.prod(shape))
        inner = space.levels <= 0.75 * space.max_level  # clear of what piles up at the top
        rim = inner & (space.levels > 0.72 * space.max_level)
        stretch = level / (0.75 * space.max_level)
        likely = in_cell >= _CONTOUR_MARGIN ** (1 / stretch) * in_cell[cell[rim]].max(initial=0)
        cells = maximum_filter(likely.reshape(shape), size=3)
        if space.outline is None and cells.ravel()[cell[inner]].mean() > 1 - _LEAST_SAVING:
            return None
        full_level = space.max_level if space.outline is None else space.outline.full_level
        return Outline(tuple(self.growing), cells, side * stretch, full_level, home)

    def stretched(self, mass: np.ndarray, larger: "Fields") -> np.ndarray | None:
        """Guess the proportions of the solution on a `larger` truncation, as `outline` does."""
        from scipy.ndimage import distance_transform_edt, map_coordinates

        if len(self.growing) < 2 or larger.growing != self.growing:
            return None
        cell, shape, side = self._grid()
        in_cell = np.bincount(cell, mass, minlength=np.prod(shape)).reshape(shape)
        nearest = distance_transform_edt(in_cell <= 0, return_distances=False, return_indices=True)
        logs = np.log(in_cell[tuple(nearest)] / in_cell.max())
        stretch = np.maximum(larger.space.levels / (0.75 * self.space.max_level), 1.0)
        places = [np.abs(larger.columns[k]) / (side * stretch) for k in self.growing]
        return np.asarray(np.exp(stretch * map_coordinates(logs, places, order=1, mode="nearest")))

    def _grid(self) -> tuple[np.ndarray, list[int], float]:
        """Each state's cell in a grid over the growing fields, the shape, and a cell's side."""
        sizes = [np.abs(self.columns[k]) for k in self.growing]
        volume = np.prod([size.max() + 2.0 for size in sizes])
        side = max((volume / _MOST_CELLS) ** (1 / len(sizes)), 1.0)
        shape = [int(size.max() / side) + 2 for size in sizes]
        cell = np.ravel_multi_index([(size / side).astype(np.intp) for size in sizes], shape)
        return np.asarray(cell), shape, side


def _codes(column: np.ndarray) -> np.ndarray:
    """Number the distinct values from 0."""
    if column.dtype != object:
        return np.unique(column, return_inverse=True)[1]
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(v, len(numbers)) for v in column.tolist()], dtype=np.intp)
