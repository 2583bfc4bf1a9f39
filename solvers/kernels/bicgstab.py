"""BiCGSTAB with an incomplete factorisation, and residuals in twice the precision of a double.

The matrix is ``D - M``, for the moves M of a chain and their row sums D. A `transposed` product
scatters along the same rows that a plain one gathers from, so one copy serves both.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from chains.jit import kernel
from solvers.kernels.extended import product_error

# Below this cosine the step that minimises the residual is lengthened, which keeps the next
# coefficients accurate (Sleijpen and van der Vorst, 1995).
_LEAST_COSINE = 0.7
_UNDERFLOW = 1e-290  # times the unit roundoff, this exceeds what underflow takes from one move


class Triangle(NamedTuple):
    """The moves down or the moves up, each over the pivot of its source, as CSR.

    A move to the `adjacent` state is kept apart. A sweep then carries that state's value in a
    register, and need not wait for it to pass through memory.
    """

    indptr: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    adjacent: np.ndarray


@kernel
def count_far_moves(indptr: np.ndarray, targets: np.ndarray) -> tuple[int, int]:
    """Return the numbers of the moves down and up that do not lead to an adjacent state."""
    down = up = 0
    for state in range(len(indptr) - 1):
        for k in range(uint64(indptr[state]), uint64(indptr[state + 1])):
            down += targets[k] < state - 1
            up += targets[k] >= state and targets[k] != state + 1
    return down, up


@kernel
def factorise(
    indptr: np.ndarray,
    targets: np.ndarray,
    rates: np.ndarray,
    exit_rates: np.ndarray,
    relaxation: float,
    lower: Triangle,
    upper: Triangle,
    pivots: np.ndarray,
    rising: np.ndarray,
) -> None:
    """Fill the triangles and the pivots; `rising` receives the row sums of `upper`.

    Elimination would turn a move down and a move up into a new move. The share `relaxation` of
    its rate is taken off the pivot instead.
    """
    down = up = lower.indptr[0] = upper.indptr[0] = 0
    for state in range(len(pivots)):
        begin, end = uint64(indptr[state]), uint64(indptr[state + 1])
        fill = total = 0.0
        for k in range(begin, end):
            if targets[k] < state:
                fill += rates[k] * rising[uint64(targets[k])]
        pivot = exit_rates[state] - relaxation * fill if end > begin else 1.0
        lower.adjacent[state] = upper.adjacent[state] = 0.0
        for k in range(begin, end):
            weight = rates[k] / pivot
            if targets[k] == state - 1:
                lower.adjacent[state] += weight
            elif targets[k] == state + 1:
                upper.adjacent[state] += weight
                total += weight
            elif targets[k] < state:
                lower.targets[uint64(down)], lower.weights[uint64(down)] = targets[k], weight
                down += 1
            else:
                upper.targets[uint64(up)], upper.weights[uint64(up)] = targets[k], weight
                up += 1
                total += weight
        lower.indptr[state + 1], upper.indptr[state + 1] = down, up
        pivots[state], rising[state] = pivot, total


@kernel(fastmath={"contract"})
def sweep_back(
    triangle: Triangle, transposed: bool, given: np.ndarray, result: np.ndarray, work: np.ndarray
) -> None:
    """Solve ``(I - T) result = given``, from the last state to the first.

    In both sweeps `work` gathers what is scattered: if `transposed`, it is 0 before and after.
    """
    indptr, targets, weights, adjacent = triangle
    k, link, previous = uint64(len(targets)), 0.0, 0.0
    for later in range(len(given)):
        state = uint64(len(given) - 1 - later)
        value, begin = given[state], uint64(indptr[state])
        if transposed:
            value = (value + work[state]) + link * previous
            work[state], link = 0.0, adjacent[state]
            while k != begin:
                k -= uint64(1)
                work[targets[k]] += weights[k] * value
        else:
            while k != begin:
                k -= uint64(1)
                value += weights[k] * result[targets[k]]
            value += adjacent[state] * previous
        result[state] = previous = value


@kernel(fastmath={"contract"})
def sweep_forward(
    triangle: Triangle,
    transposed: bool,
    excess: np.ndarray,
    given: np.ndarray,
    result: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add ``(I - T)^-1 (given - excess * result)`` to `result`, from the first state on."""
    indptr, targets, weights, adjacent = triangle
    k, link, previous = uint64(0), 0.0, 0.0
    for state in range(uint64(len(given))):
        value, end = given[state] - excess[state] * result[state], uint64(indptr[state + uint64(1)])
        if transposed:
            value = (value + work[state]) + link * previous
            work[state], link = 0.0, adjacent[state]
            while k != end:
                work[targets[k]] += weights[k] * value
                k += uint64(1)
        else:
            while k != end:
                value += weights[k] * work[targets[k]]
                k += uint64(1)
            value += adjacent[state] * previous
            work[state] = value
        result[state] += value
        previous = value


