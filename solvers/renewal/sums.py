"""The partial sums of independent times, for as long as they stay within a threshold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.atoms import Atoms
from chains.numerics.convolution import convolve, renewal
from chains.numerics.lattice import SAME_INSTANT
from chains.numerics.series import Series
from chains.progress import progress
from solvers.renewal.discretise import Grid, interpolate, span_of

_NEGLIGIBLE = 1e-18
_SMALL_LATTICE, _LARGE_LATTICE, _FINE_GRID = 2**12, 2**21, 2**17
_MOST_SUMS, _LARGEST_TABLE = 4_000_000, 20_000_000


class PartialSums(ABC):
    """The sums of one or more times that are at most the threshold.

    Attributes
    ----------
    points, visits
        The values of the sums, in order, and the mean number of sums at each: the renewal measure.
    rows
        The sum of this many times is all but surely above the threshold.
    """

    points: Array
    visits: Array
    rows: int

    @property
    def mean_count(self) -> float:
        """The mean number of times whose sum first exceeds the threshold."""
        return 1 + self.visits.sum()

    @abstractmethod
    def layers(self) -> Iterator[Array]:
        """The probabilities at `points` of the sum of 1, 2, ... times, while they matter."""

    @abstractmethod
    def _fitting(self, layer: Array) -> Array:
        """For each point, the mass of a layer that can be added to it within the threshold."""

    @cached_property
    def fits(self) -> tuple[Array, Array]:
        """The probability that i more times fit: from 0, and in row i from each point.

        The last row is negligible.
        """
        size = self.rows * len(self.points)
        require("counting the times that fit in such a large D", memory=8 * size, nonzeros=size)
        from_zero, table, row = np.zeros(self.rows + 1), np.zeros((self.rows + 1, len(self))), 0
        from_zero[0] = table[0] = 1.0
        with progress("counting sums", self.rows) as advance:
            for row, layer in enumerate(self.layers(), 1):
                from_zero[row], table[row] = layer.sum(), self._fitting(layer)
                advance(1)
        return from_zero[: row + 2], table[: row + 2]

    def remaining(self, order: int) -> Iterator[Array]:
        """For r = 1, ..., order: E C(K + r - 1, r) at each point, if K more times will cross."""
        binomials = np.ones(len(self.fits[1]))
        for _ in range(order):
            yield binomials @ self.fits[1]
            binomials = np.cumsum(binomials)

    def __len__(self) -> int:
        return len(self.points)


class ListedSums(PartialSums):
    """Times with few values: ``layers[i]`` lists the sums of i + 1 of them up to `limit`."""

    def __init__(self, layers: list[Atoms], limit: float) -> None:
        every = (np.concatenate([[], *(layer[k] for layer in layers)]) for k in (0, 1))
        self.points, self.visits = Atoms.merged(*every)
        self.rows, self._layers = len(layers) + 1, layers
        self._room = np.searchsorted(self.points, limit - self.points, "right")

    def layers(self) -> Iterator[Array]:
        for values, probs in self._layers:
            yield np.bincount(np.searchsorted(self.points, values, "right") - 1, probs, len(self))

    def _fitting(self, layer: Array) -> Array:
        return np.append(0.0, np.cumsum(layer))[self._room]


class LatticeSums(PartialSums):
    """Times with these probabilities of 0, 1, ... steps, up to the threshold."""

    _direct = 2e7  # exact answers deserve direct sums, which keep zeros at 0

    def __init__(self, jumps: Array, step: float) -> None:
        self.jumps, self.step = jumps, step
        self.points = step * np.arange(len(jumps))
        self._renewal = renewal(jumps, len(jumps), self._direct)
        self.visits = self._product(jumps, self._renewal)

    def _product(self, a: Array, b: Array) -> Array:
        return convolve(a, b, len(self), self._direct)

    def _fitting(self, layer: Array) -> Array:
        return np.cumsum(layer)[::-1]

    @cached_property
    def rows(self) -> int:  # type: ignore[override]
        """By Chernoff's bound. Coarser places, rounded down, keep the bound and make it cheap."""
        tilts = np.geomspace(0.1 / len(self), 60, 40)
        stride = np.count_nonzero(self.jumps) // 2**15 + 1
        jumps = np.add.reduceat(np.abs(self.jumps), np.arange(0, len(self), stride))
        held = np.flatnonzero(jumps)
        transform = np.exp(-np.outer(tilts, stride * held)) @ jumps[held]
        decay = -np.log(np.clip(transform, 1e-300, 1 - 1e-15))
        return 2 + math.ceil(((tilts * len(self) - math.log(_NEGLIGIBLE)) / decay).min())

    def layers(self) -> Iterator[Array]:
        # The sum of many times lies in a window that is short beside the threshold.
        (least, jumps), start, window = _window(self.jumps, _NEGLIGIBLE), 0, np.ones(1)
        for _ in range(1, self.rows):
            if (start := start + least) >= len(self) or window.sum() < _NEGLIGIBLE:
                return
            length = min(len(self) - start, len(window) + len(jumps) - 1)
            skipped, window = _window(convolve(jumps, window, length, self._direct), 1e-15)
            start += skipped
            layer = np.zeros(len(self))
            layer[start : start + len(window)] = window
            yield layer

    def remaining(self, order: int) -> Iterator[Array]:
        measure = self._renewal
        for r in range(order):  # powers of the renewal measure spare the table
            measure = self._product(measure, self._renewal) if r else measure
            yield self._fitting(self._within(measure))

    def _within(self, measure: Array) -> Array:
        return measure


