"""What is left of one timer, together with the steps that the chain takes before and during it.

While a timer runs the chain is uniformised. Each table here is indexed by the way of leaving, the
age and the step. The ways are the expiry, and a unit of time that is open to preemption. The age 0
is a fresh timer, and the age m + 1 is the time for which a timer stands at m steps. The step counts
those that follow, and the last one stands for all the later ones too.

The rate `SLOTS` stands for a step in each slot. A timer of X slots then takes X - 1 steps.
"""

import math
from functools import lru_cache

import numpy as np

from chains.laws import TimeLaw, evenly_spaced
from chains.laws.base import Array
from chains.numerics.moments import binomials
from solvers.mrgp.weights import lattice_tails, poisson_tails

SLOTS = 0.0
_ALIASING = 1e-13
_OVERSAMPLING = 4
_NO_EVENTS = 1e-20


def step_tails(law: TimeLaw, rate: float, count: int, order: int = 1) -> tuple[Array, Array]:
    """Return the tables of `poisson_tails` for the steps of one timer, to at least `count`."""
    compute = _slot_tails if rate == SLOTS else poisson_tails
    return compute(law, rate, 2 ** count.bit_length(), order)


@lru_cache(maxsize=8)
def _slot_tails(law: TimeLaw, rate: float, count: int, order: int) -> tuple[Array, Array]:
    probs, tails = lattice_tails(law, count + 1, order)
    return probs[1:], tails[:, 1:]


def points_for(steps: int) -> int:
    """Return the most values of the law's transform that `transforms` takes for one argument."""
    return 1 + _OVERSAMPLING * steps * (steps > 1)


def transforms(law: TimeLaw, rate: float, ages: int, steps: int, s: Array) -> Array:
    """Return the table weighted by exp(-s t), for the time t until leaving; `s` is the last axis.

    The generating function of the steps, at y, is the transform at ``s + rate * (1 - y)``. Its
    coefficients are read off a circle.
    """
    if rate == SLOTS:
        return _in_slots(law, ages, steps, s)
    table = _at(law, rate, ages, s[None])
    if steps == 1:
        return table
    beyond = poisson_tails(law, rate, points_for(steps), 0)[1][0]
    count = min(steps + int((beyond[steps:] > _ALIASING).sum()), points_for(steps) - 1)
    radius = (_ALIASING / max(beyond[count], _ALIASING)) ** (1 / count)
    circle = radius * np.exp(2j * np.pi * np.arange(count) / count)
    values = _at(law, rate, ages, np.add.outer(rate * (1 - circle), s))
    each = np.fft.fft(values, axis=2)[:, :, : steps - 1]
    each /= count * radius ** np.arange(steps - 1)[:, None]
    return np.concatenate([each, table - each.sum(axis=2, keepdims=True)], axis=2)


def moments(law: TimeLaw, rate: float, ages: int, steps: int, order: int) -> Array:
    """Return the table weighted by t^order / order!, for the time t until leaving."""
    probs, tails = step_tails(law, rate, ages + steps + order + 2, order + 1)
    if rate == SLOTS:
        events = np.add.outer(np.arange(ages + 1), np.arange(steps))
        powers = np.add.outer([0.0, 1.0], np.arange(steps + order)) ** order / math.factorial(order)
        table = np.array([probs[events], tails[0, events + 1]]) * powers[:, None, :steps]
        table[:, :, -1] = sum(  # Newton's series of the power
            np.diff(powers[:, steps - 1 :], r)[:, :1] * tails[r : r + 2, events[:, -1]]
            for r in range(order, -1, -1)
        )
        return table
    events = np.add.outer(np.arange(ages + 1), order + np.arange(steps))
    table = np.array([probs[events], tails[0, events + 1]])
    table *= binomials(events[0], order)[-1]
    # Vandermonde's identity turns the sum over the later steps into binomial moments.
    table[:, :, -1] = sum(
        math.comb(steps - 1 + order, order - r) * tails[r : r + 2, events[:, -1]]
        for r in range(order + 1)
    )
    table[1] /= rate
    table[:, 1:] /= rate
    return table / rate**order


def _in_slots(law: TimeLaw, ages: int, steps: int, s: Array) -> Array:
    """The table of `transforms` in slots. Preemption takes one more slot than an expiry."""
    far = ages + steps + math.ceil(40 / s.real.min())
    probs, tails = step_tails(law, SLOTS, far + 1)
    chances = np.array([probs[:far], tails[0, 1 : far + 1]])
    events = np.add.outer(np.arange(ages + 1), np.arange(steps))
    table = np.repeat(chances[:, events, None].astype(complex), len(s), axis=3)
    ratio, later = np.exp(-s), np.zeros((2, len(s)), complex)
    for k in range(min(far - 1, int(np.flatnonzero(chances.any(axis=0))[-1])), steps - 2, -1):
        later = chances[:, k, None] + ratio * later
        if k < ages + steps:
            table[:, k - steps + 1, -1] = later
    return table * np.exp(-np.add.outer([0, 1], np.arange(steps))[:, None, :, None] * s)


def _at(law: TimeLaw, rate: float, ages: int, s: Array) -> Array:
    """The transforms by way of leaving and by age, whatever the steps, on rows of `s`."""
    from solvers.kernels.transforms import residual_transforms

    table, shape = np.empty((2, ages + 1, s.size), complex), s.shape
    s, complement = s.ravel(), np.concatenate([evenly_spaced.lst_complement(law, row) for row in s])
    table[:, 0] = 1 - complement, complement / s
    if ages:
        events, tails = poisson_tails(law, rate, 8 * ages + 2, 0)
        events = events[: ages + 1 + np.count_nonzero(tails[0, ages:] > _NO_EVENTS)]
        residual_transforms(events, rate, s, table[0, 0], table[0, 1:])
        table[1, 1:] = (tails[0, 1 : ages + 1, None] / rate - table[0, 1:]) / s
    return table.reshape(2, ages + 1, *shape)
