"""Studies of a model: its routes compared, its parameters swept, its thresholds optimised."""

from builders.studies.comparison import compare
from builders.studies.optimum import optimize
from builders.studies.sweeps import sweep

__all__ = ["compare", "optimize", "sweep"]
