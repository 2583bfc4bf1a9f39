"""Compiled elimination: in doubles where that is provably enough, and else in extended numbers.

An underflow in doubles changes one rate of the chain by a known, minute amount. That is the same
as a trickle of flow into a state, and one more substitution tells how far such trickles can move
each result. If it is more than rounding does, the work is redone with unlimited exponents.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from chains.limits import thread_count
from solvers.elimination.multifrontal import Rates, Store, factorise
from solvers.elimination.plan import make_plan
from solvers.elimination.scaled import normalised
from solvers.elimination.threads import ThreadPool
from solvers.kernels import extended, substitution, symbolic
from solvers.kernels.fronts import SCALE

# A weight or a total up to this, times a finished entry, is still a double.
_LARGEST = 2.0**SCALE
_ROOT_WEIGHT = 2.0**200
_ROUNDING = 2.0**-50
_LEAST_EXPONENT = -1074
_ENTRIES_PER_CALL = 50_000_000
_THREADED_FROM = 500_000


class FrontalElimination:
    """An `Elimination` in dense fronts. Without a `root`, it picks a likely state for one."""

    def __init__(
        self,
        moves: sparse.csr_array,
        exit_rates: np.ndarray,
        root: int | None,
        method: str,
        budget: float,
        error: float,
    ) -> None:
        if root is None:  # weights relative to an unlikely root would overflow
            effort = min(len(exit_rates), 10**7) + 20_000
            root = symbolic.wander(moves.data, moves.indices, moves.indptr, exit_rates, effort)
        self.method, self.reason, self._tree, incoming = make_plan(moves, root, method, budget)
        self.error = error
        arrays = [part for m in (moves, incoming) for part in (m.indptr, m.indices, m.data)]
        self._rates = Rates._make([*arrays, *_scales(exit_rates)])
        # All the flow that underflows can inject, if each operation has one.
        self._trickle = 16 * (self._tree.work() + moves.nnz) * 2.0 ** (_LEAST_EXPONENT + SCALE)
        self._doubles: tuple[Store, np.ndarray] | None = None
        self._extended: Store | None = None

    def shares(self, groups: np.ndarray) -> np.ndarray:
        """See `Elimination.shares`."""
        weights = self._weights_in_doubles(groups)
        if weights is None:
            store = self._factorise_extended(keep_rows=False)
            vector = np.full(len(self._tree.order), extended.ZERO)
            vector[-1] = 1
            self._substitute(store, [substitution.weigh], vector)
            weights = self._unscaled(vector)
        return normalised(*weights, groups)

    def totals(self, reward: np.ndarray) -> np.ndarray:
        """See `Elimination.totals`."""
        order = self._tree.order
        mantissas, exponents = np.frexp(reward[order])
        half, shift = np.frexp(self._rates.half_scale[order])
        mantissas, exponents = mantissas * half * half, exponents + 2 * shift - SCALE
        mantissas[-1] = 0
        if not mantissas.any():
            return np.zeros(len(order))
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            totals = None if self._extended else self._totals_in_doubles(mantissas, exponents)
            if totals is None:
                self._doubles = None
                self._extended = store = self._extended or self._factorise_extended(keep_rows=True)
                vector = np.where(mantissas > 0, mantissas + 1j * exponents, extended.ZERO)
                self._substitute(store, _THERE_AND_BACK, vector)
                shifts = np.clip(vector.imag, -2000, 2000).astype(np.int32)
                totals = np.ldexp(vector.real / self._rates.units[order], shifts)
        return totals[self._tree.rank]

    def _weights_in_doubles(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        store = factorise(self._tree, self._rates, np.float64, keep_rows=False)
        weights, response = np.zeros(len(self._tree.order)), np.ones(len(self._tree.order))
        weights[-1], response[-1] = _ROOT_WEIGHT, 0
        self._substitute(store, [substitution.weigh], weights, response)
        del store
        if not self._is_contained(weights, response):
            return None
        result = self._unscaled(weights)
        # A weight that is in doubt must be too small to matter even beside the least double.
        doubtful = np.flatnonzero(response * (self._trickle / _ROUNDING) > weights)
        if len(doubtful):
            states = self._tree.order[doubtful]
            doubt = np.log2(response[doubtful]) + 2 * np.log2(self._rates.half_scale[states])
            tops = np.maximum.reduceat(result[1], groups[:-1])
            beside = tops[np.searchsorted(groups, states, side="right") - 1]
            if np.any(doubt + np.log2(self._trickle) > beside + _LEAST_EXPONENT):
                return None
        return result

    def _totals_in_doubles(self, mantissas: np.ndarray, exponents: np.ndarray) -> np.ndarray | None:
        if self._doubles is None:
            store = factorise(self._tree, self._rates, np.float64, keep_rows=True)
            response = np.ones(len(mantissas))
            self._substitute(store, _THERE_AND_BACK, response)
            self._doubles = store, response
        store, response = self._doubles
        if not response.max() < _LARGEST:
            return None
        shift = SCALE - 1 - exponents[mantissas > 0].max() - np.frexp(response.max())[1]
        totals = np.ldexp(mantissas, exponents + shift)
        self._substitute(store, _THERE_AND_BACK, totals)
        doubt = response * self._trickle
        is_settled = (doubt <= _ROUNDING * totals) | (np.ldexp(doubt, -shift) == 0)
        if self._is_contained(totals, response) and is_settled.all():
            return np.ldexp(totals / self._rates.units[self._tree.order], -shift)
        return None

    def _is_contained(self, vector: np.ndarray, response: np.ndarray) -> bool:
        """Whether nothing overflowed, and the trickles are too weak to feed on each other."""
        top = float(vector.max())
        return top <= _LARGEST and float(response.max()) * self._trickle <= _ROUNDING * top

    def _factorise_extended(self, keep_rows: bool) -> Store:
        self.reason += "; wide exponents, as doubles could underflow"
        return factorise(self._tree, self._rates, extended.DTYPE, keep_rows)

    def _unscaled(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo the order and the scaling of the rows; return mantissas and exponents."""
        mantissas, exponents = extended.split(weights[self._tree.rank])
        half, shift = np.frexp(self._rates.half_scale)
        mantissas *= half
        mantissas *= half
        exponents += 2 * shift
        return mantissas, exponents

    def _substitute(self, store: Store, passes: list[Callable], *vectors: np.ndarray) -> None:
        """Run the passes over each vector in place, with the vectors side by side."""
        calls = np.flatnonzero(np.diff(store.column_starts[:-1] // _ENTRIES_PER_CALL)) + 1
        ranges = list(pairwise([0, *calls.tolist(), len(self._tree.parents)]))

        def steps(vector: np.ndarray) -> Iterator[float]:
            for sweep in passes:
                for begin, end in ranges if sweep is substitution.pass_on else reversed(ranges):
                    sweep(self._tree, store, vector, len(vector) - 1, begin, end)
                    yield 0

        with ThreadPool(thread_count() if len(store.columns) >= _THREADED_FROM else 1) as pool:
            pool.run([steps(vector) for vector in vectors])


_THERE_AND_BACK = [substitution.pass_on, substitution.collect]


def _scales(exit_rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors whose squares bring the sum of each row to just below 2**1000, and column units.

    Both differ at random, so that states that are alike do not round alike: along a chain of a
    million states, equal errors would add up a thousand times as far as independent ones.
    """
    halves, units = draws = np.random.default_rng(0).random((2, len(exit_rates)))
    draws += 1
    halves *= _LARGEST / 2
    halves /= np.sqrt(np.maximum(exit_rates, 2.0**-1000))
    return halves, units
