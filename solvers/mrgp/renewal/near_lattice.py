"""Jumps too close together for a mesh to see.

Samples rounded to 0.001 make the distribution jump at every multiple of 0.001, for as long as
only rings have started the timers. On a wide panel so even a comb looks smooth at every order,
so no comparison of orders shows it. Its height is estimated here from the characteristic function.
"""

import numpy as np

from solvers.kernels.shared import Delay
from solvers.mrgp.renewal.breakpoints import distinct, lattice_step

BINS = 2**16
PADDING = 8
BANDS = 48
CHANCE = 12  # a peak passes this many times its mean square once in exp(12) frequencies
SURELY_A_COMB = 0.97


class Comb:
    """The peaks of the characteristic function of a discrete law, by band of frequency."""

    def __init__(self, atoms: np.ndarray, weights: np.ndarray) -> None:
        probs, longest = weights / weights.sum(), atoms.max()
        self._mean, self._step = float(atoms @ probs), lattice_step(distinct(atoms[atoms > 0]))
        bins = np.bincount(np.rint(atoms / longest * BINS).astype(int), probs)
        # Past an eighth of the spectrum, the binning itself would flatten the peaks.
        heights = np.abs(np.fft.rfft(bins, PADDING * BINS))[: PADDING * BINS // 16]
        lows = np.unique(np.geomspace(1, len(heights) - 1, BANDS).astype(int))
        peaks = np.minimum(np.maximum.reduceat(heights, lows), 1.0)
        # Scattered values have peaks too, but make noise, which a comparison of orders does show.
        by_chance = min(np.sqrt(CHANCE * probs @ probs), SURELY_A_COMB)
        self._heights = peaks * (peaks > by_chance)
        self._periods = PADDING * longest / lows

    def gap(self, times: np.ndarray, resolutions: np.ndarray) -> np.ndarray:
        """Return the span of time whose rings may gather in one jump that a panel misses."""
        gaps = self._periods * self._heights ** np.maximum(times / self._mean, 1.0)[:, None]
        unseen = (gaps * (self._periods <= 1.5 * resolutions[:, None])).max(axis=1)
        return np.maximum(unseen, np.minimum(self._step, resolutions))


def combs_of(delays: list[Delay]) -> list[Comb]:
    """Return the combs of each discrete law of several values, and of all the laws together."""
    laws = [(delay.atoms, delay.probs) for delay in delays if delay.atoms.any()]
    together = Comb(*(np.concatenate(part) for part in zip(*laws, strict=True)))
    return [together, *(Comb(*law) for law in laws if len(law[0]) > 1 and len(laws) > 1)]
