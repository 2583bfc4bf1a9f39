"""A generator that is a polynomial in time, and uniformisation for it.

With s the share of a step of length h that has passed, write h (Q + r I) as the sum of A(j) s^j.
Then the step leads from p to the sum of the y(k), where y(0) = exp(-r h) p and (k + 1) y(k + 1)
is the sum of y(k - j) A(j). For a constant Q this is plain uniformisation.
"""

import math

import numpy as np
from scipy import sparse

from chains.ingest import row_of_entries
from chains.numerics.chebyshev import Piece, series_through

_EPS = float(np.finfo(float).eps)
_MOST_JUMPS = 600.0  # r h: exp(-r h) times the least share that is kept must not underflow
_MOST_CHANGE = 2.0  # the logarithm of the factor by which cancellation may magnify rounding
_WORK_A_CALL = 1e8


class PolynomialGenerator:
    """The polynomial through the `samples` of the rates at the nodes of a `piece` of time.

    Attributes
    ----------
    pace
        The greatest rate at which a state is left.
    misfit
        An estimate of the greatest norm of its difference from the true generator.
    noise
        The misfit that rounding alone may cause.
    """

    def __init__(self, piece: Piece, samples: list[sparse.csr_array]) -> None:
        self.piece, size = piece, max(rates.shape[0] for rates in samples)
        diagonal = np.arange(size) * (size + 1)
        places = [row_of_entries(r).astype(np.int64) * size + r.indices for r in samples]
        pattern = np.unique(np.concatenate([diagonal, *places]))
        self._sources, self._targets = np.divmod(pattern, size)
        self._diagonal = np.searchsorted(pattern, diagonal)
        values = np.zeros((len(samples), len(pattern)))
        for row, place, rates in zip(values, places, samples, strict=True):
            row[np.searchsorted(pattern, place)] = rates.data
            row[self._diagonal] = -np.bincount(self._sources, row, size)
        self._series = series_through(values)
        self._norms = np.array([np.bincount(self._sources, c).max() for c in np.abs(self._series)])
        self.pace = -float(values[:, self._diagonal].min())
        self.misfit = float(self._norms[-2:].sum())
        self.noise = 32 * _EPS * self.pace + 2 * piece.jitter * float(self._norms[1:].sum())

    def advance(self, vector: np.ndarray, start: float, end: float) -> float:
        """Take `vector` from one time to another in place; return the error of the arithmetic."""
        from solvers.kernels.taylor import sum_series

        jumps = min(max(_WORK_A_CALL / self._series.size, 4.0), _MOST_JUMPS)
        longest, error = jumps / self.pace if self.pace else math.inf, 0.0
        while start < end:
            reach = start + (end - start) / max(math.ceil((end - start) / longest), 1)
            stop, powers, norms = self._step(start, min(reach, end))
            # The highest powers of a short step are below rounding.
            kept = max(int((np.cumsum(norms[::-1]) > 8 * _EPS).sum()), 1)
            entries = (stop - start) * powers[:, :kept].T @ self._series
            error += float(norms[kept:].sum())
            norms[0] = max(-entries[0, self._diagonal].min(), 0.0)
            entries[0, self._diagonal] += norms[0]
            vector *= math.exp(-norms[0])
            terms = sum_series(self._sources, self._targets, entries, norms[:kept], vector)
            error += 2 * _EPS * terms
            start = stop
        return error

    def _step(self, start: float, stop: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Shorten a step until the generator changes little within it.

        Return its end, each Chebyshev polynomial in powers of s, and a bound on each A(j).
        """
        degree, piece = self.piece.degree, self.piece
        origin, width = piece.scaled(start), 2 * (stop - start) / (piece.end - piece.start)
        powers = np.zeros((degree + 1, degree + 1))
        powers[0, 0], powers[1, :2] = 1.0, (origin, width)
        for n in range(1, degree):
            powers[n + 1] = 2 * origin * powers[n] - powers[n - 1]
            powers[n + 1, 1:] += 2 * width * powers[n, :-1]
        norms = (stop - start) * (self._norms @ np.abs(powers))
        change = float(norms[1:] @ (1 / np.arange(2, degree + 2)))
        if change <= _MOST_CHANGE:
            return stop, powers, norms
        return self._step(start, start + (stop - start) * max(0.9 * (2 / change) ** 0.5, 0.25))
