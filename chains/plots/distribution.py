"""The picture of a probability for each state."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from chains.plots.canvas import axes_for, next_colour, state_text
from chains.plots.masses import draw_masses
from chains.states import NumberedStates, States

if TYPE_CHECKING:
    from chains.distribution import Distribution

_MOST_NAMES = 40
_NUMBERS = (int, float, np.integer, np.floating)
# On a linear axis, this much probability at the far end is left out of a long picture.
_UNSEEN = 1e-4


def plot_distribution(distribution: Distribution, ax: Any = None, log: bool = False) -> Any:
    """Draw the probability of each state, and return the axes.

    Many states with fields, such as a queue's, show the law of their first numeric field.
    """
    states, masses = distribution.states, distribution.probabilities
    ax = axes_for(ax)
    points, label = numeric_states(states), "state"
    if points is None and len(states) <= _MOST_NAMES:
        _draw_named(ax, states, masses, log)
        return ax
    if points is None and (field := main_field(states)):
        points, label = states.column(field).astype(float), field
    elif points is None:
        points, label = np.arange(len(states), dtype=float), "position of the state"
    points, group = np.unique(points, return_inverse=True)
    masses = np.bincount(group, masses)
    shown = len(points) if log or len(points) <= _MOST_NAMES else visible_count(masses)
    draw_masses(ax, points[:shown], masses[:shown], log)
    ax.set_xlabel(label)
    return ax


def draw_by_state(ax: Any, states: States, heights: np.ndarray) -> None:
    """Draw any number that each state has."""
    if len(states) <= _MOST_NAMES:
        _draw_named(ax, states, heights, log=False)
    else:
        draw_masses(ax, np.arange(len(states), dtype=float), heights, log=False)
        ax.set_xlabel("position of the state")


def _draw_named(ax: Any, states: States, heights: np.ndarray, log: bool) -> None:
    """Draw one bar for each state, with its name below."""
    ax.bar(range(len(states)), heights, width=0.72, color=next_colour(ax), alpha=0.85, log=log)
    names = [state_text(state) for state in states]
    crowded = len(names) * (max(map(len, names)) + 2) > 70
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(range(len(names)), names, fontsize=8 if len(names) > 20 else None, **slant)
    ax.xaxis.grid(False)
    ax.set_xlabel(state_heading(states))
    ax.set_ylabel("probability")


def state_heading(states: States) -> str:
    return ", ".join(getattr(states[0], "_fields", ())) or "state"


def numeric_states(states: States) -> np.ndarray | None:
    """The states as numbers, if that is what they are."""
    if isinstance(states, NumberedStates):
        return np.arange(len(states), dtype=float)
    if all(
        isinstance(s, _NUMBERS) and not isinstance(s, bool) and -1e15 < s < 1e15 for s in states
    ):
        return np.array(list(states), dtype=float)
    return None


def main_field(states: States) -> str | None:
    """The field that says most: a count of customers, or else the one with the widest range."""
    numeric = [name for name in states.fields if states.column(name).dtype.kind in "iuf"]
    if "customers" in numeric:
        return "customers"
    return max(numeric, key=lambda name: np.ptp(states.column(name)), default=None)


def visible_count(masses: np.ndarray, unseen: float = _UNSEEN) -> int:
    """How many of the first masses hold all but `unseen` of the sum."""
    total = np.cumsum(masses)
    return min(len(masses), int(np.searchsorted(total, total[-1] * (1 - unseen))) + 2)
