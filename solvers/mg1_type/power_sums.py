"""Sums of the powers of a lumped series, weighted by the law of the steps during a timer.

Once the phases have mixed and the mass has passed the cut, the moments of a power are polynomials
in its exponent. The rest of the sum then follows from the moments of the weights, so a heavy tail
costs no more terms than a light one.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from chains.ingest import as_moves
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.moments import binomials, product
from chains.structure import closed_classes
from solvers.mg1_type.lumped import WHAT, LumpedSeries, moment_product

# ``weights(first, count, order)`` gives two sequences of weights, from term `first` on, as the rows
# of an array; and the binomial moments of all their later terms, up to `order`.
Weights = Callable[[int, int, int], tuple[Array, Array]]

NEGLIGIBLE = 1e-18
_NEARLY_SETTLED = 1e-9  # twice the steps then square this change
_FIRST_STRIDE, _DRIFTS_FROM = 4, 8
_FEW_ENTRIES, _MOST_ENTRIES = 2**13, 2**22  # of the powers that are kept
_STEPS_A_POWER = 100  # what a power counts as against the limit


@dataclass(frozen=True)
class PhaseClasses:
    """The phases whose mass stays for as long as the timer runs, and those of them that rise."""

    lasting: Array
    rising: Array
    conserved: bool  # whether no mass is lost at all

    @classmethod
    def of(cls, steps: Array, rises: Array, leaks: Array) -> "PhaseClasses":
        """Classify the phases of the matrix `steps` by the masks of those that rise and leak."""
        lasting, rising = np.zeros((2, len(steps)), dtype=bool)
        for members in dense_classes(steps):
            lasting[members] = not leaks[members].any()
            rising[members] = lasting[members[0]] and rises[members].any()
        return cls(lasting, rising, not leaks.any())


def dense_classes(matrix: Array) -> Sequence[Array]:
    """Return the closed classes of a dense matrix of moves."""
    leads = (matrix > 0) & ~np.eye(len(matrix), dtype=bool)
    if not np.tril(leads).any():  # no cycle, as in most chains under a timer
        return list(np.flatnonzero(~leads.any(axis=1))[:, None])
    return closed_classes(as_moves(matrix * leads))


def after_entries(
    flows: Iterable[Array],
    entry: LumpedSeries,
    step: LumpedSeries,
    classes: PhaseClasses,
    weights: Weights,
) -> list[LumpedSeries]:
    """Return the sum of w[k + 1 + j] * flow[k] * entry * step^j, for both sequences of weights.

    The `flows` come in stacks, whose common length is a power of 2. Each stack is one stride.
    """
    (doors, size), done = entry.shape, 1
    within = LumpedSeries.constant(np.eye(size), step.cut, step.order)
    entered, stride = entry, step
    for stack in flows:
        length, rows, _ = stack.shape
        if done == 1:
            inside = LumpedSeries.zero((rows, size), step.cut, step.order)
            sums = [inside, inside]
            while within.shape[0] < length * size:
                within, entered = (
                    _stacked(series, series @ stride) for series in (within, entered)
                )
                stride = stride @ stride
        each = weights(done, length, 0)[0]
        lags = np.add.outer(np.arange(length), np.arange(length))
        for k, own in enumerate(each):
            mixed = np.append(own, np.zeros(length))[lags] @ stack.reshape(length, -1)
            sums[k] += inside @ _combined(within, own[None]) + _spread(mixed, doors, entered)
        inside = inside @ stride + _spread(stack[::-1], doors, entered) @ step
        done += length
        require(WHAT, steps=done * (_STEPS_A_POWER + inside.head.size))
    rest = halves(power_sums(step, classes, weights, done))
    return [total + inside @ half for total, half in zip(sums, rest, strict=True)]


def halves(both: LumpedSeries) -> list[LumpedSeries]:
    """Return the two series of `power_sums`."""
    size, every = both.shape[1], slice(None)
    return [both.block(slice(size), every), both.block(slice(size, None), every)]


def power_sums(
    step: LumpedSeries, classes: PhaseClasses, weights: Weights, first: int = 0
) -> LumpedSeries:
    """Return sum(w[first + k] * step^k) for both sequences of weights, one above the other.

    The powers go in strides (Paterson and Stockmeyer, SIAM J. Comput. 2, 1973), so n terms take
    about the root of n products.
    """
    size, cut, order = step.shape[0], step.cut, step.order
    power = LumpedSeries.constant(np.eye(size), cut, order)
    total, within, stride, length = LumpedSeries.zero((2 * size, size), cut, order), power, step, 1
    whole = later = weights(first, 0, order)[1]
    done, settles_at = 0, None

    def times(left: LumpedSeries, right: LumpedSeries) -> LumpedSeries:
        """Rows that are known to sum to 1 would otherwise drift by the rounding of each step."""
        both = left @ right
        return both.stochastic() if classes.conserved and done >= _DRIFTS_FROM else both

    resting = classes.lasting & ~classes.rising if cut else classes.lasting
    while True:
        if settles_at is None and _nearly_settled(power, step, resting):
            settles_at = 2 * done
        settled = settles_at is not None and done >= settles_at
        if (cut or settled or _exhausted(whole, later, done)) and _can_stop(
            power, total, later[:, 0], resting & settled
        ):
            break
        # While the powers are small, the passes of this loop cost more than their products.
        entries = within.head.size + within.tail.size
        while length < _FIRST_STRIDE or (
            length ** (1 if entries < _FEW_ENTRIES else 2) <= done and 4 * entries < _MOST_ENTRIES
        ):
            within = _stacked(within, step if length == 1 else within @ stride)
            stride, length, entries = times(stride, stride), 2 * length, 4 * entries
        each, later = weights(first + done, length, order)
        if done:
            total, power = total + _combined(within, each) @ power, times(power, stride)
        else:
            total, power = _combined(within, each), stride
        done += length
        require(WHAT, steps=_STEPS_A_POWER * done)
    if not cut:
        return total + _polynomial_rest(power, step, classes, later)
    stays = LumpedSeries(power.head * resting, power.low, cut, np.zeros_like(power.tail))
    if resting.any():
        total += _combined(stays, np.where(np.isinf(later[:, :1]), 0.0, later[:, :1]))
    if (stays.head.any() and np.isinf(later[:, 0]).any()) or power.has_tail:
        beyond = power_sums(step.recut(0, order), classes, weights, first + done).tail
        tail = moment_product(beyond, power.tail)
        if np.isinf(later[1, 0]):  # an infinite stay below the cut is infinite time all the same
            tail[0, size:][stays.head.any(axis=0)] = np.inf
        total += LumpedSeries(total.head[:0], 0, cut, tail)
    return total


def _watched(series: LumpedSeries, low: int, count: int) -> Array:
    """The coefficients that must settle: those below the cut, or the moments if there are none."""
    return series.lowered(low).terms(count) if series.cut else series.tail


def _nearly_settled(power: LumpedSeries, step: LumpedSeries, resting: Array) -> bool:
    """Whether one more step leaves the mass in the `resting` phases nearly as it is."""
    if not resting.any():
        return True
    if power.cut:
        now, following = (series.terms(power.cut) for series in (power, power @ step))
    else:
        now, following = power.tail[0], power.tail[0] @ step.tail[0]
    return bool((np.abs(following - now) <= _NEARLY_SETTLED * now)[..., resting].all())


def _can_stop(power: LumpedSeries, total: LumpedSeries, later: Array, settled: Array) -> bool:
    """Whether what is still on the move would add nothing to any entry."""
    if settled.all() or (power.cut and not len(power.head)):
        return True
    moving = _watched(power, power.low, len(power.head))[:, None][..., ~settled]
    so_far = _watched(total, power.low, len(power.head))
    so_far = so_far.reshape(len(so_far), 2, *power.shape)[..., ~settled]
    return bool((product(moving, later[:, None, None], np.multiply) <= NEGLIGIBLE * so_far).all())


def _exhausted(whole: Array, later: Array, done: int) -> bool:
    """Whether the weights after `done` terms add nothing to any moment of the weights."""
    reach = binomials(float(done), later.shape[1] - 1)[:, None, None]
    rest = moment_product(later.T[:, :, None], reach)[:, :, 0].T
    return bool((np.isfinite(rest) & (rest <= NEGLIGIBLE * whole)).all())


def _polynomial_rest(
    power: LumpedSeries, step: LumpedSeries, classes: PhaseClasses, later: Array
) -> LumpedSeries:
    """The rest of the sums of moments, by Newton's series in the exponent."""
    size, moments = step.shape[0], power.tail * 1.0
    moments[:, :, ~classes.lasting] = 0.0
    infinite = np.isinf(moments) | np.isinf(moment_product(moments, step.tail))
    change = np.where(np.isinf(step.tail), 0.0, step.tail)
    np.fill_diagonal(change[0], 0.0)
    np.fill_diagonal(change[0], -change[0].sum(axis=1))  # no mass leaves the lasting phases
    difference, rest = np.where(np.isinf(moments), 0.0, moments), np.zeros((2, *moments.shape))
    for s in range(len(moments)):
        for sums, weight in zip(rest, later[:, s], strict=True):
            if weight < np.inf:
                sums += weight * difference
            else:  # the highest difference of a moment is positive wherever there is mass
                sums[s:, (moments[0] > 0) & (classes.rising if s else classes.lasting)] = np.inf
        difference = moment_product(difference, change) * classes.rising
        difference[: s + 1] = 0.0
    rest[infinite & (later[:, 0] > 0)[:, None, None, None]] = np.inf
    return LumpedSeries(np.zeros((0, 2 * size, size)), 0, 0, np.concatenate(list(rest), axis=1))


