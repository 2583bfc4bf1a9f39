"""The M/G/1 queue that a fixed number of sources feed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from builders.measures.departure_chain import at_departures, counted, steady_state
from builders.measures.one_server import FiniteSourceSteadyState
from builders.models.base import ClosedForm, LawField
from builders.models.one_server import OneServer, State, service_timer, with_finite_mean
from builders.rules.arrays import on_arrays
from builders.rules.declarations import is_varied
from chains.chain import DTMC, Chain
from chains.laws import parameters
from chains.timed import Timer

if TYPE_CHECKING:
    from builders.closed_forms.finite_source import FiniteSourceFormulas  # noqa: F401
    from chains.typing import LawLike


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

    Raises
    ------
    InvalidModel
        If a parameter is out of range, or the service has an infinite mean.

    Examples
    --------
    >>> from queuechains import Exponential, FiniteSourceMG1
    >>> shop = FiniteSourceMG1(sources=2, arrival_rate=1, service=Exponential(1))
    >>> round(shop.stationary().utilization, 9)
    0.8
    """

    sources: int
    arrival_rate: float
    service: LawField

    discipline = "fcfs"
    smooth_rules = True
    closed_form = ClosedForm["FiniteSourceFormulas"]("finite_source.FiniteSourceFormulas")
    _result = FiniteSourceSteadyState

    if TYPE_CHECKING:

        def __init__(self, sources: int, arrival_rate: float, service: LawLike) -> None: ...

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
    def moves(self, s: State) -> Iterator[tuple[State, ArrayLike]]:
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
        if is_varied(self, "_result"):
            return super().build(max_level)
        chain = at_departures(self.sources, self.arrival_rate, self.service).chain
        if max_level is None:
            return chain
        kept = np.arange(min(int(parameters.non_negative("max_level", max_level)) + 1, len(chain)))
        moves, left_out = chain.moves[kept][:, kept], chain.moves[kept][:, len(kept) :].sum(axis=1)
        return DTMC._trusted(moves, counted(len(kept)), chain.stay[kept] + left_out)

    def stationary(
        self, *, tol: float | None = None, max_level: float | None = None, method: str = "auto"
    ) -> FiniteSourceSteadyState:
        """Return the long-run distribution and the queue measures; see `RateBuilder.stationary`."""
        if is_varied(self, "_result") or max_level is not None:
            return super().stationary(tol=tol, max_level=max_level, method=method)
        return FiniteSourceSteadyState(steady_state(self, method, tol))

    @property
    def _room(self) -> int:
        return self.sources
