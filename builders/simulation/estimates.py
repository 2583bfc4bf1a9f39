"""Estimates with confidence intervals, from sums over nearly independent batches."""

from __future__ import annotations

import dataclasses
import math
from numbers import Real
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

from chains.errors import ChainError

_RARE_BELOW = 0.75  # an event is rare unless this share of the batches saw it

Value = TypeVar("Value", float, np.ndarray)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(NDArrayOperatorsMixin, Generic[Value]):
    """A simulated number, or array of numbers. In arithmetic it stands for its `value`.

    Attributes
    ----------
    value
        The estimate itself: a float, or an array.
    standard_error
        Its estimated standard deviation.
    confidence
        The level of the interval from `low` to `high`.

    Examples
    --------
    >>> from queuechains import MMc
    >>> full = MMc(1, 1, servers=1, capacity=1).simulate(seed=1, events=20_000).prob(customers=1)
    >>> round(full.value, 1), full.low < full.value < full.high, full.covers(0.5, confidence=0.999)
    (0.5, True, True)
    """

    value: Value
    standard_error: Value
    confidence: float
    _freedom: int
    _grain: Any = 0.0  # what one event too rare to have been seen would add to a mean
    _trials: Any = None  # for a probability: the independent trials that the run is worth

    def interval(self, confidence: float | None = None) -> tuple[Value, Value]:
        """The confidence interval, by default at the level of the simulation.

        A mean gets Student's interval, widened for skew and for unseen events. A
        probability gets the interval of Korn and Graubard, "Confidence intervals for proportions
        with small expected number of positive counts estimated from survey data" (1998), which
        stays within [0, 1] and has a width even for an event that never happened.
        """
        from scipy import special

        tail = (1 - checked_confidence(self.confidence if confidence is None else confidence)) / 2
        student = -special.stdtrit(self._freedom, tail)
        if self._trials is None:
            half = student * self.standard_error - math.log(tail) * self._grain
            return _plain(self.value - half), _plain(self.value + half)
        trials = self._trials * (special.ndtri(tail) / student) ** 2
        hits, misses = trials * self.value, trials * (1 - self.value)
        low = special.betaincinv(np.where(hits > 0, hits, 1), misses + 1, tail)
        high = special.betainccinv(hits + 1, np.where(misses > 0, misses, 1), tail)
        return _plain(np.where(hits > 0, low, 0.0)), _plain(np.where(misses > 0, high, 1.0))

    @property
    def low(self) -> Value:
        """The lower end of the confidence interval."""
        return self.interval()[0]

    @property
    def high(self) -> Value:
        """The upper end of the confidence interval."""
        return self.interval()[1]

    @property
    def half_width(self) -> Value:
        """The distance from the value to the farther end of the interval."""
        low, high = self.interval()
        return _plain(np.maximum(high - self.value, self.value - low))

    def covers(self, value: ArrayLike, confidence: float | None = None) -> bool:
        """Whether the interval holds `value`; for an array, whether each interval does."""
        low, high = self.interval(confidence)
        return bool(np.all((low <= np.asarray(value)) & (np.asarray(value) <= high)))

    def __getitem__(self: Estimate[Any], index: Any) -> Estimate[Any]:
        if np.ndim(self.value) == 0:
            raise TypeError("this estimate is a single number; its interval is .low to .high")
        parts: dict[str, Any] = {
            name: _plain(np.broadcast_to(part, self.value.shape)[index])
            for name in ("value", "standard_error", "_grain", "_trials")
            if (part := getattr(self, name)) is not None
        }
        return dataclasses.replace(self, **parts)

    def __len__(self: Estimate[Any]) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Estimate) for each in options.get("out", ())):
            del options["out"]  # `x += 1` makes a plain number and leaves the estimate alone
        plain = (each.value if isinstance(each, Estimate) else each for each in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __repr__(self: Estimate[Any]) -> str:
        if np.ndim(self.value):
            shown: list[str] = [
                repr(self[i]) for i in range(len(self)) if i < 8 or i == len(self) - 1
            ]
            return f"[{', '.join(shown if len(self) < 10 else [*shown[:-1], '...', shown[-1]])}]"
        half = self.half_width
        if not 0 < half < math.inf:
            return f"{self.value:.6g} +/- {half:g}"
        decimals = 1 - math.floor(math.log10(half))  # two digits of the half-width
        if 0 <= decimals <= 8:
            return f"{self.value:.{decimals}f} +/- {half:.{decimals}f}"
        return f"{self.value:.5g} +/- {half:.2g}"


@dataclasses.dataclass(frozen=True)
class Batches:
    """Turns sums over each batch into estimates of (all the sums) / (all the `sizes`).

    Attributes
    ----------
    sizes
        The time, or the number of observations, in each batch.
    looks
        The number of independent observations that all the batches are worth.
    independent
        Whether the observations themselves are independent, so that counts are binomial.
    """

    sizes: np.ndarray
    looks: float
    confidence: float
    independent: bool = False

    def mean(self, sums: np.ndarray, unit: Any = 1.0) -> Estimate:
        """The estimate of a mean. `unit` is the size of one observation."""
        value, error = self._ratio(sums)
        return Estimate(value, error, self.confidence, len(self.sizes) - 1, unit / self.looks)

    def probability(self, sums: np.ndarray) -> Estimate:
        """The estimate of a probability, from the time or the count for which its event held."""
        sums = np.minimum(sums.T, self.sizes).T  # a part, summed in another order than the whole
        value, error = self._ratio(sums)
        trials = np.full(np.shape(value), self.looks, dtype=float)
        if not self.independent:
            # The scatter of a rare event understates its error, so the whole run vouches for it.
            common = np.mean((sums.T > 0) & (sums.T < self.sizes), axis=-1).T >= _RARE_BELOW
            np.divide(value * (1 - value), np.square(error), out=trials, where=error > 1e-12)
            trials = np.where(common, trials, np.minimum(trials, self.looks))
        return Estimate(value, error, self.confidence, len(self.sizes) - 1, 0.0, _plain(trials))

    def _ratio(self, sums: np.ndarray) -> tuple[Any, Any]:
        count, total = len(self.sizes), self.sizes.sum()
        value = np.ascontiguousarray(np.moveaxis(sums, 0, -1)).sum(axis=-1) / total
        residuals = (sums - np.multiply.outer(self.sizes, value)) / total
        return _plain(value), _plain(np.sqrt(np.square(residuals).sum(0) * count / (count - 1)))


def checked_confidence(confidence: Any) -> float:
    if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ChainError(f"confidence={confidence!r} must lie between 0 and 1, such as 0.95")
    return float(confidence)


def _plain(value: Any) -> Any:
    return float(value) if np.ndim(value) == 0 else value
