"""A random choice among laws."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from chains.laws.base import Array, ppf_by_nearer_tail
from chains.laws.time_law import TimeLaw


class Mixture(TimeLaw):
    """With probability ``probs[i]`` a time from ``parts[i]``. Each part has a density.

    Each part is integrated on its own mesh, so none is overlooked for being narrow or rare.
    """

    _fields = ("parts", "probs")
    parts: tuple[TimeLaw, ...]
    probs: Array

    def __init__(self, parts: Sequence[TimeLaw], probs: Array) -> None:
        self._set(parts=tuple(parts), probs=np.array(probs, dtype=float))

    def _mixed(self, of_part: Callable[[TimeLaw], Any]) -> Any:
        return sum(p * of_part(part) for p, part in zip(self.probs, self.parts, strict=True))

    def support(self) -> tuple[float, float]:
        """The ends of an interval that holds all the probability."""
        lows, highs = zip(*(part.support() for part in self.parts), strict=True)
        return min(lows), max(highs)

    def kinks(self) -> Array:
        """The known points above 0 at which the density is not smooth, in order."""
        return reduce(np.union1d, (part.kinks() for part in self.parts))

    @property
    def origin_power(self) -> float | None:
        """The power a in cdf(x) ~ x^a near 0: inf if the cdf is flat there, None if unknown."""
        known = [part.origin_power for part in self.parts if part.origin_power is not None]
        return min(known) if len(known) == len(self.parts) else None

    def var(self) -> float:
        """The variance."""
        if math.isinf(mean := self.mean()):
            return mean
        return float(self._mixed(lambda part: part.var() + (part.mean() - mean) ** 2))

    def _pdf(self, x: Array) -> Array:
        return self._mixed(lambda part: part.pdf(x))

    # The probabilities may add up to a rounding error above 1.
    def _cdf(self, x: Array) -> Array:
        return np.minimum(self._mixed(lambda part: part.cdf(x)), 1.0)

    def _sf(self, x: Array) -> Array:
        return np.minimum(self._mixed(lambda part: part.sf(x)), 1.0)

    def _ppf(self, q: Array) -> Array:
        return ppf_by_nearer_tail(super()._ppf, self._isf, q)

    def _moment(self, n: int) -> float:
        return self._mixed(lambda part: part.moment(n))

    def _partial_moment(self, n: int, x: Array) -> Array:
        return self._mixed(lambda part: part.partial_moment(n, x))

    def _transform(self, s: Array, complement: bool) -> Array:
        return self._mixed(lambda part: part._transform(s, complement))

    def _poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        weights = self._mixed(lambda part: np.array(part.poisson_weights(rate, count)))
        probs, tails = np.minimum(weights, 1.0)
        return probs, tails

    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        nodes, weights = zip(
            *(part._rule(breaks, upto, degree) for part in self.parts), strict=True
        )
        points = np.concatenate(nodes)
        masses = np.concatenate([p * each for p, each in zip(self.probs, weights, strict=True)])
        order = np.argsort(points, kind="stable")
        order = order[masses[order] > 0]
        return points[order], masses[order]

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        chosen, times = rng.choice(len(self.parts), count, p=self.probs), np.empty(count)
        for number, part in enumerate(self.parts):
            times[chosen == number] = part.rvs(int(np.sum(chosen == number)), rng)
        return times
