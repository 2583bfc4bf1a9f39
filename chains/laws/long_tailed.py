"""The lognormal, Weibull and Pareto laws.

None has an elementary transform, but their densities are analytic. So the integral of exp(-sx)
can run along a ray turned below the real axis, on which it decays however large Im s is. In
u = log x the trapezoidal rule then converges geometrically.
"""

from __future__ import annotations

import math

import numpy as np

from chains.laws import parameters
from chains.laws.base import Array
from chains.laws.density import DensityLaw
from chains.laws.time_law import delayed_transform, exponential_sum

_DIGITS = 38.0  # exp(-38) is below the rounding of a double


def _ray(low: float, high: float, angle: float) -> tuple[Array, float]:
    """Points u - i*angle from low to high, and their step, for a strip as wide as the angle."""
    step = 2 * math.pi * angle / (_DIGITS + 4)
    low, high = max(low, -690.0), min(high, 690.0)
    return step * np.arange(math.floor(low / step), math.ceil(high / step) + 1) - 1j * angle, step


class LogNormal(DensityLaw):
    """The law of exp(mu + sigma Z) for a standard normal Z. Its mean is exp(mu + sigma^2 / 2).

    Parameters
    ----------
    mu, sigma
        The mean and the standard deviation of the logarithm of the time.

    Raises
    ------
    InvalidModel
        If `sigma` is not positive, or `mu` is outside [-700, 700].

    References
    ----------
    N. L. Johnson, S. Kotz and N. Balakrishnan, "Continuous Univariate Distributions", volume 1,
    1994.

    Examples
    --------
    >>> from queuechains import LogNormal
    >>> round(LogNormal(mu=0, sigma=1).mean(), 6)
    1.648721
    """

    _fields = ("mu", "sigma")
    mu: float
    sigma: float

    def __init__(self, mu: float, sigma: float) -> None:
        self._set(mu=parameters.number("mu", mu), sigma=parameters.positive("sigma", sigma))
        if abs(self.mu) > 700:
            raise parameters.refusal("mu", mu, "in [-700, 700], as it is the log of the median")

    @property
    def origin_power(self) -> float:
        """Infinite, since the cdf is flatter at 0 than any power."""
        return math.inf

    def var(self) -> float:
        """The variance."""
        return self.moment(2) * -math.expm1(-self.sigma * self.sigma)

    def _score(self, x: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(x / math.exp(self.mu)) / self.sigma

    def _pdf(self, x: Array) -> Array:
        exponent = -0.5 * (self._score(x) + self.sigma) ** 2 + self.sigma**2 / 2 - self.mu
        return np.exp(exponent) / (self.sigma * math.sqrt(2 * math.pi))

    def _cdf(self, x: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(self._score(x))

    def _sf(self, x: Array) -> Array:
        return self._partial_moment(0, x)

    def _ppf(self, q: Array) -> Array:
        from scipy.special import ndtri

        return np.exp(self.mu + self.sigma * ndtri(q))

    def _isf(self, q: Array) -> Array:
        from scipy.special import ndtri

        return np.exp(self.mu - self.sigma * ndtri(q))

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.lognormal(self.mu, self.sigma, count)

    def _moment(self, n: int) -> float:
        return np.exp(n * self.mu + np.square(n * self.sigma) / 2)

    def _partial_moment(self, n: int, x: Array) -> Array:
        from scipy.special import ndtr

        return self._moment(n) * ndtr(n * self.sigma - self._score(x))

    def _upper_transform(self, s: Array, complement: bool) -> Array:
        sigma = self.sigma
        u, step = _ray(-9 * sigma, 9 * sigma + complement * sigma**2, min(math.pi / 4, 1.5 * sigma))
        weights = step * np.exp(-0.5 * (u / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))
        return exponential_sum(s * math.exp(self.mu), np.exp(u), weights, complement)


class Weibull(DensityLaw):
    """The law with P(X > x) = exp(-(x / scale)^shape).

    Parameters
    ----------
    shape
        Below 1 the tail is longer than an exponential one, and above 1 it is shorter.
    scale
        The time that is exceeded with probability 1/e.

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
    >>> from queuechains import Weibull
    >>> Weibull(shape=0.5, scale=1).mean()
    2.0
    """

    _fields = ("shape", "scale")
    shape: float
    scale: float

    def __init__(self, shape: float, scale: float) -> None:
        self._set(shape=parameters.positive("shape", shape))
        self._set(scale=parameters.positive("scale", scale))

    @property
    def origin_power(self) -> float:
        """The power a in cdf(x) ~ x^a near 0."""
        return self.shape

    def phase_type(self) -> tuple[Array, Array] | None:
        """``(alpha, T)`` if the shape is 1, and otherwise None."""
        return (np.ones(1), np.array([[-1 / self.scale]])) if self.shape == 1 else None

    def _power(self, x: Array, power: float) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return (x / self.scale) ** power

    def _pdf(self, x: Array) -> Array:
        alive = self._sf(x)
        hazard = np.where(alive > 0, self._power(x, self.shape - 1), 0.0)
        return hazard * alive * (self.shape / self.scale)

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(-self._power(x, self.shape))

    def _sf(self, x: Array) -> Array:
        return np.exp(-self._power(x, self.shape))

    def _ppf(self, q: Array) -> Array:
        return self.scale * (-np.log1p(-q)) ** (1 / self.shape)

    def _isf(self, q: Array) -> Array:
        return self.scale * (-np.log(q)) ** (1 / self.shape)

    def _moment(self, n: int) -> float:
        from scipy.special import gamma

        return np.power(self.scale, n) * gamma(1 + n / self.shape)

    def _partial_moment(self, n: int, x: Array) -> Array:
        from scipy.special import gammaincc

        return self._moment(n) * gammaincc(1 + n / self.shape, self._power(x, self.shape))

    def _upper_transform(self, s: Array, complement: bool) -> Array:
        shape = self.shape
        high = math.log(1.5 * _DIGITS + 5 / shape) / shape
        u, step = _ray(-_DIGITS / shape, high, math.pi / max(4, 5 * shape))
        weights = step * shape * np.exp(shape * u - np.exp(shape * u))
        return exponential_sum(s * self.scale, np.exp(u), weights, complement)


class Pareto(DensityLaw):
    """The law with P(X > x) = (scale / x)^shape for x >= scale.

    Its moments of order ``shape`` and above are infinite.

    Parameters
    ----------
    shape
        The power at which the tail falls.
    scale
        The least possible time.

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
    >>> from queuechains import Pareto
    >>> law = Pareto(shape=2, scale=1)
    >>> law.mean(), law.var()
    (2.0, inf)
    """

    _fields = ("shape", "scale")
    shape: float
    scale: float

    def __init__(self, shape: float, scale: float) -> None:
        self._set(shape=parameters.positive("shape", shape))
        self._set(scale=parameters.positive("scale", scale))

    def support(self) -> tuple[float, float]:
        """``(scale, inf)``."""
        return self.scale, math.inf

    def var(self) -> float:
        """The variance."""
        return self.moment(2) / (self.shape - 1) ** 2 if self.shape > 2 else math.inf

    def _pdf(self, x: Array) -> Array:
        return self.shape / x * self._sf(x)

    def _cdf(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return -np.expm1(-self.shape * np.log1p((x - self.scale) / self.scale))

    def _sf(self, x: Array) -> Array:
        return (self.scale / x) ** self.shape

    def _ppf(self, q: Array) -> Array:
        return self._isf(1 - q)

    def _isf(self, q: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.scale * q ** (-1 / self.shape)

    def _moment(self, n: int) -> float:
        if n >= self.shape:
            return math.inf
        return np.power(self.scale, n) * self.shape / (self.shape - n)

    def _partial_moment(self, n: int, x: Array) -> Array:
        return self._moment(n) * (self.scale / x) ** (self.shape - n)

    def _upper_transform(self, s: Array, complement: bool) -> Array:
        from scipy.special import log1p

        # The ray starts at the scale: u = log(x / scale - 1).
        shape = self.shape
        reach = max(-math.log(np.abs(s).min() * self.scale), 0.0) if complement else 0.0
        u, step = _ray(-_DIGITS - math.log(shape), _DIGITS / shape + 1 + reach, math.pi / 5)
        weights = step * shape * np.exp(u - (shape + 1) * log1p(np.exp(u)))
        excess = exponential_sum(s * self.scale, np.exp(u), weights, complement)
        return delayed_transform(s, self.scale, excess, complement)
