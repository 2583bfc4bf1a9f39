"""A chain, the chain of its groups of states, the chain of their groups, and so on.

One cycle smooths within groups by Gauss-Seidel and shares the mass among them by solving the
smaller chain, as in Horton and Leutenegger, "A multi-level solution algorithm for steady-state
Markov chains" (1994). The smallest chain is solved by elimination, so a weak link or a deep valley
is bridged in one cycle, where sweeps alone would stall and look converged.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from solvers.elimination.select import eliminate
from solvers.kernels import aggregation

_COARSEST = 200
_FINEST_SWEEPS = (1, -1, 1)  # they cost little beside the rest of a cycle
_WORTH_A_VISIT = 2000
_SHRINKAGE = 3.3
_MOST_PAIRINGS = 4
_THIN = 0.43  # the share of the moves that a level may leave to the next
_MOVES_IN_A_CALL = 50_000_000


@dataclass
class Level:
    """A chain whose moves are listed by target state."""

    indptr: np.ndarray
    sources: np.ndarray
    rates: np.ndarray
    exit_rates: np.ndarray

    @classmethod
    def of_jumps(cls, moves: sparse.csr_array, exit_rates: np.ndarray) -> "Level":
        """Return the chain seen at its jumps, whose stationary law is the flow through states."""
        inflows = moves.tocsc()
        inflows.data /= exit_rates[inflows.indices]
        sources = inflows.indices.view(np.uint32)
        return cls(inflows.indptr, sources, inflows.data, np.ones(len(exit_rates)))

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def relax(self, x: np.ndarray, direction: int) -> None:
        """Make one Gauss-Seidel sweep, forwards (1) or backwards (-1)."""
        pieces = 1 + len(self.sources) // _MOVES_IN_A_CALL
        edges = [len(x) * k // pieces - (direction < 0) for k in range(pieces + 1)][::direction]
        arrays = self.indptr, self.sources, self.rates, self.exit_rates
        for k in range(pieces):
            aggregation.relax(*arrays, x, edges[k], edges[k + 1], direction)

    def pairs(self, x: np.ndarray, largest: np.ndarray) -> tuple[np.ndarray, int]:
        """Return a group of about two for each state, and the number of groups."""
        group_of = np.empty(len(self), np.uint32)
        count = aggregation.pair_up(self.indptr, self.sources, self.rates, x, largest, group_of)
        return group_of, count

    def moves(self) -> sparse.csr_array:
        """Return the moves listed by source, as everywhere else."""
        arrays = self.rates, self.sources.view(np.int32), self.indptr
        return sparse.csc_array(arrays, shape=(len(self), len(self))).tocsr()


class Grouping:
    """The states of a level in groups, and the chain of the groups.

    The rates of that chain are the present flows between the groups, so its stationary vector
    holds the factor by which each group is off.
    """

    def __init__(self, fine: Level, group_of: np.ndarray, count: int) -> None:
        self.fine, self.group_of = fine, group_of
        indptr, sources = np.zeros(count + 1, np.int32), np.empty_like(fine.sources)
        self._slots = np.empty_like(fine.sources)
        by_group = np.argsort(group_of, kind="stable")
        aggregation.link_groups(
            fine.indptr, fine.sources, group_of, by_group, indptr, sources, self._slots
        )
        self._flows = np.empty(indptr[-1] + aggregation.SPARE_SLOTS)
        self.coarse = Level(
            indptr,
            sources[: indptr[-1]].copy(),
            self._flows[aggregation.SPARE_SLOTS :],
            np.empty(count),
        )

    @classmethod
    def by_flow(cls, fine: Level, x: np.ndarray) -> "Grouping":
        """Pair the states, and the pairs (Notay 2010), and again if that leaves too many moves."""
        largest = np.zeros(len(fine))
        grouping = cls(fine, *fine.pairs(x, largest))
        grouping.weigh(x)
        pair_of = grouping.group_of
        for _ in range(_MOST_PAIRINGS - 1):
            level, ones = grouping.coarse, np.ones(len(grouping.coarse))
            # Sweeps see single states, so groups are judged by the flows of those.
            largest, largest_of_members = np.zeros(len(level)), largest
            np.maximum.at(largest, pair_of, largest_of_members)
            pairs = cls(level, *level.pairs(ones, largest))
            pairs.weigh(ones)
            grouping._extend(pairs)
            pair_of = pairs.group_of
            if len(pairs.coarse.rates) <= _THIN * len(fine.rates):
                break
        return grouping

    def weigh(self, x: np.ndarray) -> None:
        """Set the coarse chain to the flows of `x`."""
        coarse = self.coarse
        self._flows[:] = coarse.exit_rates[:] = 0
        aggregation.add_flows(self.fine.sources, self.fine.rates, x, self._slots, self._flows)
        aggregation.add_by_group(coarse.sources, coarse.rates, coarse.exit_rates)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up `values` over each group."""
        sums = np.zeros(len(self.coarse))
        aggregation.add_by_group(self.group_of, values, sums)
        return sums

    def _extend(self, further: "Grouping") -> None:
        """Group the groups as `further` does."""
        spare = np.arange(aggregation.SPARE_SLOTS, dtype=np.uint32)
        self._slots = np.concatenate([spare, further._slots])[self._slots]
        self.group_of = further.group_of[self.group_of]
        self._flows, self.coarse = further._flows, further.coarse


