"""The finite-source queue at its departures: how many thinking sources fire during a service.

Only the service with the most sources thinking needs the law. Leaving out one source, chosen at
random, gives each of the others from the one before, without a subtraction.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from builders.rules.graph import Edges
from builders.rules.solved import Solved
from builders.rules.space import explore
from chains.chain import DTMC
from chains.distribution import Distribution
from chains.ingest import csr_from_arrays
from chains.laws import TimeLaw
from chains.limits import require
from chains.report import Tolerance
from chains.states import NumberedStates, States
from solvers import stationary
from solvers.mrgp.series import series_rows
from solvers.mrgp.weights import EPSILON, WEIGHT_ERROR, timer_weights

_FEW_SOURCES = 200  # with more, the solver tries the recursion by itself
_ENTRIES_AT_ONCE = 20_000_000


class AtDepartures(NamedTuple):
    chain: DTMC
    all_waiting: np.ndarray  # the mean time with no source thinking, until the next departure
    row_error: float  # estimated, relative


def at_departures(sources: int, rate: float, service: TimeLaw) -> AtDepartures:
    """Return the chain of the number of jobs that each departure leaves behind."""
    from solvers.kernels.thinning import thin_rows

    what = f"the chain of {sources:,} sources"
    require(what, states=sources, memory=500 * sources)
    fired, spent = _first_service(sources - 1, rate, service)
    lost = abs(math.fsum(fired) - 1) + abs(math.fsum(spent) / service.mean() - 1)
    width = int(np.flatnonzero(fired).max()) + 1
    room = (sources + 1) * width - width * (width - 1) // 2
    require(what, nonzeros=room, memory=30 * room)

    data, indices, indptr = (
        np.empty(room),
        np.empty(room, np.int32),
        np.zeros(sources + 1, np.int32),
    )
    stay, all_fire = np.zeros(sources), np.zeros(sources)
    at_once = _ENTRIES_AT_ONCE // width + 1
    for begin in range(0, sources, at_once):
        end = min(begin + at_once, sources)
        thin_rows(fired, begin, end, data, indices, indptr, stay, all_fire)
    moves = csr_from_arrays(data[: indptr[-1]], indices[: indptr[-1]], indptr)
    # Leaving a source out adds the time in which it was the only one still thinking.
    thinking = np.arange(sources - 1, 1, -1)
    added = np.concatenate([[spent[-1], 0.0], all_fire[1:-1] / (thinking * rate)])
    chain, moving = DTMC._trusted(moves, counted(sources), stay), np.flatnonzero(np.diff(indptr))
    down, up = moving - indices[indptr[moving]], indices[indptr[moving + 1] - 1] - moving
    chain.bandwidth = int(down.max(initial=0)), int(up.max(initial=0))
    return AtDepartures(
        chain,
        np.cumsum(added)[:sources],
        WEIGHT_ERROR + EPSILON * math.sqrt(sources) + lost,
    )


def steady_state(model: Any, method: str, tol: float | None) -> Solved:
    """Return the steady state at an arbitrary time, from that of the chain at departures."""
    chain, all_waiting, row_error = at_departures(model.sources, model.arrival_rate, model.service)
    # The recursion is the quickest at any size, but needs steps that have not underflowed.
    few = method == "auto" and len(chain) <= _FEW_SOURCES
    if few and all(chain.moves.diagonal(step).all() for step in (-1, 1)):
        method = "recursion"
    solved = stationary(chain, method=method, tol=tol)
    left, levels = solved.probabilities, np.arange(model.sources)
    # A level is left upwards as often as a departure comes down to it.
    time = np.append(left / (model.arrival_rate * (model.sources - levels)), left @ all_waiting)
    error = solved.report.error + row_error * (1 + left @ np.abs(levels - left @ levels))
    method = f"chain at departures, {solved.report.method}"
    report = replace(solved.report, method=method, error=float(error), proven=False)
    Tolerance.of(tol).check(report.error, method)
    space, interval = explore(model, [model.start], model.sources), time.sum()
    arrivals, departures = (
        edges._replace(weight=left[np.minimum(edges.source, edges.target)] / interval)
        for edges in (space.moves, space.expiries)
    )
    flows = Edges(*map(np.append, arrivals, departures))
    distribution = Distribution(time / interval, space.states, report)
    return Solved(space, distribution, flows, tol)


def counted(count: int) -> States:
    """Return the states 0, ..., count - 1, which are also their own field `customers`."""
    return NumberedStates(count)._with_columns({"customers": np.arange(count)})


def _first_service(thinking: int, rate: float, service: TimeLaw) -> tuple[np.ndarray, np.ndarray]:
    """The law of the number that fire in a service, and the mean time at each number.

    At each event of a Poisson process, one of the sources is drawn, and fires if it has not yet.
    """
    if not thinking:
        return np.ones(1), np.array([service.mean()])
    fired = np.arange(thinking + 1)
    draw = sparse.diags_array(
        [fired / thinking, (thinking - fired[:-1]) / thinking], offsets=[0, 1], format="csr"
    )
    series = series_rows(draw, fired[:1], partial(timer_weights, service, thinking * rate, 0))
    at_end, spent = (np.bincount(series.columns, part, thinking + 1) for part in series.values.T)
    return at_end, spent
