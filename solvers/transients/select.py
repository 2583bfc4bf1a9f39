"""The choice of a method for transient results.

Plain steps are best while they are few. Beyond that the chain may settle at its limit; if it does
not, it is squared or stepped implicitly, whichever is predicted to be quicker, with a preference
for a proven error. The predictions are constants, so the same call always takes the same method.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from chains.distribution import Distribution
from chains.errors import ChainError, TooLarge
from chains.limits import current_limits, require
from chains.progress import progress
from chains.report import Report, Tolerance
from solvers.elimination.graphs import reachable
from solvers.steady.solve import markov_stationary
from solvers.transients.periodic import by_periods
from solvers.transients.process import ROUNDOFF, Functional, Process
from solvers.transients.squaring import Squaring
from solvers.transients.steppers import (
    CompiledStepper,
    ExtendedStepper,
    Stepper,
    compiled_step_error,
)
from solvers.transients.uniformisation import Driver

if TYPE_CHECKING:
    from solvers.transients.resolvents import Resolvents

# Predicted seconds.
_TRIFLE = 0.01  # worth spending on the digits of the smallest probabilities
_MOMENT = 0.1  # worth spending on the default tol; too little to look for a shortcut
_PRICE_OF_PROOF = 1.0
_SEARCH = 5.0  # spent looking for the limit when no other method is open

_DEEPEST_FLOOR = 1e-290
_FIRST_LEG = 1024  # ticks
_NEARLY_STILL = 1e-4
_MOST_FACTOR_WORK = 5e11


def solve_transient(
    process: Process,
    start: np.ndarray,
    times: np.ndarray,
    functional: Functional,
    tolerance: Tolerance,
) -> tuple[np.ndarray, Report]:
    """Read the functional at increasing `times`."""
    steps = float(times[-1]) * process.rate
    if steps > (longest := min(current_limits().steps, 1e100) ** 3):
        raise TooLarge(
            f"t={float(times[-1]):g} is {steps:.3g} steps of this chain, and the limit for any "
            f"method is {longest:.3g}, the cube of the limit on steps: use stationary for the long "
            "run, or raise the limit with queuechains.limits(steps=...)"
        )
    kept = _states_to_keep(process, start, steps)
    if kept is None:
        return _MethodSelection(process, start, times, functional, tolerance).run()
    narrowed = Functional(
        None if functional.values is None else functional.values[kept], functional.accumulated
    )
    inner, report = _MethodSelection(
        process.restricted(kept), start[kept], times, narrowed, tolerance
    ).run()
    if functional.values is not None:
        return inner, report
    require("storing these distributions", memory=inner.nbytes + 8 * len(times) * process.size)
    readings = functional.blank(len(times), process.size)
    readings[:, kept] = inner
    return readings, report


def _states_to_keep(process: Process, start: np.ndarray, steps: float) -> np.ndarray | None:
    """The states within reach, with neighbours close together; None if that would not pay."""
    moves, size = process.moves, process.size
    if size > 4096 and steps > 200 and np.count_nonzero(start) == 1:
        sample = np.linspace(0, moves.nnz, 200, endpoint=False, dtype=moves.indptr.dtype)
        sources = np.searchsorted(moves.indptr, sample, side="right")
        if moves.nnz and (np.abs(moves.indices[sample] - sources) > size / 8).sum() > 100:
            from scipy.sparse import csgraph

            return csgraph.breadth_first_order(moves, start.argmax(), return_predecessors=False)
    if size > 50 and steps > 4 * _FIRST_LEG and _seconds(process, steps) > _MOMENT:
        within_reach = reachable(moves, start > 0)
        return None if within_reach.all() else np.flatnonzero(within_reach)
    return None


def _seconds(process: Process, steps: float, extended: bool = False) -> float:
    """The cost of plain steps, if every state carries mass."""
    entries = process.moves.nnz + process.size
    return (steps + 50) * (4e-9 * entries + 1e-5 if extended else 4e-10 * entries + 5e-8)


class _MethodSelection:
    def __init__(
        self,
        process: Process,
        start: np.ndarray,
        times: np.ndarray,
        functional: Functional,
        tolerance: Tolerance,
    ) -> None:
        self._process, self._start = process, start
        self._functional, self._tolerance = functional, tolerance
        self._readings = functional.blank(len(times), process.size)
        self._driver = Driver(process, start, times, functional, self._readings)
        self._method = "powers" if process.discrete else "uniformisation"
        steps = self._driver.steps_left
        deep = _seconds(process, steps + 80 * math.sqrt(steps) + 200) + 3 * self._blend_seconds()
        cheap = deep < _TRIFLE * math.sqrt(len(times))
        self._floor = _DEEPEST_FLOOR if cheap else min(tolerance.target, 1e-8) ** 2.5
        self._steppers: dict[bool, Stepper] = {}

    def run(self) -> tuple[np.ndarray, Report]:
        driver = self._driver
        with progress(self._method, driver.steps_left) as advance:
            report = self._first_legs(advance) or self._shortcut()
            if report is None:
                require(f"reaching t={driver.times[-1]} step by step", steps=driver.steps_left)
                report = self._legs(advance, math.inf)
            if report is None:
                error = driver.finish(self._stepper(driver.steps_left), advance)
                report = Report(self._method, self._process.size, error, True, "")
        return self._readings, replace(report, error=max(report.error, driver.error))

    def _first_legs(self, advance: Callable[[float], None]) -> Report | None:
        """Step for as long as a shortcut would take: the chain may settle meanwhile."""
        squaring = self._squaring().seconds
        if squaring < _MOMENT:  # only times that are soon reached are stepped to
            if squaring < self._plain_seconds():
                self._step_to_early_times(advance)
            return None
        if report := self._legs(advance, _MOMENT):
            return report
        return self._legs(advance, min(squaring / 4, self._implicit_seconds() / 2, _SEARCH))

    def _step_to_early_times(self, advance: Callable[[float], None]) -> None:
        """Steps keep the digits of states that are many moves away, which squaring may not."""
        driver, length = self._driver, _FIRST_LEG * self._process.tick
        if driver.times[0] <= length < driver.times[-1]:
            driver.step(self._stepper(_FIRST_LEG), length, advance)

    def _legs(self, advance: Callable[[float], None], seconds: float) -> Report | None:
        """Double the time covered until the chain settles, the end is near, or time is up."""
        driver, process = self._driver, self._process
        while self._plain_seconds() > _MOMENT:
            length = driver.stop.clock or _FIRST_LEG * process.tick
            steps = float(length) * process.rate
            spent = _seconds(process, 2 * steps, self._wants_extended(steps))
            if 3 * steps > driver.steps_left or 2 * steps > current_limits().steps:
                break
            if driver.stop.clock and spent > seconds:
                break
            before = driver.stop.distribution
            driver.step(self._stepper(steps), length, advance)
            still = np.abs(driver.stop.distribution - before).sum() < _NEARLY_STILL
            if still and (report := self._settled()):
                return report
        return None

    def _settled(self) -> Report | None:
        """Finish if the limit is reached: the distance from it can never grow again."""
        if self._limit is None:
            return None
        driver, limit = self._driver, self._limit.report
        mass = driver.stop.distribution.sum()
        distance = np.abs(driver.stop.distribution / mass - self._limit.probabilities).sum()
        error = float(driver.stop.error + abs(mass - 1) + distance + 4 * limit.error)
        if distance > self._tolerance.target / 2 or (
            self._tolerance.explicit and error > 2 * self._tolerance.target
        ):
            return None
        driver.settle(self._limit.probabilities)
        reason = f"settled by t={driver.stop.clock:g}, at the limit found by {limit.method}"
        return Report(self._method, self._process.size, error, limit.proven, reason)

    @cached_property
    def _limit(self) -> Distribution | None:
        try:
            return markov_stationary(self._process.chain, self._start)
        except ChainError:
            return None

    def _shortcut(self) -> Report | None:
        """Reach the times that are left from time 0 again, if some method beats plain steps."""
        driver, squaring = self._driver, self._squaring()
        plain = self._plain_seconds() if driver.steps_left <= current_limits().steps else math.inf
        quickest = min(plain, squaring.seconds)
        if quickest > _PRICE_OF_PROOF and (report := self._estimate(quickest)):
            return report
        if squaring.seconds < plain:
            return squaring.run(self._start, self._functional, driver.readings)
        return None

    def _estimate(self, seconds_of_proof: float) -> Report | None:
        """Take a method whose error is only estimated, if it is much the quicker."""
        from solvers.transients.pade import PadeDriver

        process, times, readings = self._process, self._driver.times, self._driver.readings
        tolerance = replace(self._tolerance, target=self._tolerance.target / 2)
        if process.discrete and self._driver.steps_left > 16 * _FIRST_LEG:
            found = by_periods(
                process,
                self._start,
                times,
                self._functional,
                partial(solve_transient, tolerance=tolerance),
            )
            if found:
                readings[:] = found[0]
                return found[1]
        if self._resolvents is None or 3 * self._implicit_seconds() > seconds_of_proof:
            return None
        afresh = Driver(process, self._start, times, self._functional, readings)
        report = PadeDriver(afresh, self._resolvents, self._tolerance).run()
        if report is None:
            readings[:] = 0
        return report

    def _squaring(self) -> Squaring:
        return Squaring(self._process, self._driver.times, self._tolerance)

    def _plain_seconds(self) -> float:
        steps = self._driver.steps_left
        if self._wants_extended(steps):
            blending = self._blend_seconds() * (5 if self._tolerance.target >= 1e-13 else 30)
            return _seconds(self._process, steps, extended=True) + blending
        seconds = _seconds(self._process, steps) + self._blend_seconds()
        return max(seconds, _MOMENT / 4 * self._doubles_miss(steps))

    def _blend_seconds(self) -> float:
        """The cost of weighing the steps for each of the times."""
        process, times = self._process, self._driver.times
        if process.discrete:
            return 0.0
        terms = 24 * float(np.sqrt(times * process.rate + 2).sum())
        return terms * (2e-8 + 1e-10 * process.size * (self._functional.values is None))

    def _implicit_seconds(self) -> float:
        worthwhile = self._driver.steps_left > 4 * _FIRST_LEG
        if not worthwhile or self._plain_seconds() < _PRICE_OF_PROOF or self._resolvents is None:
            return math.inf
        from solvers.transients.pade import predicted_seconds

        return predicted_seconds(self._resolvents, self._driver.times)

    @cached_property
    def _resolvents(self) -> "Resolvents | None":
        from solvers.transients.resolvents import Resolvents

        if self._driver.steps_left <= 4 * _FIRST_LEG:
            return None
        try:
            return Resolvents(self._process, min(_MOST_FACTOR_WORK, 1e8 * self._plain_seconds()))
        except TooLarge:
            return None

    def _doubles_miss(self, steps: float) -> bool:
        """Whether `steps` more in doubles would miss the target; a set gets half the error."""
        sums = (40 * math.sqrt(steps) + 700 + self._process.size / 64) * ROUNDOFF
        return (
            self._driver.stop.error + self._step_error * steps + sums > 1.5 * self._tolerance.target
        )

    @cached_property
    def _step_error(self) -> float:
        return compiled_step_error(self._process)

    def _wants_extended(self, steps: float) -> bool:
        seconds = _seconds(self._process, steps, extended=True) + 5 * self._blend_seconds()
        affordable = seconds < _MOMENT / 4
        return (self._tolerance.explicit or affordable) and self._doubles_miss(steps)

    def _stepper(self, steps: float) -> Stepper:
        extended = self._wants_extended(steps)
        if extended not in self._steppers:
            process, floor, tol = self._process, self._floor, self._tolerance.target
            if extended:
                self._steppers[True] = ExtendedStepper(process, floor, tol)
            elif len(self._readings) == 1 and self._functional.values is None:
                self._steppers[False] = CompiledStepper(process, floor, most_block=1)
            else:
                self._steppers[False] = CompiledStepper(process, floor)
        return self._steppers[extended]