def _stacked(upper: LumpedSeries, lower: LumpedSeries) -> LumpedSeries:
    """The series whose coefficients are those of `upper` above those of `lower`."""
    held = [series for series in (upper, lower) if len(series.head)]
    low, (rows, columns) = min((series.low for series in held), default=0), upper.shape
    end = max((series.low + len(series.head) for series in held), default=0)
    head = np.zeros((end - low, 2, rows, columns))
    for side, series in enumerate((upper, lower)):
        head[max(series.low - low, 0) :][: len(series.head), side] = series.head
    tail = np.concatenate([upper.tail, lower.tail], axis=1)
    return LumpedSeries(head.reshape(-1, 2 * rows, columns), low, upper.cut, tail)


def _spread(flows: Array, doors: int, stack: LumpedSeries) -> LumpedSeries:
    """The sum of the products of the `flows` with the blocks of `doors` rows in `stack`."""
    side_by_side = flows.reshape(len(flows), -1, doors).swapaxes(0, 1).reshape(-1, stack.shape[0])
    return stack.mapped(partial(product, side_by_side))


def _combined(stack: LumpedSeries, weights: Array) -> LumpedSeries:
    """For each row of `weights`, its combination of the square blocks in `stack`."""
    size = stack.shape[1]

    def combine(terms: Array) -> Array:
        blocks = terms.reshape(len(terms), weights.shape[1], size * size)
        return product(weights, blocks).reshape(len(terms), len(weights) * size, size)

    return stack.mapped(combine)
