"""Flows of a timed chain, applied to all the points of a panel at once.

The arrays are flat, with the points of one state side by side.
"""

import numpy as np

from chains.jit import kernel
from solvers.kernels.pointers import keep_small, never_inline

NEGLIGIBLE = 1e-200  # well above the subnormal numbers, which are slow


@kernel(fastmath={"contract", "reassoc"})
def add_flow(
    sources: np.ndarray,
    targets: np.ndarray,
    lengths: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    total: np.ndarray,
    columns: int,
) -> None:
    """Add the flow from `values` through the given `Runs`, each one stretch of memory."""
    never_inline()
    width = np.uint64(columns)  # unsigned indices need no test for wrapping, so they vectorise
    for run in range(len(entries)):
        source, target, entry = sources[run] * width, targets[run] * width, entries[run]
        for k in range(lengths[run] * width):
            total[target + k] += entry * values[source + k]


@kernel(fastmath={"contract", "reassoc"})
def sum_series(
    sources: np.ndarray,
    targets: np.ndarray,
    lengths: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    spans: np.ndarray,
    scales: np.ndarray,
    scratch: np.ndarray,
    terms: int,
) -> None:
    """Replace column q by ``scales[q]`` times that column of exp(spans[q] runs), to `terms`."""
    keep_small()
    size, columns, q = len(values), len(spans), 0
    old, new, stretch = scratch[0], scratch[1], scratch[2]
    for k in range(size):
        old[k], new[k], stretch[k] = values[k], 0.0, spans[q]
        q = q + 1 if q + 1 < columns else 0
    for done in range(terms):
        add_flow(sources, targets, lengths, entries, old, new, columns)
        _horner_step(values, new, stretch, 1.0 / (terms - done), old)
    for k in range(size):
        values[k] = scales[q] * old[k] if abs(old[k]) > NEGLIGIBLE else 0.0
        q = q + 1 if q + 1 < columns else 0


@kernel(fastmath={"contract"})
def _horner_step(
    given: np.ndarray, new: np.ndarray, stretch: np.ndarray, share: float, old: np.ndarray
) -> None:
    never_inline()
    for k in range(len(given)):
        old[k] = given[k] + new[k] * stretch[k] * share
        new[k] = 0.0
