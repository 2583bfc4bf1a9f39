"""A timed chain taken apart by what each move does to the timer."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from chains.ingest import row_of_entries, row_sums
from chains.laws import TimeLaw
from chains.timed import TimedChain

# A two-way chain uniformised at its top rate may be periodic, and its powers would never settle.
APERIODIC_MARGIN = 1.125


class Clock(NamedTuple):
    """The states whose timers have one law, and are uniformised at one rate."""

    law: TimeLaw
    rate: float
    members: np.ndarray


@dataclass(frozen=True)
class Layout:
    """The moves that keep a timer running, all other moves (`drops`), and the expiries."""

    keeps: sparse.csr_array
    drops: sparse.csr_array
    rings: sparse.csr_array
    timer_of: np.ndarray
    laws: tuple[TimeLaw, ...]

    @classmethod
    def of(cls, chain: TimedChain, stopped: np.ndarray | None = None) -> Self:
        """Take `chain` apart. The states in the mask `stopped` are made absorbing."""
        moves, rings = chain.moves, chain.rings
        running = np.ones(len(chain), dtype=bool) if stopped is None else ~stopped
        timer_of = np.where(running, chain.timer_of, -1)
        sources = row_of_entries(moves)
        kept = (timer_of[sources] >= 0) & (timer_of[sources] == timer_of[moves.indices])
        return cls(
            keeps=only(moves, kept),
            drops=only(moves, ~kept & running[sources]),
            rings=only(rings, running[row_of_entries(rings)]),
            timer_of=timer_of,
            laws=chain.timer_laws,
        )

    def __len__(self) -> int:
        return len(self.timer_of)

    def renumbered(self, order: np.ndarray) -> Self:
        """Return the layout whose state i is this one's ``order[i]``."""
        keeps, drops, rings = (m[order][:, order] for m in (self.keeps, self.drops, self.rings))
        return type(self)(keeps, drops, rings, self.timer_of[order], self.laws)

    @property
    def graph(self) -> sparse.csr_array:
        """A nonzero wherever one state leads to another."""
        return sparse.csr_array(self.keeps + self.drops + self.rings)

    @cached_property
    def exit_rates(self) -> np.ndarray:
        return row_sums(self.keeps) + row_sums(self.drops)

    @cached_property
    def entered_afresh(self) -> np.ndarray:
        """The mask of states in which a sojourn can begin, other than at time 0."""
        mask = self.timer_of < 0
        mask[self.drops.indices] = mask[self.rings.indices] = True
        return mask

    @cached_property
    def clocks(self) -> list[Clock]:
        """The timed states, grouped so that each group needs one set of weights."""
        timed = np.flatnonzero(self.timer_of >= 0)
        timed = timed[np.argsort(self.timer_of[timed], kind="stable")]
        groups: dict[tuple[TimeLaw, float], list[np.ndarray]] = {}
        for members in np.split(timed, np.flatnonzero(np.diff(self.timer_of[timed])) + 1):
            if len(members):
                law = self.laws[self.timer_of[members[0]]]
                rate = self.exit_rates[members].max() or 1 / law.isf(law.sf(0.0) / 2)
                rate *= APERIODIC_MARGIN if self._can_return[members].any() else 1.0
                groups.setdefault((law, float(rate)), []).append(members)
        return [Clock(*key, np.sort(np.concatenate(parts))) for key, parts in groups.items()]

    @cached_property
    def steps(self) -> sparse.csr_array:
        """One step of the uniformised chain while its timer runs; preemption loses the mass."""
        rates = np.zeros(len(self))
        for clock in self.clocks:
            rates[clock.members] = clock.rate
        stay = np.divide(rates - self.exit_rates, rates, out=np.zeros(len(self)), where=rates > 0)
        steps = self.keeps.copy()
        steps.data /= rates[row_of_entries(steps)]
        return sparse.csr_array(steps + sparse.diags_array(stay))

    @cached_property
    def _can_return(self) -> np.ndarray:
        """The mask of states on a cycle of moves that keep the timer."""
        from scipy.sparse.csgraph import connected_components

        class_of = connected_components(self.keeps, connection="strong")[1]
        return np.bincount(class_of)[class_of] > 1


def only(matrix: sparse.csr_array, chosen: np.ndarray) -> sparse.csr_array:
    """Return a copy of `matrix` with the stored entries in the mask `chosen`."""
    matrix = matrix.copy()
    matrix.data[~chosen] = 0
    matrix.eliminate_zeros()
    return matrix
