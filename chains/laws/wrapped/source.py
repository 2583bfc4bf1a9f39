"""What is taken from a distribution, and how it is compared and checked."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from chains.errors import InvalidModel
from chains.laws.base import Array, ArrayFunction
from chains.laws.time_law import TimeLaw

AGREEMENT = 1e-9  # of a user's density or pmf with its total of 1, and with its own moments
_NUMERICAL_AGREEMENT = 1e-7  # where SciPy may have integrated a density or a cdf numerically


class Source(NamedTuple):
    """What is used of a distribution.

    Attributes
    ----------
    mass
        The pdf or pmf.
    stock
        For one of SciPy's own families, its name and exact parameters.
    has_formula
        Whether `cdf` (on a lattice, `sf`) is a formula, rather than an integral or sum of `mass`.
    stated_moments
        The orders at which `moment` is a formula.
    """

    text: str
    ends: tuple[float, ...]
    mass: ArrayFunction
    cdf: ArrayFunction
    sf: ArrayFunction
    ppf: ArrayFunction
    isf: ArrayFunction
    moment: Callable[[int], float]
    stock: Hashable = None
    has_formula: bool = True
    stated_moments: tuple[int, ...] = ()


def quietly(function: Callable[[Any], Any], x: Any) -> Array:
    """The values of one of SciPy's functions, without its warnings of overflow."""
    with np.errstate(all="ignore"):
        return np.array(function(x), dtype=float)


class Wrapped(TimeLaw):
    """A law from a `Source`."""

    _source: Source
    _witnesses: tuple[Array, Array] | None = None  # some points, and the mass that they had

    def _fingerprint(self) -> list[Array]:
        """The values from which all else is computed."""
        raise NotImplementedError

    @cached_property
    def _key(self) -> Hashable:
        if self._source.stock is not None:
            return self._source.stock, self._arguments()[1]
        # A user's code may read anything, so neither its class nor its parameters tell the law.
        digest = hashlib.sha256(b"".join(part.tobytes() for part in self._fingerprint()))
        return self.support(), self._arguments()[1], digest.digest()

    @property
    def _is_exact(self) -> bool:
        """Whether the total is found from formulas alone."""
        return self._source.stock is None

    def _watch(self, points: Array) -> None:
        """Note the mass at some of the points, to see if a user's code changes its answers."""
        if self._source.stock is None:
            values = self._mass(points)
            held = np.flatnonzero(values > 1e-12 * values.max())
            chosen = held[:: len(held) // 8 + 1]
            self._set(_witnesses=(points[chosen], values[chosen]))

    def _mass(self, x: Array) -> Array:
        points, before = self._witnesses or (np.empty(0), np.empty(0))
        values = quietly(self._source.mass, np.append(x, points))
        if (np.abs(values[x.size :] - before) > 1e-10 * before).any():
            raise InvalidModel(
                f"{self!r} has changed since it was given, as its code reads a global or class "
                "variable: keep its parameters on the instance, or make the model again"
            )
        values = values[: x.size].reshape(x.shape)
        return np.where(values > 0, values, 0.0)  # far out, many formulas give inf * 0

    def _disagreement(self, mass: float, moment: Callable[[int], float]) -> str:
        """What is wrong with the total and the moments that were found, if anything."""
        if not abs(mass - 1) < (AGREEMENT if self._is_exact else _NUMERICAL_AGREEMENT):
            return f"{'sums' if self.discrete else 'integrates'} to {mass:.12g} and not to 1"
        for n in self._source.stated_moments if self._source.stock is None else ():
            stated = float(quietly(self._source.moment, n))
            if 0 < stated < math.inf and not abs(moment(n) / stated - 1) < 10 * AGREEMENT:
                return (
                    f"gives {moment(n):.12g} for moment {n}, which its class says is {stated:.12g}"
                )
        return ""

    def _refusal(self, fault: str) -> InvalidModel:
        return InvalidModel(
            f"the {'pmf' if self.discrete else 'density'} of {self!r} {fault}; check that its "
            "class has a formula for it. If a narrow part was missed, define its cdf too, or give "
            "the law as a scipy.stats.Mixture or as Empirical(samples)"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # In another process a user's global variables may have other values.
        return type(self), self._arguments(), {"_witnesses": self._witnesses}

    def __repr__(self) -> str:
        return self._source.text
