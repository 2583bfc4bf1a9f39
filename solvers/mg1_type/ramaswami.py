"""The visits to each level of a stable repeating chain, and to its boundary.

Watched only while it is at or below a level, the chain is finite. So the visits to each level
follow from those to the levels below, by sums of positive terms. Summed over all the levels from
some cut on, the same equations give their mass and their moments.

References
----------
V. Ramaswami, "A stable recursion for the steady state vector in Markov chains of M/G/1 type",
Stochastic Models 4, 1988.
"""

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
from solvers.mg1_type.lumped import SMALLEST, LumpedSeries, convolve, no_tail
from solvers.mg1_type.process import Jumps, Process
from solvers.mg1_type.timers import matrix_of
from solvers.mrgp.phase_expansion import without_loops

# ``exits(cut, order)`` gives a series of exits, as `Embedded` describes them.
Exits = Callable[[int, int], LumpedSeries]

INFINITE_EXCURSION = (
    "a timer or a jump with an infinite mean keeps the chain away for an infinite mean time, so "
    "there is no steady state"
)
_FIRST_LEAD = 32
_MOST_LEAD = 2**15
_MOST_SQUARINGS = 64
_LONGEST_BLOCK, _BLOCK_ENTRIES = 256, 200_000


class Ramaswami:
    """A repeating chain, solved as far as it does not depend on the start.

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
        transitions = self.embedded.transitions(2 + self._lead, 2)
        require_downward_drift(self.embedded, transitions)
        while not (descent := Descent(transitions)).suffices(transitions, 2):
            transitions = self.embedded.transitions(2 + self._lengthen(), 2)
        self.descent = descent
        self._renewal = self._renewal_of(descent.folded(transitions, 2))
        if self._renewal.has_tail and np.isinf(self._renewal.tail[0]).any():
            raise UnstableModel(INFINITE_EXCURSION)

    def landing(self, exits: Exits) -> Array:
        """Return, for each row of `exits`, the weight of coming back in each `landing_states`."""
        return self._fold(exits, 1, 0).terms(1)[0][:, self.descent.columns]

    @property
    def landing_states(self) -> Array:
        """The boundary states in which the chain can come back from the levels."""
        return self.process.below[self.descent.columns]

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


def _finite(vector: Array) -> Array:
    return np.where(np.isinf(vector), 0.0, vector)


def _renewed(source: Array, renewal: Array) -> Array:
    """Solve y = source + y * renewal, a convolution in which ``renewal[0]`` is 0."""
    size, count = source.shape[2], len(source)
    block = np.eye(size)[None]  # the solution for a unit source, which solves short ranges at once
    while 2 * len(block) <= min(_LONGEST_BLOCK, _BLOCK_ENTRIES // size**2, count // size):
        longer = np.zeros((2 * len(block), size, size))
        longer[0] = np.eye(size)
        _renew(longer, renewal, block)
        block = longer
    _renew(source, renewal, block)
    return source


def _renew(terms: Array, renewal: Array, block: Array) -> None:
    """Turn a source into the solution, in place, by halves."""
    count, half = len(terms), len(terms) // 2
    if count <= len(block):
        if len(held := np.flatnonzero(terms.any(axis=(1, 2)))):
            solved = convolve(terms[: held[-1] + 1], block, count)
            terms[: len(solved)] = np.where(solved >= SMALLEST, solved, 0.0)
        return
    if count > 64 * len(block) and not terms.any():
        return
    _renew(terms[:half], renewal, block)
    used = min(half, len(renewal) - 1)
    if used > 0:
        lifted = convolve(terms[half - used : half], renewal[1:], count - half + used - 1)[
            used - 1 :
        ]
        terms[half : half + len(lifted)] += lifted
    _renew(terms[half:], renewal, block)
