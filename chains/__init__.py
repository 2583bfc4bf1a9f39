"""The data of queuechains: what a chain, a law and a result are; file formats; plots."""

from chains.chain import CTMC, DTMC, Chain
from chains.distribution import Distribution
from chains.errors import (
    ChainError,
    ChainWarning,
    InvalidChain,
    InvalidModel,
    NoClosedForm,
    NotUnique,
    ToleranceNotMet,
    TooLarge,
    UnstableModel,
)
from chains.formats import read, write
from chains.laws import (
    Deterministic,
    Discrete,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    Geometric,
    HyperExponential,
    Law,
    LogNormal,
    Pareto,
    PhaseType,
    TimeLaw,
    Uniform,
    Weibull,
)
from chains.limits import limits
from chains.repeating import RepeatingChain
from chains.report import Report
from chains.sampling import SamplePath
from chains.states import States
from chains.timed import TimedChain, Timer
from chains.trajectory import Trajectory
from chains.typing import LawLike, RewardLike, StartLike, TargetsLike

__all__ = [
    "CTMC",
    "DTMC",
    "Chain",
    "ChainError",
    "ChainWarning",
    "Deterministic",
    "Discrete",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Geometric",
    "HyperExponential",
    "InvalidChain",
    "InvalidModel",
    "Law",
    "LawLike",
    "LogNormal",
    "NoClosedForm",
    "NotUnique",
    "Pareto",
    "PhaseType",
    "RepeatingChain",
    "Report",
    "RewardLike",
    "SamplePath",
    "StartLike",
    "States",
    "TargetsLike",
    "TimeLaw",
    "TimedChain",
    "Timer",
    "ToleranceNotMet",
    "TooLarge",
    "Trajectory",
    "Uniform",
    "UnstableModel",
    "Weibull",
    "limits",
    "read",
    "write",
]
