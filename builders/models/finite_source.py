"""The M/G/1 queue that a fixed number of sources feed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from builders.measures.admitted import among_admitted
from builders.models.firings import at_departures, counted
from builders.models.one_server import (
    LimitedSteadyState,
    OneServer,
    State,
    service_timer,
    with_finite_mean,
)
from builders.results import SteadyState
from builders.rules.arrays import on_arrays
from builders.rules.graph import Edges
from builders.rules.space import explore
from builders.rules.steady import Solved
from chains.chain import DTMC, Chain
from chains.distribution import Distribution
from chains.laws import Law, parameters
from chains.timed import Timer
from solvers.elimination.select import check_reached
from solvers.steady import stationary

_FEW_SOURCES = 200  # with more, the solver tries the recursion by itself


class FiniteSourceSteadyState(LimitedSteadyState):
    """The steady state of `FiniteSourceMG1`."""


@dataclass(frozen=True)
class FiniteSourceMG1(OneServer):
    """One server, and sources that each think for an exponential time, then wait for a service.

    It is also known as M/G/1/-/N, and as the machine-repair model. It is stable at any load.

    Parameters
    ----------
    sources
        The number of sources.
    arrival_rate
        The rate at which one thinking source sends a job.
    service
        The law of a service time, a frozen ``scipy.stats`` distribution or a constant.
    """

    sources: int
    arrival_rate: float
    service: Any

    _formulas = "finite_source.FiniteSourceFormulas"
    _result = FiniteSourceSteadyState

    def __post_init__(self) -> None:
        self._keep(
            sources=parameters.whole("sources", self.sources),
            arrival_rate=parameters.positive("arrival_rate", self.arrival_rate),
            service=with_finite_mean("service", self.service),
        )

    @property
    def load(self) -> float:
        """The work that is offered in a unit of time while every source is thinking."""
        return self.sources * self.arrival_rate * self.service.mean()

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[State, Any]]:
        """A job from one of the sources that are thinking."""
        thinking = np.maximum(self.sources - s.customers, 0)
        yield State(s.customers + 1, True), self.arrival_rate * thinking

    @on_arrays
    def timer(self, s: State) -> Iterator[Timer]:
        """The service under way."""
        return service_timer(s, self.service)

    def build(self, max_level: float | None = None) -> Chain:
        """Return the DTMC of the number that each departure leaves behind.

        Its states are 0, ..., sources - 1. With `max_level`, the steps above it are left out. A
        subclass that changes a rule gets its timed chain instead.
        """
        if self._varied:
            return super().build(max_level)
        chain = at_departures(self.sources, self.arrival_rate, self.service).chain
        if max_level is None:
            return chain
        kept = np.arange(min(int(parameters.non_negative("max_level", max_level)) + 1, len(chain)))
        moves, left_out = chain.moves[kept][:, kept], chain.moves[kept][:, len(kept) :].sum(axis=1)
        return DTMC._trusted(moves, counted(len(kept)), chain.stay[kept] + left_out)

    def stationary(
        self, *, tol: float | None = None, max_level: float | None = None, method: str = "auto"
    ) -> SteadyState:
        """Return the long-run distribution and the queue measures; see `RateBuilder.stationary`."""
        if self._varied or max_level is not None:
            return super().stationary(tol=tol, max_level=max_level, method=method)
        chain, all_waiting, row_error = at_departures(self.sources, self.arrival_rate, self.service)
        # The recursion is the quickest at any size, but needs steps that have not underflowed.
        few = method == "auto" and len(chain) <= _FEW_SOURCES
        if few and all(chain.moves.diagonal(step).all() for step in (-1, 1)):
            method = "recursion"
        solved = stationary(chain, method=method, tol=tol)
        left, levels = solved.probabilities, np.arange(self.sources)
        # A level is left upwards as often as a departure comes down to it.
        time = np.append(left / (self.arrival_rate * (self.sources - levels)), left @ all_waiting)
        error = solved.report.error + row_error * (1 + left @ np.abs(levels - left @ levels))
        method = f"chain at departures, {solved.report.method}"
        report = replace(solved.report, method=method, error=float(error), proven=False)
        check_reached(report, tol)
        space, interval = explore(self, [self.start], self.sources), time.sum()
        arrivals, departures = (
            edges._replace(weight=left[np.minimum(edges.source, edges.target)] / interval)
            for edges in (space.moves, space.rings)
        )
        flows = Edges(*map(np.append, arrivals, departures))
        distribution = Distribution(time / interval, space.states, report)
        return self._steady_state(Solved(space, distribution, flows, tol))

    def _wait(self, steady: SteadyState) -> Callable[..., Law]:
        levels = np.arange(self.sources)
        rates = self.arrival_rate * (self.sources - levels)
        return partial(among_admitted, self.service, steady.at_departures.pmf(levels), rates)

    @property
    def _always_stable(self) -> bool:
        return True

    def _initial(self, customers: int, busy: bool) -> State:
        self._check_start(customers, busy, most_idle=0, most=self.sources)
        return State(customers, busy)
