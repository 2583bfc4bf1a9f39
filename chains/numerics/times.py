"""The one check of the times at which a transient is asked for."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from chains.errors import ChainError
from chains.limits import require


def checked_times(t: ArrayLike, steps: str | None = None) -> np.ndarray:
    """Return a time, or a flat sequence of them, as a new array with no axis or one.

    The times are floats. If they count `steps`, such as "slots", they are whole numbers of any
    size.
    """
    if isinstance(t, range):
        require("a list of times", memory=40 * ((t.stop - t.start) // t.step))
    # A list is read item by item, because one float in it would round every large integer.
    plain = isinstance(t, np.ndarray) and t.dtype.kind in "iuf"
    times = np.array(t, dtype=None if plain else object)
    if times.ndim > 1:
        raise ChainError(f"t has shape {times.shape}: give one time or a flat sequence of times")
    for time in () if plain else times.flat:
        if not isinstance(time, Real) or isinstance(time, bool):
            raise ChainError(f"t holds {time!r}: give a number, or a sequence of numbers")
        if isinstance(time, Integral) and (size := abs(int(time))) > 10**308:  # beyond any float
            require(f"a time of {size.bit_length():,} binary digits", steps=size)

    approximate = times.astype(float)
    if (bad := ~((approximate >= 0) & np.isfinite(approximate))).any():
        raise ChainError(
            f"t={times[bad][0]} is not a valid time: each must be finite and at least 0 "
            "(stationary gives the long run)"
        )
    if steps is None:
        return approximate
    if (bad := approximate % 1 != 0).any():
        raise ChainError(f"t={times[bad][0]} counts {steps}: give a whole number")
    if approximate.max(initial=0) < 2**62:
        return times.astype(np.int64)
    return np.array([int(time) for time in times.flat], dtype=object).reshape(times.shape)
