"""The law of N, the number of events of a Poisson process while a timer runs."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from chains.laws import Law, TimeLaw
from chains.laws.poisson import far_binomial_moments
from chains.laws.results import FiniteLaw
from chains.limits import require
from chains.numerics.moments import binomials

EPSILON = 2.0**-53
WEIGHT_ERROR = 16 * EPSILON  # an estimate, for the weights that carry the mass
_FEWEST_TERMS = 256
_STEPS_A_TERM = 100  # what a term counts as against the limit
_MOST_TERMS_REMEMBERED = 2**18


class Weights(NamedTuple):
    """The first coefficients of several series, a column each, and the sum of those after each."""

    each: np.ndarray
    later: np.ndarray

    def from_term(self, term: int) -> "Weights":
        return Weights(self.each[term:], self.later[term:])


def poisson_tails(
    law: TimeLaw, rate: float, count: int, order: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``probs[k] = P(N = k)`` and ``tails[r, k] = E[C(N - k, r); N >= k]``.

    They hold for k below `count` and r up to `order`. So ``tails[0, k]`` is P(N >= k), and
    ``tails[1, k]`` is the mean excess of N over k. A moment that is infinite gives inf.
    The arrays are shared: do not change them.
    """
    whole = -(-count // _FEWEST_TERMS) * _FEWEST_TERMS
    compute = _poisson_tails if whole <= _MOST_TERMS_REMEMBERED else _poisson_tails.__wrapped__
    probs, tails = compute(law, rate, whole, max(order, 2))
    return probs[:count], tails[: order + 1, :count]


@lru_cache(maxsize=16)  # a truncation that grows, or a sweep, asks for the same terms again
def _poisson_tails(
    law: TimeLaw, rate: float, count: int, order: int
) -> tuple[np.ndarray, np.ndarray]:
    # The sums start from values that lose some digits, far enough out for that not to matter.
    far = count + count // 4 + 32 + order
    what = f"following {count:,} moves at rate {rate:g} during one time of {law!r}"
    require(what, steps=far * _STEPS_A_TERM, memory=8 * far * (order + 12))
    probs, more_than = law.poisson_weights(rate, far)
    tails = summed_tails(np.append(1.0, more_than), _far_tails(law, rate, far, order))
    return probs[:count], tails[:, :count]


def lattice_tails(law: Law, count: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of `poisson_tails` for a count that has the given law on 0, 1, 2, ..."""
    whole = -(-count // _FEWEST_TERMS) * _FEWEST_TERMS
    compute = _lattice_tails if whole <= _MOST_TERMS_REMEMBERED else _lattice_tails.__wrapped__
    probs, tails = compute(law, whole, order)
    return probs[:count], tails[:, :count]


@lru_cache(maxsize=16)  # each state with a `Batch` asks for them
def _lattice_tails(law: Law, count: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    far = count + count // 4 + 32 + order
    require(f"{count:,} terms of {law!r}", memory=8 * far * (order + 12))
    if isinstance(law, FiniteLaw):
        excess = law.values[law.values >= far] - far
        ends = list(binomials(excess, order) @ law.probs[law.values >= far])[1:]
    else:
        assert isinstance(law, TimeLaw)
        ends, falling = [], np.ones(1)
        partial = [law.partial_moment(q, far - 1) for q in range(order + 1)]
        for r in range(1, order + 1):  # `falling` holds C(x - far, r), as a polynomial in x
            falling = np.convolve(falling, [1.0 - far - r, 1.0]) / r
            ends.append(_alternating_sum([c * partial[q] for q, c in enumerate(falling)][::-1]))
    probs = law.pmf(np.arange(far))
    at_least = np.cumsum(np.append(probs, law.sf(far - 1))[::-1], dtype=np.longdouble)[::-1]
    return probs[:count], summed_tails(at_least, ends)[:, :count]


def summed_tails(at_least: np.ndarray, ends: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return the table of tails, from its first row and the last entry of each other row."""
    tails = np.empty((len(ends) + 1, len(at_least)))
    tails[0] = at_least
    for r, last in enumerate(ends, start=1):
        terms = np.append(tails[r - 1, 1:], last)[::-1]
        with np.errstate(over="ignore"):
            tails[r] = np.cumsum(terms, dtype=np.longdouble)[::-1]
    return tails


def timer_weights(law: TimeLaw, rate: float, power: int, count: int) -> Weights:
    """Return at least `count` terms of two series in P, the chain uniformised at `rate`.

    With X the timer and Q the generator, the first is E[X^power exp(QX)], and the second is
    the mean of the integral of t^power exp(Qt) from 0 to X.
    """
    count = max(_FEWEST_TERMS, 2 ** math.ceil(math.log2(count + power + 1))) - power - 1
    probs, tails = poisson_tails(law, rate, count + power + 1, power + 1)
    each = term_weights(probs, tails, power, 0, count)
    later = later_weights(tails, power, np.arange(1, count + 1))
    scale = math.factorial(power) / rate ** np.array([power, power + 1.0])
    return Weights(np.ascontiguousarray(each.T * scale), np.ascontiguousarray(later.T * scale))


def term_weights(
    probs: np.ndarray, tails: np.ndarray, power: int, first: int, count: int
) -> np.ndarray:
    """Return `count` terms of the series of `timer_weights` from `first` on, a row for each.

    `probs` and `tails` are those of `poisson_tails`. Time is counted in steps, and the terms are
    divided by the factorial of `power`.
    """
    begin, end = first + power, first + power + count
    each = np.array([probs[begin:end], tails[0, begin + 1 : end + 1]])
    return each * binomials(np.arange(begin, end), power)[-1] if power else each


def later_weights(
    tails: np.ndarray, power: int, first: int | np.ndarray, order: int = 0
) -> np.ndarray:
    """Return the sum over i of C(i, order) times the term ``first + i`` of `term_weights`."""
    end = first + power
    mix = binomials(end + order, power)
    # C(i + end, power) C(i, order) is a sum of the C(i, order + t), by Vandermonde's identity.
    with np.errstate(over="ignore"):
        terms = [
            math.comb(order + t, t) * mix[power - t] * tails[order + t : order + t + 2, end]
            for t in range(power + 1)
        ]
        return sum(terms[1:], terms[0])


def _far_tails(law: TimeLaw, rate: float, far: int, order: int) -> list[float]:
    """E[C(N - far, r); N >= far] for r from 1 to `order`, by quadrature."""
    # As a function of the root of its mean, a Poisson tail is a step about 1 wide.
    roots = math.sqrt(far) + np.arange(-12.0, 11.0, 2.0)
    binomial_moments = far_binomial_moments(law, rate, far, order, roots[roots > 0], scale=rate)
    tails = []
    for r in range(1, order + 1):
        terms = [
            (-1) ** s * math.comb(far + s - 1, s) * binomial_moments[r - s] for s in range(r + 1)
        ]
        tails.append(_alternating_sum(terms))
    return tails


def _alternating_sum(terms: Sequence[float]) -> float:
    """A positive sum. What is left of a light tail may be lost in the rounding of its terms."""
    if math.isinf(terms[0]):
        return math.inf
    total = math.fsum(terms)
    return total if total > EPSILON * terms[0] else 0.0
