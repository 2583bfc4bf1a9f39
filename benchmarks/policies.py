"""Policies as a user writes them, and the textbook method for the one with many phases."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from builders import Batch, RateBuilder, Timer, on_arrays
from chains import Geometric


class State(NamedTuple):
    a: Any
    b: Any = 0
    c: Any = 0


class Queue(RateBuilder):
    start = State(0)

    def level(self, s):
        return s.a

    def customers(self, s):
        return self.level(s)


@dataclass(frozen=True)
class Modulated(Queue):
    """MMPP/G/1, with arrivals in groups of a mean `size`."""

    load: float
    service: Any = 1.0
    phases: int = 1
    size: float = 1.0

    def moves(self, s):
        rate = self.load / self.size * (0.5 + (s.b + 0.5) / self.phases)
        if self.size == 1:
            yield State(s.a + 1, s.b), rate
        else:
            yield Batch(Geometric(1 / self.size), lambda k: State(s.a + k, s.b)), rate
        if self.phases > 1:
            yield State(s.a, (s.b + 1) % self.phases), 1.0

    def timer(self, s):
        return Timer("service", self.service, then=State(s.a - 1, s.b)) if s.a else None


class Staggered(Queue):
    """100 servers that are set up one at a time, at the load 0.7."""

    def moves(self, s):
        yield State(s.a + 1, s.b), 70.0
        yield State(s.a - 1, min(s.b, s.a - 1)), 1.0 * s.b
        yield State(s.a, s.b + 1), 0.1 * (s.b < min(s.a, 100))


class Priority(Queue):
    """Two classes at the load 0.9, of which `c` is in service and is not preempted."""

    def moves(self, s):
        yield State(s.a + 1, s.b, s.c or 1), 0.45
        yield State(s.a, s.b + 1, s.c or 2), 0.45

    def timer(self, s):
        high, low = s.a - (s.c == 1), s.b - (s.c == 2)
        return (
            Timer("service", 1.0, State(high, low, 1 if high else 2 * (low > 0))) if s.c else None
        )

    def level(self, s):
        return s.a + s.b


class Polling(Priority):
    """Two lines at the load 0.9, served to exhaustion; `a` is the one that the server is at."""

    def moves(self, s):
        yield s._replace(a=s.a + 1), 0.45
        yield s._replace(b=s.b + 1), 0.45

    def timer(self, s):
        if s.c:
            return Timer("service", 1.0, then=State(s.a - 1, s.b, int(s.a > 1)))
        return Timer("switch", 0.5, then=State(s.b, s.a, int(s.b > 0)))


class Network(Queue):
    """Three queues in a row at the load 0.8, with a fifth of the output fed back."""

    @on_arrays
    def moves(self, s):
        yield State(s.a + 1, s.b, s.c), 0.64
        yield State(s.a - 1, s.b + 1, s.c), 1.0 * (s.a > 0)
        yield State(s.a, s.b - 1, s.c + 1), 1.0 * (s.b > 0)
        yield State(s.a + 1, s.b, s.c - 1), 0.2 * (s.c > 0)
        yield State(s.a, s.b, s.c - 1), 0.8 * (s.c > 0)

    @on_arrays
    def level(self, s):
        return s.a + s.b + s.c

    customers = level


class MapPh1(Queue):
    """MAP/PH/1 at the load 0.999: a cycle of `side` arrival phases, and as many Coxian stages."""

    repeats_from = 2

    def __init__(self, side):
        self.side, self.arrival = side, 0.999 * np.linspace(0.5, 1.5, side)
        goes_on, speed = 0.9 * (np.arange(side) < side - 1), np.linspace(1, 2, side)
        speed *= 0.9 ** np.arange(side) @ (1 / speed)
        self.onward, self.done = speed * goes_on, speed * (1 - goes_on)

    @on_arrays
    def moves(self, s):
        stage = s.c % self.side
        yield State(s.a + 1, s.b, s.c), self.arrival[s.b % self.side]
        yield State(s.a, (s.b + 1) % self.side, s.c), self.side / 2
        yield State(s.a, s.b, s.c + 1), self.onward[stage] * (s.a > 0)
        yield State(s.a - 1, s.b, 0 * s.c), self.done[stage] * (s.a > 0)

    @on_arrays
    def level(self, s):
        return s.a

    customers = level


def logarithmic_reduction(side):
    """The mean from the blocks, by the algorithm of Latouche and Ramaswami (1993)."""
    model, eye, whole = MapPh1(side), np.eye(side), np.eye(side**2)
    up = np.kron(np.diag(model.arrival), eye)
    down = np.kron(eye, np.outer(model.done, eye[0]))
    idle = np.kron(side / 2 * (np.roll(eye, 1, axis=1) - eye), eye) - up
    local = idle + np.kron(eye, np.diag(model.onward[:-1], 1) - np.diag(model.onward + model.done))

    def mean():
        rise, fall = np.hsplit(np.linalg.solve(-local, np.hstack([up, down])), 2)
        G, reach = fall, rise
        while np.abs(reach).max() > 1e-16:
            squares = np.hstack([rise @ rise, fall @ fall])
            rise, fall = np.hsplit(np.linalg.solve(whole - rise @ fall - fall @ rise, squares), 2)
            G, reach = G + reach @ fall, reach @ rise
        R = up @ np.linalg.inv(-local - up @ G)
        mass, balance = np.linalg.solve(whole - R, np.ones(side**2)), (idle + R @ down).T
        balance[0] = mass
        return np.linalg.solve(balance, whole[0]) @ R @ np.linalg.solve(whole - R, mass)

    return mean
