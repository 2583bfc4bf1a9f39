"""The joint law of customers and server at given times, from its double transform.

The transform in the number of customers is inverted on the unit circle by an FFT. That in time
is inverted on a line, or for slots on a circle.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from chains.laws import Gamma, TimeLaw, Uniform
from chains.laws.base import Array
from chains.limits import require
from chains.progress import progress
from chains.report import GRID_TOL, Report, checked_tol

from builders.closed_forms.numerics.accuracy import EPS, as_probabilities, demand, rounding_report
from builders.closed_forms.numerics.inversion import Inverter, octaves, time_scale

# joint(s, size)[i, busy, k]: s times the Laplace transform, at s[i], of P(busy, k modulo size).
# In slots: 1 - x times the generating function at x = exp(-s[i]).
Joint = Callable[[Array, int], Array]


def circle(size: int) -> Array:
    """The values of 1 - z at the roots of unity, in the order in which `coefficients` takes them."""
    return -np.expm1(2j * math.pi * np.fft.fftfreq(size))


def circle_power(size: int, power: int) -> Array:
    """``z**power`` at the roots of unity."""
    return np.exp(2j * math.pi / size * (np.arange(size) * (power % size) % size))


def coefficients(values: Array) -> Array:
    """The coefficients of generating functions from their values on the circle, the last axis."""
    return np.fft.fft(values, norm="forward")


def complement_table(law: TimeLaw, s: Array, shifts: Array) -> Array:
    """``1 - lst(s[i] + shifts[j])``: a product of matrices for a law that has no formula."""
    bounded = math.isfinite(law.support()[1])
    if isinstance(law, Gamma | Uniform) or law.phase_type() or (law.discrete and not bounded):
        return law.lst_complement(s[:, None] + shifts)
    fastest, upto = np.abs(s).max() + np.abs(shifts).max(), 40 / s.real.min()
    if law.has_density and fastest * min(upto, law.isf(1e-17)) > 8000:
        return law.lst_complement(s[:, None] + shifts)
    nodes, weights = law.quadrature(1 / fastest, upto)
    table = np.zeros((len(s), len(shifts)), dtype=complex)
    pieces = 1 + len(nodes) * (len(s) + len(shifts)) // 2**20
    for x, w in zip(np.array_split(nodes, pieces), np.array_split(weights, pieces), strict=True):
        x = np.minimum(x, 20 * upto)
        lost = -np.expm1(np.outer(-s, x))
        table += (lost @ w)[:, None] - ((1 - lost) * w) @ np.expm1(np.outer(x, -shifts))
    return table


def poisson_reach(mean: float) -> float:
    """A count that a Poisson or binomial variable with this mean passes with chance below 1e-17."""
    return mean + 9 * math.sqrt(mean) + 25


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
    least: int = 0,
) -> tuple[Array, Report]:
    """The joint law at each time. The queue is likely to reach ``least``."""
    goal, scale = checked_tol(tol, GRID_TOL), time_scale(law)
    require("the transient law", steps=times.max(initial=0) * max(arrival_rate, 1 / scale))
    tables, error = [start_table(*start)] * len(times), 0.0
    # A time of length 0 has already ended at t = 0.
    later = np.flatnonzero((times > 0) | (law.cdf(0) > 0))
    moved = np.maximum(times[later], 1e-200 * scale)
    for horizon, members in octaves(moved, law):
        most = start[0] + poisson_reach(arrival_rate * moved[members].max())
        size = _size(joint, horizon, max(least, start[0]), most)
        values, errors = Inverter(partial(_at_size, joint, size), law, 2 * size)(
            moved[members], goal / 2
        )
        values = values.reshape(-1, 2, size)
        error = max(error, errors.max() + _folded(values, most))
        demand(error, goal, f"the law at t={moved[members[errors.argmax()]]:g}")
        for index, table in zip(later[members], values, strict=True):
            tables[index] = table
    return _tidy(stacked(tables), error), Report(method, 0, error, False, "by Laplace inversion")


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
    period = 8 * last + 17  # odd, so that only the first term is its own conjugate
    require("the transient law", steps=4 * period * size, memory=64 * size * (len(slots) + 8))
    damping, block = 35 / period, max(8, 2**17 // max(size, len(slots)))
    tables, noise = np.zeros((len(slots), 2 * size)), 0.0
    with progress("inverting", period // 2 + 1, unit="term") as advance:
        for first in range(0, period // 2 + 1, block):
            k = np.arange(first, min(first + block, period // 2 + 1))
            s = damping + 2j * math.pi / period * k
            weights = np.where(k == 0, 1, 2) / (period * -np.expm1(-s))
            samples = joint(s, size).reshape(len(s), -1) * weights[:, None]
            turns = np.outer(slots.astype(np.int64), k) % period
            tables += (np.exp(2j * math.pi / period * turns) @ samples).real
            noise += np.abs(samples).sum()
            advance(len(k))
    tables = (tables * np.exp(damping * slots)[:, None]).reshape(-1, 2, size)
    tables[slots == 0] = stacked([start_table(*start), tables[:0].sum(axis=0)])[0]
    error = EPS * noise * math.exp(damping * last) * (8 + math.sqrt(size) + start[0] / 4) + 1e-15
    if len(slots):
        error += _folded(tables, most)
    return _tidy(tables, error), rounding_report(method, error, tol)


def _tidy(tables: Array, error: float) -> Array:
    tables = as_probabilities(tables, error)
    tables[:, 1, 0] = 0.0  # rounding error only: no server is busy with nobody
    return tables
