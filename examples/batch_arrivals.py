"""M/G/1 with batch arrivals: customers come in groups and are served one at a time."""

from dataclasses import dataclass
from typing import NamedTuple

from builders import RateBuilder
from chains import Timer


class State(NamedTuple):
    customers: int
    busy: bool


@dataclass(frozen=True)
class BatchQueue(RateBuilder):
    batch_rate: float
    sizes: dict  # the probability of each size
    service: object
    start = State(0, False)

    def moves(self, s):
        for size, probability in self.sizes.items():
            yield State(s.customers + size, True), self.batch_rate * probability

    def timer(self, s):
        if s.busy:
            return Timer("service", self.service, then=State(s.customers - 1, s.customers > 1))

    def level(self, s):
        return s.customers


if __name__ == "__main__":
    steady = BatchQueue(0.3, sizes={1: 0.5, 2: 0.3, 5: 0.2}, service=1.0).stationary()
    print(steady)
    print(f"P(more than 100 customers) = {steady.queue_length.sf(100):.3e}")
