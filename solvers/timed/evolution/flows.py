"""A timed chain split by what happens to the timer: it is kept, dropped, or rings."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains import TimedChain
from chains.laws import TimeLaw

Pull = tuple[np.ndarray, np.ndarray, np.ndarray]


class Flows(NamedTuple):
    """The matrices of a chain whose states are sorted by the law of their timer.

    Attributes
    ----------
    kept
        One uniformised step of the moves that keep the timer; other moves leak from it.
    drops
        The rates of the moves that drop the timer.
    rings
        The law of the state after a ring.
    bounds
        The states from ``bounds[k]`` up to ``bounds[k + 1]`` have law k. The rest have no timer.
    rate
        The rate of uniformisation.
    """

    kept: Pull
    drops: Pull
    rings: Pull
    bounds: np.ndarray
    rate: float

    def kept_under(self, law: int) -> Pull:
        """Return the part of `kept` for the states of one law."""
        indptr, indices, data = self.kept
        low, high = self.bounds[law : law + 2]
        entries = slice(indptr[low], indptr[high])
        shifted = (indices[entries] - low).astype(indices.dtype)
        return indptr[low : high + 1] - indptr[low], shifted, data[entries]

    def without_drops(self) -> "Flows":
        """Return the flows in which a move that drops the timer leaves the chain."""
        indptr, indices, data = self.drops
        return self._replace(drops=(np.zeros_like(indptr), indices, data))


def split(chain: TimedChain) -> tuple[Flows, list[TimeLaw], np.ndarray]:
    """Return the flows of `chain`, its distinct laws, and the states in their new order."""
    numbers: dict[TimeLaw, int] = {}
    law_of_timer = np.full(len(chain.timer_laws) + 1, len(chain.timer_laws))
    for timer in np.unique(chain.timer_of[chain.timer_of >= 0]):
        law_of_timer[timer] = numbers.setdefault(chain.timer_laws[timer], len(numbers))
    law_of = law_of_timer[chain.timer_of]
    order = np.argsort(law_of, kind="stable")
    moves = chain.moves.tocoo()
    keeps = chain.timer_of[moves.row] == chain.timer_of[moves.col]
    rate = float(chain.exit_rates.max())
    unit = rate or 1.0

    def pulled(matrix: sparse.sparray) -> Pull:
        transposed = sparse.csr_array(sparse.csr_array(matrix)[order][:, order].T)
        transposed.eliminate_zeros()
        indptr, indices = transposed.indptr, transposed.indices
        return indptr.astype(np.uint64), indices.astype(np.uint64), transposed.data

    def part(data: np.ndarray) -> sparse.coo_array:
        return sparse.coo_array((data, (moves.row, moves.col)), shape=moves.shape)

    step = part(moves.data * keeps / unit) + sparse.diags_array(1 - chain.exit_rates / unit)
    bounds = np.searchsorted(law_of[order], np.arange(len(numbers) + 1))
    drops = part(moves.data * ~keeps)
    return Flows(pulled(step), pulled(drops), pulled(chain.rings), bounds, rate), [*numbers], order
