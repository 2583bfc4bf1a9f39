"""A user's program, which `make lint` checks with mypy. It is never run.

Each ``type: ignore`` marks a mistake that mypy must find, since an unused one is an error too.
"""

# mypy: allow-untyped-defs, check-untyped-defs

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, assert_type

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

import queuechains as qc
from queuechains import (
    CTMC,
    DTMC,
    MG1,
    FiniteSourceMG1,
    Law,
    MMc,
    NPolicyMG1,
    NTPolicyQueue,
    Pareto,
    RateBuilder,
    Timer,
    Uniform,
    compare,
    first_passage,
    stationary,
    transient,
)

Floats = NDArray[np.float64]

# The README


class Gathering(NamedTuple):
    customers: int
    busy: bool


class WakesAtFive(RateBuilder):
    start = Gathering(0, False)
    discipline = "fcfs"

    def moves(self, s):
        yield Gathering(s.customers + 1, s.busy or s.customers == 4), 0.7

    def timer(self, s):
        if s.busy:
            following = Gathering(s.customers - 1, s.customers > 1)
            return Timer("service", Pareto(2.5, 0.6), then=following)

    def level(self, s):
        return s.customers


steady = WakesAtFive().stationary()
assert_type(steady.waiting_time.ppf(0.99), float)
assert_type(steady.queue_length.sf(1000), float)
assert_type(compare(MMc(arrival_rate=9, service_rate=1, servers=10)), qc.Comparison)

queue = NPolicyMG1(arrival_rate=0.8, service=1.0, N=5)
assert_type(queue.stationary().waiting_time.ppf(0.99), float)
assert_type(queue.transient([1, 10, 100], customers=2).mean_queue_length, np.ndarray)
assert_type(stationary(DTMC([[0.9, 0.1], [0.3, 0.7]], states=["dry", "wet"])), qc.Distribution)

# The tutorial

machine = CTMC([[0, 0.1, 0.001], [0, 0, 0.5], [2, 0, 0]], states=["good", "worn", "broken"])
pi = stationary(machine)
assert_type(pi["broken"], float)
assert_type(pi.report, qc.Report)
week = transient(machine, "good", [1, 3, 7])
assert_type(week.prob(["broken"]), np.ndarray)
failure = first_passage(machine, ["broken"])
print(failure.mean[0])
assert_type(failure.cdf(7, "good"), float)

shop = FiniteSourceMG1(sources=50, arrival_rate=0.016, service=Uniform(0.5, 1.5)).stationary()
assert_type(shop, qc.FiniteSourceSteadyState)
assert_type(shop.queue_length.pmf(35), float)
assert_type(shop.response_time.ppf(0.95), float)
assert_type(shop.queue_length.plot(log=True), Axes)
plt.savefig("machines.png")

rush = NPolicyMG1(arrival_rate=1.5, service=1.0, N=3)
assert_type(rush.transient([1, 5, 20], customers=2, busy=True), qc.QueueTrajectory)
assert_type(compare(NTPolicyQueue(arrival_prob=0.3, N=4, T=10)).agree, bool | None)


class State(NamedTuple):
    customers: int
    speed: int


class TwoSpeeds(RateBuilder):
    start = State(0, 0)

    def moves(self, s):
        yield State(s.customers + 1, s.speed or 1), 0.9

    def timer(self, s):
        if s.speed:
            left = s.customers - 1
            following = State(left, 2 if left > 3 else min(left, 1))
            return Timer(s.speed, Pareto(2.5, 0.6 / s.speed), then=following)

    def busy(self, s):
        return s.speed > 0

    def level(self, s):
        return s.customers


assert_type(TwoSpeeds().stationary(), qc.SteadyState)
assert_type(TwoSpeeds().stationary().queue_length.sf(1000), float)

# Rules with a state type of the user's own


@dataclass
class Annotated(RateBuilder):
    service: qc.LawLike
    start = State(0, 0)
    discipline = "fcfs"

    def moves(self, s: State) -> Iterator[tuple[State | qc.Batch, float]]:
        yield qc.Batch(qc.Geometric(0.5), lambda k: State(s.customers + k, 1)), 0.2

    def timer(self, s: State) -> Timer | None:
        left = s.customers - 1
        return Timer("service", self.service, then=State(left, min(left, 1))) if s.speed else None

    def busy(self, s: State) -> bool:
        return s.speed > 0

    def departures(self, s: State, following: State) -> int:
        return int(following.customers < s.customers)

    @qc.on_arrays
    def level(self, s: State) -> int:
        return s.customers


