"""Two exponential queues in tandem: a customer who leaves the first joins the second."""

from dataclasses import dataclass
from typing import NamedTuple

from queuechains import RateBuilder


class State(NamedTuple):
    first: int
    second: int


@dataclass(frozen=True)
class Tandem(RateBuilder):
    arrival_rate: float
    first_rate: float
    second_rate: float
    start = State(0, 0)

    def moves(self, s):
        yield State(s.first + 1, s.second), self.arrival_rate
        if s.first:
            yield State(s.first - 1, s.second + 1), self.first_rate
        if s.second:
            yield State(s.first, s.second - 1), self.second_rate

    def customers(self, s):
        return s.first + s.second

    def level(self, s):  # it must cover every field that can grow
        return s.first + s.second


if __name__ == "__main__":
    steady = Tandem(arrival_rate=1.0, first_rate=2.0, second_rate=1.6).stationary()
    print(f"mean time through both: {steady.mean_response_time:.6f}")
    print(f"P(second queue > 10):   {steady.marginal('second').sf(10):.6f}")
