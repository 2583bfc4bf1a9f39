"""The laws of times, which models and timers take as input."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from chains.errors import ChainError
from chains.laws import parameters
from chains.laws.base import Array, Law, checked_order, elementwise, fill_where
from chains.laws.poisson import padded, poisson_mixture
from chains.laws.results import read_only
from chains.limits import require
from chains.typing import Floats, Number, Numbers

NO_POINTS = read_only(np.empty(0))


class TimeLaw(Law):
    """The law of a time, which is never negative and not always 0.

    Models and timers keep each law that they are given in this form. It either has a density or is
    discrete. It is immutable, and is compared and hashed by value.

    Examples
    --------
    >>> from queuechains import MG1
    >>> service = MG1(arrival_rate=0.5, service=1.5).service
    >>> service, round(service.lst(1.0), 6)
    (Deterministic(value=1.5), 0.22313)
    """

    _fields: tuple[str, ...] = ()  # the arguments of the constructor

    @abstractmethod
    def _transform(self, s: Array, complement: bool) -> Array:
        """E exp(-sX), or its complement, on a 1-d array with no zero."""

    @abstractmethod
    def _partial_moment(self, n: int, x: Array) -> Array: ...

    @abstractmethod
    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        """Quadrature for functions that are smooth between breaks, and nearly flat after upto."""

    @property
    def has_density(self) -> bool:
        """Whether the law has a density. If not, it is discrete."""
        return not self.discrete

    @property
    def origin_power(self) -> float | None:
        """The power a in cdf(x) ~ x^a near 0: inf if the cdf is flat there, None if unknown."""
        if self.discrete:
            return 0.0 if self.pmf(0) > 0 else math.inf
        return math.inf if self.support()[0] > 0 else None

    @cached_property
    def _median(self) -> float:
        return self.median()

    def atoms(self, upto: float = math.inf) -> tuple[Array, Array]:
        """The values up to ``upto`` that carry probability, in order, and their probabilities."""
        return NO_POINTS, NO_POINTS

    def kinks(self) -> Array:
        """The points above 0 at which the density is not smooth, in order."""
        ends = [] if self.discrete else self.support()
        return np.array([end for end in ends if 0 < end < math.inf])

    def phase_type(self) -> tuple[Array, Array] | None:
        """``(alpha, T)`` if the law is exactly of phase type, and otherwise None."""
        return None

    @overload
    def lst(self, s: Number) -> float: ...
    @overload
    def lst(self, s: complex) -> complex: ...
    @overload
    def lst(self, s: Sequence[complex] | Numbers) -> Array: ...
    def lst(self, s: Number | complex | Sequence[complex] | Numbers) -> complex | Array:
        """The Laplace-Stieltjes transform E exp(-sX), for real or complex s with Re s >= 0."""
        return self._transformed(s, complement=False)

    @overload
    def lst_complement(self, s: Number) -> float: ...
    @overload
    def lst_complement(self, s: complex) -> complex: ...
    @overload
    def lst_complement(self, s: Sequence[complex] | Numbers) -> Array: ...
    def lst_complement(self, s: Number | complex | Sequence[complex] | Numbers) -> complex | Array:
        """``1 - lst(s)``, without the cancellation at small s."""
        return self._transformed(s, complement=True)

    @overload
    def partial_moment(self, n: int, x: Number) -> float: ...
    @overload
    def partial_moment(self, n: int, x: Numbers) -> Floats: ...
    def partial_moment(self, n: int, x: Number | Numbers) -> float | Floats:
        """Return E[X^n; X > x], the part of the moment of order `n` that lies above `x`."""
        order, (low, high) = checked_order(n), self.support()
        if order == 0:
            return self.sf(x)
        total = self.moment(order)

        def beyond(x: Array) -> Array:
            values = np.where(x < high, total, 0.0)
            inside = (low <= x) & (x < high) & math.isfinite(total)
            return fill_where(values, inside, lambda x: self._partial_moment(order, x), x)

        return elementwise(beyond, x)

    def quadrature(
        self,
        scale: float = math.inf,
        upto: float = math.inf,
        breaks: ArrayLike = (),
        degree: int | None = None,
    ) -> tuple[Array, Array]:
        """Sorted nodes and positive weights with ``weights @ f(nodes)`` = E f(X).

        Parameters
        ----------
        scale : float
            The length over which f varies, such as 1/r for exp(-rx) or cos(rx).
        upto : float
            Beyond this, f varies no faster than a power of x.
        breaks : array_like
            Points at which f is not smooth.
        degree : int, optional
            Says that f is a polynomial of this degree between breaks, which needs fewer nodes.
        """
        if not scale > 0:
            raise parameters.refusal("scale", scale, "positive")
        points = np.asarray(breaks, dtype=float).ravel()
        if self.has_density and math.isfinite(scale):
            low, end = self.support()[0], min(upto, self.isf(1e-17))
            panels = max(math.ceil(min((end - low) / (8 * scale), 1e18)), 0)
            require(f"a quadrature of {self!r} on the scale {scale:g}", memory=1000 * panels)
            points = np.append(points, low + 8 * scale * np.arange(1, panels + 1))
        return self._rule(points, upto, degree)

    def poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        """The law of the number of events of a Poisson process during X.

        Returns
        -------
        probs, tails : ndarray
            The probabilities of k events and of more than k, for k below ``count``. Each entry
            has relative accuracy, down to about 1e-280.
        """
        rate, count = parameters.non_negative("rate", rate), parameters.whole("count", count, 0)
        require(f"{count:,} Poisson weights", memory=64 * count)
        if rate == 0 or count == 0:
            return np.eye(1, count)[0], np.zeros(count)
        return self._poisson_weights(rate, count)

    def _poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        # A Poisson probability, as a function of the root of its mean, is a bump of width 1/2.
        roots = np.arange(2.0, math.sqrt(padded(count)) + 9, 2.0)
        breaks = np.append(2.0 ** np.arange(-56, 2), roots**2) / rate
        nodes, weights = self._rule(breaks, breaks[-1])
        with np.errstate(over="ignore"):
            return poisson_mixture(rate * nodes, weights, count)

    def _transformed(self, s: Any, complement: bool) -> complex | Array:
        points = np.asarray(s, dtype=complex if np.iscomplexobj(s) else float)
        flat = points.ravel()
        bad = ~np.isfinite(flat) | (flat.real < -1e-9 * np.abs(flat))
        if bad.any():
            raise ChainError(f"s = {flat[bad][0]} must be finite, with a real part of at least 0")
        values = np.full_like(flat, 0.0 if complement else 1.0)
        fill_where(values, flat != 0, lambda s: self._transform(s, complement), flat)
        return values.reshape(points.shape) if points.ndim else values.item()

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            vars(self)[name] = read_only(value) if isinstance(value, np.ndarray) else value

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self._fields)

    def _state(self) -> dict[str, Any]:
        """What makes the law. A subclass that names no `_fields` may keep it in any attribute."""
        kind = type(self)
        if "_fields" in vars(kind):
            return dict(zip(self._fields, self._arguments(), strict=True))
        return {
            name: value
            for name, value in sorted(vars(self).items())
            if not isinstance(getattr(kind, name, None), cached_property)
        }

    @cached_property
    def _key(self) -> Hashable:
        return by_value(self._state())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a law is immutable; make a new one rather than set {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a law is immutable; {name} cannot be deleted")

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        if "_fields" in vars(type(self)):
            return type(self), self._arguments()
        return object.__new__, (type(self),), self._state()  # its constructor is unknown

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __repr__(self) -> str:
        shown = (f"{name}={_shown(getattr(self, name))}" for name in self._fields)
        return f"{type(self).__name__}({', '.join(shown)})"


def by_value(value: Any) -> Hashable:
    """A key that is equal only for equal values. What cannot be compared equals nothing else."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, dict | list | tuple):
        return tuple(map(by_value, value.items() if isinstance(value, dict) else value))
    return value if isinstance(value, Hashable) else object()


def _shown(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    if value.size <= 16:
        return repr(value.tolist())
    return f"<{' x '.join(f'{side:,}' for side in value.shape)} numbers>"


def exponential_sum(s: Array, nodes: Array, weights: Array, complement: bool) -> Array:
    """The sum of ``weights * exp(-s * nodes)``, or of ``weights * (1 - exp(...))``, at each s."""
    sums = np.empty(len(s), dtype=np.result_type(s, nodes))
    rows = max(2**16 // max(len(nodes), 1), 1)
    for start in range(0, len(s), rows):
        with np.errstate(over="ignore"):
            exponent = np.multiply.outer(-s[start : start + rows], nodes)
        exponent[exponent.real < -750] = -750  # spares the sine and cosine of a huge angle
        terms = -np.expm1(exponent) if complement else np.exp(exponent)
        sums[start : start + rows] = terms @ weights
    return sums


def delayed_transform(s: Array, delay: float, transform: Array, complement: bool) -> Array:
    """The transform of X + delay, or its complement, from that of X."""
    delayed = np.exp(-s * delay) * transform
    return delayed - np.expm1(-s * delay) if complement else delayed