class Hierarchy:
    """All the levels, grouped by the flows of the vector `x`."""

    def __init__(self, finest: Level, x: np.ndarray) -> None:
        self.groupings = [Grouping.by_flow(finest, x)]
        while len(level := self.groupings[-1].coarse) > _COARSEST:
            self.groupings.append(Grouping.by_flow(level, np.ones(len(level))))
        # A level is visited twice, as in a W-cycle, where it is small enough for that to be cheap
        # and large enough for it to matter.
        self._visits = [
            1 + (_WORTH_A_VISIT < len(each.coarse.rates) <= len(each.fine.rates) / _SHRINKAGE)
            for each in self.groupings
        ]

    def cycle(self, x: np.ndarray) -> np.ndarray:
        """Return a better vector than `x`, with sum 1."""
        x = x.copy()
        self._improve(0, x, 1.0)
        x /= x.sum()
        return x

    def perturbation(self, random: np.random.Generator) -> np.ndarray:
        """Return noise between -1 and 1 that moves states, and groups of every size, together."""
        noise = np.zeros(len(self.groupings[-1].coarse))
        for grouping in self.groupings[::-1]:
            noise = (noise + random.uniform(-1, 1, len(noise)))[grouping.group_of]
        return (noise + random.uniform(-1, 1, len(noise))) / (len(self.groupings) + 1)

    def _improve(self, depth: int, x: np.ndarray, masses: np.ndarray | float) -> None:
        grouping = self.groupings[depth]
        sweeps = _FINEST_SWEEPS if depth == 0 else (1,)
        for direction in sweeps:
            grouping.fine.relax(x, direction)
        if len(grouping.coarse) > 1:
            grouping.weigh(x)
            group_masses = grouping.totals(x * masses)
            if depth + 1 == len(self.groupings):
                factors = _solved(grouping.coarse)
            else:
                factors = np.ones(len(grouping.coarse))
                for _ in range(self._visits[depth]):
                    self._improve(depth + 1, factors, group_masses)
            factors /= factors @ group_masses
            x *= factors.take(grouping.group_of)
        for direction in sweeps:
            grouping.fine.relax(x, -direction)


def _solved(level: Level) -> np.ndarray:
    """The stationary vector, by way of the jump chain, whose entries are all in range."""
    jumps = level.moves()
    jumps.data /= np.repeat(level.exit_rates, np.diff(jumps.indptr))
    flows = eliminate(jumps, jumps.sum(axis=1), "dense").shares(np.array([0, len(level)]))
    factors = np.maximum(flows, aggregation.FLOW_FLOOR) / level.exit_rates
    return factors / factors.max()
