"""Stepping through time, with every time served by one pass and a bound on all errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from chains.limits import require
from solvers.transients.process import (
    EXTENDED,
    ROUNDOFF,
    Functional,
    Process,
    unit_roundoff,
)
from solvers.transients.steppers import Stepper
from solvers.transients.weights import StepCounts, step_counts

_WEIGHTS_AT_ONCE = 2**21
_STEPS_GATHERED = 64
_DROPS_IN_A_STEP = 64  # more than the times that a stepper holds one entry against its floor


class Stop(NamedTuple):
    """Where the chain stands at some time."""

    clock: Any
    distribution: np.ndarray
    earned: Any  # the functional's integrals up to now, if it accumulates
    error: float


class Driver:
    """Readings at increasing times, filled in as a method passes them."""

    def __init__(
        self,
        process: Process,
        start: np.ndarray,
        times: np.ndarray,
        functional: Functional,
        readings: np.ndarray,
    ) -> None:
        self.process, self.functional = process, functional
        self.times, self.readings = times, readings  # those still to come
        self.stop = Stop(0, start, 0.0, 0.0)
        self.error = 0.0  # the largest in any reading so far

    @property
    def steps_left(self) -> float:
        """The mean number of steps from here to the last time."""
        return float(self.times[-1] - self.stop.clock) * self.process.rate

    def finish(self, stepper: Stepper, advance: Callable[[float], None]) -> float:
        """Step to the last time, and return the error."""
        spans = self.times - self.stop.clock
        error = uniformise(
            self.process, stepper, self.stop, spans, self.functional, self.readings, advance
        )
        return self.stop.error + error

    def step(self, stepper: Stepper, length: Any, advance: Callable[[float], None]) -> None:
        """Step on by `length`, reading the times on the way."""
        due = int(np.searchsorted(self.times, self.stop.clock + length, side="right"))
        spans, readings = self.times[:due] - self.stop.clock, self.readings[:due]
        self.stop = hop(
            self.process, stepper, self.stop, length, self.functional, advance, spans, readings
        )
        self._passed(due, self.stop.error)

    def record(self, stop: Stop) -> None:
        """Take the reading for the next time from `stop`."""
        accumulated = self.functional.accumulated
        self.readings[0] = stop.earned if accumulated else self.functional.read(stop.distribution)
        self._passed(1, stop.error)

    def settle(self, limit: np.ndarray) -> None:
        """Take all the readings left as if the distribution were `limit` from here on."""
        reading = self.functional.read(limit)
        if self.functional.accumulated:
            spans = (self.times - self.stop.clock).astype(float)
            reading = self.stop.earned + np.outer(spans, reading)
        self.readings[:] = reading

    def _passed(self, count: int, error: float) -> None:
        if count:
            self.times, self.readings = self.times[count:], self.readings[count:]
            self.error = max(self.error, error)


def hop(
    process: Process,
    stepper: Stepper,
    stop: Stop,
    length: Any,
    functional: Functional,
    advance: Callable[[float], None] = lambda steps: None,
    spans: np.ndarray | None = None,
    readings: np.ndarray | None = None,
) -> Stop:
    """Return the stop `length` later, and fill in the `readings` that are `spans` ahead."""
    spans = np.array([length]) if spans is None else np.append(spans, length)
    if readings is not None:
        require("a stretch of these distributions", memory=3 * readings.nbytes)
    sums = functional.blank(len(spans), process.size).astype(stepper.dtype, copy=False)
    end = sums[-1:] if functional.values is None else np.zeros((1, process.size), stepper.dtype)
    error = uniformise(process, stepper, stop, spans, functional, sums, advance, end)
    if readings is not None:
        readings[:] = sums[:-1]
    earned = sums[-1] if functional.accumulated else 0.0
    return Stop(stop.clock + length, end[0].astype(float), earned, stop.error + error)


def uniformise(
    process: Process,
    stepper: Stepper,
    stop: Stop,
    spans: np.ndarray,
    functional: Functional,
    readings: np.ndarray,
    advance: Callable[[float], None],
    end: np.ndarray | None = None,
) -> float:
    """Fill `readings`, which are 0, for the increasing `spans` after `stop`; return their error.

    Where means are read, the last distribution can also be put in `end`. The integral of a mean up
    to a time is the sum of the means before the last step, over the rate of steps.
    """
    counts = step_counts(process, spans, stepper.floor, stepper.dtype)
    if readings.dtype != stepper.dtype:
        require("these distributions in extended precision", memory=3 * readings.nbytes)
    sums = readings.astype(stepper.dtype, copy=False)
    means_before = np.zeros((1, sums.shape[1] * functional.accumulated), EXTENDED)
    single = functional.values is None and len(spans) == 1
    if single:  # about six blocks: more would cost overhead, and fewer let the floor rise late
        block = max(_STEPS_GATHERED, 4 * math.isqrt(int(counts.first[0])))
    else:
        block = min(_WEIGHTS_AT_ONCE // counts.crowd() + 1, stepper.block)
    stepper.restart(stop.distribution)
    step, steps = 0, int(counts.last[-1])
    while step < steps:
        begin = int(np.searchsorted(counts.last, step, side="right"))
        if not functional.accumulated and (idle := int(counts.first[begin]) - step) > 0:
            stepper.skip(idle, advance)
            step += idle
        taken = np.arange(step, min(step + block, steps))
        rows = slice(begin, int(np.searchsorted(counts.first, taken[-1], side="right")))
        weights, chance = counts.block(rows, taken), counts.chance_of_reaching(step)
        if single:
            stepper.gather(weights[0], sums[0], chance)
        elif functional.values is None:
            stepper.take(len(taken), chance)
            stepper.blend(weights, sums[rows])
        else:
            stepper.take(len(taken), chance)
            means = stepper.project(functional.values)
            if functional.accumulated:
                means_before = np.cumsum(np.vstack([means_before[-1], means]), axis=0)
                means = means_before[:-1].astype(stepper.dtype)
            sums[rows] += weights @ means
            if end is not None and rows.stop == len(spans):
                stepper.blend(weights[-1:], end)
        step += len(taken)
        advance(len(taken))

    blended = functional.values is None and not single
    sums[:, stepper.visited() if blended else slice(None)] /= counts.totals[:, None]
    if functional.values is not None and end is not None:
        end /= counts.totals[-1]
    if functional.accumulated:
        sums /= process.rate
        brief = spans * process.rate < 1e-200  # the chance of a step may have underflowed
        sums[brief] = np.outer(spans[brief], functional.read(stop.distribution))
        sums += stop.earned
    if sums is not readings:
        readings[:] = sums
    return _error_bound(
        process, stepper, counts, float(spans[-1]) * process.rate, functional, block
    )


def _error_bound(
    process: Process,
    stepper: Stepper,
    counts: StepCounts,
    mean_steps: float,
    functional: Functional,
    block: int,
) -> float:
    """Nothing is subtracted, so each rounding errs by a share of a mass that is at most 1."""
    steps = float(counts.last[-1])
    terms = float((counts.last - counts.first).max())
    roundings = 2 * (min(block, terms) + terms / block + 2)
    if functional.values is not None:
        roundings += stepper.projection_roundings
    elif len(counts.first) == 1:
        roundings += terms  # gathered one by one
    rounding = (
        stepper.step_error * mean_steps + roundings * unit_roundoff(stepper.dtype) + 2 * ROUNDOFF
    )
    if functional.accumulated:
        rounding += steps * unit_roundoff(EXTENDED)
    dropped = stepper.floor * _DROPS_IN_A_STEP * process.size * steps
    return float(np.expm1(rounding)) + dropped + counts.error + stepper.blend_error
