"""The gamma law and its special cases."""

from __future__ import annotations

import math

import numpy as np

from chains.laws import parameters
from chains.laws.base import Array
from chains.laws.density import DensityLaw
from chains.laws.poisson import log_poisson

_MOST_PHASES = 2_000  # beyond this the dense matrix of phases is of no use to a solver


class Gamma(DensityLaw):
    """The gamma law, with mean ``shape / rate``.

    Parameters
    ----------
    shape
        The shape, which is 1 over the squared coefficient of variation.
    rate
        The rate, which is 1 over the ``scale`` of ``scipy.stats.gamma``.

    Raises
    ------
    InvalidModel
        If a parameter is not a positive finite number.

    References
    ----------
    N. L. Johnson, S. Kotz and N. Balakrishnan, "Continuous Univariate Distributions", volume 1,
    1994.

    Examples
    --------
    >>> from queuechains import Gamma
    >>> law = Gamma(shape=0.5, rate=2)
    >>> law.mean(), law.var()
    (0.25, 0.125)
    """

    _fields: tuple[str, ...] = ("shape", "rate")
    shape: float
    rate: float

    def __init__(self, shape: float, rate: float) -> None:
        self._set(shape=parameters.positive("shape", shape), rate=parameters.positive("rate", rate))

    @property
    def origin_power(self) -> float:
        """The power a in cdf(x) ~ x^a near 0."""
        return self.shape

    def var(self) -> float:
        """The variance."""
        return self.shape / self.rate / self.rate

    def phase_type(self) -> tuple[Array, Array] | None:
        """``(alpha, T)`` if the shape is a whole number up to 2,000, and otherwise None."""
        if not self.shape.is_integer() or self.shape > _MOST_PHASES:
            return None
        phases = int(self.shape)
        return np.eye(1, phases)[0], self.rate * (np.eye(phases, k=1) - np.eye(phases))

    def _scaled(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.rate * x

    def _pdf(self, x: Array) -> Array:
        y = self._scaled(x)
        if self.shape >= 1:
            return self.rate * np.exp(log_poisson(self.shape - 1, y))
        with np.errstate(divide="ignore", over="ignore"):
            return self.rate * y ** (self.shape - 1) * np.exp(-y) / math.gamma(self.shape)

    def _cdf(self, x: Array) -> Array:
        from scipy.special import gammainc

        return gammainc(self.shape, self._scaled(x))

    def _sf(self, x: Array) -> Array:
        return self._partial_moment(0, x)

    def _ppf(self, q: Array) -> Array:
        from scipy.special import gammaincinv

        return gammaincinv(self.shape, q) / self.rate

    def _isf(self, q: Array) -> Array:
        from scipy.special import gammainccinv

        return gammainccinv(self.shape, q) / self.rate

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.gamma(self.shape, 1 / self.rate, count)

    def _moment(self, n: int) -> float:
        return math.prod((self.shape + k) / self.rate for k in range(n))

    def _partial_moment(self, n: int, x: Array) -> Array:
        from scipy.special import gammaincc

        return self._moment(n) * gammaincc(self.shape + n, self._scaled(x))

    def _transform(self, s: Array, complement: bool) -> Array:
        from scipy.special import log1p  # NumPy's loses digits on complex numbers

        exponent = -self.shape * log1p(s / self.rate)
        return -np.expm1(exponent) if complement else np.exp(exponent)

    def _poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        """A negative binomial law, written with Poisson probabilities to keep its digits."""
        from scipy.special import betainc, betaincc

        event, stage = rate / (rate + self.rate), self.rate / (rate + self.rate)
        k = np.arange(count, dtype=float)
        n = k + self.shape
        logs = log_poisson(k, n * event) + log_poisson(self.shape, n * stage) - log_poisson(n, n)
        if event < stage:
            tails = betainc(k + 1, self.shape, event)
        else:
            tails = betaincc(self.shape, k + 1, stage)
        return self.shape / n * np.exp(logs), tails


class Erlang(Gamma):
    """The sum of ``k`` exponential stages, each at ``rate``. Its mean is ``k / rate``.

    Parameters
    ----------
    k
        The number of stages.
    rate
        The rate of each stage.

    Raises
    ------
    InvalidModel
        If `k` is not a whole number of at least 1, or `rate` is not positive.

    Examples
    --------
    >>> from queuechains import Erlang
    >>> Erlang(k=3, rate=2).mean()
    1.5
    """

    _fields: tuple[str, ...] = ("k", "rate")
    k: int

    def __init__(self, k: int, rate: float) -> None:
        self._set(k=parameters.whole("k", k))
        super().__init__(self.k, rate)


class Exponential(Erlang):
    """The exponential law, with mean ``1 / rate``.

    Parameters
    ----------
    rate
        The rate, which is 1 over the ``scale`` of ``scipy.stats.expon``.

    Raises
    ------
    InvalidModel
        If `rate` is not a positive finite number.

    Examples
    --------
    >>> from queuechains import Exponential
    >>> round(Exponential(rate=2).sf(1), 6)
    0.135335
    """

    _fields = ("rate",)

    def __init__(self, rate: float) -> None:
        super().__init__(1, rate)

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(-self._scaled(x))

    def _sf(self, x: Array) -> Array:
        return np.exp(-self._scaled(x))

    def _transform(self, s: Array, complement: bool) -> Array:
        return (s if complement else self.rate) / (self.rate + s)

    def _poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        at_least = np.exp(-math.log1p(self.rate / rate) * np.arange(count + 1))
        return self.rate / (rate + self.rate) * at_least[:-1], at_least[1:]
