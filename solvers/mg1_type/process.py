"""What the matrix-analytic solver takes: a finite boundary, and one level that stands for all."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from chains.errors import ChainError
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.moments import binomials, product, shifted
from solvers.mg1_type.lumped import WHAT, LumpedSeries, no_tail
from solvers.mrgp.weights import lattice_tails


class NotMG1Type(ChainError):
    """The levels repeat, but the matrix-analytic method does not apply."""


class Spread(NamedTuple):
    """A jump of random size k, from `first` on, which rises by ``rise + slope * (k - first)``."""

    source: int
    target: int
    rise: int
    weight: float
    law: Law
    first: int
    slope: int

    def series(self, offset: int, cut: int, order: int) -> tuple[Array, Array, Array]:
        """The powers below `cut`, their weights and the lumped tail, with `offset` added to all."""
        base = self.rise + offset
        below = max(-((base - cut) // self.slope), 0)
        probs, tails = lattice_tails(self.law, self.first + below + 1, order)
        # Column s holds the powers of x in ((1 + x)^slope - 1)^s.
        stretch, step = np.eye(order + 1), binomials(float(self.slope), order)
        step[0] = 0.0
        for s in range(1, order + 1):
            stretch[:, s] = np.convolve(stretch[:, s - 1], step)[: order + 1]
        tail = shifted(product(stretch, tails[:, -1]), base + below * self.slope - cut)
        powers = base + self.slope * np.arange(below)
        return powers, self.weight * probs[self.first : -1], self.weight * tail


class Jumps(NamedTuple):
    """Transitions of one kind. The boundary states are numbered first, and then the phases.

    `rise` is the change of level, which is at least -1. From the boundary it is the level that is
    entered, and within the boundary it is 0.
    """

    source: Array
    target: Array
    rise: Array
    weight: Array
    spreads: tuple[Spread, ...] = ()

    def between(self, sources: Array, targets: Array) -> "Jumps":
        """Return the jumps from the mask `sources` to the mask `targets`."""
        if not len(self.source) and not self.spreads:
            return self
        chosen = sources[self.source] & targets[self.target]
        spreads = tuple(s for s in self.spreads if sources[s.source] and targets[s.target])
        source, target, rise, weight = (column[chosen] for column in self[:4])
        return Jumps(source, target, rise, weight, spreads)

    def renumbered(self, rows: Array, columns: Array) -> "Jumps":
        """Return the jumps with new numbers for their sources and for their targets."""
        spreads = tuple(
            s._replace(source=int(rows[s.source]), target=int(columns[s.target]))
            for s in self.spreads
        )
        return Jumps(rows[self.source], columns[self.target], self.rise, self.weight, spreads)

    def totals(self) -> tuple[Array, Array, Array]:
        """Return the source, the target and the weight of every jump, whatever its size."""
        if not self.spreads:
            return self.source, self.target, self.weight
        firsts = {(s.law, s.first) for s in self.spreads}
        chances = {(law, first): law.sf(first - 1) for law, first in firsts}
        more = [(s.source, s.target, s.weight * chances[s.law, s.first]) for s in self.spreads]
        source, target, weight = zip(*more, strict=True)
        return np.r_[self.source, source], np.r_[self.target, target], np.r_[self.weight, weight]

    def series(self, shape: tuple[int, int], offset: int, cut: int, order: int) -> LumpedSeries:
        """Return the sum of weight * z^(rise + offset), by source and target."""
        if not len(self.source) and not self.spreads:
            return LumpedSeries.zero(shape, cut, order)
        size, powers = shape[0] * shape[1], self.rise + offset
        cell, far = self.source * shape[1] + self.target, powers >= cut
        tail = no_tail(shape, order)
        if far.any() or self.spreads:
            tail = np.zeros((order + 1, *shape))
            for r, weights in enumerate(binomials(powers[far] - cut, order) * self.weight[far]):
                tail[r] = np.bincount(cell[far], weights, size).reshape(shape)
        places, weights = powers[~far] * size + cell[~far], self.weight[~far]
        for spread in self.spreads:
            powers, probs, lumped = spread.series(offset, cut, order)
            own = spread.source * shape[1] + spread.target
            places, weights = np.append(places, powers * size + own), np.append(weights, probs)
            tail[:, spread.source, spread.target] += lumped
        low, end = (
            (int(places.min()) // size, int(places.max()) // size + 1) if len(places) else (0, 0)
        )
        require(WHAT, memory=32 * (end - low) * size)
        terms = np.bincount(places - low * size, weights, (end - low) * size)
        return LumpedSeries.of(terms.reshape(-1, *shape), low, cut, tail)


NO_JUMPS = Jumps(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True)
class Process:
    """A chain on a boundary and the levels 0, 1, 2, ..., which all have the same phases and moves.

    Attributes
    ----------
    boundary
        The number of boundary states.
    below
        For each phase, the boundary state that stands where level -1 would have that phase.
    start
        The law at time 0, as jumps from the source 0.
    moves, non_preempting, expiries
        The moves that leave no timer running; those that keep one running, and never lead down;
        and where a timer leads when it expires.
    timer_of, laws
        The number of the timer in each boundary state and phase, or -1; and the timers' laws.
    slotted
        Whether the weights are probabilities in a slot. A timer of X slots then takes X - 1 steps,
        and its expiry, which takes no time, leads to the state of its last slot.
    """

    boundary: int
    below: Array
    start: Jumps
    moves: Jumps
    timer_of: Array
    non_preempting: Jumps = NO_JUMPS
    expiries: Jumps = NO_JUMPS
    laws: tuple[TimeLaw, ...] = ()
    slotted: bool = False

    @property
    def phases(self) -> int:
        return len(self.below)

    @property
    def is_phase(self) -> Array:
        """The mask of the phases among the boundary states and the phases."""
        return np.arange(len(self.timer_of)) >= self.boundary

    def stopped(self, targets: Array) -> Self:
        """Return the process in which the mask `targets` absorbs."""
        anywhere = np.ones(len(targets), dtype=bool)
        moves, non_preempting, expiries = (
            jumps.between(~targets, anywhere)
            for jumps in (self.moves, self.non_preempting, self.expiries)
        )
        ending = non_preempting.between(anywhere, targets)
        source, target, rise, weight = map(np.append, moves[:4], ending[:4])
        return dataclasses.replace(
            self,
            moves=Jumps(source, target, rise, weight, moves.spreads + ending.spreads),
            non_preempting=non_preempting.between(anywhere, ~targets),
            expiries=expiries,
            timer_of=np.where(targets, -1, self.timer_of),
        )

    def reachable(self) -> tuple[Self, Array]:
        """Return the process without what the start cannot lead to, and the mask of the rest."""
        from scipy.sparse.csgraph import breadth_first_order

        size, kinds = len(self.timer_of), (self.moves, self.non_preempting, self.expiries)
        starts = self.start.totals()[1]
        pairs = [(np.full_like(starts, size), starts), *(jumps.totals()[:2] for jumps in kinds)]
        for jumps in kinds:
            down = jumps.rise < 0
            pairs.append((jumps.source[down], self.below[jumps.target[down] - self.boundary]))
        source, target = map(np.concatenate, zip(*pairs, strict=True))
        graph = sparse.csr_array((np.ones(len(source)), (source, target)), (size + 1, size + 1))
        kept = np.isin(np.arange(size), breadth_first_order(graph, size, return_predecessors=False))
        number = np.maximum(np.cumsum(kept) - 1, 0)
        moves, non_preempting, expiries = (
            j.between(kept, kept).renumbered(number, number) for j in kinds
        )
        smaller = dataclasses.replace(
            self,
            boundary=int(kept[: self.boundary].sum()),
            below=number[self.below[kept[self.boundary :]]],
            start=self.start.renumbered(np.zeros(1, int), number),
            moves=moves,
            non_preempting=non_preempting,
            expiries=expiries,
            timer_of=self.timer_of[kept],
        )
        return smaller, kept
