"""Whether, and when, a chain first reaches a set of states."""

from solvers.passage.result import FirstPassage
from solvers.passage.solve import first_passage

__all__ = ["FirstPassage", "first_passage"]
