"""A hash of whole arrays at once, by which equal rows and states are found."""

import numpy as np


def scrambled(bits: np.ndarray) -> np.ndarray:
    """Return the finaliser of SplitMix64 of each unsigned 64-bit number."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
