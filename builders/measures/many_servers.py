"""The steady state of the M/M/c queue, with the laws of its times."""

from functools import cached_property

import numpy as np
from scipy import sparse

from builders.measures.tagged import passage_law
from builders.results import SteadyState
from chains.chain import CTMC
from chains.laws import Law


class MMcSteadyState(SteadyState):
    """The steady state of `MMc`. Times are those of the customers who are admitted."""

    @cached_property
    def mean_idle_period(self) -> float:
        """The mean stay in the empty state, however rare that state is."""
        return 1 / self.model.arrival_rate

    @cached_property
    def blocking_probability(self) -> float:
        """The probability that an arrival finds no room."""
        capacity = self.model.capacity
        return 0.0 if capacity is None else self.prob(customers=capacity)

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
