"""The counts between which a Poisson law holds its mass."""

import numpy as np


def poisson_window(means: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts up to which, and from which, a Poisson law has at most `floor`.

    Each tail is at most ``exp(-(mean - k + k log(k / mean)))``, by Chernoff's bound. That exponent
    is convex, so Newton's method from Bernstein's wider window never leaves the safe side.
    """
    depth = -np.log(floor)
    means = np.maximum(means, 1e-300)
    cut_below = means > depth + 10
    wide = np.where(cut_below, means, depth + 10)
    centres = np.stack([wide, means])
    below = np.maximum(wide - np.sqrt(2 * depth * wide), 1e-3)
    above = means + depth / 3 + np.sqrt(depth**2 / 9 + 2 * depth * means)
    edges = np.stack([below, above])
    for _ in range(4):
        slopes = np.log(edges / centres)
        edges -= (centres - edges + edges * slopes - depth) / slopes
    first = np.where(cut_below, edges[0], 0)
    return first.astype(np.int64), edges[1].astype(np.int64) + 2
