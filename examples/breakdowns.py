"""A server that breaks down while it serves, and takes a time of any law to repair.

A breakdown drops the service timer, so the interrupted service starts again with a new draw.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import pyplot

from queuechains import Erlang, LawLike, RateBuilder, Timer, Uniform


class State(NamedTuple):
    customers: int
    broken: bool


@dataclass(frozen=True)
class UnreliableQueue(RateBuilder):
    arrival_rate: float
    service: LawLike
    failure_rate: float
    repair: LawLike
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
    times = np.linspace(0, 20, 41)
    broken = queue.transient(times).prob(broken=True)
    long_run = queue.stationary().prob(broken=True)
    print(f"P(broken) is {broken[-1]:.6f} at t = 20, and {long_run:.6f} in the long run")

    figure, ax = pyplot.subplots(figsize=(9, 3.6), layout="constrained")
    ax.plot(times, broken, label="from an empty start")
    ax.axhline(long_run, color="grey", linestyle="--", label="in the long run")
    ax.set(xlabel="time", ylabel="P(broken)", xlim=(0, 20), ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/breakdowns.png", dpi=130)
