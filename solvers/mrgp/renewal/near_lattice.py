"""The error from a near-lattice: jumps too close together for a mesh to see.

Samples rounded to 0.001 make the distribution jump at every multiple of 0.001, for as long as
only expiries have started the timers. On a wide panel such even jumps look smooth at every order,
so no comparison of orders shows them. Their height is estimated from the characteristic function.
"""

import numpy as np

from solvers.kernels.shared import Delay
from solvers.mrgp.renewal.breakpoints import distinct, lattice_step

BINS = 2**16
PADDING = 8
BANDS = 48
CHANCE = 12  # a peak passes this many times its mean square once in exp(12) frequencies
SURELY_A_LATTICE = 0.97


class NearLattice:
    """The peaks of the characteristic function of a discrete law, by band of frequency."""

    def __init__(self, atoms: np.ndarray, weights: np.ndarray) -> None:
        probs, longest = weights / weights.sum(), atoms.max()
        self._mean, self._step = float(atoms @ probs), lattice_step(distinct(atoms[atoms > 0]))
        bins = np.bincount(np.rint(atoms / longest * BINS).astype(int), probs)
        # Past an eighth of the spectrum, the binning itself would flatten the peaks.
        heights = np.abs(np.fft.rfft(bins, PADDING * BINS))[: PADDING * BINS // 16]
        lows = np.unique(np.geomspace(1, len(heights) - 1, BANDS).astype(int))
        peaks = np.minimum(np.maximum.reduceat(heights, lows), 1.0)
        # Non-lattice values have peaks too, but make noise, which a comparison of orders does show.
        by_chance = min(np.sqrt(CHANCE * probs @ probs), SURELY_A_LATTICE)
        self._heights = peaks * (peaks > by_chance)
        self._periods = PADDING * longest / lows

    def gap(self, times: np.ndarray, resolutions: np.ndarray) -> np.ndarray:
        """Return the span of time whose expiries may gather in one jump that a panel misses."""
        gaps = self._periods * self._heights ** np.maximum(times / self._mean, 1.0)[:, None]
        unseen = (gaps * (self._periods <= 1.5 * resolutions[:, None])).max(axis=1)
        return np.maximum(unseen, np.minimum(self._step, resolutions))


def near_lattices(delays: list[Delay]) -> list[NearLattice]:
    """Return the peaks of each discrete law of several values, and of all the laws together."""
    laws = [(delay.atoms, delay.probs) for delay in delays if delay.atoms.any()]
    together = NearLattice(*(np.concatenate(part) for part in zip(*laws, strict=True)))
    return [together, *(NearLattice(*law) for law in laws if len(law[0]) > 1 and len(laws) > 1)]
