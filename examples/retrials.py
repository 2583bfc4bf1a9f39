"""A retrial queue: a customer who finds the server busy joins an orbit, and tries again later."""

from dataclasses import dataclass
from typing import NamedTuple

from queuechains import LawLike, RateBuilder, Timer, Uniform


class State(NamedTuple):
    orbit: int
    busy: bool


@dataclass(frozen=True)
class RetrialQueue(RateBuilder):
    arrival_rate: float
    service: LawLike
    retrial_rate: float  # of each customer in the orbit
    start = State(0, False)

    def moves(self, s):
        yield State(s.orbit + s.busy, True), self.arrival_rate
        if s.orbit and not s.busy:
            yield State(s.orbit - 1, True), s.orbit * self.retrial_rate

    def timer(self, s):
        if s.busy:
            return Timer("service", self.service, then=State(s.orbit, False))

    def level(self, s):
        return s.orbit

    def customers(self, s):
        return s.orbit + s.busy


if __name__ == "__main__":
    queue = RetrialQueue(arrival_rate=0.6, service=Uniform(0.5, 1.5), retrial_rate=0.4)
    print("mean orbit, by the chain: ", queue.stationary().expect("orbit"))
    print("mean orbit, by simulation:", queue.simulate(seed=1, events=100_000).expect("orbit"))