class RoundedSums(LatticeSums):
    """Times rounded to a grid whose last point is the threshold.

    A point stands for sums on both sides of it, so the last one is within the threshold half of
    the time. For a single time the law itself says on which side it falls: that keeps a jump in
    the density, which the grid would blur, from costing accuracy. The layers do the same with
    `known`, the probabilities that 1, 2, ... times fit.
    """

    _direct = 3e5

    def __init__(
        self, law: TimeLaw, threshold: float, cells: int, known: Sequence[float] = ()
    ) -> None:
        require(f"a grid up to {threshold:g}", states=cells, memory=400 * cells)
        super().__init__(Grid(threshold / cells, cells + 1).of(law).terms, threshold / cells)
        self._law, self._single = law, np.cumsum(self.jumps) - self.jumps / 2
        self._known = known or [law.cdf(threshold)]
        self.visits[-1] = self.visits[-1] / 2 + self._known[0] - self._single[-1]
        self._single[0], self._single[-1] = law.cdf([0, threshold])

    def layers(self) -> Iterator[Array]:
        for row, layer in enumerate(super().layers()):
            layer[-1] /= 2
            if row < len(self._known):
                layer[-1] += self._known[row] - layer.sum()
            yield layer

    def _within(self, measure: Array) -> Array:
        return np.append(measure[:-1], measure[-1] / 2)

    def _fitting(self, layer: Array) -> Array:
        return (np.cumsum(layer) - np.append(0.0, self.halves(layer)[1:]))[::-1]

    def halves(self, masses: Array) -> Array:
        """The part of each point's mass that stands for sums above the point."""
        return np.concatenate([masses[:1], masses[1:-1] / 2, [0.0]])

    def blur(self, x: Array) -> Array:
        """What the grid, read at x, lacks of the probability that one time is at most x."""
        return self._law.cdf(x) - interpolate(self._single, x / self.step)

    def spikes(self) -> Array:
        """How far the visits by the other layers stand out from those around, at each point."""
        later = (Series(self.jumps) ** (len(self._known) + 1) * Series(self._renewal)).terms
        around = np.convolve(np.pad(later, 8, "symmetric"), np.full(17, 1 / 17), "valid")
        return np.abs(later - around)


