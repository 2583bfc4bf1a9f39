"""A third opinion: estimates with confidence intervals, from the rules and not from the matrix."""

from builders.simulation.estimates import Estimate
from builders.simulation.interface import simulate

__all__ = ["Estimate", "simulate"]
