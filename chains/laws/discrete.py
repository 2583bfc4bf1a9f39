"""Times that take separate values."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from chains.errors import InvalidModel
from chains.laws import mesh, parameters
from chains.laws.base import Array
from chains.laws.results import FiniteLaw, sorted_table, sums_from
from chains.laws.time_law import TimeLaw, exponential_sum
from chains.limits import require

_MOST_LISTED = 2**16


class Discrete(FiniteLaw, TimeLaw):
    """A time that takes the value ``values[i]`` with probability ``probs[i]``.

    Parameters
    ----------
    values
        The possible times, each at least 0 and not all 0.
    probs
        The probability of each value. They must sum to 1.

    Raises
    ------
    InvalidModel
        If a value is negative, or `probs` is not a distribution over the values.

    Examples
    --------
    >>> from queuechains import Discrete
    >>> Discrete([1, 5], [0.75, 0.25]).mean()
    2.0
    """

    _fields: tuple[str, ...] = ("values", "probs")

    def __init__(self, values: ArrayLike, probs: ArrayLike) -> None:
        times = _times("values", values)
        probs = parameters.in_order_of(values, probs)
        weights = parameters.probabilities("probs", probs, len(times), "values")
        self._tabulate("values", *sorted_table(times[weights > 0], weights[weights > 0]))

    def _tabulate(self, name: str, values: Array, probs: Array) -> None:
        if values[-1] == 0:
            raise InvalidModel(f"{name} are all 0; a time must be positive with some probability")
        self._set(values=values, probs=probs)

    def atoms(self, upto: float = math.inf) -> tuple[Array, Array]:
        """The values up to ``upto``, in order, and their probabilities."""
        count = np.searchsorted(self.values, upto, side="right")
        return self.values[:count], self.probs[:count]

    def _partial_moment(self, n: int, x: Array) -> Array:
        return sums_from(self.probs * self.values**n)[np.searchsorted(self.values, x, side="right")]

    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        return self.values, self.probs

    def _transform(self, s: Array, complement: bool) -> Array:
        return exponential_sum(s, self.values, self.probs, complement)


class Deterministic(Discrete):
    """A constant time. A plain number means the same wherever a law is asked for.

    Parameters
    ----------
    value
        The length of the time.

    Raises
    ------
    InvalidModel
        If `value` is not a positive finite number.

    Examples
    --------
    >>> from queuechains import Deterministic
    >>> Deterministic(2).cdf([1, 2]).tolist()
    [0.0, 1.0]
    """

    _fields = ("value",)
    value: float

    def __init__(self, value: float) -> None:
        self._set(value=parameters.positive("value", value))
        self._tabulate("value", np.array([self.value]), np.ones(1))


class Empirical(Discrete):
    """A time that is drawn from the observed `samples`, each of them equally likely.

    Parameters
    ----------
    samples
        The observed times. The masked entries of a masked array are left out.

    Raises
    ------
    InvalidModel
        If there are no samples, if one is negative or not finite, or if all are 0.

    Examples
    --------
    >>> from queuechains import Empirical
    >>> Empirical([1, 2, 2, 7]).pmf(2)
    0.5
    """

    _fields = ("samples",)
    samples: Array

    def __init__(self, samples: ArrayLike) -> None:
        if np.ma.isMaskedArray(samples) and np.ndim(samples) == 1:
            samples = np.ma.compressed(samples)
        self._set(samples=np.sort(_times("samples", samples)))
        values, counts = np.unique(self.samples, return_counts=True)
        self._tabulate("samples", values, counts / len(self.samples))


class LatticeLaw(TimeLaw):
    """A law on points a unit apart, which may go on for ever."""

    discrete = True

    def _last_atom(self, upto: float, negligible: float = 1e-300) -> float:
        """The end of the support, ``upto``, or a point past which the tail is negligible."""
        low, high = self.support()
        span = 16.0
        while low + span < min(high, upto) and self.sf(low + span) > negligible:
            span *= 2
            require(f"listing the values of {self!r}", states=int(span), memory=int(48 * span))
        return min(low + span, high, upto)

    def atoms(self, upto: float = math.inf) -> tuple[Array, Array]:
        """The values up to ``upto``, or to where the tail underflows, and their probabilities."""
        low = self.support()[0]
        values = low + np.arange(max(math.floor(self._last_atom(upto) - low) + 1, 0))
        probs = self.pmf(values)
        return values[probs > 0], probs[probs > 0]

    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        values, probs = self.atoms(upto)
        rest = self.sf(upto) if self._last_atom(upto) == upto else 0.0
        if rest <= 0:
            return values, probs
        # What lies beyond acts as one value, at its mean.
        centre = np.clip(self.partial_moment(1, upto) / rest, upto, 1e300)
        return np.append(values, centre), np.append(probs, rest)

    def _transform(self, s: Array, complement: bool) -> Array:
        damping = float(s.real.min())
        upto = self._last_atom(40 / damping if damping > 0 else math.inf, 1e-25)
        total = exponential_sum(s, *self.atoms(upto), complement)
        rest = self.sf(upto)
        return total + complement * rest if rest > 1e-25 else total


class Geometric(LatticeLaw):
    """The number of trials up to the first success, on 1, 2, ..., with mean ``1 / p``.

    Parameters
    ----------
    p
        The probability of success in one trial.

    Raises
    ------
    InvalidModel
        If `p` is not in (0, 1].

    Examples
    --------
    >>> from queuechains import Geometric
    >>> Geometric(0.25).mean()
    4.0
    """

    _fields = ("p",)
    p: float

    def __init__(self, p: float) -> None:
        allowed = "a probability in (0, 1]"
        if not 0 < parameters.number("p", p, allowed) <= 1:
            raise parameters.refusal("p", p, allowed)
        self._set(p=float(p))

    @property
    def _log_failure(self) -> float:
        # For p = 1, a number whose exponential is 0 and whose product with 0 is 0.
        return math.log1p(-self.p) if self.p < 1 else -1e3

    def support(self) -> tuple[float, float]:
        """``(1, inf)``, or ``(1, 1)`` if p is 1."""
        return 1.0, math.inf if self.p < 1 else 1.0

    def var(self) -> float:
        """The variance."""
        return (1 - self.p) / self.p / self.p

    def _pmf(self, x: Array) -> Array:
        return np.where(x == np.floor(x), self.p * self._sf(x - 1), 0.0)

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(self._log_failure * np.floor(x))

    def _sf(self, x: Array) -> Array:
        return np.exp(self._log_failure * np.floor(x))

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.geometric(self.p, count).astype(float)

    def _moment(self, n: int) -> float:
        # X is 1, or after a failure 1 + X again.
        moments = [1.0]
        for order in range(1, n + 1):
            lower = sum(math.comb(order, k) * moments[k] for k in range(order))
            moments.append(1 + (1 - self.p) / self.p * lower)
        return moments[-1]

    def _partial_moment(self, n: int, x: Array) -> Array:
        shift = [math.comb(n, k) * self._moment(k) for k in range(n + 1)]
        alive = self._sf(x)
        return alive * np.polyval(shift, np.where(alive > 0, np.floor(x), 0.0))

    def _rule(self, breaks: Array, upto: float, degree: int | None = None) -> tuple[Array, Array]:
        end = 700 / self.p
        if degree is not None or not len(breaks) or min(end, upto) < _MOST_LISTED:
            return super()._rule(breaks, upto, degree)
        # The breaks show where a function is smooth, and there a few nodes do for many values.
        cuts = [2.0 ** np.arange(math.log2(end)), np.linspace(0, end, 176), breaks]
        nodes, counts = mesh.lattice_rule(np.unique(np.floor(np.concatenate(cuts).clip(0, end))))
        return nodes, counts * self.p * np.exp(self._log_failure * (nodes - 1))

    def _transform(self, s: Array, complement: bool) -> Array:
        success, lost = self.p * np.exp(-s), -np.expm1(-s)
        return (lost if complement else success) / (success + lost)


def _times(name: str, values: ArrayLike) -> Array:
    times = parameters.array(name, values)
    parameters.check_entries(name, times, times >= 0, "a time, in [0, inf)")
    return times
