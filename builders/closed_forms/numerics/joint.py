"""The joint law of customers and server at given times, from its double transform.

The transform in the number of customers is inverted on the unit circle by an FFT. That in time
is inverted on a line, or for slots on a circle.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from builders.closed_forms.numerics.accuracy import EPS, as_probabilities, demand, rounding_report
from chains.laws import Gamma, TimeLaw, Uniform
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.exponentials import exp_table
from chains.numerics.inversion import Inverter, octaves, time_scale
from chains.numerics.poisson import poisson_window
from chains.progress import progress
from chains.report import GRID_TOL, Report, Tolerance

# joint(s, size)[i, busy, k]: s times the Laplace transform, at s[i], of P(busy, k modulo size).
# In slots: 1 - x times the generating function at x = exp(-s[i]).
Joint = Callable[[Array, int], Array]


def circle(size: int) -> Array:
    """The values of 1 - z at the roots of unity, in the order that `coefficients` needs."""
    return -np.expm1(2j * math.pi * np.fft.fftfreq(size))


def circle_power(size: int, power: int) -> Array:
    """``z**power`` at the roots of unity."""
    return np.exp(2j * math.pi / size * (np.arange(size) * (power % size) % size))


def coefficients(values: Array) -> Array:
    """The coefficients of generating functions from their values on the circle, the last axis."""
    return np.fft.fft(values, norm="forward")


def complement_table(law: TimeLaw, s: Array, shifts: Array) -> Array:
    """``1 - lst(s[i] + shifts[j])`` for evenly spaced s: as a matrix product if quicker."""
    fastest, upto = np.abs(s).max() + np.abs(shifts).max(), 40 / s.real.min()
    if law.discrete:
        direct = math.isinf(law.support()[1])
    else:
        has_formula = isinstance(law, Gamma | Uniform) or law.phase_type() is not None
        direct = has_formula or fastest * min(upto, law.isf(1e-17)) > 30_000
    if direct:
        return law.lst_complement(s[:, None] + shifts)
    nodes, weights = law.quadrature(2.5 / fastest, upto)
    matter = (nodes < upto) & (weights * np.minimum(nodes * fastest, 1) > 1e-22)
    nodes, weights = nodes[matter], weights[matter]
    table = np.repeat(law.lst_complement(s)[:, None], len(shifts), axis=1)
    at_once = max(2**20 // (len(s) + len(shifts)), 1)
    for first in range(0, len(nodes), at_once):
        x, w = nodes[first : first + at_once], weights[first : first + at_once]
        table -= exp_table(-s, x) @ (w[:, None] * np.expm1(np.outer(x, -shifts)))
    return table


def poisson_reach(mean: float) -> float:
    """A count that a Poisson or binomial variable with this mean passes with chance below 1e-17."""
    return mean if mean > 1e18 else float(poisson_window(np.array(mean), 1e-17)[1])


def _size(joint: Joint, horizon: float, least: int, most: float) -> int:
    """How many queue lengths to tell apart: those visited by the horizon, and at most ``most``."""
    size = 2 * least + 32
    while size < most:
        require("the transient law", states=size, steps=2000 * size)
        visited = joint(np.array([1 / horizon + 0j]), size)[0].real
        if abs(visited[:, 3 * size // 4 :].sum()) < 1e-14 + EPS * size:
            return size
        size *= 2
    return math.ceil(most)


def _folded(tables: Array, most: float) -> float:
    """An estimate of the mass beyond the tables, which the FFT has folded into them."""
    size = tables.shape[-1]
    return 0.0 if size >= most else np.abs(tables[..., 7 * size // 8 :].sum(axis=(1, 2))).max()


def stacked(tables: list[Array]) -> Array:
    """One array from tables of different lengths."""
    size = max((table.shape[-1] for table in tables), default=1)
    require("the transient laws", memory=16 * size * len(tables))
    whole = np.zeros((len(tables), 2, size))
    for row, table in zip(whole, tables, strict=True):
        row[:, : table.shape[-1]] = table
    return whole


def start_table(customers: int, busy: bool) -> Array:
    """The joint law that is sure of one state."""
    require("the starting law", states=customers)
    table = np.zeros((2, customers + 1))
    table[int(busy), customers] = 1.0
    return table


def invert_in_time(
    joint: Joint,
    times: Array,
    start: tuple[int, bool],
    *,
    arrival_rate: float,
    law: TimeLaw,
    method: str,
    tol: float | None,
    service_rate: float = 0.0,
    least: int = 0,
) -> tuple[Array, Report]:
    """The joint law at each time. The queue is likely to reach ``least``."""
    rate = arrival_rate + service_rate
    goal, scale = Tolerance.of(tol, GRID_TOL).target, time_scale(law)
    require("the transient law", steps=times.max(initial=0) * max(rate, 1 / scale))
    tables, error = [start_table(*start)] * len(times), 0.0
    # A time of length 0 has already ended at t = 0.
    later = np.flatnonzero((times > 0) | (law.cdf(0) > 0))
    moved = np.maximum(times[later], 1e-200 * scale)
    for horizon, members in octaves(moved, law):
        most = start[0] + poisson_reach(arrival_rate * moved[members].max())
        size = _size(joint, horizon, max(least, start[0]), most)
        inverter = Inverter(partial(_at_size, joint, size), law, rate, columns=2 * size)
        values, errors = inverter(moved[members], goal / 2)
        values = values.reshape(-1, 2, size)
        # The transform's own rounding grows with the spread of the walk, and shows in the total.
        rounding = 32 * EPS * (start[0] + math.sqrt(arrival_rate * horizon))
        rounding += np.abs(values.sum(axis=(1, 2)) - 1).max()
        error = max(error, float(errors.max() + rounding + _folded(values, most)))
        demand(error, goal, f"the law at t={moved[members[errors.argmax()]]:g}")
        for index, table in zip(later[members], values, strict=True):
            tables[index] = table
    return tidy(stacked(tables), error), Report(method, 0, error, False, "by Laplace inversion")


def _at_size(joint: Joint, size: int, s: Array) -> Array:
    return joint(s, size)


def invert_in_slots(
    joint: Joint,
    slots: Array,
    start: tuple[int, bool],
    *,
    most: float,
    method: str,
    tol: float | None,
) -> tuple[Array, Report]:
    """The joint law after each number of slots. The queue stays below ``most``."""
    require("the transient law", steps=1000 * slots.max(initial=0))
    last = int(slots.max(initial=0))
    size = _size(joint, last + 1, start[0], most)
    period = 8 * last + 17
    require("the transient law", steps=4 * period * size, memory=64 * size * (len(slots) + 8))
    block = max(8, 2**17 // max(size, len(slots)))
    tables, noise = np.zeros((len(slots), 2 * size)), 0.0
    with progress("inverting", period // 2 + 1, unit="term") as advance:
        for first in range(0, period // 2 + 1, block):
            k = np.arange(first, min(first + block, period // 2 + 1))
            s, weights = slot_contour(period, k)
            samples = joint(s, size).reshape(len(s), -1) * (weights / -np.expm1(-s))[:, None]
            tables += (turns(slots.astype(np.int64), k, period) @ samples).real
            noise += np.abs(samples).sum()
            advance(len(k))
    damping = s[0].real
    tables = (tables * np.exp(damping * slots)[:, None]).reshape(-1, 2, size)
    tables[slots == 0] = stacked([start_table(*start), tables[:0].sum(axis=0)])[0]
    error = EPS * noise * math.exp(damping * last) * (8 + math.sqrt(size) + start[0] / 4) + 1e-15
    if len(slots):
        error += _folded(tables, most)
    return tidy(tables, error), rounding_report(method, error, tol)


def slot_contour(period: int, k: Array) -> tuple[Array, Array]:
    """Points s and weights that pick a coefficient from a generating function at x = exp(-s).

    The period is odd, and k runs up to half of it: the other points are the conjugates.
    """
    return (36 + 2j * math.pi * k) / period, np.where(k == 0, 1, 2) / period


def turns(slots: Array | int, k: Array, period: int) -> Array:
    """The roots of unity for these slots and points, free of the rounding of large angles."""
    return np.exp(2j * math.pi / period * (np.multiply.outer(slots, k) % period))


def tidy(tables: Array, error: float) -> Array:
    """Joint laws with their rounding errors taken out of the impossible entries."""
    tables = as_probabilities(tables, error)
    tables[:, 1, 0] = 0.0  # no server is busy with nobody
    return tables
