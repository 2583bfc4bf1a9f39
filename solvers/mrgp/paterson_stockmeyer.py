"""Long power series whose rows fill up, in strides of many terms by dense products.

With G = P^b, the series is the sum over r < b of (sum over j of w[jb + r] G^j) P^r (Paterson and
Stockmeyer, "On the number of nonscalar multiplications necessary to evaluate polynomials").
Nothing is subtracted, so small entries keep their digits.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.limits import current_limits, require
from solvers.mrgp.weights import EPSILON, Weights

# Both factors of a product are scaled by this, since BLAS crawls on subnormal numbers.
_SCALE = 2.0**490
_SMALLEST = 2.0**-1022
_ROWS_AT_ONCE = 64
_TERMS_AT_ONCE = 48
WHAT = "following the moves under a timer"
# Costs, in visits of one state by the sparse kernel.
_MULTIPLICATION = 1 / 250
_PASS_OVER_AN_ENTRY = 1 / 20
VISITS_A_STEP = 10  # what counts as one step against the limit


class StridePlan(NamedTuple):
    """The states that the rows can reach, the terms in a stride, and the cost in visits."""

    members: np.ndarray
    stride: int
    cost: float

    @classmethod
    def of(cls, matrix: sparse.csr_array, starts: np.ndarray, terms: int) -> "StridePlan":
        """Return the plan for about so many `terms`. It costs inf if the memory is short."""
        from scipy.sparse.csgraph import connected_components

        piece_of = connected_components(matrix, connection="weak")[1]
        members = np.flatnonzero(np.isin(piece_of, piece_of[starts]))
        size, degree = len(members), np.diff(matrix.indptr)[members].mean()
        giant_step = size * _MULTIPLICATION + 12 * _PASS_OVER_AN_ENTRY
        step = (2 + size / len(starts)) * (degree + 1) * _PASS_OVER_AN_ENTRY
        stride = max(round(math.sqrt(terms * giant_step / step)), 2)
        cost = size * len(starts) * (2 * stride * step + 4 * terms * _MULTIPLICATION)
        fits = _memory(size, 2 * terms // stride) <= current_limits().memory / 2
        return cls(members, stride, cost if fits else math.inf)


def paterson_stockmeyer_rows(
    matrix: sparse.csr_array,
    starts: np.ndarray,
    weights_for: Callable[[int], Weights],
    plan: StridePlan,
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Yield some of `starts`, their ``values[row, member, series]``, and the terms they took.

    No row of `matrix` may sum to more than 1. All arrays here hold a row as a column.
    """
    members, stride, cost = plan
    require(WHAT, steps=cost / VISITS_A_STEP)
    step = sparse.csr_array(matrix[members][:, members].T)
    giant_step = np.empty(step.shape)
    for begin in range(0, len(members), _ROWS_AT_ONCE):
        chosen = slice(begin, begin + _ROWS_AT_ONCE)
        mass = _SCALE * _unit_columns(members, members[chosen])
        for _ in range(stride):
            mass = step @ mass
        giant_step[:, chosen] = _scaled_back(mass)
    weights = weights_for(1)
    for begin in range(0, len(starts), _ROWS_AT_ONCE):
        rows = starts[begin : begin + _ROWS_AT_ONCE]
        masses = [_unit_columns(members, rows)]
        least = np.zeros((weights.each.shape[1], *masses[0].shape))  # the totals are no less
        while True:
            terms = len(masses) * stride
            require(WHAT, memory=_memory(len(members), len(masses)))
            if len(weights.each) < terms and weights.later[-1].max() >= _SMALLEST:
                weights = weights_for(max(terms, 2 * len(weights.each)))
            later = weights.later[min(terms, len(weights.later)) - 1]
            least += np.multiply.outer(weights.each[terms - stride], masses[-1])
            following = _scaled_back(giant_step @ masses[-1])
            if _has_settled(masses[-1], following, least, later * (len(masses) + 1), stride):
                break
            masses.append(following)
        totals = _summed(step, np.array(masses), weights.each[:terms], stride)
        totals[following > 0] += np.outer(following[following > 0] / _SCALE, later)
        yield rows, totals.transpose(1, 0, 2), terms


def _has_settled(
    mass: np.ndarray, following: np.ndarray, least: np.ndarray, later: np.ndarray, stride: int
) -> bool:
    """Would each total keep its digits if the last change went on for as many strides again?"""
    if later.max() < _SMALLEST or not following.any():
        return True
    change = np.abs(following - mass)
    moving = change > 4 * stride * EPSILON * mass
    return not any(
        (change[moving] * weight > EPSILON * total[moving]).any()
        for weight, total in zip(later, least, strict=True)
    )


def _summed(
    step: sparse.csr_array, masses: np.ndarray, each: np.ndarray, stride: int
) -> np.ndarray:
    """The series by Horner's rule in `step`, from the `masses` at the start of each stride."""
    (count, size, rows), series = masses.shape, each.shape[1]
    units = np.ldexp(1.0, np.frexp(each.max(axis=0))[1])
    table = np.zeros((count * stride, series))
    table[: len(each)] = each / units * _SCALE
    table = table.reshape(count, stride, series).transpose(2, 1, 0)
    totals = np.zeros((series, size, rows))
    for kind in range(series):
        total = totals[kind]
        for end in range(stride, 0, -_TERMS_AT_ONCE):
            weights = np.ascontiguousarray(table[kind, max(end - _TERMS_AT_ONCE, 0) : end])
            for part in np.tensordot(weights, masses, 1)[::-1]:
                total = step @ total
                total += part
        totals[kind] = total / _SCALE * units[kind] / _SCALE
    return totals.transpose(1, 2, 0)


def _unit_columns(members: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.asarray(_SCALE * (members[:, None] == states))


def _scaled_back(product: np.ndarray) -> np.ndarray:
    return np.where(product >= _SMALLEST * _SCALE**2, product, 0.0) / _SCALE


def _memory(size: int, strides: int) -> int:
    return 8 * size * (size + _ROWS_AT_ONCE * (2 * strides + 2 * _TERMS_AT_ONCE))
