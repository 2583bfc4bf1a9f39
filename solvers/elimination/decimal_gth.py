"""State reduction in decimal arithmetic: the whole algorithm on one page.

Decimals have all the range that a chain can need, so they take over from doubles where a small
chain's rates or probabilities lie too far apart.
"""

import decimal
from decimal import Decimal
from itertools import pairwise

import numpy as np
from scipy import sparse

_ARITHMETIC = decimal.Context(
    prec=25,
    rounding=decimal.ROUND_HALF_EVEN,
    Emin=decimal.MIN_EMIN,
    Emax=decimal.MAX_EMAX,
    traps=[],
)
_ZERO = Decimal(0)


class DecimalElimination:
    """Remove every state but `root`, which all of them must be able to reach.

    Removing a state passes each move into it on to the states that it leads to. Its pivot is
    the sum of its remaining moves, so no step subtracts (Grassmann, Taksar and Heyman,
    "Regenerative analysis and steady state distributions for Markov chains", 1985).
    """

    method = "GTH in decimals"
    error = float(np.finfo(float).eps)

    def __init__(self, moves: sparse.csr_array, root: int, reason: str = "") -> None:
        size, self.reason = moves.shape[0], reason
        self._root = root
        self._order = [state for state in reversed(range(size)) if state != root]
        self._out: list[dict[int, Decimal]] = [{} for _ in range(size)]
        self._into: list[dict[int, Decimal]] = [{} for _ in range(size)]
        self._pivot = [_ZERO] * size
        targets, rates = moves.indices.tolist(), moves.data.tolist()
        for i, (first, last) in enumerate(pairwise(moves.indptr.tolist())):
            for j, rate in zip(targets[first:last], rates[first:last], strict=True):
                self._out[i][j] = self._into[j][i] = _ARITHMETIC.create_decimal_from_float(rate)
        with decimal.localcontext(_ARITHMETIC):
            for state in self._order:
                self._remove(state)

    def _remove(self, k: int) -> None:
        self._pivot[k] = pivot = sum(self._out[k].values(), _ZERO)
        for j in self._out[k]:
            del self._into[j][k]
        for i, rate in self._into[k].items():
            row, share = self._out[i], rate / pivot
            del row[k]
            for j, onward in self._out[k].items():
                if j != i:
                    row[j] = self._into[j][i] = row.get(j, _ZERO) + share * onward

    def shares(self, groups: np.ndarray) -> np.ndarray:
        """See `Elimination.shares`."""
        weight = [_ZERO] * len(self._pivot)
        weight[self._root] = Decimal(1)
        with decimal.localcontext(_ARITHMETIC):
            for k in reversed(self._order):
                inflow = sum(weight[i] * rate for i, rate in self._into[k].items())
                weight[k] = inflow / self._pivot[k]
            result: list[float] = []
            for first, last in pairwise(groups.tolist()):
                total = sum(weight[first:last])
                result += (float(each / total) for each in weight[first:last])
        return np.array(result)

    def totals(self, reward: np.ndarray) -> np.ndarray:
        """See `Elimination.totals`."""
        earned = [_ARITHMETIC.create_decimal_from_float(each) for each in reward.tolist()]
        with decimal.localcontext(_ARITHMETIC):
            for k in self._order:
                for i, rate in self._into[k].items():
                    earned[i] += rate * earned[k] / self._pivot[k]
            earned[self._root] = _ZERO
            for k in reversed(self._order):
                later = sum(rate * earned[j] for j, rate in self._out[k].items())
                earned[k] = (earned[k] + later) / self._pivot[k]
        return np.array([float(each) for each in earned])
