"""Moments, from the cut equations summed against powers.

The rows of the chain repeat, so the sums run over all levels and nothing is truncated. Each
law's generating function is kept as a power series, with 1 / arrival_rate as the unit of time.
"""

import math
from functools import cached_property

import numpy as np

from builders.models.d_policy.problem import Problem
from builders.models.grids.measures import renewal
from chains.laws.base import Array


def moment(problem: Problem, law: str, n: int) -> float:
    """Moment n of ``work``, ``waiting_time``, ``response_time`` or ``queue_length``."""
    if math.isinf(problem.service.moment(n + 1)):
        return math.inf
    unit = 1.0 if law == "queue_length" else 1 / problem.rate
    return float(getattr(_Series(problem, n), law)()[n] * math.factorial(n) * np.power(unit, n))


class _Series:
    """Moment generating functions up to the power ``order``."""

    def __init__(self, problem: Problem, order: int) -> None:
        self.problem, self.terms = problem, order + 1
        powers = np.arange(order + 2)
        self.inverse_factorials = 1 / np.cumprod(np.maximum(powers, 1.0))
        scaled = [problem.rate**k * problem.service.moment(k) for k in range(order + 2)]
        self.service = scaled * self.inverse_factorials
        sums = problem.sums(order)
        scales = (problem.rate * problem.D) ** powers[:-1] * self.inverse_factorials[:-1]
        # Column r is the series in the work x, weighted by C(K + r - 1, r).
        self.idle = sums * scales[:, None]
        self.one = np.eye(1, self.terms)[0]
        self.prob_empty = (1 - problem.load) / (1 + sums[0, 0])

    def _product(self, a: Array, b: Array) -> Array:
        return np.convolve(a, b)[: self.terms]

    def _composed(self, coefficients: Array, inner: Array) -> Array:
        """The sum of ``coefficients[k] * inner**k``, where each coefficient is a series."""
        total = np.zeros(self.terms)
        for coefficient in coefficients[::-1]:
            total = self._product(total, inner) + coefficient
        return total

    @cached_property
    def _busy(self) -> Array:
        """The work that an arrival finds at a busy server, summed over a cycle."""
        leaps = self._product(self.one + self.idle[:, 0], self.service[1:])
        return self._product(leaps, renewal(self.service[1:], self.terms))

    def work(self) -> Array:
        return self.prob_empty * (self.one + self.idle[:, 0] + self._busy)

    def _until_start(self, sums: Array) -> Array:
        """What the wait for the start adds; a sum of K gaps has the series C(K + r - 1, r)."""
        coefficients = np.vstack([np.zeros(self.terms), sums.T])
        return self.prob_empty * self._composed(coefficients, np.roll(self.one, 1))

    def waiting_time(self) -> Array:
        # An arrival finds x, or the empty system, and is itself the first of the K.
        sums = np.diff(self.idle, axis=1)
        sums[0] = self.idle[0, 1:]
        return self.work() + self._until_start(sums)

    def response_time(self) -> Array:
        return self._product(self.work(), self.service) + self._until_start(self.idle[:, 1:])

    def queue_length(self) -> Array:
        # The series of `Customers.table` in u = z - 1, where z^K = (1 - u / z)^-K.
        u_over_z = np.append(0.0, (-1.0) ** np.arange(self.terms - 1))
        early = self._composed(self.idle.T, u_over_z)
        factorial = self.prob_empty * (early + self.one + self._product(self._busy, np.ones(2)))
        u = np.append(0.0, self.inverse_factorials[1:-1])
        return self._composed(np.outer(factorial, self.one), u)
