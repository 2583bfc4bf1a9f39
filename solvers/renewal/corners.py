"""The corners of a store's law, in time and in content, which a grid rounds off.

If the first jump comes at once and crosses, the store drains from time 0. Where that path has an
atom, the true law has a corner, since the jump comes a little later at a finite rate. The atoms
are sums of jumps. Those that stand out are followed twice, exactly and as the grid has them, and
the one ramp takes the place of the other. For a density it is enough to follow the first jump.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.laws.poisson import log_poisson
from chains.numerics.atoms import AT_ZERO, Atoms
from chains.numerics.convolution import convolve
from chains.numerics.lattice import SAME_INSTANT
from solvers.renewal.discretise import Grid

_FAINT = 2e-5  # the corners of lighter sums are lost among the other errors of a grid
_MOST_PAIRS, _MOST_WORK, _FEW_STEPS = 600_000, 4e7, 32


class _Paths(NamedTuple):
    """The paths of `fewest` to `most` jumps, as masses on `points`. `jump` adds one to a path."""

    points: Array
    first: Array
    jump: Callable[[Array], Array]
    fewest: int
    most: int

    def emptying(self, rate: float) -> Iterator[Array]:
        """By Kendall's identity, the time at which the paths of 1, 2, ... jumps empty the store."""
        yield self.first * np.exp(-rate * self.points)
        sums = self.first * self.points
        with np.errstate(divide="ignore"):
            log_means, log_weights = np.log(rate * self.points), math.log(rate) - rate * self.points
        for later in range(1, self.most):
            sums = self.jump(sums)
            yield sums * np.exp(log_weights)
            log_weights = log_weights + log_means - math.log(later + 1)

    def arrived(self, rate: float, time: float) -> tuple[Array, float]:
        """The jumps by `time` of the paths that had not emptied before their last jump.

        They are all the paths less those that had. The number is the mass of those that have
        made just one jump since they emptied.
        """
        means = rate * np.maximum(time - self.points, 0.0)
        with np.errstate(divide="ignore"):
            log_means = np.log(means)
        total, emptied, once = np.zeros(len(means)), np.zeros(len(means)), 0.0
        entering, leaving = self.emptying(rate), self.emptying(rate)
        free = np.exp(log_poisson(np.arange(self.most), rate * time))
        for later in range(self.most - 1, 0, -1):  # Horner's rule
            emptied += next(entering)
            if later + 1 < self.fewest:
                emptied -= next(leaving)
            after = emptied * np.exp(later * log_means - means - math.lgamma(later + 1))
            total = self.jump(total - after + self.first * free[later] * (later + 1 >= self.fewest))
            once = after.sum()
        return total + self.first * free[0] * (self.fewest == 1), once


