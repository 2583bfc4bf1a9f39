"""The steady state of a model that knows how its customers wait."""

from functools import cached_property

from builders.results import SteadyState
from chains.laws import Law


class WaitingSteadyState(SteadyState):
    """A steady state with the laws of the times, first come first served."""

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time until service begins."""
        return self._time(served=False)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time in the system."""
        return self._time(served=True)

    def _time(self, served: bool) -> Law:
        return self._space.model._wait(self)(served=served, tol=self._tol, origin=self.report)
