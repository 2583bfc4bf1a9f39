"""M/G/1 with vacations: the server leaves whenever the queue empties.

With multiple vacations it leaves again if it comes back to nobody; with a single one it waits.
"""

from dataclasses import dataclass
from typing import NamedTuple

from queuechains import Gamma, LawLike, RateBuilder, Timer, Uniform


class State(NamedTuple):
    customers: int
    present: bool


@dataclass(frozen=True)
class VacationQueue(RateBuilder):
    arrival_rate: float
    service: LawLike
    vacation: LawLike
    multiple: bool
    start = State(0, False)

    def moves(self, s):
        yield State(s.customers + 1, s.present), self.arrival_rate

    def timer(self, s):
        if not s.present:
            stays = s.customers > 0 or not self.multiple
            return Timer("vacation", self.vacation, then=State(s.customers, stays))
        if s.customers:
            return Timer("service", self.service, then=State(s.customers - 1, s.customers > 1))

    def level(self, s):
        return s.customers

    def busy(self, s):
        return s.present and s.customers > 0


if __name__ == "__main__":
    for multiple in True, False:
        queue = VacationQueue(0.5, Gamma(2.5, 2.5), Uniform(1, 4), multiple)
        print(f"multiple={multiple}: mean response {queue.stationary().mean_response_time:.6f}")
