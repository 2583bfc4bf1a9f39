"""Targets and discounting, both as moves to one last, absorbing state: the sink."""

import math
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from chains.chain import CTMC, DTMC, Chain
from chains.distribution import initial_vector
from chains.errors import ChainError
from chains.timed import TimedChain
from solvers.lumping import AnyChain, lumped_chain


class Stopped(NamedTuple):
    """A chain on the positions `kept` of another, and then the sink; and where it starts."""

    chain: AnyChain
    start: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, chain: Chain, initial: Any, until: Any, discount: float) -> Self:
        """Check a user's arguments, and stop the chain as they say."""
        if not isinstance(chain, DTMC | CTMC | TimedChain):
            raise ChainError(f"a {type(chain).__name__} is not a chain: wrap it in DTMC or CTMC")
        if isinstance(discount, bool) or not (
            isinstance(discount, Real) and 0 <= float(discount) < math.inf
        ):
            raise ChainError(
                f"discount={discount!r} is not a valid discount rate: give a finite number that is "
                "at least 0, such as 0.03 for 3% per step or per unit of time"
            )
        going = np.ones(len(chain), dtype=bool) if until is None else ~chain.states.mask(until)
        return cls.within(chain, initial_vector(chain.states, initial), going, float(discount))

    @classmethod
    def within(
        cls, chain: AnyChain, start: np.ndarray, going: np.ndarray, discount: float = 0.0
    ) -> Self:
        """Stop `chain` when it leaves the mask `going`, and at the rate `discount` anywhere."""
        kept = np.flatnonzero(going)
        sink = len(kept)
        label = np.where(going, np.cumsum(going) - 1, sink)
        stopped = lumped_chain(chain, kept, label, sink + 1, discount)
        return cls(stopped, np.append(start[kept], start[~going].sum()), kept)

    def spread(self, values: np.ndarray, size: int) -> np.ndarray:
        """Return the values of the kept states in a vector of all `size` states; others get 0."""
        vector = np.zeros(size)
        vector[self.kept] = values[: len(self.kept)]
        return vector
