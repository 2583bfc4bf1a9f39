"""The times at which a distribution may jump or bend: sums of its laws' atoms and kinks."""

import math
from typing import NamedTuple

import numpy as np

from chains.numerics.lattice import SAME_INSTANT, lattice_span

MOST_BREAKPOINTS = 200_000
SUMS_A_BREAKPOINT = 10  # that one generation may try
MOST_GENERATIONS = 1000  # few enough for the rounding of a sum to stay within an instant
FINEST_LATTICE = 1e9


class Breakpoints(NamedTuple):
    """Sorted times, the rank of each (lower matters more), and whether no jump is left out."""

    times: np.ndarray
    ranks: np.ndarray
    complete: bool

    def first(self, count: int) -> "Breakpoints":
        """Return the `count` breakpoints that matter most."""
        kept = np.sort(np.argsort(self.ranks, kind="stable")[:count])
        return Breakpoints(self.times[kept], self.ranks[kept], False)

    def with_kinks(self, kinks: np.ndarray, horizon: float, depth: int, most: int) -> "Breakpoints":
        """Add about `most` sums that hold up to `depth` kinks, each of which smooths a jump."""
        bends = find_breakpoints(kinks, horizon, most, depth)
        times, ranks = [self.times], [self.ranks]
        for generation in range(1, depth + 1):
            offsets = bends.times[bends.ranks == generation]
            if len(offsets):
                some = self.first(most // len(offsets))
                sums = np.add.outer(some.times, offsets).ravel()
                times.append(sums[sums < horizon])
                rank = some.ranks + generation * (self.ranks.max() + 1)
                ranks.append(np.repeat(rank, len(offsets))[sums < horizon])
                most = max(most - len(times[-1]), 0)
        return _union(times, ranks, self.complete)

    def with_backward(self, ends: np.ndarray) -> "Breakpoints":
        """Add the backward breakpoints: the times from which a sum of values leads to `ends`.

        An expiry that falls inside a panel stays inside it, so it stays on the right side of such
        a time if that is an edge. A path is thus exact if its first expiries are breakpoints and
        its last are backward ones: the two meet in the middle, and reach twice as far as either.
        """
        some = self.first(max(MOST_BREAKPOINTS // len(ends), 1))
        times = np.subtract.outer(ends, some.times)
        inside = times > 100 * SAME_INSTANT * ends[:, None]
        ranks = np.broadcast_to(some.ranks, times.shape)
        return _union([self.times, times[inside]], [self.ranks, ranks[inside]], False)


def find_breakpoints(
    offsets: np.ndarray, horizon: float, most: int = MOST_BREAKPOINTS, depth: int = MOST_GENERATIONS
) -> Breakpoints:
    """List about `most` sums below `horizon` of the sorted `offsets`, ranked by their terms."""
    step = lattice_step(offsets)
    times, ranks = np.zeros(1), np.zeros(1, dtype=int)
    if not len(offsets):
        return Breakpoints(times, ranks, True)
    fits = step * most > horizon and depth == MOST_GENERATIONS
    if not (fits and offsets[0] < 1.5 * step):
        newest = times
        for generation in range(1, depth + 1):
            if len(times) > most:
                break
            parents = newest[: max(SUMS_A_BREAKPOINT * most // len(offsets), 1)]
            sums = np.add.outer(parents, offsets).ravel()
            partial, sums = len(parents) < len(newest), distinct(sums[sums < horizon])
            newest = sums[is_absent(sums, times)]
            if not len(newest) and not partial:
                return Breakpoints(times, ranks, True)
            places = np.searchsorted(times, newest)
            times, ranks = np.insert(times, places, newest), np.insert(ranks, places, generation)
            if partial:
                break
    if not fits:
        return Breakpoints(times, ranks, False).first(most)
    lattice = step * np.arange(math.ceil(horizon / step))
    return Breakpoints(lattice, np.ceil(lattice / offsets[-1]).astype(int), True)


def lattice_step(values: np.ndarray) -> float:
    """Return the greatest step of which all the sorted `values` are multiples; 0 if none."""
    return lattice_span(values, values.max(initial=0.0) / FINEST_LATTICE) or 0.0


def distinct(times: np.ndarray) -> np.ndarray:
    """Sort `times`, and keep one of those that are the same instant."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > SAME_INSTANT * times]


def is_absent(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Mark those of `times` that are not, up to rounding, among the sorted `known`."""
    low = np.searchsorted(known, times * (1 - SAME_INSTANT))
    return low == np.searchsorted(known, times * (1 + SAME_INSTANT), side="right")


def _union(times: list[np.ndarray], ranks: list[np.ndarray], complete: bool) -> Breakpoints:
    """Sort breakpoints, and give those of one instant the time and rank of the most important."""
    every, rank = np.concatenate(times), np.concatenate(ranks)
    instant = np.searchsorted(distinct(every), every, side="right")
    order = np.lexsort((rank, instant))
    kept = order[np.diff(instant[order], prepend=0) > 0]
    return Breakpoints(every[kept], rank[kept], complete)
