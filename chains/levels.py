"""Infinitely many states: a finite boundary, and one level of phases that is shifted upwards."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from chains.states import ColumnStates, States, fields_of, from_labels, like


@dataclass(frozen=True)
class LevelStates:
    """The states of a chain whose levels 0, 1, 2, ... repeat.

    Attributes
    ----------
    boundary, phases
        The states that are on no level, and those of level 0.
    shift
        What one level adds to each field of a state.
    derived
        What it adds to the columns that are worked out from a state, where that is not 0.
    heights
        A number for each boundary state and each phase, and what a level adds to it, by which
        the states are sorted.
    """

    boundary: States
    phases: States
    shift: tuple[int, ...]
    heights: tuple[np.ndarray, np.ndarray, float]
    derived: Mapping[str, int] = field(default_factory=dict)

    def slope(self, name: str) -> int:
        """Return what one level adds to a column."""
        self.phases.column(name)
        return self._slopes.get(name, 0)

    def at(self, levels: np.ndarray, phases: np.ndarray) -> States:
        """Return the states with these levels and phases."""
        example = self.phases[0]
        if isinstance(self.phases, ColumnStates):
            states = self.phases.take(phases)
        else:
            columns = [
                (column[phases] + step * levels if step else column[phases]).tolist()
                for column, step in zip(self._columns, self.shift, strict=True)
            ]
            states = from_labels([like(example, row) for row in zip(*columns, strict=True)])
        taken = self.phases._taken(phases)
        moved = {name: taken[name] + step * levels for name, step in self._slopes.items()}
        return states._with_columns(taken | moved)

    def first(self, count: int) -> States:
        """Return the boundary, and then the states of the first `count` levels."""
        return self.with_boundary(*np.divmod(np.arange(count * len(self.phases)), len(self.phases)))

    def with_boundary(self, levels: np.ndarray, phases: np.ndarray) -> States:
        """Return the boundary, and then the states with these levels and phases."""
        above = self.at(levels, phases)
        names = [name for name in above.fields if name in self.boundary.fields]
        columns = {n: np.concatenate([self.boundary.column(n), above.column(n)]) for n in names}
        if isinstance(self.boundary, ColumnStates) and isinstance(above, ColumnStates):
            return above._with_columns(columns)
        return from_labels([*self.boundary, *above])._with_columns(columns)

    def locate(self, state: Any) -> list[tuple[int, int]]:
        """Return each level and phase at which `state` stands."""
        fields, leader = fields_of(state), int(np.flatnonzero(self.shift)[0])
        if len(fields) != len(self.shift) or not all(
            isinstance(value, Real) for value, step in zip(fields, self.shift, strict=True) if step
        ):
            return []
        levels = (fields[leader] - self._columns[leader].astype(float)) / self.shift[leader]
        phases = np.flatnonzero((levels >= 0) & (levels == np.floor(levels)) & (levels < 2**62))
        found = zip(levels[phases].astype(int).tolist(), phases.tolist(), strict=True)
        candidates = self.at(levels[phases].astype(int), phases) if len(phases) else ()
        return [place for place, other in zip(found, candidates, strict=True) if other == state]

    def top(self, event: Any, fields: Mapping[str, Any]) -> int | None:
        """Return the highest level that a selection of states can touch; None for a mask."""
        levels = [0.0]
        if event is not None:
            single = self.locate(event) or event in self.boundary or not isinstance(event, Iterable)
            listed = [event] if single else event
            if not isinstance(listed, list | tuple | set | frozenset | range) or any(
                isinstance(state, bool | np.bool_) for state in listed
            ):
                return None
            levels += [level for state in listed for level, _ in self.locate(state)]
        for name, value in fields.items():
            if value is not None and (slope := self.slope(name)):
                several = isinstance(value, list | set | frozenset | range | np.ndarray)
                values = [v for v in (value if several else [value]) if isinstance(v, Real)]
                found = np.subtract.outer(np.array(values, float), self.phases.column(name)) / slope
                levels.append(found[np.isfinite(found)].max(initial=0))
        return int(max(levels))

    @cached_property
    def _columns(self) -> list[np.ndarray]:
        rows = zip(*map(fields_of, self.phases), strict=True)
        return [np.fromiter(values, dtype=object, count=len(self.phases)) for values in rows]

    @cached_property
    def _slopes(self) -> dict[str, int]:
        example = self.phases[0]
        moved = like(
            example,
            [v + s if s else v for v, s in zip(fields_of(example), self.shift, strict=True)],
        )
        own = from_labels([example, moved])
        slopes = {name: own.column(name).tolist() for name in own.fields}
        return {name: b - a for name, (a, b) in slopes.items() if a != b} | dict(self.derived)
