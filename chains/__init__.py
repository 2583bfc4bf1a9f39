"""What a chain, a law and a result are; file formats; plots."""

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
from chains.limits import limits
from chains.report import Report

__all__ = [
    "CTMC",
    "DTMC",
    "ChainError",
    "ChainWarning",
    "Distribution",
    "InvalidChain",
    "InvalidModel",
    "NoClosedForm",
    "NotUnique",
    "Report",
    "ToleranceNotMet",
    "TooLarge",
    "Trajectory",
    "UnstableModel",
    "limits",
]
