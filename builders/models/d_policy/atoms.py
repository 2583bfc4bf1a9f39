"""Services that take separate values, whose sums can often be followed without rounding."""

import math

import numpy as np

from builders.models.d_policy.accumulation import (
    NEGLIGIBLE,
    Accumulation,
    EvenAccumulation,
    ListedAccumulation,
)
from builders.models.grids.measures import SLACK, common_step, convolve
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require

_SMALL_LATTICE = 2**12
_LARGE_LATTICE = 2**21
_MOST_SUMS = 4_000_000
_LARGEST_TABLE = 20_000_000


def exact_accumulation(service: TimeLaw, D: float) -> Accumulation | None:
    """The idle chain with no rounding, or None if it has too many states for that."""
    limit = D * (1 + SLACK)
    if not service.discrete:
        fits_none = service.cdf(D) == 0
        return ListedAccumulation([], np.empty(0), np.empty(0), limit) if fits_none else None
    step = common_step(service)
    if step is not None and (limit / step <= _SMALL_LATTICE or 16 * step >= service.mean()):
        return _on_lattice(service, step, limit)
    listed = _listed(service, limit)
    if listed is None and step is not None and limit / step <= _LARGE_LATTICE:
        return _on_lattice(service, step, limit)
    return listed


def _on_lattice(service: TimeLaw, step: float, limit: float) -> EvenAccumulation:
    return EvenAccumulation(_lattice_probs(service, step, limit), step)


def _lattice_probs(service: TimeLaw, step: float, limit: float) -> Array:
    count = np.floor(limit / step) + 1
    require(f"the work up to {limit:g} in steps of {step:g}", states=count, memory=100 * count)
    values, probs = service.atoms(step * (count - 0.5))
    return np.bincount(np.round(values / step).astype(np.intp), probs, int(count)).astype(float)


def _listed(service: TimeLaw, limit: float) -> ListedAccumulation | None:
    values, probs = service.atoms(limit)
    layers, sums, weights = [], values, probs
    listed = 0
    while weights.sum() > NEGLIGIBLE:
        layers.append((sums, weights))
        listed += len(sums)
        if listed * len(values) > _MOST_SUMS or listed * len(layers) > _LARGEST_TABLE:
            return None
        sums, weights = _pair_sums(sums, weights, values, probs, limit)
    points, visits = (np.concatenate([[], *(layer[k] for layer in layers)]) for k in (0, 1))
    return ListedAccumulation(layers, *_merged(points, visits), limit)


def with_service(
    idle: Accumulation, masses: Array, service: TimeLaw, limit: float
) -> tuple[Array, Array]:
    """The atoms up to ``limit`` of masses on 0 and the idle points, each with a service added."""
    if service.sf(limit) < NEGLIGIBLE:
        limit = min(limit, 2 * (idle.points.max(initial=0.0) + service.isf(NEGLIGIBLE)))
    if isinstance(idle, EvenAccumulation) and 8 * len(masses) > limit / idle.step / 1000:
        jumps = _lattice_probs(service, idle.step, limit)
        on_lattice = np.append(masses[0] + masses[1], masses[2:])
        return idle.step * np.arange(len(jumps)), convolve(on_lattice, jumps, len(jumps), 2e7)
    held = masses != 0
    return _pair_sums(np.append(0.0, idle.points)[held], masses[held], *service.atoms(limit), limit)


def _pair_sums(a: Array, p: Array, b: Array, q: Array, limit: float) -> tuple[Array, Array]:
    require("the sums of the service times", memory=48 * len(a) * len(b))
    sums = np.add.outer(b, a)
    fit = sums <= limit
    return _merged(sums[fit], np.multiply.outer(q, p)[fit])


def _merged(points: Array, masses: Array) -> tuple[Array, Array]:
    """In order, with the points that differ only by rounding joined."""
    order = np.argsort(points, kind="stable")
    points = points[order]
    firsts = np.flatnonzero(np.diff(points, prepend=-math.inf) > SLACK / 10 * points)
    return points[firsts], np.add.reduceat(masses[order], firsts)
