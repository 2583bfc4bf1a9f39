"""The data of queuechains: what a chain, a law and a result are; file formats; plots."""

from chains.chain import CTMC, DTMC
from chains.distribution import Distribution, Trajectory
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
    Uniform,
    Weibull,
)
from chains.limits import limits
from chains.repeating import RepeatingChain
from chains.report import Report
from chains.timed import TimedChain, Timer

__all__ = [
    "CTMC",
    "DTMC",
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
    "LogNormal",
    "NoClosedForm",
    "NotUnique",
    "Pareto",
    "PhaseType",
    "RepeatingChain",
    "Report",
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
