"""Jumps too close together for a mesh to see.

Samples rounded to 0.001 make the distribution jump at every multiple of 0.001, for as long as
only rings have started the timers. On a wide panel so even a comb looks smooth at every order,
so no comparison of orders shows it. Its height is estimated here from the characteristic function.
"""

import numpy as np

from solvers.timed.evolution.breaks import lattice_step
from solvers.timed.evolution.delays import Delay

BINS = 2**16
PADDING = 8
BANDS = 48


class Comb:
    """The peaks of the characteristic function of a discrete law, by band of frequency."""

    def __init__(self, delay: Delay) -> None:
        atoms, probs = delay.atoms, delay.probs / delay.probs.sum()
        self._mean = float(atoms @ probs)
        bins = np.bincount(np.rint(atoms / atoms[-1] * BINS).astype(int), probs)
        # Past an eighth of the spectrum, the binning itself would flatten the peaks.
        heights = np.abs(np.fft.rfft(bins, PADDING * BINS))[: PADDING * BINS // 16]
        lows = np.unique(np.geomspace(1, len(heights) - 1, BANDS).astype(int))
        self._heights = np.minimum(np.maximum.reduceat(heights, lows), 1.0)
        self._periods = PADDING * atoms[-1] / lows
        self._step = lattice_step(atoms[atoms > 0]) if len(atoms) > 1 else atoms[0]

    def gap(self, times: np.ndarray, resolutions: np.ndarray) -> np.ndarray:
        """Return the span of time whose rings may gather in one jump that a panel misses."""
        rings = np.maximum(times / self._mean, 1.0)[:, None]
        unseen = self._periods <= 1.5 * resolutions[:, None]
        gaps = (self._periods * self._heights**rings * unseen).max(axis=1)
        return np.maximum(gaps, np.minimum(self._step, resolutions))
