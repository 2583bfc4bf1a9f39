"""The finite-source queue at its departures: how many thinking sources fire during a service.

Only the service with the most sources thinking needs the law. Leaving out one source, chosen at
random, gives each of the others from the one before, without a subtraction.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.chain import DTMC
from chains.ingest import csr_from_arrays
from chains.laws import TimeLaw
from chains.limits import require
from chains.states import NumberedStates, States
from solvers.timed.series import series_rows
from solvers.timed.weights import EPSILON, WEIGHT_ERROR, timer_weights

_SMALLEST = np.finfo(float).tiny


class AtDepartures(NamedTuple):
    chain: DTMC
    all_waiting: np.ndarray  # the mean time with no source thinking, until the next departure
    row_error: float  # estimated, relative


def at_departures(sources: int, rate: float, service: TimeLaw) -> AtDepartures:
    """Return the chain of the number of jobs that each departure leaves behind."""
    what = f"the chain of {sources:,} sources"
    require(what, states=sources, memory=500 * sources)
    if sources == 1:
        alone = DTMC._trusted(sparse.csr_array((1, 1)), counted(1), np.ones(1))
        return AtDepartures(alone, np.array([service.mean()]), WEIGHT_ERROR)
    fired, waiting = _first_service(sources - 1, rate, service)
    row_error = WEIGHT_ERROR + EPSILON * math.sqrt(sources) + abs(math.fsum(fired) - 1)
    width = int(np.flatnonzero(fired).max()) + 1
    room = sources * width - width * (width - 1) // 2 + width
    require(what, nonzeros=room, memory=30 * room)

    data, indices = np.empty(room), np.empty(room, np.int32)
    indptr, stay, all_waiting = (
        np.zeros(sources + 1, np.int32),
        np.zeros(sources),
        np.empty(sources),
    )
    columns, counts = np.arange(sources, dtype=np.int32), np.arange(sources + 1.0)
    fired = fired[:width]
    for left in range(sources):
        # A service after an idle period is like one that follows a departure leaving one job.
        if left > 1:
            thinking, k = sources - left + 1, counts[: len(fired)]
            if len(fired) > thinking:
                waiting += fired[thinking] / (thinking * rate)
            fewer = (thinking - k) * fired
            fewer[:-1] += k[1:] * fired[1:]
            fired = fewer[:thinking] / thinking
            while fired[-1] < _SMALLEST:
                fired = fired[:-1]
        first = max(left - 1, 0)
        taken = fired >= _SMALLEST
        if left - first < len(fired):
            stay[left], taken[left - first] = fired[left - first], False
        reached = columns[first : first + len(fired)][taken]
        row = slice(indptr[left], indptr[left] + len(reached))
        data[row], indices[row], indptr[left + 1] = fired[taken], reached, row.stop
        all_waiting[left] = waiting
    moves = csr_from_arrays(data[: indptr[-1]], indices[: indptr[-1]], indptr)
    return AtDepartures(DTMC._trusted(moves, counted(sources), stay), all_waiting, row_error)


def counted(count: int) -> States:
    """Return the states 0, ..., count - 1, which are also their own field `customers`."""
    return NumberedStates(count)._with_columns({"customers": np.arange(count)})


def _first_service(thinking: int, rate: float, service: TimeLaw) -> tuple[np.ndarray, float]:
    """The law of the number that fire in a service, and its mean time after they all have.

    At each event of a Poisson process, one of the sources is drawn, and fires if it has not yet.
    """
    fired = np.arange(thinking + 1)
    draw = sparse.diags_array(
        [fired / thinking, (thinking - fired[:-1]) / thinking], offsets=[0, 1], format="csr"
    )
    series = series_rows(draw, fired[:1], partial(timer_weights, service, thinking * rate, 0))
    at_end, spent = (np.bincount(series.columns, part, thinking + 1) for part in series.values.T)
    return at_end, float(spent[-1])
