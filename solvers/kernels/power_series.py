"""Rows of a power series in a sparse matrix, visiting only the states that carry mass."""

import numpy as np

from chains.jit import kernel

EPSILON = 2.0**-53
SMALLEST = 2.0**-1022
STEPS_BETWEEN_CHECKS = 8


@kernel
def sum_series(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    later: np.ndarray,
    budget: int,
    columns: np.ndarray,
    values: np.ndarray,
    ends: np.ndarray,
) -> tuple[int, int, int, bool]:
    """Write the rows `starts` of ``sum(weights[k, s] * P**k)``, for each series s.

    ``later[k]`` is the sum of all weights after the k-th. A row ends when that is 0, or when
    its power has stopped changing, so that the rest of the series is one multiplication.

    Stops early when the output is nearly full, `budget` states have been visited or the weights
    run out. Returns the rows done, the visits, the highest power and whether weights ran out.
    """
    size, series = len(indptr) - 1, weights.shape[1]
    mass, next_mass, totals = np.zeros(size), np.zeros(size), np.zeros((size, series))
    front, next_front = np.empty(size, np.int32), np.empty(size, np.int32)
    seen = np.zeros(size, np.bool_)
    used = visits = highest = 0
    for row in range(len(starts)):
        if visits > budget or used + size > len(columns):
            return row, visits, highest, False
        first, width, power = used, 1, 0
        front[0], mass[starts[row]] = starts[row], 1.0
        while True:
            if power == len(weights):
                return row, visits, highest, True
            next_width = 0
            for position in range(width):
                i = front[position]
                if not seen[i]:
                    seen[i], columns[used] = True, i
                    used += 1
                for s in range(series):
                    totals[i, s] += mass[i] * weights[power, s]
                for entry in range(indptr[i], indptr[i + 1]):
                    j, moved = indices[entry], mass[i] * data[entry]
                    if moved >= SMALLEST:
                        if next_mass[j] == 0:
                            next_front[next_width] = j
                            next_width += 1
                        next_mass[j] += moved
            visits += width
            settled = next_width == 0 or (
                power % STEPS_BETWEEN_CHECKS == 1
                and _has_settled(front, width, mass, next_mass, totals, later, power)
                and _has_settled(next_front, next_width, mass, next_mass, totals, later, power)
            )
            for position in range(width):
                mass[front[position]] = 0.0
            mass, next_mass, front, next_front = next_mass, mass, next_front, front
            width = next_width
            if settled or _is_last(later, power):
                break
            power += 1
        for position in range(width):
            i = front[position]
            if seen[i]:
                for s in range(series):
                    totals[i, s] += mass[i] * later[power, s]
            mass[i] = 0.0
        for entry in range(first, used):
            i = columns[entry]
            seen[i] = False
            for s in range(series):
                values[entry, s], totals[i, s] = totals[i, s], 0.0
        ends[row], highest = used, max(highest, power)
    return len(starts), visits, highest, False


@kernel(inline="always")
def _is_last(later: np.ndarray, power: int) -> bool:
    for s in range(later.shape[1]):  # noqa: SIM110 (numba has no generators)
        if later[power, s] >= SMALLEST:
            return False
    return True


@kernel
def _has_settled(
    front: np.ndarray,
    width: int,
    mass: np.ndarray,
    next_mass: np.ndarray,
    totals: np.ndarray,
    later: np.ndarray,
    power: int,
) -> bool:
    """Would each total keep its digits if the last change went on for as many steps again?"""
    for position in range(width):
        i = front[position]
        change = abs(next_mass[i] - mass[i])
        if change > 4 * EPSILON * mass[i]:
            for s in range(totals.shape[1]):
                if change * (power + 1) * later[power, s] > EPSILON * totals[i, s]:
                    return False
    return True


@kernel
def sum_backwards(matrix: np.ndarray, start: int, weights: np.ndarray, rows: np.ndarray) -> None:
    """Fill ``rows[k, s]`` with row `start` of ``sum(weights[k + m, s] * matrix**m)``.

    This is Horner's rule, from ``rows[-1]``, which is given; the other rows come in as zeros.
    """
    for k in range(len(rows) - 2, -1, -1):
        for s in range(rows.shape[1]):
            rows[k, s, start] = weights[k, s]
            for i in range(len(matrix)):
                if rows[k + 1, s, i] > 0:
                    for j in range(len(matrix)):
                        if matrix[i, j] > 0:
                            rows[k, s, j] += rows[k + 1, s, i] * matrix[i, j]
