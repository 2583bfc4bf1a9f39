"""The steady state of the M/M/c queue, with the laws of its times."""

from functools import cached_property
from typing import overload

import numpy as np
from scipy import sparse

from builders.measures.admitted import CapacitySteadyState
from builders.measures.tagged import passage_law
from chains.chain import CTMC
from chains.laws import Law
from chains.typing import Floats, Number, Numbers

_GONE, _SERVING = 0, 1


class MMcSteadyState(CapacitySteadyState):
    """The steady state of `MMc`. Times are those of the customers who are admitted.

    Examples
    --------
    >>> from queuechains import MMc
    >>> steady = MMc(arrival_rate=1, service_rate=1, servers=2, capacity=2).stationary()
    >>> round(steady.blocking_probability, 9), round(steady.throughput, 9)
    (0.2, 0.8)
    """

    abandonment_probability = 0.0

    @cached_property
    def mean_idle_period(self) -> float:
        """The mean stay in the empty state, however rare that state is."""
        return 1 / self.model.arrival_rate

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time until service begins."""
        return self._time_until(stage=1)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time in the system."""
        return self._time_until(stage=0)

    def _time_until(self, stage: int) -> Law:
        """Follow one customer: stage 0 is gone, 1 is in service, and 1 + k is k-th in line."""
        model, seen = self.model, self.states.column("customers")
        admitted = seen != model.capacity
        stages = 1 + np.maximum(seen[admitted] - model.servers + 1, 0)
        entry = np.bincount(stages, self.probabilities[admitted])
        rates = np.full(len(entry) - 1, model.servers * model.service_rate)
        rates[0] = model.service_rate
        chain = CTMC(sparse.diags_array(rates, offsets=-1, format="csr"))
        return passage_law(chain, np.arange(len(entry)) <= stage, entry, self.report)


class ErlangASteadyState(MMcSteadyState):
    """The steady state of `MMc` with impatient customers. Times end when a customer gives up."""

    @cached_property
    def throughput(self) -> float:
        """Services completed in a unit of time."""
        return float(self.model.service_rate * (self._mass @ self._space.serving))

    @cached_property
    def abandonment_probability(self) -> float:  # type: ignore[override]
        """The share of all arrivals who give up while they wait."""
        giving_up = self.model.patience_rate * (self._mass @ self._space.waiting)
        return float(giving_up / self.model.arrival_rate)

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time until service begins or the customer gives up."""
        return self._time_to(_GONE, _SERVING)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time in the system, whether or not it ends with a service."""
        return self._time_to(_GONE)

    @overload
    def service_level(self, x: Number) -> float: ...
    @overload
    def service_level(self, x: Numbers) -> Floats: ...
    def service_level(self, x: Number | Numbers) -> float | Floats:
        """Return the share of all arrivals who start service within `x`, a time or several."""
        # By this time every wait has ended; at infinity the law would count those who gave up.
        is_over = np.greater(x, 750 / self.model.patience_rate)
        in_time = self._start_of_service.cdf(np.where(is_over, 0.0, x)) * self._entry.sum()
        return np.where(is_over, self.throughput / self.model.arrival_rate, in_time)[()]

    @cached_property
    def _start_of_service(self) -> Law:
        return self._time_to(_SERVING)

    @cached_property
    def _entry(self) -> np.ndarray:
        """The probability that an arrival is admitted at each stage."""
        seen = self._space.customers
        admitted = seen != self.model.capacity
        places = np.maximum(seen[admitted] - self.model.servers + 1, 0)
        return np.trim_zeros(np.bincount(_SERVING + places, self._mass[admitted], 2), "b")

    def _time_to(self, *stages: int) -> Law:
        """Follow one customer, who is k-th in line at the stage ``_SERVING + k``."""
        model, size = self.model, len(self._entry)
        line = np.arange(_SERVING + 1, size)
        onward = model.servers * model.service_rate + model.patience_rate * (line - line[:1])
        rates = np.concatenate(
            [[model.service_rate], onward, np.full(len(line), model.patience_rate)]
        )
        sources = np.concatenate([[_SERVING], line, line])
        targets = np.concatenate([[_GONE], line - 1, np.full(len(line), _GONE)])
        chain = CTMC(sparse.csr_array((rates, (sources, targets)), shape=(size, size)))
        return passage_law(chain, np.isin(np.arange(size), stages), self._entry, self.report)
