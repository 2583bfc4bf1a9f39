"""The D-policy as rules, for the states that a simulation records."""

from builders.builder import RateBuilder
from builders.simulation.d_policy import State


class DPolicy(RateBuilder):
    """What is seen of the policy from outside: the customers and the server."""

    start = State(0, False)
    discipline = "fcfs"

    def level(self, s: State) -> int:
        return s.customers

    def _initial(self, customers: int, busy: bool) -> State:
        return State(customers, busy)
