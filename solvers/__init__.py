"""The algorithms of queuechains, on any chain: stationary, transient and passage results."""

from _queuechains_guard import require_own

require_own("chains")

from solvers.absorbing import accumulated_reward, expected_visits
from solvers.absorbing.visits import Visits
from solvers.evolution import expected_reward, transient
from solvers.evolution.interface import ReportedArray, ReportedFloat
from solvers.passage import FirstPassage, first_passage
from solvers.passage.result import PassageFrom
from solvers.steady import gth, stationary
from solvers.timed.steady import embedded

__all__ = [
    "FirstPassage",
    "PassageFrom",
    "ReportedArray",
    "ReportedFloat",
    "Visits",
    "accumulated_reward",
    "embedded",
    "expected_reward",
    "expected_visits",
    "first_passage",
    "gth",
    "stationary",
    "transient",
]
