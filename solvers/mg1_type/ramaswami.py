"""The visits to each level of a stable repeating chain, and to its boundary.

Watched only while it is at or below a level, the chain is finite. So the visits to each level
follow from those to the levels below, by sums of positive terms. Summed over all the levels from
some cut on, the same equations give their mass and their moments.

References
----------
V. Ramaswami, "A stable recursion for the steady state vector in Markov chains of M/G/1 type",
Stochastic Models 4, 1988.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from chains.chain import CTMC
from chains.errors import ToleranceNotMet, TooLarge, UnstableModel
from chains.laws.base import Array
from chains.numerics.moments import product
from solvers.mg1_type.descent import Descent
from solvers.mg1_type.drift import require_downward_drift
from solvers.mg1_type.embedded import Embedded
from solvers.mg1_type.lumped import SMALLEST, LumpedSeries, convolve, headroom, no_tail, toeplitz
from solvers.mg1_type.process import Jumps, Process
from solvers.mg1_type.timers import matrix_of
from solvers.mrgp.phase_expansion import without_loops
from solvers.mrgp.weights import EPSILON

# ``exits(cut, order)`` gives a series of exits, as `Embedded` describes them.
Exits = Callable[[int, int], LumpedSeries]

INFINITE_EXCURSION = (
    "a timer or a jump with an infinite mean keeps the chain away for an infinite mean time, so "
    "there is no steady state"
)
_FIRST_LEAD = 32
_CHEAP_LEVELS = 128
_MOST_LEAD = 2**15
_MOST_SQUARINGS = 64
_BLOCK_STATES, _NEAR_STATES = 256, 1024


class Ramaswami:
    """A repeating chain, solved as far as it does not depend on the start.

    Attributes
    ----------
    first_count
        A number of levels whose `visits` cost about as little as those of one.

    Raises
    ------
    UnstableModel
        If the level does not drift down.
    """

    def __init__(self, process: Process) -> None:
        self.process, self.embedded = process, Embedded(process)
        ways_down = [j.target[j.rise < 0] for j in (process.moves, process.expiries)]
        # How far past a cut the terms of a series are followed, before they count as one lump.
        self._lead = 1 if len(np.unique(np.concatenate(ways_down))) == 1 else _FIRST_LEAD
        is_cheap = len(self.embedded.entered) <= 2 and all(t.is_cheap for t in self.embedded.timers)
        self.first_count = _CHEAP_LEVELS if is_cheap and self._lead == 1 else 1
        whole = self.embedded.transitions(self.first_count + 1 + self._lead, 2)
        transitions = whole.recut(2 + self._lead, 2)
        require_downward_drift(self.embedded, transitions)
        while not (descent := Descent(transitions)).suffices(transitions, 2):
            whole = transitions = self.embedded.transitions(2 + self._lengthen(), 2)
        self.descent = descent
        self._renewal = self._renewal_of(descent.folded(whole, whole.cut - self._lead))
        if self._renewal.has_tail and np.isinf(self._renewal.tail[0]).any():
            raise UnstableModel(INFINITE_EXCURSION)

    def landing(self, exits: Exits) -> Array:
        """Return, for each row of `exits`, the weight of coming back in each `landing_states`."""
        return self._fold(exits, 1, 0).terms(1)[0][:, self.descent.columns]

    @property
    def landing_states(self) -> Array:
        """The boundary states in which the chain can come back from the levels."""
        return self.process.below[self.embedded.entered[self.descent.columns]]

    def landed(self, exits: Exits) -> Array:
        """Return where in the boundary the single row of `exits` comes back."""
        return np.bincount(self.landing_states, self.landing(exits)[0], self.process.boundary)

    @cached_property
    def censored(self) -> CTMC:
        """Where the next sojourn in the boundary begins, as rates out of the present one."""
        embedded, process = self.embedded, self.process
        expiry, time = embedded.within_boundary()
        transitions = expiry @ self._censored(process.expiries) + time @ self._censored(
            process.moves
        )
        for timer in embedded.timers:
            if timer.crosses:
                entries = self._landings(timer.states, partial(embedded.crossing_each, timer))
                transitions = transitions + matrix_of(*entries, process.boundary)
        if sparse.issparse(transitions):
            return without_loops(transitions)
        return CTMC(transitions * ~np.eye(len(transitions), dtype=bool))

    def visits(self, exits: Exits, count: int, order: int) -> LumpedSeries:
        """Return the sojourns begun at each level, from the single row `exits` to the return."""
        if self._renewal.cut < count or self._renewal.order < order:
            self._renewal = self._renewal_of(
                self._fold(self.embedded.transitions, count + 1, order)
            )
        renewal = self._renewal.recut(count, order)
        source = self._fold(exits, count + 1, order).lowered(1).mapped(self._times_staying)
        terms = _renewed(source.terms(count), renewal.terms(renewal.low + len(renewal.head)))
        head = LumpedSeries.of(terms, 0, count, no_tail(source.shape, order))
        tail, moments = source.tail + head.tail_of_product(renewal), renewal.moments
        for r in range(order + 1):
            tail[r] += sum(product(tail[r - s], moments[s]) for s in range(1, r + 1))
            tail[r] = self.summed(tail[r])
        return LumpedSeries(head.head, head.low, count, tail)

    def summed(self, vector: Array) -> Array:
        """Return `vector` times the sum of the powers of R(1), as a product of the I + R^(2^k)."""
        if np.isinf(vector).any():
            return np.where(
                self.summed(1.0 * np.isinf(vector)) > 0, np.inf, self.summed(_finite(vector))
            )
        for power in self._squares:
            vector = vector + vector @ power
        return vector

    @cached_property
    def _squares(self) -> list[Array]:
        """The R^(2^k). Once a square is a multiple of the last, one matrix stands for the rest."""
        squares: list[Array] = []
        power = self._renewal.moments[0]
        while (largest := power.max()) > 1e-40:
            if len(squares) == _MOST_SQUARINGS or largest > 1e150:
                raise ToleranceNotMet(
                    "this chain stays at high levels for longer than double precision can "
                    "represent: move its rates further from the edge of stability"
                )
            squares.append(power)
            # Products of smaller entries would be subnormal, and slow.
            if len(power) > 50 and power.min() < SMALLEST**0.5:
                power = power * (power >= SMALLEST**0.5)
            power = power @ power
            if (ratio := _multiple(power, squares[-1])) is not None:
                squares[-1] = squares[-1] / (1 - ratio)  # from 1/2 up, this difference is exact
                break
        return squares

    def _renewal_of(self, folded: LumpedSeries) -> LumpedSeries:
        """R(z): the visits to the level j higher, before the next visit to this level or below."""
        upwards = folded.lowered(2).mapped(self._times_staying)
        return LumpedSeries(upwards.head, upwards.low + 1, upwards.cut + 1, upwards.tail)

    def _times_staying(self, terms: Array) -> Array:
        return product(terms, self.descent.staying)

    def _fold(self, exits: Exits, cut: int, order: int) -> LumpedSeries:
        while not self.descent.suffices(series := exits(cut + self._lead, order + 1), cut):
            self._lengthen()
        return self.descent.folded(series, cut)

    def _lengthen(self) -> int:
        self._lead *= 4
        if self._lead > _MOST_LEAD:
            raise TooLarge(
                f"the phases of this chain have not mixed after a fall of {_MOST_LEAD:,} levels, "
                "and its jumps reach further than that: truncate it"
            )
        return self._lead

    def _censored(self, jumps: Jumps) -> Array | sparse.csr_array:
        """The `jumps` from the boundary, with each that leaves it led to where it comes back."""
        in_boundary = ~self.process.is_phase
        parts = [jumps.between(in_boundary, in_boundary).totals()]
        if len(doors := self.embedded.doors(jumps)):
            parts.append(
                self._landings(doors, partial(self.embedded.entering, jumps, sources=doors))
            )
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        return matrix_of(rows, columns, weights, self.process.boundary)

    def _landings(self, sources: Array, exits: Exits) -> tuple[Array, Array, Array]:
        weights = self.landing(exits)
        rows, columns = np.nonzero(weights)
        return sources[rows], self.landing_states[columns], weights[rows, columns]


def _multiple(square: Array, matrix: Array) -> float | None:
    """The factor below 1 that turns each entry of `matrix` into that of `square`, if any does."""
    row, column = divmod(int(matrix.argmax()), len(matrix))
    ratio = float(square[row, column] / matrix[row, column])
    for part in row, slice(None):  # one row mostly tells
        if (np.abs(square[part] - ratio * matrix[part]) > 16 * EPSILON * square[part]).any():
            return None
    return ratio if ratio < 1 - 1e-12 else None


def _finite(vector: Array) -> Array:
    return np.where(np.isinf(vector), 0.0, vector)


def _renewed(terms: Array, renewal: Array) -> Array:
    """Turn a source into the y with y = source + y * renewal, in which ``renewal[0]`` is 0."""
    if len(terms) == 1:
        return terms
    size, longest = terms.shape[2], max(len(renewal) - 1, 0)
    length = max(min(_BLOCK_STATES // size, math.isqrt(32 * len(terms) // size), len(terms)), 1)
    reach = min(longest, max(_NEAR_STATES // size, 1), len(terms))
    unit = np.eye(size)[None]  # the solution for a unit source, which solves a block at once
    while len(unit) < length:
        later = convolve(_lifted(unit, renewal, len(unit)), unit, len(unit))
        unit = np.concatenate([unit, later, np.zeros((len(unit) - len(later), size, size))])
    within = toeplitz(unit * (unit >= SMALLEST), length, 0, length)
    scale = headroom(renewal)
    onward = toeplitz(renewal[: reach + length] * scale, reach, reach, length)

    def by_blocks(part: Array) -> None:
        for first in range(0, len(part), length * size):
            block, before = (
                part[first : first + length * size],
                part[max(first - reach * size, 0) : first],
            )
            if before.any():
                own = headroom(before)
                block += (before * own) @ onward[-len(before) :, : len(block)] / own / scale
            if block.any():
                block[:] = block @ within[: len(block), : len(block)]
                block *= block >= SMALLEST

    def by_halves(part: Array) -> None:
        if reach == longest or len(part) <= reach:
            by_blocks(part.reshape(-1))
        elif part.any():
            lower, upper = np.split(part, [len(part) // 2])
            by_halves(lower)
            lifted = _lifted(lower, renewal, len(upper))
            upper[: len(lifted)] += lifted
            by_halves(upper)

    by_halves(terms)
    return terms


def _lifted(terms: Array, renewal: Array, count: int) -> Array:
    """What `terms` add to the next `count` of them."""
    used = max(min(len(terms), len(renewal) - 1), 1)
    return convolve(terms[-used:], renewal[1:], count + used - 1)[used - 1 :]
