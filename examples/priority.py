"""The wait of a low-priority customer, whom urgent customers overtake but never interrupt.

The queue as a whole is not first come, first served, but the ordinary class is. So `customers` and
`busy` speak of that class alone, and the urgent customers become a part of the server's state.
"""

from dataclasses import dataclass
from typing import NamedTuple

from queuechains import Exponential, LawLike, RateBuilder, Timer, compare

URGENT_ROOM = 12  # so large that next to nobody is turned away


class State(NamedTuple):
    customers: int
    urgent: int
    serving: str  # "urgent", "ordinary", or "" for nobody


@dataclass(frozen=True)
class OrdinaryClass(RateBuilder):
    arrival_rate: float
    urgent_rate: float
    service: LawLike
    start = State(0, 0, "")
    discipline = "fcfs"

    def moves(self, s):
        yield State(s.customers + 1, s.urgent, s.serving or "ordinary"), self.arrival_rate
        if s.urgent < URGENT_ROOM:
            yield State(s.customers, s.urgent + 1, s.serving or "urgent"), self.urgent_rate

    def timer(self, s):
        if s.serving:
            left = s.customers - (s.serving == "ordinary"), s.urgent - (s.serving == "urgent")
            return Timer("service", self.service, then=self.next_in_line(*left))

    def next_in_line(self, customers, urgent):
        return State(customers, urgent, "urgent" if urgent else "ordinary" if customers else "")

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.serving == "ordinary"


if __name__ == "__main__":
    queue = OrdinaryClass(arrival_rate=0.4, urgent_rate=0.2, service=Exponential(1.0))
    comparison = compare(queue, simulate={"events": 100_000}, seed=1)
    steady = comparison.chain
    print(comparison)
    print("99% of the ordinary customers wait less than", steady.waiting_time.ppf(0.99))
    print("The share who start service within 5:", steady.service_level(5))
