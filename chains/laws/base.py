"""What every law can do, whether it is given to a model or comes back as a result."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import date, timedelta
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chains.errors import ChainError
from chains.laws.search import first_reaching
from chains.typing import Floats, Number, Numbers, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from chains.report import Report

Array: TypeAlias = NDArray[Any]
ArrayFunction: TypeAlias = Callable[[Array], Array]


UNIT_ADVICE = (
    "is given as timedeltas or dates, and times here are plain numbers in the unit of the rates: "
    "convert to seconds with x.dt.total_seconds(), or with x / np.timedelta64(1, 's')"
)


def has_time_unit(values: Any) -> bool:
    """Whether these are timedeltas or dates, which NumPy would turn into counts of some tick."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind != "O":
        return kind in "mM"
    if isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1:
        kinds = set(map(type, values))
    else:
        kinds = {type(values)}
    return any(
        issubclass(kind, timedelta | date | np.timedelta64 | np.datetime64) for kind in kinds
    )


def elementwise(
    function: ArrayFunction, points: Number | Numbers | ArrayLike, name: str = "x"
) -> Any:
    """Apply a function of 1-d float arrays to a number or to an array of any shape."""
    if has_time_unit(points):
        raise ChainError(f"{name} {UNIT_ADVICE}")
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ChainError(f"{name} = {points!r} must be a number or an array of numbers") from None
    if np.isnan(array).any():
        raise ChainError(f"{name} contains nan or None; give numbers only")
    values = function(array.ravel()).reshape(array.shape)
    return values if array.ndim else float(values)


def fill_where(values: Array, wanted: Array, function: ArrayFunction, x: Array) -> Array:
    """Overwrite ``values`` with ``function(x)`` where wanted, calling it nowhere else."""
    if wanted.any():
        values[wanted] = function(x[wanted])
    return values


def ppf_by_nearer_tail(ppf: ArrayFunction, isf: ArrayFunction, q: Array) -> Array:
    """Return quantiles, from ``isf`` where the tail has more digits than the cdf."""
    far = q > 0.999
    points = fill_where(np.empty_like(q), far, isf, 1 - q)
    return fill_where(points, ~far, ppf, q)


def checked_order(n: Any) -> int:
    """The order of a moment, as an int."""
    if not (isinstance(n, Real) and 0 <= float(n) < math.inf and float(n).is_integer()):
        raise ChainError(f"the order of a moment is {n!r}; it must be one of 0, 1, 2, ...")
    return int(float(n))


