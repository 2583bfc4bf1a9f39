"""The models of queuechains: rules to chains, built-in queues, closed forms and studies."""

from _queuechains_guard import require_own

require_own("chains", "solvers")

from builders.models.d_policy import DPolicyMG1
from builders.models.discrete_vacation import DiscreteVacationQueue
from builders.models.finite_source import FiniteSourceMG1
from builders.models.mg1 import MG1
from builders.models.mmc import MMc
from builders.models.n_policy import NPolicyMG1
from builders.models.nt_policy import NTPolicyQueue
from builders.models.vacation_mm1 import VacationMM1
from builders.rules.arrays import on_arrays
from builders.rules.batch import Batch
from builders.rules.builder import RateBuilder, SlotBuilder
from builders.studies import compare, optimize, sweep
from chains.timed import Timer

__all__ = [
    "MG1",
    "Batch",
    "DPolicyMG1",
    "DiscreteVacationQueue",
    "FiniteSourceMG1",
    "MMc",
    "NPolicyMG1",
    "NTPolicyQueue",
    "RateBuilder",
    "SlotBuilder",
    "Timer",
    "VacationMM1",
    "compare",
    "on_arrays",
    "optimize",
    "sweep",
]
