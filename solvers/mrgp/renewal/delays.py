"""A timer's law as the kernels read it: atoms, or a density in polynomial pieces."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from chains.laws import TimeLaw
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.piecewise import halve_panels
from solvers.kernels.shared import PIECE_ORDER, Delay
from solvers.mrgp.renewal.panels import gauss_rule, moment_matrix

MOST_HALVINGS = 4000  # at once; more than this means that the law's functions are noisy
NOISE = 1e-15
NOTHING = np.empty(0)


def point_delay(atoms: np.ndarray, probs: np.ndarray, defect: float = 0.0) -> Delay:
    """Return the delay that takes the values `atoms` only."""
    return Delay(np.array(atoms), np.array(probs), NOTHING, np.empty((0, PIECE_ORDER)), defect)


def tabulate(law: TimeLaw, horizon: float, scale: float, accuracy: float) -> Delay:
    """Describe `law` up to `horizon`, to `accuracy` as seen from no nearer than `scale`."""
    low, high = law.support()
    if law.discrete or low >= horizon:
        atoms, probs = law.atoms(horizon)
        beyond = np.cumsum(probs[::-1])[::-1]
        kept = beyond > accuracy
        return point_delay(atoms[kept], probs[kept], float(probs[~kept].sum()))
    end = min(high, horizon)
    cut = float(law.isf(accuracy))
    defect = accuracy if np.isinf(high) and low < cut < end else 0.0
    end = cut if defect else end
    kinks = law.kinks()
    kinks = kinks[kinks <= end]
    starts, moments, misplaced = _pieces(law, np.union1d([low, end], kinks), scale, accuracy)
    starts = np.concatenate([kinks, starts])
    moments = np.vstack([np.zeros((len(kinks), PIECE_ORDER)), moments])
    order = np.argsort(starts, kind="stable")
    edges, powers = np.append(starts[order], end), moments[order] @ _moments_to_powers()
    return Delay(NOTHING, NOTHING, edges, powers, defect + misplaced)


def _pieces(
    law: TimeLaw, edges: np.ndarray, scale: float, accuracy: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Halve the pieces between `edges` until each is a polynomial with the right mass."""
    rule, misplaced = gauss_rule(PIECE_ORDER), []

    def examine(lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        widths = highs - lows
        density = law.pdf(lows[:, None] + widths[:, None] * rule.nodes)
        density = np.where(np.isfinite(density), density, 0.0)
        moments = (density * widths[:, None] * rule.weights) @ moment_matrix(PIECE_ORDER)
        mass = law.cdf(highs) - law.cdf(lows)
        # The mass shows a peak that falls between the nodes.
        error = np.maximum(np.abs(moments[:, -2:]).sum(axis=1), np.abs(moments[:, 0] - mass))
        # Moving a mass by a width changes a probability by about their product over the scale.
        instant = (mass * widths <= accuracy * scale) & (widths < 1e-6 * scale)
        instant |= widths <= np.maximum(SAME_INSTANT * highs / 100, 1e-300)
        moments[:, 0], moments[instant, 1:], error[instant] = mass, 0.0, 0.0
        # Rounding a node changes a steep density by this much, which no halving mends.
        noise = NOISE * (1 + highs * np.ptp(density, axis=1))
        resolved = error <= np.maximum(accuracy, noise)
        done = resolved | (len(lows) > MOST_HALVINGS)
        misplaced.append(float(error[done & ~resolved].sum()))
        return done, moments

    edges, moments = halve_panels(edges, examine)
    return edges[:-1], moments, sum(misplaced)


@cache
def _moments_to_powers() -> np.ndarray:
    matrix = np.zeros((PIECE_ORDER, PIECE_ORDER))
    for degree in range(PIECE_ORDER):
        matrix[degree, : degree + 1] = legendre.leg2poly(np.eye(degree + 1)[-1] * (2 * degree + 1))
    return matrix
