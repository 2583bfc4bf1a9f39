"""Many independent paths from the same start, each read at the given times."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable

import numpy as np

from builders.simulation.batch_means import MOST_WORK, USUAL_WORK
from builders.simulation.samplers import Sampler
from chains.errors import TooLarge
from chains.limits import require
from chains.numerics.lattice import SAME_INSTANT
from chains.progress import progress

FEWEST_RUNS = 10

_FEWEST_BY_DEFAULT = 100
_WORK_A_RUN = 5
_READINGS_AN_EVENT = 4  # reading a path at one more time costs less than an event
_BYTES_A_READING = 24
_EVENTS_BETWEEN_CHECKS = 100_000
# An event at t has happened by t, though 0.1 + 0.1 + 0.1 > 0.3.
ROUNDING = 1 + 10 * SAME_INSTANT


def replicate(
    sampler: Sampler, start: Callable[[], object], times: np.ndarray, runs: int | None
) -> np.ndarray:
    """The number of the state of each run (a row) at each time (a column)."""
    order = np.argsort(times)
    readings = [*(times[order] * ROUNDING).tolist(), math.inf]
    planned, horizon = runs or _FEWEST_BY_DEFAULT, float(times.max())
    what = f"simulating {planned:,} runs to t={horizon:g}"
    require(what, steps=planned, memory=_BYTES_A_READING * planned * len(times))
    seen, done, events, next_check = array("i"), 0, 0, _EVENTS_BETWEEN_CHECKS
    overhead = _WORK_A_RUN + len(times) / _READINGS_AN_EVENT

    def check(clock: float) -> None:
        """Refuse a horizon that is out of reach at the pace so far."""
        share = (done + min(clock / horizon, 1.0)) / planned if horizon else 1.0
        needed = events / share if share else math.inf
        require(what, steps=needed)
        if runs is None and needed > 4 * MOST_WORK:
            raise TooLarge(
                f"{what} takes about {needed:.1e} events, which is more than the default allows: "
                "ask for an earlier time or the steady state, or set runs="
            )

    with progress("simulating", runs, unit="run") as advance:
        while done < planned or (
            runs is None and events + sampler.overhead + overhead * done < USUAL_WORK
        ):
            place, due = 0, readings[0]
            for number, until in sampler.visits(start()):
                events += 1
                while due < until:
                    seen.append(number)
                    place += 1
                    due = readings[place]
                if due == math.inf:
                    break
                if events >= next_check:
                    check(until)
                    advance(0)
                    next_check += _EVENTS_BETWEEN_CHECKS
            done += 1
            advance(1)
    return np.frombuffer(seen, dtype=np.intc).reshape(done, -1)[:, np.argsort(order)]
