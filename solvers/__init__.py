"""The algorithms of queuechains, on any chain: stationary, transient and passage results."""

from _queuechains_guard import require_own

require_own("chains")

from solvers.absorbing.visits import Visits, expected_visits
from solvers.interface.passage import first_passage
from solvers.interface.rewards import accumulated_reward
from solvers.interface.steady import stationary
from solvers.interface.transients import expected_reward, transient
from solvers.mrgp.steady import embedded
from solvers.passage.result import FirstPassage, PassageFrom
from solvers.steady.arrays import gth
from solvers.transients.reported import ReportedArray, ReportedFloat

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