def _window(terms: Array, share: float) -> tuple[int, Array]:
    """The run of terms outside which all are below a share of the largest, and where it starts."""
    held = np.flatnonzero(np.abs(terms) >= share * np.abs(terms).max())
    return held[0], terms[held[0] : held[-1] + 1]


def exact_sums(law: TimeLaw, threshold: float) -> PartialSums | None:
    """Return the sums with no rounding, or None if they take too many values for that."""
    limit, span = threshold * (1 + SAME_INSTANT), span_of(law)
    if not law.discrete:
        return ListedSums([], limit) if law.cdf(threshold) == 0 else None
    steps = limit / span if span else math.inf
    coarse = span and (steps <= _SMALL_LATTICE or 16 * span >= law.mean())
    if not coarse and not (steps <= _LARGE_LATTICE and _fitting_pairs(law, limit) > steps):
        layers, complete = _listed(law, threshold)
        if complete:
            return ListedSums(layers, limit)
    if not span or not (coarse or steps <= _LARGE_LATTICE):
        return None
    count = np.floor(steps) + 1
    require(f"the sums up to {limit:g} in steps of {span:g}", states=count, memory=100 * count)
    values, probs = law.atoms(span * (count - 0.5))
    jumps = np.bincount(np.rint(values / span).astype(np.intp), probs, int(count))
    return LatticeSums(jumps.astype(float), span)


def _fitting_pairs(law: TimeLaw, limit: float) -> int:
    """How many pairs of values fit. A lattice with fewer points holds their sums more cheaply."""
    values = law.atoms(limit)[0]
    return int(np.searchsorted(values, limit - values, "right").sum())


def finely_rounded_sums(law: TimeLaw, threshold: float, known: Sequence[float] = ()) -> RoundedSums:
    """Return sums too many to list, with those of few times on the right side of the threshold."""
    if not known:
        layers = _listed(law, threshold)[0]
        # Two listed sums that meet in the middle reach twice as many times as either.
        room = [threshold * (1 + SAME_INSTANT) - layer.values for layer in layers]
        met = [a.probs @ layers[-1].cdf(left) for a, left in zip(layers, room, strict=True)]
        known = [layer.probs.sum() for layer in layers] + met
    # The likeliest value should be a point of the grid, as its multiples may carry much mass.
    values, probs = law.atoms(threshold * (1 + SAME_INSTANT))
    cells = np.arange(_FINE_GRID, _FINE_GRID + _FINE_GRID // 4)
    places = values[probs.argmax()] / threshold * cells
    return RoundedSums(law, threshold, int(cells[np.abs(places - np.rint(places)).argmin()]), known)


def fitting_twice(law: TimeLaw, threshold: float) -> list[float]:
    """Return the probabilities that one time and two, of a density, are within the threshold."""
    # The second time's cdf may be as rough as a root, on either side of each kink.
    near = threshold * np.outer([-1, 1], 2.0 ** -np.arange(50)).ravel()
    kinks = np.append(0.0, law.kinks()[law.kinks() < threshold])
    breaks = threshold - np.add.outer(kinks, near if len(kinks) < 64 else np.zeros(1)).ravel()
    breaks = np.append(breaks, threshold - law.ppf(np.arange(1, 64) / 64))
    nodes, masses = law.quadrature(upto=threshold, breaks=np.append(breaks, threshold))
    return [law.cdf(threshold), float(masses @ law.cdf(threshold - nodes))]


def _listed(law: TimeLaw, threshold: float) -> tuple[list[Atoms], bool]:
    """The sums of 1, 2, ... times as far as they can be listed, and whether that is all."""
    layer = single = Atoms(*law.atoms(threshold * (1 + SAME_INSTANT)))
    layers, listed = [], 0
    while layer.probs.sum() > _NEGLIGIBLE:
        layers.append(layer)
        listed += len(layer.values)
        if listed * len(single.values) > _MOST_SUMS or listed * len(layers) > _LARGEST_TABLE:
            return layers, False
        layer = layer.plus(single, threshold)
    return layers, True
