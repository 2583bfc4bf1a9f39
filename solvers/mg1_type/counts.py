"""The law of the number of steps that a uniformised chain takes while a timer runs."""

import math
from functools import cached_property, partial

import numpy as np

from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.laws.results import FiniteLaw
from chains.numerics.moments import product
from solvers.mg1_type.lumped import SMALLEST, LumpedSeries, convolve, moment_product, no_tail
from solvers.mg1_type.power_sums import NEGLIGIBLE
from solvers.mrgp.weights import (
    Weights,
    later_weights,
    lattice_tails,
    poisson_tails,
    summed_tails,
    term_weights,
)

_FEWEST_TERMS, _SPARE_TERMS = 256, 8
_FEW_SLOTS, _ENTRIES_AT_ONCE = 2**14, 2**16


class StepCount:
    """The steps at `rate` during a time of `law`, as weights for the powers of one step.

    In slots the `rate` is the chance of a step, `idle` that of none, and the last slot has neither.
    """

    def __init__(self, law: TimeLaw, rate: float, slotted: bool, idle: float) -> None:
        self.law, self.rate, self._slotted, self._idle = law, rate, slotted, idle
        self.is_cheap = not idle or rate > 0.01 or isinstance(law, FiniteLaw)  # few slots to sum
        self._table: tuple[Array, Array] = np.zeros(0), np.zeros((0, 0))

    @cached_property
    def error(self) -> float:
        """An estimate of the relative error of the weights, from how they miss their known sums."""
        probs, tails = self._tails(1, 1)
        mean = self.rate * (self.law.mean() - self._slotted)
        missed = abs(tails[1, 0] / mean - 1) if 0 < mean < math.inf else 0.0
        return float(4 * (missed + abs(probs[0] + tails[0, 1] - 1)))

    def weights(self, power: int, first: int, count: int, order: int) -> tuple[Array, Array]:
        """Return the `power_sums.Weights` of the expiry and of the time."""
        end = first + count
        probs, tails = self._tails(end + power + 1, order + power + 1)
        each = term_weights(probs, tails, power, first, count)
        if power:
            later = np.column_stack([later_weights(tails, power, end, s) for s in range(order + 1)])
        else:
            later = np.array([tails[: order + 1, end], tails[1 : order + 2, end]])
        scale = self.rate ** -np.array([[power], [power + 1.0]])
        return each * scale, later * scale

    def terms(self, power: int, count: int) -> Weights:
        """Return the same weights, as `series_rows` takes them."""
        each, beyond = self.weights(power, 0, max(count, 255), 0)
        later = np.cumsum(np.hstack([beyond, each[:, :0:-1]]), axis=1)[:, ::-1]
        return Weights(np.ascontiguousarray(each.T), np.ascontiguousarray(later.T))

    def after(
        self, flows: Array, first: int, cut: int, order: int, power: int
    ) -> list[LumpedSeries]:
        """Return both series in the number of steps that follow ``flows[k]``, in step first + k."""
        count, shape = len(flows), flows.shape[1:]
        each, later = self.weights(power, first, count - 1 + cut, order)
        flat, sums = flows.reshape(count, -1), []
        for weights, beyond in zip(each, later, strict=True):
            lumps = summed_tails(
                np.cumsum(np.append(weights[cut:], beyond[0])[::-1])[::-1], beyond[1:]
            )
            if count * cut <= _ENTRIES_AT_ONCE:
                head = weights[np.add.outer(np.arange(cut), np.arange(count))] @ flat
            else:
                head = convolve(flat[::-1, :, None], weights[:, None, None])[count - 1 :][:cut]
            tail = product(lumps, flat).reshape(-1, *shape)
            sums.append(LumpedSeries.of(head.reshape(-1, *shape), 0, cut, tail))
        return sums

    def _tails(self, count: int, order: int) -> tuple[Array, Array]:
        """The table of `poisson_tails`, for more than `count` steps."""
        probs, tails = self._table
        if len(probs) <= count or len(tails) <= order:
            length = max(count + _SPARE_TERMS, len(probs) * (2 if len(probs) <= count else 1))
            length += -length % _FEWEST_TERMS * self.is_cheap
            order = max(order, 3, len(tails) - 1)
            if not self._slotted:
                self._table = poisson_tails(self.law, self.rate, length, order)
            elif self._idle:
                if (longest := self.law.support()[1]) <= _FEW_SLOTS:  # all of it costs no more
                    length = max(length, int(longest))
                step = np.array([self._idle, self.rate])[:, None, None]
                series = _thinned(self.law, LumpedSeries(step, 0, length, no_tail((1, 1), order)))
                probs, lumped = series.terms(length).ravel(), series.tail.ravel()
                at_least = np.cumsum(np.append(probs, lumped[0])[::-1], dtype=np.longdouble)[::-1]
                self._table = probs, summed_tails(at_least, lumped[1:])
            else:
                probs, tails = lattice_tails(self.law, length + 1, order)
                self._table = probs[1:], tails[:, 1:]
        return self._table


def _thinned(law: TimeLaw, step: LumpedSeries) -> LumpedSeries:
    """The mean of step^(X - 1), for a step that rises by 0 or 1."""
    if isinstance(law, FiniteLaw):
        return _polynomial(law.values.astype(np.int64) - 1, law.probs, step)[0]
    chance, slots = step.head[1, 0, 0], _FEWEST_TERMS
    while slots * chance < step.cut + 10 * step.cut**0.5 + 45 and law.sf(slots) >= SMALLEST:
        slots *= 2
    while True:
        probs, tails = lattice_tails(law, slots + 2, step.order)
        total, half = _polynomial(np.arange(slots), probs[1:-1], step)
        power = (half @ half).stochastic()
        # The longer times count only in the lump, once it is all but sure that they reach it.
        missed = tails[0, -1] * power.terms(step.cut)
        if (missed <= NEGLIGIBLE * total.terms(step.cut) + SMALLEST).all():
            further = tails[:, -1] * chance ** np.arange(step.order + 1)
            rest = moment_product(power.tail, further[:, None, None])
            return total + LumpedSeries(total.head[:0], 0, step.cut, rest)
        slots *= 2


def _polynomial(
    exponents: Array, weights: Array, step: LumpedSeries
) -> tuple[LumpedSeries, LumpedSeries]:
    """Return sum(weights * step^exponents) by Estrin's scheme, and the last square of `step`."""
    sums = LumpedSeries.constant(weights[:, None], step.cut, step.order)
    while exponents[-1]:
        exponents, odd = np.divmod(exponents, 2)
        if len(odd) == 1:
            sums = sums @ step if odd[0] else sums
        else:
            exponents, pair = np.unique(exponents, return_inverse=True)
            sums, upper = (sums.mapped(partial(_placed, pair, odd == side)) for side in range(2))
            sums += upper @ step
        step = (step @ step).stochastic() if exponents[-1] else step
    return sums, step


def _placed(places: Array, chosen: Array, terms: Array) -> Array:
    """Move the `chosen` rows of each term to their `places`, and drop the others."""
    placed = np.zeros((len(terms), places[-1] + 1, 1))
    placed[:, places[chosen]] = terms[:, chosen]
    return placed
