"""Long horizons on large chains: implicit steps that lengthen as the distribution smooths.

The error of a step commutes with the chain, which never stretches a vector. So a length that is
accurate once stays accurate, and the errors of the steps at most add up. A length is taken into
use only when one such step agrees with several shorter ones, and the first when it agrees with
plain steps; nothing that oscillates can then be damped away unseen.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from chains.limits import require
from chains.progress import progress
from chains.report import Report, Tolerance
from solvers.transients.process import ROUNDOFF, Functional
from solvers.transients.resolvents import ImplicitStep, Resolvents
from solvers.transients.steppers import CompiledStepper, ExtendedStepper
from solvers.transients.uniformisation import Driver, Stop, hop

FIRST_TICKS = 128  # the first length
_GROWTH = 4
_STEPS_OF_A_LENGTH = 20
_ROUNDING = 8 * ROUNDOFF  # of one step, beyond what the total mass shows
_NOISE, _MOST_NOISE = 2e-14, 1e-12  # the disagreement that rounding causes: usually, and at worst
_MOST_WAITS = 14  # doublings of the time taken in plain steps, for the distribution to smooth
_FLOOR = 1e-60


def predicted_seconds(resolvents: Resolvents, times: np.ndarray) -> float:
    """Return the cost of reaching `times`, if the distribution smooths as diffusion makes it."""
    ticks = float(times[-1]) / resolvents.process.tick
    lengths = math.log(max(ticks / FIRST_TICKS, _GROWTH), _GROWTH)
    gaps = len(np.unique(np.diff(times).astype(np.float32)))
    steps = lengths * _STEPS_OF_A_LENGTH + len(times)
    return (lengths + gaps + 1) * resolvents.factor_seconds + steps * resolvents.step_seconds


class PadeDriver:
    """Takes all the readings, unless the chain keeps oscillating from one step to the next."""

    def __init__(self, driver: Driver, resolvents: Resolvents, tolerance: Tolerance) -> None:
        self._driver, self._resolvents = driver, resolvents
        self._process, self._functional = driver.process, driver.functional
        self._tolerance = tolerance
        self._stepper = ExtendedStepper(driver.process, _FLOOR)
        self._agreement = max(tolerance.target / 1e4, _NOISE)
        self._rank = np.argsort(resolvents.order)
        self._side_step: ImplicitStep | None = None
        self._last_reading, self._steps = driver.stop, 0

    def run(self) -> Report | None:
        """Fill in the readings; return None if no implicit step is accurate."""
        driver = self._driver
        with progress("implicit steps", driver.steps_left) as advance:
            step = ImplicitStep(self._resolvents, FIRST_TICKS * self._process.tick)
            error = self._step_plainly_until_accurate(step, advance)
            if error is None:
                return None
            while len(driver.times):
                step, error = self._use_length(step, error, advance)
        reason = (
            f"{self._steps:,} steps of up to {float(step.length) * self._process.rate:.2g} events"
        )
        return Report("implicit Padé steps", self._process.size, driver.error, False, reason)

    def _step_plainly_until_accurate(
        self, step: ImplicitStep, advance: Callable[[float], None]
    ) -> float | None:
        driver, stepper = self._driver, self._stepper
        quick = CompiledStepper(self._process, _FLOOR)
        error = math.inf
        for waits in range(_MOST_WAITS):
            trial = self._taken(step, driver.stop, 0.0)
            driver.step(stepper, step.length, advance)
            before, error = error, _distance(trial, driver.stop)
            if self._agrees(error, before) or not len(driver.times):
                return error
            rounding = quick.step_error * float(driver.stop.clock) * self._process.rate
            precise = waits < 4 or (
                self._tolerance.explicit and 2 * rounding > self._tolerance.target
            )
            driver.step(stepper if precise else quick, driver.stop.clock, advance)
        return None

    def _use_length(
        self, step: ImplicitStep, error: float, advance: Callable[[float], None]
    ) -> tuple[ImplicitStep, float]:
        """Step to the end, or until a longer step is accurate; return that with its error."""
        driver, longer, gap = self._driver, None, math.inf
        while len(driver.times):
            stops = [driver.stop]
            for _ in range(_GROWTH):
                stops.append(self._taken(step, stops[-1], 0.0))
            before = gap
            if longer or driver.times[-1] - driver.stop.clock > 4 * _GROWTH * step.length:
                longer = longer or ImplicitStep(self._resolvents, _GROWTH * step.length)
                gap = _distance(self._taken(longer, stops[0], 0.0), stops[-1])
            # A small gap is all the long step's error: that of the short ones is far smaller.
            error = min(error, gap / _GROWTH**4)
            for count, stop in enumerate(stops[1:], 1):
                while len(driver.times) and driver.times[0] < stop.clock:
                    self._read_aside(step, error)
                driver.stop = stop._replace(error=stop.error + count * error)
            self._steps += _GROWTH
            require("this horizon", steps=self._steps)
            advance(float(_GROWTH * step.length) * self._process.rate)
            if longer and self._agrees(gap, before):
                return longer, gap
        return step, error

    def _agrees(self, gap: float, before: float) -> bool:
        """The error of the approximation only ever falls, so a gap that does not is rounding."""
        return gap <= self._agreement or 0.999 * before <= gap <= _MOST_NOISE

    def _read_aside(self, main: ImplicitStep, error: float) -> None:
        """Reach the next time by a short step from the last reading, or off the main line."""
        driver, time = self._driver, self._driver.times[:1].tolist()[0]
        stop = self._last_reading
        if (
            time - stop.clock > main.length
            or stop.error > driver.stop.error + self._tolerance.target / 4
        ):
            stop = driver.stop
        length, drift = time - stop.clock, 0.0
        if length * self._process.rate > FIRST_TICKS:
            # Evenly spaced times share their factors, though rounding makes the gaps differ.
            slack = 0 if self._process.discrete else 4 * ROUNDOFF * time
            if not self._side_step or abs(self._side_step.length - length) > slack:
                self._side_step = None  # frees the memory first
                self._side_step = ImplicitStep(self._resolvents, length)
            error *= length / main.length
            before, stop = stop, self._taken(self._side_step, stop, error)
            drift = _distance(before, stop) * abs(stop.clock - time) / length
        elif length > 0:
            stop = hop(self._process, self._stepper, stop, length, self._functional)
        self._last_reading = stop
        # The approximation is not positive by construction: what it puts below 0 is known error.
        deficit = -float(stop.distribution[stop.distribution < 0].sum())
        distribution = np.maximum(stop.distribution, 0)
        driver.record(Stop(time, distribution, stop.earned, stop.error + drift + deficit))

    def _taken(self, step: ImplicitStep, stop: Stop, error: float) -> Stop:
        distribution, spent = step.take(stop.distribution[self._resolvents.order])
        earned = stop.earned + _earned(self._functional, spent[self._rank])
        # The same factors round the same way at every step, which shows in the total mass.
        error += _ROUNDING + 2 * abs(float(distribution.sum() - stop.distribution.sum()))
        return Stop(stop.clock + step.length, distribution[self._rank], earned, stop.error + error)


def _earned(functional: Functional, spent: np.ndarray) -> Any:
    return functional.read(np.maximum(spent, 0)) if functional.accumulated else 0.0


def _distance(one: Stop, other: Stop) -> float:
    return float(np.abs(one.distribution - other.distribution).sum())
