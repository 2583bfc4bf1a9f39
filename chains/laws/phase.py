"""Phase-type laws: the time until a small Markov chain is absorbed."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from chains.errors import InvalidModel
from chains.laws import parameters
from chains.laws.base import Array
from chains.laws.density import DensityLaw
from chains.numerics.squaring import Exponentials

_TAYLOR_TERMS = 20


class PhaseType(DensityLaw):
    """The time until a continuous-time chain leaves its phases.

    Parameters
    ----------
    alpha : array_like
        The probability of starting in each phase.
    T : array_like
        The subgenerator: the rates between phases, with a negative diagonal. Minus the sum of a
        row is the rate at which the time ends from that phase.

    Raises
    ------
    InvalidModel
        If `alpha` is not a distribution, `T` is not a subgenerator, or the time may never end.

    References
    ----------
    M. F. Neuts, "Matrix-Geometric Solutions in Stochastic Models", 1981.

    Examples
    --------
    >>> from queuechains import PhaseType
    >>> PhaseType([1, 0], [[-2, 2], [0, -4]]).mean()
    0.75
    """

    _fields: tuple[str, ...] = ("alpha", "T")
    alpha: Array
    T: Array
    _moves: Array
    _exits: Array

    def __init__(self, alpha: ArrayLike, T: ArrayLike) -> None:
        alpha, T = parameters.in_order_of(T, alpha), parameters.in_order_of(T, T, "columns")
        rates = parameters.array("T", T, ndim=2)
        if rates.shape[0] != rates.shape[1]:
            raise InvalidModel(f"T has the shape {rates.shape}, and must be square")
        diagonal = np.eye(len(rates), dtype=bool)
        parameters.check_entries("T", rates, diagonal | (rates >= 0), "a rate, at least 0")
        parameters.check_entries("T", rates, ~diagonal | (rates < 0), "negative, on the diagonal")
        exits = -np.array([math.fsum(row) for row in rates])
        exits[np.abs(exits) < -1e-15 * rates.diagonal()] = 0.0
        allowed = "at most 0, as it is minus the rate of ending"
        parameters.check_entries("the row sum of T", -exits, exits >= 0, allowed)
        moves = np.where(diagonal, 0.0, rates)
        _check_ends(moves, exits)
        start = parameters.probabilities("alpha", alpha, len(rates), "phases")
        self._set(alpha=start, T=rates, _moves=moves, _exits=exits)

    @cached_property
    def origin_power(self) -> float:
        """The power a in cdf(x) ~ x^a near 0: the fewest phases on a path to absorption."""
        phases, reached = 1.0, self.alpha > 0
        while not self._exits[reached].any():
            phases, reached = phases + 1, reached @ self._moves > 0
        return phases

    def phase_type(self) -> tuple[Array, Array]:
        """Return copies of `alpha` and `T`."""
        return self.alpha.copy(), self.T.copy()

    @cached_property
    def _sojourns(self) -> Array:
        """(-T)^-1: the mean time in each phase, by the starting phase."""
        return _sojourns(self._moves, self._exits)

    def _occupancy(self, x: Array) -> Array:
        """The probability of each phase at each time, and in a last column that of having ended."""
        size, speed = len(self.T) + 1, -self.T.diagonal().min()
        jump = np.eye(size)
        jump[:-1] += np.column_stack([self.T, self._exits]) / speed
        with np.errstate(over="ignore"):
            steps = np.minimum(x * speed, 1e300)
        terms = min(size, 160) + _TAYLOR_TERMS  # a path may pass through every phase
        start = np.append(self.alpha, 0.0)[None]
        exponentials = Exponentials(jump, start, steps.max(initial=0), terms)
        parts = np.array_split(np.minimum(steps, exponentials.end), len(x) // 2**13 + 1)
        rows = np.concatenate([exponentials.at(part)[0, :, 0] for part in parts])
        return rows / rows.sum(axis=1, keepdims=True)

    def _pdf(self, x: Array) -> Array:
        return self._occupancy(x)[:, :-1] @ self._exits

    def _cdf(self, x: Array) -> Array:
        return self._occupancy(x)[:, -1]

    def _sf(self, x: Array) -> Array:
        return np.minimum(self._occupancy(x)[:, :-1].sum(axis=1), 1.0)

    def _remaining_moments(self, n: int) -> list[Array]:
        """The moments of orders 0 to n of the time that remains, by phase."""
        moments = [np.ones(len(self.T))]
        for order in range(1, n + 1):
            moments.append(order * self._sojourns @ moments[-1])
        return moments

    def _moment(self, n: int) -> float:
        return float(self.alpha @ self._remaining_moments(n)[-1])

    def _partial_moment(self, n: int, x: Array) -> Array:
        remaining = self._occupancy(x)[:, :-1] @ np.transpose(self._remaining_moments(n))
        total = np.zeros_like(x)
        for k in range(n + 1):
            total = total * x + math.comb(n, k) * remaining[:, k]
        return total

    def _transform(self, s: Array, complement: bool) -> Array:
        size = len(self.T)
        ends = np.ones(size) if complement else self._exits
        values = np.empty_like(s)
        chunk = max(2**18 // size**2, 1)
        for start in range(0, len(s), chunk):
            systems = s[start : start + chunk, None, None] * np.eye(size) - self.T
            values[start : start + chunk] = np.linalg.solve(systems, ends) @ self.alpha
        return s * values if complement else values

    def _poisson_weights(self, rate: float, count: int) -> tuple[Array, Array]:
        sojourns = _sojourns(self._moves, self._exits + rate)
        event = rate * sojourns  # from a phase to the phase at the next event
        outcomes = np.column_stack([sojourns @ self._exits, event.sum(axis=1)])
        rows, blocks = self.alpha[None, :], []
        while len(rows) < min(count, 1024):
            rows, event = np.vstack([rows, rows @ event]), event @ event
        for _ in range(0, count, len(rows)):
            blocks.append(rows @ outcomes)
            rows = rows @ event
        probs, tails = np.concatenate(blocks)[:count].T.copy()
        return probs, tails

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        size, speeds = len(self.T), -self.T.diagonal()
        thresholds = np.cumsum(self._moves, axis=1) / speeds[:, None]
        times, running = np.zeros(count), np.arange(count)
        phases = rng.choice(size, count, p=self.alpha)
        while len(running):
            times[running] += rng.exponential(1 / speeds[phases])
            phases = (thresholds[phases] <= rng.random((len(phases), 1))).sum(axis=1)
            running, phases = running[phases < size], phases[phases < size]
        return times


class HyperExponential(PhaseType):
    """An exponential time whose rate is ``rates[i]`` with probability ``probs[i]``.

    Parameters
    ----------
    probs
        The probability of each branch. They must sum to 1.
    rates
        The rate of each branch.

    Raises
    ------
    InvalidModel
        If a rate is not positive, or `probs` is not a distribution over the rates.

    Examples
    --------
    >>> from queuechains import HyperExponential
    >>> HyperExponential([0.5, 0.5], [1, 4]).mean()
    0.625
    """

    _fields = ("probs", "rates")
    probs: Array
    rates: Array

    def __init__(self, probs: ArrayLike, rates: ArrayLike) -> None:
        speeds = parameters.array("rates", rates)
        parameters.check_entries("rates", speeds, speeds > 0, "positive, in (0, inf)")
        probs = parameters.in_order_of(rates, probs)
        self._set(probs=parameters.probabilities("probs", probs, len(speeds), "rates"))
        self._set(rates=speeds)
        super().__init__(self.probs, np.diag(-speeds))

    def _occupancy(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            exponent = np.multiply.outer(x, -self.rates)
        ended = np.minimum(-np.expm1(exponent) @ self.probs, 1.0)
        return np.column_stack([np.exp(exponent) * self.probs, ended])

    def _transform(self, s: Array, complement: bool) -> Array:
        column = s[:, None]
        return (column if complement else self.rates) / (column + self.rates) @ self.probs


def _check_ends(moves: Array, exits: Array) -> None:
    ends = newly = exits > 0
    while newly.any():
        newly = moves[:, newly].any(axis=1) & ~ends
        ends = ends | newly
    if not ends.all():
        raise InvalidModel(
            f"T never ends from phase {np.argmin(ends)}: every phase must lead to one whose row"
            " sums to less than 0"
        )


def _sojourns(moves: Array, exits: Array) -> Array:
    """The inverse of minus a subgenerator, by an elimination that never subtracts."""
    size = len(exits)
    table = np.column_stack([moves, exits, np.eye(size)])
    for k in range(size):
        table[k, k] = 0.0
        table[k] /= table[k, : size + 1].sum()
        into = np.flatnonzero(table[:, k])
        table[into] += np.outer(table[into, k], table[k])
        table[:, k] = 0.0
    return table[:, size + 1 :]
