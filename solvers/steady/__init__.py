"""The long-run distribution of a chain."""

from solvers.steady.arrays import gth
from solvers.steady.solve import stationary

__all__ = ["gth", "stationary"]
