"""Stepping through time, with every time served by one pass and a bound on all errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from chains.limits import require
from solvers.evolution.process import (
    EXTENDED,
    MOST_DIAGONALS,
    ROUNDOFF,
    Gauge,
    Process,
    unit_roundoff,
)
from solvers.evolution.walks import Walk
from solvers.evolution.weights import StepCounts, step_counts

_WEIGHTS_AT_ONCE = 2**21
_STEPS_GATHERED = 64


class Stop(NamedTuple):
    """Where the chain stands at some time."""

    clock: Any
    distribution: np.ndarray
    earned: Any  # the gauge's integrals up to now, if it accumulates
    error: float


class March:
    """Readings at increasing times, filled in as a route passes them."""

    def __init__(
        self,
        process: Process,
        start: np.ndarray,
        times: np.ndarray,
        gauge: Gauge,
        readings: np.ndarray,
    ) -> None:
        self.process, self.gauge = process, gauge
        self.times, self.readings = times, readings  # those still to come
        self.stop = Stop(0, start, 0.0, 0.0)
        self.error = 0.0  # the largest in any reading so far

    @property
    def steps_left(self) -> float:
        """The mean number of steps from here to the last time."""
        return float(self.times[-1] - self.stop.clock) * self.process.rate

    def finish(self, walk: Walk, advance: Callable[[float], None]) -> float:
        """Step to the last time, and return the error."""
        spans = self.times - self.stop.clock
        error = sweep(self.process, walk, self.stop, spans, self.gauge, self.readings, advance)
        return self.stop.error + error

    def step(self, walk: Walk, length: Any, advance: Callable[[float], None]) -> None:
        """Step on by `length`, reading the times on the way."""
        due = int(np.searchsorted(self.times, self.stop.clock + length, side="right"))
        spans, readings = self.times[:due] - self.stop.clock, self.readings[:due]
        self.stop = hop(self.process, walk, self.stop, length, self.gauge, advance, spans, readings)
        self._passed(due, self.stop.error)

    def record(self, stop: Stop) -> None:
        """Take the reading for the next time from `stop`."""
        accumulated = self.gauge.accumulated
        self.readings[0] = stop.earned if accumulated else self.gauge.read(stop.distribution)
        self._passed(1, stop.error)

    def settle(self, limit: np.ndarray) -> None:
        """Take all the readings left as if the distribution were `limit` from here on."""
        reading = self.gauge.read(limit)
        if self.gauge.accumulated:
            spans = (self.times - self.stop.clock).astype(float)
            reading = self.stop.earned + np.outer(spans, reading)
        self.readings[:] = reading

    def _passed(self, count: int, error: float) -> None:
        if count:
            self.times, self.readings = self.times[count:], self.readings[count:]
            self.error = max(self.error, error)


def hop(
    process: Process,
    walk: Walk,
    stop: Stop,
    length: Any,
    gauge: Gauge,
    advance: Callable[[float], None] = lambda steps: None,
    spans: np.ndarray | None = None,
    readings: np.ndarray | None = None,
) -> Stop:
    """Return the stop `length` later, and fill in the `readings` that are `spans` ahead."""
    spans = np.array([length]) if spans is None else np.append(spans, length)
    if readings is not None:
        require("a stretch of these distributions", memory=3 * readings.nbytes)
    sums = gauge.blank(len(spans), process.size).astype(walk.dtype, copy=False)
    end = sums[-1:] if gauge.values is None else np.zeros((1, process.size), walk.dtype)
    error = sweep(process, walk, stop, spans, gauge, sums, advance, end)
    if readings is not None:
        readings[:] = sums[:-1]
    earned = sums[-1] if gauge.accumulated else 0.0
    return Stop(stop.clock + length, end[0].astype(float), earned, stop.error + error)


def sweep(
    process: Process,
    walk: Walk,
    stop: Stop,
    spans: np.ndarray,
    gauge: Gauge,
    readings: np.ndarray,
    advance: Callable[[float], None],
    end: np.ndarray | None = None,
) -> float:
    """Fill `readings`, which are 0, for the increasing `spans` after `stop`; return their error.

    A gauge of means can also have the last distribution put in `end`. The integral of a mean up
    to a time is the sum of the means before the last step, over the rate of steps.
    """
    counts = step_counts(process, spans, walk.floor, walk.dtype)
    if readings.dtype != walk.dtype:
        require("these distributions in extended precision", memory=3 * readings.nbytes)
    sums = readings.astype(walk.dtype, copy=False)
    means_before = np.zeros((1, sums.shape[1] * gauge.accumulated), EXTENDED)
    single = gauge.values is None and len(spans) == 1
    if single:  # about six blocks: more would cost overhead, and fewer let the floor rise late
        block = max(_STEPS_GATHERED, 4 * math.isqrt(int(counts.first[0])))
    else:
        block = min(_WEIGHTS_AT_ONCE // counts.crowd() + 1, walk.block)
    walk.restart(stop.distribution)
    step, steps = 0, int(counts.last[-1])
    while step < steps:
        begin = int(np.searchsorted(counts.last, step, side="right"))
        if not gauge.accumulated and (idle := int(counts.first[begin]) - step) > 0:
            walk.skip(idle, advance)
            step += idle
        taken = np.arange(step, min(step + block, steps))
        rows = slice(begin, int(np.searchsorted(counts.first, taken[-1], side="right")))
        weights, chance = counts.block(rows, taken), counts.chance_of_reaching(step)
        if single:
            walk.gather(weights[0], sums[0], chance)
        elif gauge.values is None:
            walk.take(len(taken), chance)
            walk.blend(weights, sums[rows])
        else:
            walk.take(len(taken), chance)
            means = walk.project(gauge.values)
            if gauge.accumulated:
                means_before = np.cumsum(np.vstack([means_before[-1], means]), axis=0)
                means = means_before[:-1].astype(walk.dtype)
            sums[rows] += weights @ means
            if end is not None and rows.stop == len(spans):
                walk.blend(weights[-1:], end)
        step += len(taken)
        advance(len(taken))

    blended = gauge.values is None and not single
    sums[:, walk.visited() if blended else slice(None)] /= counts.totals[:, None]
    if gauge.values is not None and end is not None:
        end /= counts.totals[-1]
    if gauge.accumulated:
        sums /= process.rate
        brief = spans * process.rate < 1e-200  # the chance of a step may have underflowed
        sums[brief] = np.outer(spans[brief], gauge.read(stop.distribution))
        sums += stop.earned
    if sums is not readings:
        readings[:] = sums
    return _error_bound(process, walk, counts, float(spans[-1]) * process.rate, gauge, block)


def _error_bound(
    process: Process, walk: Walk, counts: StepCounts, mean_steps: float, gauge: Gauge, block: int
) -> float:
    """Nothing is subtracted, so each rounding errs by a share of a mass that is at most 1."""
    steps = float(counts.last[-1])
    terms = float((counts.last - counts.first).max())
    roundings = 2 * (min(block, terms) + terms / block + 2)
    if gauge.values is not None:
        roundings += walk.projection_roundings
    elif len(counts.first) == 1:
        roundings += terms  # gathered one by one
    rounding = walk.step_error * mean_steps + roundings * unit_roundoff(walk.dtype) + 2 * ROUNDOFF
    if gauge.accumulated:
        rounding += steps * unit_roundoff(EXTENDED)
    dropped = walk.floor * MOST_DIAGONALS * process.size * steps
    return float(np.expm1(rounding)) + dropped + counts.error + walk.blend_error
