"""Convolutions of sequences, and the renewal equation."""

import numpy as np

_DIRECT = 3e5  # products that are quicker to sum than to transform
_PIECE = 512


def convolve(a: np.ndarray, b: np.ndarray, count: int, direct: float = _DIRECT) -> np.ndarray:
    """Return the first `count` terms of a convolution.

    Up to `direct` products it is summed term by term, and terms of one sign keep their relative
    accuracy. Beyond that the error is relative to the largest term.
    """
    a, b = _trimmed(a[:count]), _trimmed(b[:count])
    if not _is_direct(a, b, direct):
        from scipy import fft

        length = len(a) + len(b) - 1
        size = fft.next_fast_len(length, real=True)
        return resized(fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[:length], count)
    if min(len(a), len(b)) <= _PIECE:
        return resized(np.convolve(a, b), count)
    terms = np.zeros(count)
    for start in range(0, len(a), _PIECE):  # later pieces need less of b
        piece = np.convolve(a[start : start + _PIECE], b[: count - start])[: count - start]
        terms[start : start + len(piece)] += piece
    return terms


def _is_direct(a: np.ndarray, b: np.ndarray, direct: float) -> bool:
    return len(a) * len(b) <= direct or min(len(a), len(b)) <= 64


def renewal(jumps: np.ndarray, count: int, direct: float = _DIRECT) -> np.ndarray:
    """Return the mean visits to 0, ..., count - 1 of a walk from 0 with these jump probabilities.

    The visits to the first half give the jumps that enter the second, from which the walk goes
    on as it did from 0. Nothing is subtracted.
    """
    if count == 1:
        return 1 / (1 - jumps[:1])
    half = (count + 1) // 2
    early = renewal(jumps, half, direct)
    if _is_direct(jumps := _trimmed(jumps[:count]), _trimmed(early), direct):
        entering = convolve(jumps, early, count, direct)[half:]
        return np.append(early, convolve(entering, early, count - half, direct))
    from scipy import fft

    size = fft.next_fast_len(count, real=True)  # what wraps around falls on the first half
    transform = fft.rfft(early, size)
    entering = fft.irfft(fft.rfft(jumps, size) * transform, size)[half:count]
    return np.append(early, fft.irfft(fft.rfft(entering, size) * transform, size)[: count - half])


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
