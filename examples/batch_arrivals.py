"""M/G/1 with batch arrivals: customers come in groups of any size, and are served one by one."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from matplotlib import pyplot

from queuechains import Batch, Geometric, LawLike, RateBuilder, Timer


class State(NamedTuple):
    customers: int
    busy: bool


@dataclass(frozen=True)
class BatchQueue(RateBuilder):
    batch_rate: float
    size: LawLike
    service: LawLike
    start = State(0, False)

    def moves(self, s):
        yield Batch(self.size, lambda k: State(s.customers + k, True)), self.batch_rate

    def timer(self, s):
        if s.busy:
            return Timer("service", self.service, then=State(s.customers - 1, s.customers > 1))

    def level(self, s):
        return s.customers


if __name__ == "__main__":
    figure, ax = pyplot.subplots(figsize=(9, 3.6), layout="constrained")
    counts = range(101)
    for mean_size in 1, 2, 5:  # the load is 0.6 each time
        steady = BatchQueue(0.6 / mean_size, Geometric(1 / mean_size), service=1.0).stationary()
        print(f"groups of {mean_size} on average: mean wait {steady.mean_waiting_time:.4f}")
        ax.semilogy(counts, steady.queue_length.sf(counts), label=f"groups of {mean_size}")
    ax.set(xlabel="n", ylabel="P(more than n customers)", xlim=(0, 100), ylim=(1e-12, 1))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/batch_arrivals.png", dpi=130)
