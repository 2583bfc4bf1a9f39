"""The law of the number of successes among fewer and fewer exchangeable trials."""

import numpy as np

from chains.jit import kernel

SMALLEST = 2.0**-1022


@kernel
def thin_rows(
    law: np.ndarray,
    begin: int,
    end: int,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    diagonal: np.ndarray,
    all_succeed: np.ndarray,
) -> None:
    """Write the rows from `begin` up to `end` of a CSR matrix, with its diagonal apart.

    With n rows, row i >= 1 is the law for n - i trials, from column i - 1 on, and row 0 is as row
    1. `law` is that of the row before `begin`, and is thinned in place. ``all_succeed[i]`` is
    the last probability of row i.
    """
    size, used = len(diagonal), indptr[begin]
    width = len(law)
    for row in range(begin, end):
        first = max(row - 1, 0)
        trials = size - 1 - first
        while width > 1 and (width > trials + 2 or law[width - 1] == 0):
            width -= 1
        if row > 1:  # leave out one trial, chosen at random
            for k in range(min(width, trials + 1)):
                above = law[k + 1] if k + 1 < width else 0.0
                thinned = ((trials + 1 - k) * law[k] + (k + 1) * above) / (trials + 1)
                law[k] = thinned if thinned >= SMALLEST else 0.0
        for k in range(min(width, trials + 1)):
            if first + k == row:
                diagonal[row] = law[k]
            elif law[k] > 0:
                data[used], indices[used] = law[k], first + k
                used += 1
        indptr[row + 1] = used
        all_succeed[row] = law[trials] if trials < width else 0.0
