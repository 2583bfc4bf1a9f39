"""Sums of a law's atoms and kinks: the points at which a queue's functions are not smooth."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from builders.closed_forms.numerics.exponentials import exp_sum
from chains.laws import TimeLaw
from chains.laws.base import Array

SAME = 1e-13  # times this close, relative to their size, are one time rounded in two ways
_MOST_PAIRS = 30_000_000
_MOST_ORDERS = 20_000
_MOST_POINTS = 100_000


class Atoms(NamedTuple):
    """Sorted points and the mass at each."""

    values: Array
    probs: Array

    def cdf(self, x: Array) -> Array:
        """The mass up to x, with a point that is x up to rounding."""
        count = np.searchsorted(self.values, x * (1 + SAME), side="right")
        return np.append(0.0, np.cumsum(self.probs))[count]

    def pmf(self, x: Array) -> Array:
        """The mass at x, up to rounding."""
        index = np.searchsorted(self.values, x * (1 - SAME))
        found = np.append(self.values, math.inf)[index] <= x * (1 + SAME)
        return np.where(found, np.append(self.probs, 0.0)[index], 0.0)

    def times(self, factor: float | Array) -> Atoms:
        """The same points with their masses scaled."""
        return Atoms(self.values, self.probs * factor)

    def plus(self, other: Atoms, upto: float = math.inf) -> Atoms:
        """The atoms of an independent sum, up to ``upto``."""
        values = np.add.outer(other.values, self.values).ravel()
        probs = np.multiply.outer(other.probs, self.probs).ravel()
        kept = (values <= upto * (1 + SAME)) & (probs > 0)
        return merged(values[kept], probs[kept])

    def lst(self, s: Array) -> Array:
        """The Laplace-Stieltjes transform, at evenly spaced s."""
        return exp_sum(-s, self.values, self.probs)


AT_ZERO = Atoms(np.zeros(1), np.ones(1))


def merged(values: Array, probs: Array) -> Atoms:
    """Sort the points, and join those that differ only by rounding."""
    order = np.argsort(values, kind="stable")
    values, probs = values[order], probs[order]
    first = np.flatnonzero(np.diff(values, prepend=-math.inf) > SAME * values)
    return Atoms(values[first], np.add.reduceat(probs, first) if len(first) else probs)


def atoms_of(law: TimeLaw, upto: float = math.inf) -> Atoms:
    """The atoms of a law up to ``upto``; those of an endless law while they matter."""
    if law.discrete and math.isinf(law.support()[1]) and law.sf(min(upto, 1e6)) < 1e-18:
        upto = min(upto, law.isf(1e-18))
    return Atoms(*law.atoms(upto * (1 + SAME)))


def constant_of(law: TimeLaw) -> float | None:
    """The law's only value, if it has only one."""
    low, high = law.support()
    return low if low == high else None


def atoms_of_sum(law: TimeLaw, count: int) -> Atoms | None:
    """The atoms of the sum of ``count`` times, or None if they are too many to list."""
    if count and law.discrete and math.isinf(law.support()[1]) and law.sf(1e6) >= 1e-18:
        return None
    single, total = atoms_of(law) if count else AT_ZERO, AT_ZERO
    for bit in f"{count:b}":
        if len(total.values) ** 2 > 10 * _MOST_POINTS:
            return None
        total = total.plus(total)
        if bit == "1":
            if len(total.values) * len(single.values) > 10 * _MOST_POINTS:
                return None
            total = total.plus(single)
    return total


def partial_sums(law: TimeLaw, upto: float) -> tuple[Array, Array, Array] | None:
    """Each (n, x, p) with p = P(X_1 + ... + X_n = x) and x <= upto; None if too many."""
    if (value := constant_of(law)) is not None:
        if upto / value > _MOST_PAIRS / 10:
            return None
        orders = np.arange(1, math.floor(upto / value * (1 + SAME)) + 1)
        return orders, orders * value, np.ones(len(orders))
    if upto > _MOST_ORDERS * law.mean() or (math.isinf(law.support()[1]) and upto > _MOST_POINTS):
        return None
    single = atoms_of(law, upto)
    found, pairs = [single], 0
    while found[-1].probs.sum() > 1e-20:
        pairs += (step := len(found[-1].values) * len(single.values))
        if pairs > _MOST_PAIRS or step > _MOST_PAIRS / 5 or len(found) > _MOST_ORDERS:
            return None
        found.append(found[-1].plus(single, upto))
    orders = np.repeat(np.arange(1, len(found) + 1), [len(atoms.values) for atoms in found])
    values, probs = map(np.concatenate, zip(*found, strict=True))
    return orders, values, probs


def rough_points(law: TimeLaw, upto: float) -> Array:
    """The points in (0, upto] at which the law has an atom or its density a kink."""
    if law.discrete and math.isinf(law.support()[1]):
        upto = min(upto, law.support()[0] + _MOST_POINTS)
    points = law.atoms(upto)[0] if law.discrete else law.kinks()
    return points[(points > 0) & (points <= upto)]


def all_sums(points: Array, upto: float) -> Array | None:
    """0 and every sum of the points, with repeats, up to ``upto``; None if too many."""
    sums, work = np.zeros(1), 0
    if len(points) and upto / points[0] > _MOST_POINTS:
        return None
    for point in points:
        shift = point
        while shift <= upto:
            both = np.append(sums, sums[sums + shift <= upto] + shift)
            sums = merged(both, both).values
            work += len(sums)
            if len(sums) > _MOST_POINTS or work > 50 * _MOST_POINTS:
                return None
            shift *= 2
    return sums


def lattice_span(points: Array) -> float | None:
    """The greatest length of which all the points are multiples, if there is one of use."""
    parts = 1
    for ratio in points[1:] / points[0]:
        if abs(ratio * parts - round(ratio * parts)) > SAME * ratio * parts:
            fraction = Fraction(ratio).limit_denominator(_MOST_POINTS)
            parts = math.lcm(parts, fraction.denominator)
            if parts > _MOST_POINTS or abs(fraction - ratio) > SAME * ratio:
                return None
    return float(points[0]) / parts