class Law(ABC):
    """The law of a random number, with the methods of a frozen ``scipy.stats`` distribution.

    Each method takes a number and returns a float, or takes an array and returns an array of the
    same shape. An infinite moment is ``inf``.

    Attributes
    ----------
    report : Report or None
        How a result was computed, and its error. None for a law that is an input.
    discrete : bool
        Whether all the probability lies on separate values.

    Examples
    --------
    >>> from queuechains import MMc
    >>> wait = MMc(arrival_rate=1, service_rate=2, servers=1).closed_form.stationary().waiting_time
    >>> round(wait.mean(), 6), wait.sf([0, 1]).round(6).tolist()
    (0.5, [0.5, 0.18394])
    """

    report: Report | None = None
    discrete: bool = False

    # The private methods take 1-d arrays of finite points within the support.

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _moment(self, n: int) -> float: ...

    def _sf(self, x: Array) -> Array:
        return 1.0 - self._cdf(x)

    def _pmf(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _pdf(self, x: Array) -> Array:
        raise ChainError("no density is known for this law; use pmf or cdf")

    def _ppf(self, q: Array) -> Array:
        return first_reaching(self.cdf, q, self.support(), self._typical_size(), self.discrete)

    def _isf(self, q: Array) -> Array:
        size = self._typical_size()
        return first_reaching(lambda x: -self.sf(x), -q, self.support(), size, self.discrete)

    def support(self) -> tuple[float, float]:
        """The ends of an interval that holds all the probability."""
        return 0.0, math.inf

    @overload
    def pmf(self, x: Number) -> float: ...
    @overload
    def pmf(self, x: Numbers) -> Floats: ...
    def pmf(self, x: Number | Numbers) -> float | Floats:
        """Return the probability mass P(X = x)."""
        return elementwise(lambda x: self._on_support(self._pmf, x), x)

    @overload
    def pdf(self, x: Number) -> float: ...
    @overload
    def pdf(self, x: Numbers) -> Floats: ...
    def pdf(self, x: Number | Numbers) -> float | Floats:
        """Return the density at `x`, or raise `ChainError` if none is known."""
        return elementwise(lambda x: self._on_support(self._pdf, x), x)

    @overload
    def cdf(self, x: Number) -> float: ...
    @overload
    def cdf(self, x: Numbers) -> Floats: ...
    def cdf(self, x: Number | Numbers) -> float | Floats:
        """Return the distribution function P(X <= x)."""
        low, high = self.support()
        return elementwise(
            lambda x: fill_where(1.0 * (x >= high), (low <= x) & (x < high), self._cdf, x), x
        )

    @overload
    def sf(self, x: Number) -> float: ...
    @overload
    def sf(self, x: Numbers) -> Floats: ...
    def sf(self, x: Number | Numbers) -> float | Floats:
        """Return the tail probability P(X > x)."""
        low, high = self.support()
        return elementwise(
            lambda x: fill_where(1.0 * (x < low), (low <= x) & (x < high), self._sf, x), x
        )

    @overload
    def ppf(self, q: Number) -> float: ...
    @overload
    def ppf(self, q: Numbers) -> Floats: ...
    def ppf(self, q: Number | Numbers) -> float | Floats:
        """Return the quantile: the least x with P(X <= x) >= q."""
        return elementwise(lambda q: _quantiles(self._ppf, q, *self.support()), q, "q")

    @overload
    def isf(self, q: Number) -> float: ...
    @overload
    def isf(self, q: Numbers) -> Floats: ...
    def isf(self, q: Number | Numbers) -> float | Floats:
        """Return the upper quantile: the least x with P(X > x) <= q."""
        return elementwise(lambda q: _quantiles(self._isf, q, *self.support()[::-1]), q, "q")

    def median(self) -> float:
        """The least x with P(X <= x) >= 1/2."""
        return self.ppf(0.5)

    def moment(self, n: int) -> float:
        """Return the moment E[X^n] of the whole order `n`."""
        order = checked_order(n)
        with np.errstate(over="ignore"):
            return float(self._moment(order)) if order else 1.0

    def mean(self) -> float:
        """The mean E[X]."""
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        second = self.moment(2)
        # Rounding can take the difference just below 0 for a law that is nearly constant.
        return second if math.isinf(second) else max(second - self.mean() ** 2, 0.0)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    @overload
    def rvs(self, size: None = None, random_state: Seed = None) -> float: ...
    @overload
    def rvs(self, size: int | tuple[int, ...], random_state: Seed = None) -> Floats: ...
    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed = None
    ) -> float | Floats:
        """Draw random values.

        Parameters
        ----------
        size
            The shape of the array to draw. By default one number is drawn.
        random_state
            A seed or a ``numpy.random.Generator``.

        Returns
        -------
        float or ndarray
        """
        shape = () if size is None else size
        count = int(np.prod(shape))
        values = self._sample(np.random.default_rng(random_state), count).reshape(shape)
        return float(values) if size is None else values

    def plot(self, ax: Axes | None = None, log: bool = False) -> Axes:
        """Draw the law, on a logarithmic axis if ``log``, and return the matplotlib Axes."""
        from chains.plots import plot_law

        return plot_law(self, ax, log)

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.ppf(rng.random(count))

    def _on_support(self, function: ArrayFunction, x: Array) -> Array:
        low, high = self.support()
        return fill_where(np.zeros_like(x), (low <= x) & (x <= high) & np.isfinite(x), function, x)

    def _typical_size(self) -> float:
        """Where a search starts, so that its cost does not depend on the unit of time."""
        if self.discrete:
            return 1.0
        size = self.mean() - self.support()[0]
        return size if 0 < size < math.inf else 1.0


def _quantiles(function: ArrayFunction, q: Array, at_zero: float, at_one: float) -> Array:
    outside = (q < 0) | (q > 1)
    if outside.any():
        raise ChainError(f"q = {q[outside][0]:g} is not a probability; it must lie in [0, 1]")
    ends = np.where(q == 0, float(at_zero), float(at_one))
    return fill_where(ends, (q > 0) & (q < 1), function, q)
