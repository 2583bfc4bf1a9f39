"""Minimising over whole, listed and continuous parameters, where some points are ruled out.

The costs of threshold policies have steps (a D-policy with constant service) and walls (a
constraint, an unstable region). SciPy's scalar minimisers assume neither, and its global ones
need thousands of solves. So each axis is scanned, and then the step around the best point is
halved. Axes are nested, which lets the search follow a curved wall.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from builders.studies.families import Point, count

Costs = Callable[[list[Point]], list[float]]  # inf where a point is ruled out

_PRECISION = 1e-4  # a smooth cost is then within about 1e-8 of its least value
_TIE = 1e-12  # costs closer than this differ by rounding alone


@dataclass(frozen=True)
class Choices:
    """Listed values, searched by their position."""

    name: str
    values: Sequence[Any]

    @property
    def size(self) -> float:
        return count(self.values)

    def scan(self, points: int) -> list[float]:
        last = count(self.values) - 1
        points = min(points, last + 1)
        return [last * i // max(1, points - 1) for i in range(points)]

    def value(self, position: Any) -> Any:
        return self.values[position]

    def between(self, best: Any, other: Any) -> float | None:
        return (best + other) // 2 if abs(other - best) > 1 else None


@dataclass(frozen=True)
class Interval:
    """Every number from ``low`` to ``high``."""

    name: str
    low: float
    high: float
    size = math.inf

    def scan(self, points: int) -> list[float]:
        step = (self.high - self.low) / (points - 1)
        return [self.low + step * i for i in range(points - 1)] + [self.high]

    def value(self, position: float) -> float:
        return position

    def between(self, best: float, other: float) -> float | None:
        scale = max(abs(best), _PRECISION * (self.high - self.low))
        return (best + other) / 2 if abs(other - best) > _PRECISION * scale else None


Axis = Choices | Interval


def search(axes: Sequence[Axis], costs: Costs, points: int, fixed: Point) -> float:
    """The least cost found. ``costs`` sees, and so can record, every point that is tried."""
    axis, inner = axes[0], axes[1:]
    found: dict[float, float] = {}
    pending = axis.scan(points)
    while pending:
        batch = [fixed | {axis.name: axis.value(position)} for position in pending]
        least = [search(inner, costs, points, each) for each in batch] if inner else costs(batch)
        found.update(zip(pending, least, strict=True))
        positions = sorted(found)
        place = first_least([found[position] for position in positions])
        best = positions[place]
        if found[best] == math.inf:
            break
        halves = (axis.between(best, other) for other in positions[max(0, place - 1) : place + 2])
        pending = [position for position in halves if position is not None]
    return min(found.values())


def first_least(costs: Sequence[float]) -> int:
    """Where the least cost is. On a plateau it is the first place, whatever the rounding."""
    least = min(costs)
    return next(i for i, cost in enumerate(costs) if math.isclose(cost, least, rel_tol=_TIE))
