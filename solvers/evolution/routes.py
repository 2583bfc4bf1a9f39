"""Choosing the way through time."""

import numpy as np

from chains.limits import current_limits, require
from chains.progress import progress
from solvers.evolution.march import March
from solvers.evolution.process import Account, Gauge, Goal, Process
from solvers.evolution.squaring import Squaring
from solvers.evolution.walks import CompiledWalk, ExtendedWalk


def evolve(
    process: Process, start: np.ndarray, times: np.ndarray, gauge: Gauge, goal: Goal
) -> tuple[np.ndarray, Account]:
    """Read the gauge at increasing `times`."""
    readings = gauge.blank(len(times), process.size)
    march = March(process, start, times, gauge, readings)
    steps = march.steps_left
    require("this horizon", steps=steps if steps > current_limits().steps ** 3 else 0)
    squaring = Squaring(process, times, goal)
    if squaring.seconds < steps * (process.moves.nnz * 1e-9 + 1e-7):
        return readings, squaring.run(start, gauge, readings)
    require("this horizon", steps=steps)
    precise = goal.insisted and (steps * process.roundings + 1000) * 1e-16 > goal.tol
    walk = (ExtendedWalk if precise else CompiledWalk)(process, 1e-40)
    with progress("stepping", steps) as advance:
        error = march.finish(walk, advance)
    return readings, Account("powers" if process.discrete else "uniformisation", error, True, "")
