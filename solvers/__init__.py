"""Algorithms on any chain: stationary, transient and first-passage results."""

from solvers.evolution import accumulated_reward, expected_reward, transient
from solvers.passage import FirstPassage, first_passage
from solvers.steady import gth, stationary
from solvers.timed.steady import embedded

__all__ = [
    "FirstPassage",
    "accumulated_reward",
    "embedded",
    "expected_reward",
    "first_passage",
    "gth",
    "stationary",
    "transient",
]
