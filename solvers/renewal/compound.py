"""The law of the sum of a random number of times, where the sums are too many to list."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from chains.laws import Discrete, TimeLaw
from chains.laws.base import Array
from chains.laws.mesh import has_pole
from chains.laws.shifted import Shifted
from chains.numerics.atoms import AT_ZERO
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import Series
from solvers.renewal.discretise import Grid
from solvers.renewal.equation import GridCdf, Rough
from solvers.renewal.richardson import Grids

_TIED = 8  # a value stands out if it is this many times as likely as most
_CROWDED = 1.5  # a density is crowded if its median is below this many times its least value


class Compound:
    """Sums of k positive times of a law, with probability ``weights[k]``.

    Two features stay sharp however many times are added, so no grid resolves them: one value that
    is far likelier than most, and a density that is crowded at its least value. Either is split
    off as a constant.

    Attributes
    ----------
    is_split
        Whether the law has one of them.
    """

    def __init__(self, law: TimeLaw, aim: float) -> None:
        self._rest, self._least, self._tie, self._share = law, 0.0, 0.0, 0.0
        low = law.support()[0]
        if isinstance(law, Discrete) and law.probs.max() > _TIED * np.median(law.probs):
            others = np.arange(len(law.probs)) != law.probs.argmax()
            self._tie, self._share = float(law.values[~others][0]), float(law.probs.max())
            self._rest = Discrete(law.values[others], law.probs[others] / law.probs[others].sum())
        elif law.has_density and low > 0 and _starts_sharply(law, low):
            self._rest, self._least = Shifted(law, -low), low
        self.is_split = self._rest is not law
        self._grids = Grids(self._rest, aim)
        self._cdfs: dict[bytes, GridCdf] = {}
        self._too_many: list[tuple[int, float]] = []  # listings that were given up, at some cost

    def cdf(self, weights: Array, x: Array) -> Array:
        """Two rows: the cdf at positive points, and its errors."""
        total = np.zeros((2, len(x)))
        for counts, left, shares in self._terms(weights, x):
            if (key := counts.tobytes()) not in self._cdfs:
                series, rough = partial(self._series, counts), partial(self._listed, counts)
                self._cdfs[key] = GridCdf(self._grids, series, rough)
            found = np.array([counts[0] * (left == 0), np.zeros_like(left)])
            if (left > 0).any():
                found[:, left > 0] = self._cdfs[key](left[left > 0])
            total += found @ shares
        return total

    def pmf(self, weights: Array, x: Array) -> Array:
        """The probability of exactly x, but for the sums that are too light to stand out."""
        total = np.zeros(len(x))
        for counts, left, shares in self._terms(weights, x):
            found = counts[0] * (left == 0)
            if (left > 0).any():
                found[left > 0] = sum(
                    p.pmf(left[left > 0]) for p in self._listed(counts, left.max())
                )
            total += found @ shares
        return total

    def _terms(self, weights: Array, x: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Weights for the times that are not split off, what is left for them, and its chances."""
        if not self.is_split:
            yield weights, x[:, None], np.ones(1)
            return
        for count in range(len(weights)):
            ties = np.arange(len(weights) - count)
            ways = np.array([math.comb(count + tied, count) for tied in ties.tolist()], dtype=float)
            shares = weights[count:] * ways * self._share**ties * (1 - self._share) ** count
            if (held := np.abs(shares) > 1e-14).any():
                left = x[:, None] - count * self._least - ties[held] * self._tie
                left[np.abs(left) <= SAME_INSTANT * x[:, None]] = 0.0
                yield np.eye(1, count + 1, count)[0], left, shares[held]

    def _series(self, weights: Array, grid: Grid) -> Series:
        counts, one = np.flatnonzero(np.append(weights[:-1], 1.0)), grid.of(self._rest)
        return one ** int(counts[0]) * one.polynomial(list(weights[counts[0] :]))

    def _listed(self, weights: Array, upto: float) -> list[Rough]:
        """The sums of as many times as can be listed, while their atoms stand out."""
        parts = [Rough(AT_ZERO.times(weights[0]))]
        for count in np.flatnonzero(weights[1:]).tolist():
            if any(fewer <= count and nearer <= upto for fewer, nearer in self._too_many):
                break
            part = Rough(AT_ZERO.times(weights[count + 1]), self._rest).later(count, upto)
            if part is None:
                self._too_many.append((count, upto))
                break
            parts.append(part)
            if part.atoms.probs.max(initial=0.0) < self._grids.aim < weights[count + 1]:
                break
        return parts


def _starts_sharply(law: TimeLaw, low: float) -> bool:
    return bool(law.median() < _CROWDED * low or has_pole(law.pdf, low, law.support()))
