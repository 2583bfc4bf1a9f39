"""The exponential of a small generator at many times, by uniformisation and squaring."""

import numpy as np
from scipy import sparse

_SETTLED = 1e-14


class Exponentials:
    """Rows of ``exp((step - I) t)``, for a stochastic matrix `step` and times t in steps.

    The first `terms` of the series cover a fraction of a step. A power of two for each binary
    digit of the whole part covers the rest. Neither subtracts.

    Attributes
    ----------
    end
        The latest time that is covered: `longest` or more, unless nothing changes any more.
    """

    def __init__(
        self,
        step: np.ndarray | sparse.csr_array,
        starts: np.ndarray,
        longest: float,
        terms: int,
        integrals: bool = False,
    ) -> None:
        self._terms, self._parts = terms, 1 + integrals
        power = np.eye(step.shape[0])
        after_one, rows = np.zeros((self._parts, *power.shape)), []
        for weights in self._weights(np.ones(1))[:, 0].T:
            after_one += weights[:, None, None] * power
            rows.append(starts @ power)
            power = step @ power
        self._rows, self._doublings = np.array(rows), [after_one]
        self.end = 1.0
        while self.end < longest:
            before = self._doublings[-1]
            after = _followed_by(before, before)
            # Squaring would double the rounding error of the row sums every time.
            after[0] /= after[0].sum(axis=1, keepdims=True)
            self._doublings.append(after)
            self.end *= 2
            if (np.abs(after[0] - before[0]) <= _SETTLED * before[0]).all():
                break

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the rows by time and start, and under them their integrals, if kept."""
        fraction, whole = np.modf(times)
        found = np.tensordot(self._weights(fraction), self._rows, 1)
        for doubling in self._doublings:
            whole, digit = np.divmod(whole, 2)
            if (odd := digit > 0).any():
                found[:, odd] = _followed_by(found[:, odd], doubling)
        return found

    def _weights(self, times: np.ndarray) -> np.ndarray:
        """The probability of k steps within each time up to 1, and that of more than k."""
        factors = np.column_stack([np.exp(-times), times[:, None] / np.arange(1, self._terms + 1)])
        probs = np.cumprod(factors, axis=1)
        if self._parts == 1:
            return probs[None, :, :-1]
        return np.stack([probs[:, :-1], np.cumsum(probs[:, :0:-1], axis=1)[:, ::-1]])


def _followed_by(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The exponential over two spans of time in a row, and its integral if they have theirs."""
    both = (first[0].reshape(-1, first.shape[-1]) @ second).reshape(first.shape)
    both[1:] += first[1:]
    return both
