"""M/G/1 with an N-policy and a set-up time: the N-th customer starts the server warming up."""

from dataclasses import dataclass
from typing import NamedTuple

from queuechains import Erlang, LawLike, RateBuilder, Timer, Uniform, compare


class State(NamedTuple):
    customers: int
    server: str  # "off", "setup" or "on"


@dataclass(frozen=True)
class SetupQueue(RateBuilder):
    arrival_rate: float
    service: LawLike
    setup: LawLike
    N: int
    start = State(0, "off")

    def moves(self, s):
        wakes = s.server == "off" and s.customers + 1 >= self.N
        yield State(s.customers + 1, "setup" if wakes else s.server), self.arrival_rate

    def timer(self, s):
        if s.server == "setup":
            return Timer("setup", self.setup, then=State(s.customers, "on"))
        if s.server == "on":
            left = s.customers - 1
            return Timer("service", self.service, then=State(left, "on" if left else "off"))

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.server == "on"


if __name__ == "__main__":
    queue = SetupQueue(0.6, service=Erlang(2, 2.0), setup=Uniform(1, 3), N=4)
    print(compare(queue, simulate={"events": 100_000}, seed=1))