class Corners:
    """The paths whose sums are at most `reach`, of no more than `most` jumps.

    Each method gives atoms, whose `ramp` is a part of the law. With a `grid` they are as that has
    them. Without one, the ramp is exact at the points `at`.
    """

    def __init__(self, law: TimeLaw, rate: float, threshold: float, reach: float, most: int):
        self._law, self._rate, self._threshold = law, rate, threshold
        self._listed: list[tuple[Atoms, _Paths]] = []
        jumps, done = Atoms(*law.atoms(reach)), 0
        # Sums of many jumps can be listed only for the likelier values.
        while done < most and self._crossing(jumps).any() and jumps.probs.max() > _FAINT:
            paths = self._list(jumps, done + 1, most, reach)
            if paths.most > done:
                self._listed.append((jumps, paths))
                done = paths.most
            likelier = jumps.probs > 4 * jumps.probs.min()
            jumps = Atoms(jumps.values[likelier], jumps.probs[likelier])

    def emptyings(self, at: Grid | Array) -> Atoms:
        """The corners in time of the probability that the store is empty."""
        parts = [
            Atoms(
                paths.points,
                sum(
                    (x for n, x in enumerate(paths.emptying(self._rate), 1) if n >= paths.fewest),
                    np.zeros(len(paths.points)),
                ),
            )
            for paths in self._paths(at)
        ]
        return self._joined(parts)

    def arrivals(self, time: float, at: Grid | Array) -> tuple[Atoms, float]:
        """The corners of the cdf at `time`, in content plus time, and the rate of a stray one.

        The weight of a path that empties near `time` has a corner of its own, which the law has
        not. So the two ramps also differ by that of one jump, times the difference of the rates.
        """
        found = [(paths.points, *paths.arrived(self._rate, time)) for paths in self._paths(at)]
        once = self._rate * sum(each[2] for each in found)
        return self._joined([Atoms(*each[:2]) for each in found]), once

    def _joined(self, parts: list[Atoms]) -> Atoms:
        values, probs = (np.concatenate([[], *(part[k] for part in parts)]) for k in (0, 1))
        return Atoms.merged(values, self._rate * probs)

    def _crossing(self, jumps: Atoms) -> Array:
        return jumps.probs * (jumps.values > self._threshold * (1 + SAME_INSTANT))

    def _paths(self, at: Grid | Array) -> list[_Paths]:
        if not isinstance(at, Grid):
            if self._law.discrete:
                return [paths for _, paths in self._listed]
            nodes = nodes_for(self._law, np.append(at, self._threshold), 1 / self._rate)
            return [_Paths(nodes.values, self._crossing(nodes), np.zeros_like, 1, 1)]
        points = at.step * np.arange(at.count)
        if self._law.has_density:
            nodes = at.nodes(self._law, self._threshold)
            first = at.rounded(nodes.values, self._crossing(nodes)).terms
            return [_Paths(points, first, np.zeros_like, 1, 1)]
        return [
            paths._replace(
                points=points,
                first=at.rounded(jumps.values, self._crossing(jumps)).terms,
                jump=partial(_added, at.rounded(*jumps).terms),
            )
            for jumps, paths in self._listed
        ]

    def _list(self, jumps: Atoms, fewest: int, most: int, reach: float) -> _Paths:
        """The paths of these jumps, for as many as can be listed and stand out."""
        layer, layers, pairs = jumps, [AT_ZERO.values], len(jumps.values)
        while len(layers) < most and layer.probs.max(initial=0.0) * jumps.probs.sum() > _FAINT:
            pairs += len(layer.values) * len(jumps.values)
            if pairs > _MOST_PAIRS or pairs * len(layers) > _MOST_WORK:
                break
            layers.append(layer.values)
            layer = layer.plus(jumps, reach)
        sources, points = _distinct(layers), _distinct([*layers, layer.values])
        sums = np.add.outer(sources, jumps.values)
        source, value = np.nonzero(sums <= reach)
        ends = (sums[source, value], sources[source])
        places = [np.searchsorted(points, x * (1 + SAME_INSTANT), "right") - 1 for x in ends]
        matrix = sparse.csr_array((jumps.probs[value], places), shape=(len(points),) * 2)
        first = self._crossing(Atoms(points, matrix @ (points == 0)))
        return _Paths(points, first, matrix.dot, fewest, len(layers))


def nodes_for(law: TimeLaw, x: Array, scale: float = math.inf) -> Atoms:
    """Return atoms that have the law's own ramp at the points x."""
    nodes, masses = law.quadrature(scale, x.max(), x)
    return Atoms(nodes[nodes <= x.max()], masses[nodes <= x.max()])


def ramp(atoms: Atoms, x: Array) -> Array:
    """Return the integral of the cdf up to x."""
    return x * atoms.cdf(x) - atoms.times(atoms.values).cdf(x)


def _distinct(layers: list[Array]) -> Array:
    values = np.concatenate(layers)
    return Atoms.merged(values, values).values


def _added(jump: Array, masses: Array) -> Array:
    """The masses on a grid after one more jump."""
    steps = np.flatnonzero(jump)
    if len(steps) > _FEW_STEPS:
        return convolve(jump, masses, len(masses))
    total = np.zeros(len(masses))
    for step in steps:
        total[step:] += jump[step] * masses[: len(masses) - step]
    return total
