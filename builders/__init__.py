"""The models of queuechains: rules to chains, built-in queues, closed forms and studies."""

from _queuechains_guard import require_own

require_own("chains", "solvers")

from builders.builder import RateBuilder, SlotBuilder
from builders.measures.d_policy.steady import DPolicySteadyState
from builders.measures.d_policy.transient import DPolicySnapshot, DPolicyTrajectory
from builders.measures.many_servers import MMcSteadyState
from builders.measures.nt_policy import NTPolicySteadyState
from builders.measures.one_server import (
    FiniteSourceSteadyState,
    MG1SteadyState,
    NPolicySteadyState,
    VacationSteadyState,
)
from builders.measures.slotted_vacations import DiscreteVacationSteadyState
from builders.models.d_policy import DPolicyMG1
from builders.models.discrete_vacation import DiscreteVacationQueue
from builders.models.finite_source import FiniteSourceMG1
from builders.models.mg1 import MG1
from builders.models.mmc import MMc
from builders.models.n_policy import NPolicyMG1
from builders.models.nt_policy import NTPolicyQueue
from builders.models.vacation_mm1 import VacationMM1
from builders.results import QueueTrajectory, Snapshot, SteadyState
from builders.rules.arrays import on_arrays
from builders.rules.batch import Batch
from builders.simulation.estimates import Estimate
from builders.simulation.laws import EstimatedLaw
from builders.simulation.results import SimulatedSnapshot, SimulatedTrajectory
from builders.simulation.steady import SimulatedSteadyState
from builders.studies import compare, optimize, sweep
from builders.studies.comparison import Comparison
from builders.studies.optimum import Optimum
from builders.studies.sweeps import Sweep
from chains.timed import Timer

__all__ = [
    "MG1",
    "Batch",
    "Comparison",
    "DPolicyMG1",
    "DPolicySnapshot",
    "DPolicySteadyState",
    "DPolicyTrajectory",
    "DiscreteVacationQueue",
    "DiscreteVacationSteadyState",
    "Estimate",
    "EstimatedLaw",
    "FiniteSourceMG1",
    "FiniteSourceSteadyState",
    "MG1SteadyState",
    "MMc",
    "MMcSteadyState",
    "NPolicyMG1",
    "NPolicySteadyState",
    "NTPolicyQueue",
    "NTPolicySteadyState",
    "Optimum",
    "QueueTrajectory",
    "RateBuilder",
    "SimulatedSnapshot",
    "SimulatedSteadyState",
    "SimulatedTrajectory",
    "SlotBuilder",
    "Snapshot",
    "SteadyState",
    "Sweep",
    "Timer",
    "VacationMM1",
    "VacationSteadyState",
    "compare",
    "on_arrays",
    "optimize",
    "sweep",
]