class Faster(MMc):
    start = State(0, 1)
    repeats_from = 4

    def moves(self, s: State) -> Iterator[tuple[State, float]]:
        yield State(s.customers + 1, s.speed), self.arrival_rate


assert_type(Annotated(2.0).stationary().waiting_time, Law)
assert_type(Annotated(2.0).simulate(seed=1), qc.SimulatedSteadyState)

# One time or many

grid = np.linspace(0, 1, 5)
assert_type(transient(machine, {"good": 1.0}, 2.5), qc.Distribution)
assert_type(transient(machine, pi, grid), qc.Trajectory)
assert_type(transient(machine, [1, 0, 0], range(3))[0], qc.Distribution)
assert_type(week[1:], qc.Trajectory)
assert_type(qc.expected_reward(machine, "good", {"good": 1}, 2).report, qc.Report)
assert_type(qc.accumulated_reward(machine, "good", [1, 1, 0], until="broken"), qc.ReportedFloat)
assert_type(qc.accumulated_reward(machine, "good", lambda s: s != "worn", grid), qc.ReportedArray)
assert_type(qc.expected_visits(machine, "good", until=["broken"]), qc.Visits)
assert_type(failure["worn"].mean, float)
assert_type(shop.waiting_time.cdf(grid), Floats)
assert_type(shop.waiting_time.cdf(np.float64(1)), float)
assert_type(shop.service_level([1, 2]), Floats)
assert_type(Uniform(0, 1).lst(1j), complex)
assert_type(Uniform(0, 1).rvs(3, random_state=1), Floats)
assert_type(queue.transient(3).mean_queue_length, float)
assert_type(queue.transient(grid)[0], qc.Snapshot)
assert_type([now.utilization for now in queue.transient(grid)], list[float])
assert_type(queue.simulate(seed=1).waiting_time.ppf(0.9).low, float)
assert_type(queue.simulate(2.0, runs=500).utilization, qc.Estimate[float])
assert_type(queue.simulate(grid).utilization.value, np.ndarray)

# Each model's own results

print(queue.service.mean())
assert_type(replace(queue, service=2).stationary(tol=1e-9), qc.NPolicySteadyState)
assert_type(queue.closed_form.stationary().waiting_time, Law)
assert_type(queue.closed_form.transient(1).utilization, float)
assert_type(MG1(0.5, 1.0, capacity=5).stationary().blocking_probability, float)
assert_type(MG1(0.5, 1.0, capacity=5).simulate().blocking_probability.value, float)
assert_type(MMc(12, 1, 10, patience_rate=0.5).stationary().abandonment_probability, float)
assert_type(MMc(1, 1, 2).transient(1, varying={"servers": {0: 2, 8: 5}}), qc.Snapshot)
assert_type(NTPolicyQueue(0.3, 4, 10).stationary().phase_lengths, tuple[Law, ...])
assert_type(qc.VacationMM1(1, 2, vacation=3).stationary(), qc.VacationSteadyState)
assert_type(qc.DiscreteVacationQueue(0.2, 0.5, 3).transient([1, 2]), qc.QueueTrajectory)
assert_type(qc.DPolicyMG1(0.5, 1.0, D=2).stationary().work, Law)
assert_type(qc.DPolicyMG1(0.5, 1.0, D=2).transient(grid)[0], qc.DPolicySnapshot)

# Studies

table = qc.sweep(NPolicyMG1, arrival_rate=0.5, service=1, N=[1, 2], executor=ProcessPoolExecutor())
assert_type(table["N"], np.ndarray)
assert_type(qc.optimize(queue, N=range(1, 9), cost=lambda s: s.mean_waiting_time).cost, float)

# Mistakes

MG1(0.5, service="fast")  # type: ignore[arg-type]
queue.service.meen()  # type: ignore[union-attr]
compare(machine)  # type: ignore[arg-type]
transient(machine, "good", None)  # type: ignore[call-overload]
queue.simulate(sead=1)  # type: ignore[call-overload]
print(queue.stationary().blocking_probability)  # type: ignore[attr-defined]
print(queue.transient(1).times)  # type: ignore[attr-defined]
