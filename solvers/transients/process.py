"""What the transient methods share: the chain as a step, and what is read from it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from chains.chain import CTMC, DTMC
from chains.ingest import row_of_entries

# 64 bits of mantissa on x86 and 113 on ARM Linux, but a plain double on Windows and Apple
# silicon. Every bound takes its rounding unit from `unit_roundoff`, so it holds on all of them.
EXTENDED = np.longdouble


def unit_roundoff(dtype: Any) -> float:
    """Return the largest relative error of one operation."""
    return float(np.finfo(dtype).eps) / 2


ROUNDOFF = unit_roundoff(np.float64)


class Process:
    """A chain seen as steps of one stochastic matrix.

    A DTMC takes one step a unit of time. A CTMC takes them at the events of a Poisson process
    as fast as its fastest state, which is uniformisation (Jensen 1953).
    """

    def __init__(self, chain: DTMC | CTMC) -> None:
        self.chain = chain
        self.moves = chain.moves
        self.size = len(chain.exit_rates)
        self.discrete = isinstance(chain, DTMC)
        # The margin keeps the diagonal of the step positive whatever the rounding of the sums.
        self.rate = 1 if self.discrete else float(chain.exit_rates.max()) * (1 + 1e-9) or 1.0

    @cached_property
    def tick(self) -> Any:
        """A power of two, so that sums of times are exact, worth from half a step to one."""
        return 1 if self.discrete else math.ldexp(1, min(-math.frexp(self.rate)[1], 1000))

    @cached_property
    def most_out(self) -> int:
        """The most moves out of one state."""
        return int(np.diff(self.moves.indptr).max())

    @cached_property
    def inflows(self) -> sparse.csc_array:
        """The moves by target state."""
        return self.moves.tocsc()

    @cached_property
    def most_in(self) -> int:
        """The most moves into one state."""
        return int(np.diff(self.inflows.indptr).max())

    def matrix_error(self, dtype: Any) -> float:
        """Return a bound on the sum of the errors in a row of the step."""
        if self._sums_afresh(dtype):
            return self.most_out * unit_roundoff(EXTENDED) + 3 * unit_roundoff(dtype)
        return (self.most_out + 1) * ROUNDOFF

    def scaling(self, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return what to divide each row of moves by, and the diagonal, to get the step."""
        leaving = self.chain.exit_rates
        if self._sums_afresh(dtype):
            leaving = (self.moves.astype(EXTENDED) @ np.ones(self.size, EXTENDED)).astype(dtype)
        if isinstance(self.chain, DTMC):
            totals = leaving + self.chain.stay
            return totals, self.chain.stay / totals
        return np.full(self.size, self.rate, dtype), (self.rate - leaving) / self.rate

    def step_matrix(self, dtype: Any) -> sparse.csr_array:
        """Return the matrix of one step."""
        divisors, stay = self.scaling(dtype)
        moves = self.moves.astype(dtype)
        moves.data /= divisors[row_of_entries(moves)]
        return moves + sparse.diags_array(stay, format="csr")

    def restricted(self, kept: np.ndarray) -> "Process":
        """Return the process on the states `kept`, in that order. No move may leave them."""
        moves = self.moves[kept][:, kept]
        moves.sort_indices()
        if isinstance(self.chain, DTMC):
            return Process(DTMC._trusted(moves, stay=self.chain.stay[kept]))
        return Process(CTMC._trusted(moves))

    def _sums_afresh(self, dtype: Any) -> bool:
        """Whether the chain's own row sums are too coarse."""
        return dtype is not np.float64 or self.most_out > 4


class Functional(NamedTuple):
    """What to read at each time: the distribution, or means, or their integrals from time 0."""

    values: np.ndarray | None = None  # one column for each function of the state
    accumulated: bool = False

    def read(self, distributions: np.ndarray) -> np.ndarray:
        if self.values is None:
            return distributions
        return distributions.astype(EXTENDED) @ self.values

    def blank(self, times: int, states: int) -> np.ndarray:
        return np.zeros((times, states if self.values is None else self.values.shape[1]))
