"""Weights as mantissas and exponents, since they may span more than the range of a double."""

import numpy as np

# A term this many binary places below the largest adds nothing to a sum.
_NEGLIGIBLE = -200
_VANISHING = -1100


def normalised(mantissas: np.ndarray, exponents: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Divide the weights in each range ``groups[g]:groups[g + 1]`` by their sum."""
    firsts, counts = groups[:-1], np.diff(groups)
    shifts = exponents - np.repeat(np.maximum.reduceat(exponents, firsts), counts)
    shifts = np.maximum(shifts, _VANISHING, out=shifts).astype(np.int32)
    with np.errstate(under="ignore"):
        totals = np.add.reduceat(np.ldexp(mantissas, np.maximum(shifts, _NEGLIGIBLE)), firsts)
        return np.ldexp(mantissas / np.repeat(totals, counts), shifts)
