"""The subordinated chains of a timed chain: its moves, split by what each does to the timer."""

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
class Subordinated:
    """The moves of a timed chain in three kinds, and the chain subordinated to each timer.

    Attributes
    ----------
    non_preempting
        The rates of the moves across which a timer keeps running.
    preempting
        The rates of all other moves, those from a state with no timer included.
    expiries
        The law of the next state, when the timer expires.
    """

    non_preempting: sparse.csr_array
    preempting: sparse.csr_array
    expiries: sparse.csr_array
    timer_of: np.ndarray
    laws: tuple[TimeLaw, ...]

    @classmethod
    def of(cls, chain: TimedChain, stopped: np.ndarray | None = None) -> Self:
        """Take `chain` apart. The states in the mask `stopped` are made absorbing."""
        moves, expiries = chain.moves, chain.rings
        running = np.ones(len(chain), dtype=bool) if stopped is None else ~stopped
        timer_of = np.where(running, chain.timer_of, -1)
        sources = row_of_entries(moves)
        kept = (timer_of[sources] >= 0) & (timer_of[sources] == timer_of[moves.indices])
        return cls(
            non_preempting=only(moves, kept),
            preempting=only(moves, ~kept & running[sources]),
            expiries=only(expiries, running[row_of_entries(expiries)]),
            timer_of=timer_of,
            laws=chain.timer_laws,
        )

    def __len__(self) -> int:
        return len(self.timer_of)

    def renumbered(self, order: np.ndarray) -> Self:
        """Return the split whose state i is this one's ``order[i]``."""
        non_preempting, preempting, expiries = (
            m[order][:, order] for m in (self.non_preempting, self.preempting, self.expiries)
        )
        return type(self)(non_preempting, preempting, expiries, self.timer_of[order], self.laws)

    @property
    def graph(self) -> sparse.csr_array:
        """A nonzero wherever one state leads to another."""
        return sparse.csr_array(self.non_preempting + self.preempting + self.expiries)

    @cached_property
    def exit_rates(self) -> np.ndarray:
        return row_sums(self.non_preempting) + row_sums(self.preempting)

    @cached_property
    def entered_afresh(self) -> np.ndarray:
        """The mask of states in which a sojourn can begin, other than at time 0."""
        mask = self.timer_of < 0
        mask[self.preempting.indices] = mask[self.expiries.indices] = True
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
        steps = self.non_preempting.copy()
        steps.data /= rates[row_of_entries(steps)]
        return sparse.csr_array(steps + sparse.diags_array(stay))

    @cached_property
    def _can_return(self) -> np.ndarray:
        """The mask of states on a cycle of moves that keep the timer."""
        from scipy.sparse.csgraph import connected_components

        class_of = connected_components(self.non_preempting, connection="strong")[1]
        return np.bincount(class_of)[class_of] > 1


def only(matrix: sparse.csr_array, chosen: np.ndarray) -> sparse.csr_array:
    """Return a copy of `matrix` with the stored entries in the mask `chosen`."""
    matrix = matrix.copy()
    matrix.data[~chosen] = 0
    matrix.eliminate_zeros()
    return matrix
