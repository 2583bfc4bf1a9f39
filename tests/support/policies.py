"""Small policies written as a user would, for the tests of simulation and of studies."""

from dataclasses import dataclass
from typing import NamedTuple

from builders import RateBuilder, Timer


class Queue(NamedTuple):
    customers: int
    busy: bool


@dataclass(frozen=True)
class Threshold(RateBuilder):
    """M/M/1 with an N-policy and a service rate of 1."""

    rate: float = 0.5
    N: int = 1
    start = Queue(0, False)

    def moves(self, s):
        yield Queue(s.customers + 1, s.busy or s.customers + 1 >= self.N), self.rate
        if s.busy:
            yield Queue(s.customers - 1, s.customers > 1), 1.0

    def level(self, s):
        return s.customers

    def mean(self):
        return self.rate / (1 - self.rate) + (self.N - 1) / 2


def rules(start, moves=lambda s: [], timer=None, level=None, base=RateBuilder):
    """A model from plain functions of the state."""
    given = {"moves": moves, "timer": timer, "level": level}
    methods = {name: (lambda _, s, f=f: f(s)) for name, f in given.items() if f}
    return type("Policy", (base,), {"start": start, **methods})()


def lamp(on_for):
    """Off for an exponential time of mean 1, then on for a time of the given law."""
    return rules(
        "off",
        moves=lambda s: [("on", 1.0)] if s == "off" else [],
        timer=lambda s: Timer("on", on_for, then="off") if s == "on" else None,
    )