@kernel(fastmath={"contract", "reassoc"})
def half_step(shadow: np.ndarray, image: np.ndarray, rho: float, residual: np.ndarray) -> float:
    """Make `residual` orthogonal to `shadow` with a multiple of `image`; return the multiple."""
    product = 0.0
    for i in range(len(shadow)):
        product += shadow[i] * image[i]
    alpha = rho / product if product else 0.0
    for i in range(len(shadow)):
        residual[i] -= alpha * image[i]
    return alpha


@kernel(fastmath={"contract", "reassoc"})
def full_step(
    shadow: np.ndarray,
    scales: np.ndarray,
    rho: float,
    alpha: float,
    image: np.ndarray,
    residual_image: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    solution: np.ndarray,
) -> tuple[float, float, int]:
    """Finish an iteration, minimising ``scales * residual``.

    Return the next `rho`, which is 0 after a breakdown, the square of the scaled residual's norm,
    and the number of its entries that are above 1.
    """
    ss = st = tt = shadow_s = shadow_t = 0.0
    for i in range(len(shadow)):
        s, t = scales[i] * residual[i], scales[i] * residual_image[i]
        ss, st, tt = ss + s * s, st + s * t, tt + t * t
        shadow_s += shadow[i] * residual[i]
        shadow_t += shadow[i] * residual_image[i]
    omega = beta = following = 0.0
    if tt > 0 and ss > 0:
        omega = np.copysign(max(abs(st) / tt, _LEAST_COSINE * np.sqrt(ss / tt)), st)
        following = shadow_s - omega * shadow_t
        beta = following / rho * alpha / omega
    squares, unmet = 0.0, 0
    for i in range(len(shadow)):
        solution[i] += alpha * direction[i] + omega * residual[i]
        left = residual[i] = residual[i] - omega * residual_image[i]
        direction[i] = left + beta * (direction[i] - omega * image[i])
        scaled = scales[i] * left
        squares += scaled * scaled
        unmet += abs(scaled) > 1
    return following, squares, unmet


@kernel
def two_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded sum, and exactly what rounding took from it."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@kernel
def add_to(pairs: np.ndarray, step: np.ndarray) -> None:
    """Add `step` to numbers that are each the sum of a large and a small double."""
    for i in range(len(step)):
        high, low = two_sum(pairs[i, 0], step[i])
        pairs[i, 0], pairs[i, 1] = two_sum(high, low + pairs[i, 1])


@kernel
def subtract_product(
    indptr: np.ndarray,
    targets: np.ndarray,
    rates: np.ndarray,
    transposed: bool,
    pairs: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Subtract ``(D - M) @ pairs`` from the pairs ``sums[:, :2]``, without reading D.

    ``sums[:, 2]`` gains the size of the small part after each addition, and ``sums[:, 3]`` the
    size of each term. Those two bound the rounding errors.
    """
    for state in range(uint64(len(pairs))):
        own, own_low = pairs[state, 0], pairs[state, 1]
        high, low, lows, terms = sums[state, 0], sums[state, 1], sums[state, 2], sums[state, 3]
        for k in range(uint64(indptr[state]), uint64(indptr[state + uint64(1)])):
            target, rate = uint64(targets[k]), rates[k]
            value, value_low, size = own, own_low, abs(own)
            if not transposed:
                value, value_low = two_sum(own, -pairs[target, 0])
                value_low += own_low - pairs[target, 1]
                size += abs(pairs[target, 0])
            flow, size = rate * value, rate * size
            flow_low = product_error(rate, value) + rate * value_low
            high, lost = two_sum(high, -flow)
            low += lost - flow_low
            lows, terms = lows + abs(low) + _UNDERFLOW, terms + size
            if transposed:
                sums[target, 0], lost = two_sum(sums[target, 0], flow)
                sums[target, 1] += lost + flow_low
                sums[target, 2] += abs(sums[target, 1]) + _UNDERFLOW
                sums[target, 3] += size
        sums[state, 0], sums[state, 1], sums[state, 2], sums[state, 3] = high, low, lows, terms


@kernel
def round_sums(sums: np.ndarray, values: np.ndarray, doubts: np.ndarray, sizes: np.ndarray) -> None:
    """Round the sums of `subtract_product` to `values`, which err by at most `doubts`."""
    roundoff = 2.0**-53
    for i in range(len(sums)):
        values[i], sizes[i] = sums[i, 0] + sums[i, 1], sums[i, 3]
        doubts[i] = roundoff * (2 * abs(values[i]) + 4 * sums[i, 2] + 16 * roundoff * sizes[i])
