"""Sums of a law's atoms: the points at which a queue's functions jump."""

from __future__ import annotations

import math

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.numerics.atoms import AT_ZERO, Atoms
from chains.numerics.lattice import SAME_INSTANT

_MOST_PAIRS = 30_000_000
_MOST_ORDERS = 20_000
_MOST_POINTS = 100_000


def atoms_of(law: TimeLaw, upto: float = math.inf) -> Atoms:
    """The atoms of a law up to ``upto``; those of an unbounded law while they matter."""
    if law.discrete and math.isinf(law.support()[1]) and law.sf(min(upto, 1e6)) < 1e-18:
        upto = min(upto, law.isf(1e-18))
    return Atoms(*law.atoms(upto * (1 + SAME_INSTANT)))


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
        orders = np.arange(1, math.floor(upto / value * (1 + SAME_INSTANT)) + 1)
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
