"""The order in which to compute the tiles of several steps, for the cache and for threads.

With mass in every state, a step waits for memory. But a tile needs only the tiles within `reach`
of it from the step before, so each step can follow close behind the last, while that is still in
the cache. Each thread takes a range of tiles that narrows by `reach` with every step, so it needs
nothing from the others. The wedges left between the ranges are filled in afterwards.

A schedule has rows of (step, first tile, last tile + 1), to be computed in that order. It is
valid even if the steps alternate between two vectors.
"""

import functools
from itertools import pairwise

import numpy as np

MOST_STEPS = 8  # in one pass through memory
_TILES_IN_A_RUN = 32


def balanced_cuts(live: np.ndarray, shares: int) -> list[int]:
    """Return the tiles at which to cut, so that each share has as many `live` ones.

    The two ends make one share between them, which leaves a wedge for each share too.
    """
    counts = np.cumsum(live)
    return np.searchsorted(counts, counts[-1] * (np.arange(shares) + 0.5) / shares).tolist()


def steps_in_a_pass(bounds: tuple[int, ...], reach: int) -> int:
    """Return as many steps as keep the wedges at `bounds` apart."""
    narrowest = min(last - first for first, last in pairwise(bounds))
    return min(max(narrowest // (2 * reach + 1), 1), MOST_STEPS)


@functools.lru_cache(maxsize=2)  # once the mass is everywhere, all passes are alike
def schedules(
    bounds: tuple[int, ...], reach: int, steps: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return those of the ranges between `bounds`, and then those of the wedges at the cuts.

    The schedules in either list may run at the same time.
    """
    lags = reach * np.arange(steps)
    cuts, level = bounds[1:-1], np.zeros_like(lags)
    firsts = [bounds[0] + level] + [cut + lags for cut in cuts]
    lasts = [cut - lags for cut in cuts] + [bounds[-1] + level]
    ranges = [_wavefront(*ends, lags) for ends in zip(firsts, lasts, strict=True)]
    ranges.append(ranges.pop(0))  # the two short ones go last
    return ranges, [_wavefront(cut - lags, cut + lags, lags) for cut in cuts if lags[-1]]


def _wavefront(firsts: np.ndarray, lasts: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Cover the tiles from `firsts` to `lasts` of each step, which stays `lags` behind step 0."""
    fronts = np.arange(firsts[0], lasts[-1] + lags[-1], _TILES_IN_A_RUN)[:, None] - lags
    rows = np.empty((*fronts.shape, 3), np.int64)
    rows[..., 0] = np.arange(len(lags))
    rows[..., 1] = np.maximum(fronts, firsts)
    rows[..., 2] = np.minimum(fronts + _TILES_IN_A_RUN, lasts)
    return rows.reshape(-1, 3)
