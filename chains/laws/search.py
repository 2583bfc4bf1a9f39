"""Quantiles by search, for a cdf that may have jumps and flat stretches."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def first_reaching(
    rising: Callable[[NDArray[Any]], NDArray[Any]],
    levels: NDArray[Any],
    support: tuple[float, float],
    size: float,
    whole: bool,
) -> NDArray[Any]:
    """The least x at which a function that never falls reaches each level.

    ``size`` is the typical size of x, and ``whole`` says that x moves in steps of 1.
    """
    start, end = support
    ends = np.full((len(levels), 2), float(start))
    gaps = rising(ends[:1, 0]) - np.column_stack([levels, levels])
    short = which = np.flatnonzero(gaps[:, 1] < 0)
    while len(short):
        further = np.array([min(start + size, end)])
        ends[short, 0], gaps[short, 0] = ends[short, 1], gaps[short, 1]
        ends[short, 1], gaps[short, 1] = further, rising(further) - levels[short]
        short, size = short[gaps[short, 1] < 0], 2 * size
    while len(which := which[_has_room(ends[which], whole)]):
        trials = _trials(ends[which], gaps[which], whole)
        points = np.column_stack([ends[which, 0], trials, ends[which, 1]])
        tried = rising(trials) - levels[which, None]
        found = np.column_stack([gaps[which, 0], tried, gaps[which, 1]])
        around = np.argmax(found >= 0, axis=1)[:, None] + [-1, 0]
        ends[which] = np.take_along_axis(points, around, axis=1)
        gaps[which] = np.take_along_axis(found, around, axis=1)
    return ends[:, 1]


def _middles(ends: NDArray[Any], whole: bool) -> NDArray[Any]:
    low, high = ends.T
    return low + np.floor((high - low) / 2) if whole else low / 2 + high / 2


def _has_room(ends: NDArray[Any], whole: bool) -> NDArray[Any]:
    middles = _middles(ends, whole)
    return (ends[:, 0] < middles) & (middles < ends[:, 1])


def _trials(ends: NDArray[Any], gaps: NDArray[Any], whole: bool) -> NDArray[Any]:
    """The middle, which always halves a bracket, and a pair around the secant's root.

    Where the function is smooth the pair catches the root, and the bracket's width is squared.
    """
    middles = _middles(ends, whole)[:, None]
    if whole:
        return middles
    width = ends[:, 1] - ends[:, 0]
    root = ends[:, 0] + width * (gaps[:, 0] / (gaps[:, 0] - gaps[:, 1]))
    size = np.abs(ends).max(axis=1)
    margin = np.maximum(width * np.minimum(width / size, 0.1), 4 * np.spacing(size))
    pair = np.clip(root[:, None] + np.outer(margin, [-1, 1]), ends[:, :1], ends[:, 1:])
    return np.sort(np.column_stack([pair, middles]), axis=1)
