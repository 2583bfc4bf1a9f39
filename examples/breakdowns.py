"""A server that breaks down while it serves, and takes a time of any law to repair.

A breakdown drops the service timer, so the interrupted service starts again with a new draw.
"""

from dataclasses import dataclass
from typing import NamedTuple

from builders import RateBuilder
from chains import Erlang, Timer, Uniform


class State(NamedTuple):
    customers: int
    broken: bool


@dataclass(frozen=True)
class UnreliableQueue(RateBuilder):
    arrival_rate: float
    service: object
    failure_rate: float
    repair: object
    start = State(0, False)

    def moves(self, s):
        yield State(s.customers + 1, s.broken), self.arrival_rate
        if self.busy(s):
            yield State(s.customers, True), self.failure_rate

    def timer(self, s):
        if s.broken:
            return Timer("repair", self.repair, then=State(s.customers, False))
        if s.customers:
            return Timer("service", self.service, then=State(s.customers - 1, False))

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.customers > 0 and not s.broken


if __name__ == "__main__":
    queue = UnreliableQueue(0.5, Erlang(2, 2.0), failure_rate=0.1, repair=Uniform(2, 4))
    print("P(broken) at t = 1, 5, 20:", queue.transient([1, 5, 20]).prob(broken=True))
    print("P(broken) in the long run:", queue.stationary().prob(broken=True))
