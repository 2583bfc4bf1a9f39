"""Transient distributions of timed chains."""

from solvers.timed.evolution.solve import timed_transient

__all__ = ["timed_transient"]
