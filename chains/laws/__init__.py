"""Probability laws: the times that models take, and the results that they give."""

from chains.laws.base import Law
from chains.laws.convert import as_law
from chains.laws.discrete import Deterministic, Discrete, Empirical, Geometric
from chains.laws.gamma import Erlang, Exponential, Gamma
from chains.laws.long_tailed import LogNormal, Pareto, Weibull
from chains.laws.phase import HyperExponential, PhaseType
from chains.laws.results import Computed, Counting, Tabulated
from chains.laws.time_law import TimeLaw
from chains.laws.uniform import Uniform

__all__ = [
    "Computed",
    "Counting",
    "Deterministic",
    "Discrete",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Geometric",
    "HyperExponential",
    "Law",
    "LogNormal",
    "Pareto",
    "PhaseType",
    "Tabulated",
    "TimeLaw",
    "Uniform",
    "Weibull",
    "as_law",
]
