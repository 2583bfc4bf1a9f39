"""Giving each distinct name a number, without a Python object for each of millions of names."""

import numpy as np

# Odd, with well-mixed bits: 2**64 over the golden ratio.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def number_integers(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct integers in order, and the position of each of `names` among them."""
    if names.min() < 0 or names.max() > 4 * len(names):
        return np.unique(names, return_inverse=True)
    present = np.bincount(names) > 0
    if present.all():
        return np.arange(len(present)), names
    return np.flatnonzero(present), (np.cumsum(present) - 1)[names]


def number_texts(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct texts as they first come, and the position of each of `names`.

    Sorting texts is slow, so equal ones are brought together by sorting their hashes. The item
    size of `names` must be a multiple of 8 bytes.
    """
    words = names.view(np.uint64).reshape(len(names), -1)
    first = _first_with_equal_hash(words)
    if (words[first] != words).any():  # two texts share a hash
        _, index, inverse = np.unique(names, return_index=True, return_inverse=True)
        first = index[inverse]
    is_first = first == np.arange(len(names))
    return names[is_first], (np.cumsum(is_first, dtype=np.int32) - 1)[first]


def _first_with_equal_hash(words: np.ndarray) -> np.ndarray:
    keys = np.zeros(len(words), np.uint64)
    for column in words.T:
        keys ^= column
        keys *= _MULTIPLIER
        keys ^= keys >> np.uint64(32)
    keys *= _MULTIPLIER
    # The low bits carry the position along, since sort is much quicker than argsort.
    low = np.uint64(2 ** len(words).bit_length() - 1)
    keys &= ~low
    keys |= np.arange(len(words), dtype=np.uint64)
    keys.sort()
    positions = (keys & low).view(np.int64)
    starts = np.flatnonzero(np.concatenate([[True], (keys[1:] ^ keys[:-1]) > low]))
    first = np.empty(len(words), np.int32 if len(words) < 2**31 else np.int64)
    first[positions] = np.repeat(positions[starts], np.diff(starts, append=len(words)))
    return first
