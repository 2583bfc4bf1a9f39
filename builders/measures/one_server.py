"""The steady states of the built-in models with one server, with the laws of their times.

The tagged customer of `builders.waits` gives these laws too. The balance of work is kept because it
also has exact moments under a heavy tail, and resolves large samples that lie on no common step.
"""

from functools import cached_property

import numpy as np

from builders.measures.admitted import CapacitySteadyState, among_admitted
from builders.measures.workload import with_threshold, with_vacations
from builders.results import SteadyState
from chains.laws import Exponential, Law


class NPolicySteadyState(SteadyState):
    """The steady state of `NPolicyMG1`.

    Examples
    --------
    >>> from queuechains import Exponential, NPolicyMG1
    >>> round(NPolicyMG1(arrival_rate=0.5, service=Exponential(1), N=3).stationary().mean_cycle, 6)
    12.0
    """

    def _time(self, served: bool) -> Law:
        queue = self.model.arrival_rate, self.model.service, self.model.N
        return with_threshold(*queue, served=served, tol=self._tol, origin=self.report)


class VacationSteadyState(SteadyState):
    """The steady state of `VacationMM1`.

    Examples
    --------
    >>> from queuechains import Exponential, VacationMM1
    >>> steady = VacationMM1(arrival_rate=1, service_rate=2, vacation=Exponential(1)).stationary()
    >>> round(steady.mean_waiting_time, 6)
    1.5
    """

    def _time(self, served: bool) -> Law:
        queue = self.model.arrival_rate, Exponential(self.model.service_rate), self.model.vacation
        return with_vacations(*queue, served=served, tol=self._tol, origin=self.report)


class PromptSteadyState(SteadyState):
    """The steady state of a queue whose server starts at the first arrival.

    In deep overload the chance of an empty queue underflows, and the busy period is inf.
    """

    @cached_property
    def mean_idle_period(self) -> float:
        """The mean time from the end of one busy period to the start of the next."""
        source, _, rate = self._space.moves
        return 1 / float(rate[self._space.customers[source] == 0].sum())

    @cached_property
    def mean_busy_period(self) -> float:
        """The mean time for which the server works once it has started."""
        return self.utilization * self.mean_cycle

    def _admitted(self, rates: np.ndarray, served: bool) -> Law:
        """The time of those who find room, if they arrive at `rates` by the number present."""
        queue = self.model.service, self.at_departures.pmf(np.arange(len(rates))), rates
        return among_admitted(*queue, served=served, tol=self._tol, origin=self.report)


class MG1SteadyState(PromptSteadyState, CapacitySteadyState):
    """The steady state of `MG1`. Times are those of the customers who are admitted.

    Examples
    --------
    >>> from queuechains import MG1
    >>> round(MG1(arrival_rate=1, service=3, capacity=1).stationary().blocking_probability, 9)
    0.75
    """

    def _time(self, served: bool) -> Law:
        rate, service, capacity = self.model.arrival_rate, self.model.service, self.model.capacity
        if capacity is not None:
            return self._admitted(np.full(capacity, rate), served)
        return with_threshold(rate, service, 1, served=served, tol=self._tol, origin=self.report)


class FiniteSourceSteadyState(PromptSteadyState):
    """The steady state of `FiniteSourceMG1`.

    Examples
    --------
    >>> from queuechains import Exponential, FiniteSourceMG1
    >>> steady = FiniteSourceMG1(sources=2, arrival_rate=1, service=Exponential(1)).stationary()
    >>> steady.queue_length.pmf([0, 1, 2]).round(9).tolist()
    [0.2, 0.4, 0.4]
    """

    def _time(self, served: bool) -> Law:
        return self._admitted(
            self.model.arrival_rate * np.arange(self.model.sources, 0, -1), served
        )
