"""The long-run distribution of a chain."""

from solvers.steady.solve import stationary

__all__ = ["stationary"]
