"""Steps of any length, each a Padé approximation applied through sparse factors.

The approximation to ``exp(hQ)``, or to ``P**h``, is a product of factors that each need one solve
with ``pole / h - Q``. It is right to order 14 for what changes slowly and damps what is fast, so
a step may be as long as the distribution is smooth, whatever the fastest rate.
"""

import functools
import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from chains.limits import require
from solvers.elimination.plan import make_plan
from solvers.elimination.tree import Tree, traced_tree
from solvers.kernels import resolvent
from solvers.transients.process import Process

ZEROS, POLES = 6, 8
_PANEL = 64
_WORK_IN_A_CALL = 2e8
_STEPS_HELD = 3  # the present length, the next, and one that leads to a reading


class Resolvents:
    """The pattern that the factors of a chain share, whatever the shift.

    Attributes
    ----------
    order
        The state at each position of the vectors that steps take.
    factor_seconds, step_seconds
        The predicted cost of preparing a length of step, and of taking one.
    """

    def __init__(self, process: Process, most_work: float) -> None:
        self.process, moves, size = process, process.moves, process.size
        tree = _narrow_tree(process, most_work)
        self.order = tree.order
        counts, widths = tree.sizes()
        entry_starts = np.append(0, np.cumsum(counts * (counts + 2 * widths)))
        self._entries = int(entry_starts[-1])
        require("implicit steps", memory=8 * POLES * _STEPS_HELD * self._entries + 80 * moves.nnz)

        # Sorting these keys sorts each border, and a search among them finds a state's place.
        border_panels = np.repeat(np.arange(len(counts)), widths)
        keys = np.sort(border_panels * size + tree.borders[: len(border_panels)])
        self._panels = resolvent.Panels(
            tree.firsts.astype(np.int64),
            tree.front_of,
            tree.border_starts,
            keys % size,
            entry_starts,
        )
        edges = moves.tocoo()
        self._slots = _slots(self._panels, keys, tree.rank[edges.row], tree.rank[edges.col])
        self._rates = moves.data
        if process.discrete:
            self._rates = moves.data / process.scaling(np.float64)[0][edges.row]

        work = counts * (counts + widths) ** 2
        self._calls = np.append(
            np.unique(np.cumsum(work) // _WORK_IN_A_CALL, return_index=True)[1], len(work)
        )
        self.factor_seconds = POLES / 2 * (2e-10 * work.sum() + 2e-8 * self._entries + 1e-3)
        self.step_seconds = POLES / 2 * (3e-9 * self._entries + 2e-5)

    def factors(self, shift: complex, length: float) -> np.ndarray:
        """Factorise ``shift - length * Q``."""
        entries, leaks = np.zeros(self._entries, complex), np.full(self.process.size, shift)
        entries[self._slots] = self._rates * length
        for begin, end in itertools.pairwise(self._calls):
            resolvent.factorise(self._panels, entries, leaks, begin, end)
        return entries

    def solve(self, factors: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return `x` times the inverse of the factorised matrix."""
        x = x.astype(complex)
        resolvent.solve(self._panels, factors, x)
        return x


class ImplicitStep:
    """A step of one length, ready to be taken many times."""

    def __init__(self, resolvents: Resolvents, length: Any) -> None:
        self.length, self._resolvents = length, resolvents
        self._stages = [
            (pole, weight, resolvents.factors(pole, float(length)))
            for pole, weight in _stages(length if resolvents.process.discrete else None)
        ]

    def take(self, distribution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distribution after the step, and the time spent in each state during it."""
        x, spent = distribution, np.zeros(len(distribution))
        for pole, weight, factors in self._stages:
            solved = weight * self._resolvents.solve(factors, x)
            spent += solved.real
            x = (1 - weight.real) * x + (pole * solved).real
        return x, spent * float(self.length)


@functools.lru_cache(maxsize=64)
def _stages(steps: int | None) -> list[tuple[complex, complex]]:
    """Write the Padé approximant to ``exp(z)``, or to ``(1 + z / steps)**steps``, as a product.

    Each factor has a pair of conjugate poles, and for real z it is the real part of
    ``1 - weight + weight * pole / (pole - z)``. Return one pole and the weight of each.
    """
    zeros, stages = _roots(ZEROS, 1, steps), []
    for pole in _roots(POLES, -1, steps)[::-1]:
        weight = 2 / (1 - pole / pole.conjugate())
        if zeros:
            zero = zeros.pop()
            weight *= (1 - pole / zero) * (1 - pole / zero.conjugate())
        stages.append((pole, weight))
    return stages


def _roots(degree: int, sign: int, steps: int | None) -> list[complex]:
    """The upper roots of the numerator (`sign` 1) or denominator (-1), to the last bit.

    Both are hypergeometric polynomials (Baker and Graves-Morris, "Padé Approximants", 1996).
    """
    import mpmath

    total = ZEROS + POLES
    coefficients = [Fraction(1)]
    for k in range(degree):
        power = sign if steps is None else sign + Fraction(total - degree - k, steps)
        coefficients.append(coefficients[-1] * power * (degree - k) / ((total - k) * (k + 1)))
    context = mpmath.mp.clone()  # the precision of the global one is shared between threads
    context.prec = 120
    exact = [context.mpf(c.numerator) / c.denominator for c in coefficients]

    def polished(root: complex) -> complex:
        z = context.mpc(root)
        value = sum(c * z**k for k, c in enumerate(exact))
        return complex(z - z * value / sum(k * c * z**k for k, c in enumerate(exact)))

    rough = np.roots([float(c) for c in coefficients[::-1]])
    return sorted((polished(root) for root in rough if root.imag > 0), key=lambda z: z.imag)


def _narrow_tree(process: Process, most_work: float) -> Tree:
    """A fill-reducing order, with its wide fronts cut into panels."""
    moves = process.moves
    tree = make_plan(moves, process.size - 1, "multifrontal", most_work).tree
    opens = (np.arange(process.size) - tree.firsts[tree.front_of]) % _PANEL == 0
    narrow = traced_tree(moves + moves.T.tocsr(), tree.order, opens, math.inf)
    assert narrow is not None
    return narrow


def _slots(
    panels: resolvent.Panels, keys: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Where each move lies among the entries: in the panel of the earlier of its ends."""
    panel = panels.panel_of[np.minimum(sources, targets)].astype(np.int64)
    first, start = panels.firsts[panel], panels.entry_starts[panel]
    count, width = np.diff(panels.firsts)[panel], np.diff(panels.border_starts)[panel]
    later = panel * len(panels.panel_of) + np.maximum(sources, targets)
    place = np.searchsorted(keys, later) - panels.border_starts[panel]
    column = np.where(targets < first + count, targets - first, count + place)
    outward = start + (sources - first) * (count + width) + column
    inward = start + count * (count + width) + (targets - first) * width + place
    return np.where(sources < first + count, outward, inward)
