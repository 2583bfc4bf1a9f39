"""The NT-policy in continuous time: start at N customers, or when the first has waited T."""

from dataclasses import dataclass
from typing import NamedTuple

from queuechains import Erlang, LawLike, RateBuilder, Timer, sweep


class State(NamedTuple):
    customers: int
    busy: bool


@dataclass(frozen=True)
class ContinuousNT(RateBuilder):
    arrival_rate: float
    service: LawLike
    N: int
    T: float
    start = State(0, False)

    def moves(self, s):
        # The N-th arrival leads to a state with another timer, and so drops the patience.
        yield State(s.customers + 1, s.busy or s.customers + 1 >= self.N), self.arrival_rate

    def timer(self, s):
        if s.busy:
            return Timer("service", self.service, then=State(s.customers - 1, s.customers > 1))
        if s.customers:
            return Timer("patience", self.T, then=State(s.customers, True))

    def level(self, s):
        return s.customers


if __name__ == "__main__":
    queue = ContinuousNT(arrival_rate=0.5, service=Erlang(3, 3.0), N=5, T=8.0)
    print(sweep(queue, T=[1, 2, 4, 8, 16, 32], measures=["mean_response_time", "mean_cycle"]))
