"""Convolutions of sequences, and the renewal equation."""

import numpy as np

_DIRECT = 3e5  # products that are quicker to sum than to transform


def convolve(a: np.ndarray, b: np.ndarray, count: int, direct: float = _DIRECT) -> np.ndarray:
    """Return the first `count` terms of a convolution.

    Up to `direct` products it is summed term by term, and terms of one sign keep their relative
    accuracy. Beyond that the error is relative to the largest term.
    """
    a, b = _trimmed(a[:count]), _trimmed(b[:count])
    if len(a) * len(b) <= direct or min(len(a), len(b)) <= 64:
        terms = np.convolve(a, b)
    else:
        from scipy import fft

        length = len(a) + len(b) - 1
        size = fft.next_fast_len(length, real=True)
        terms = fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[:length]
    return resized(terms, count)


def renewal(jumps: np.ndarray, count: int, direct: float = _DIRECT) -> np.ndarray:
    """Return the mean visits to 0, ..., count - 1 of a walk from 0 with these jump probabilities.

    The visits to the first half give the jumps that enter the second, from which the walk goes
    on as it did from 0. Nothing is subtracted.
    """
    if count == 1:
        return 1 / (1 - jumps[:1])
    half = (count + 1) // 2
    early = renewal(jumps, half, direct)
    entering = convolve(jumps, early, count, direct)[half:]
    return np.append(early, convolve(entering, early, count - half, direct))


def resized(terms: np.ndarray, count: int) -> np.ndarray:
    """Return a copy of the first `count` terms, with zeros for any that are missing."""
    result = np.zeros(count)
    result[: len(terms)] = terms[:count]
    return result


def _trimmed(terms: np.ndarray) -> np.ndarray:
    """Without the zeros at the end, but never empty."""
    if len(terms) and not abs(terms[-1]) <= 1e-300:
        return terms
    vanishing = np.abs(terms[::-1]) <= 1e-300
    return np.zeros(1) if vanishing.all() else terms[: len(terms) - vanishing.argmin()]
