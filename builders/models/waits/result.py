"""The steady state of a model that knows how its customers wait."""

from functools import cached_property

from builders.models.waits.law import Wait, WaitLaw
from builders.results import SteadyState
from chains.laws import Law


class WaitingSteadyState(SteadyState):
    """A steady state with the laws of the times, first come first served."""

    @cached_property
    def waiting_time(self) -> Law:
        """The law of the time until service begins."""
        return WaitLaw(self._wait, self._tol, self.report)

    @cached_property
    def response_time(self) -> Law:
        """The law of the time in the system."""
        return WaitLaw(self._wait.served(), self._tol, self.report)

    @cached_property
    def _wait(self) -> Wait:
        wait: Wait = self._space.model._wait(self)
        return wait
