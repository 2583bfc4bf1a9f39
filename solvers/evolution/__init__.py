"""Where a chain is at given times, and what it has earned by then."""

from solvers.evolution.interface import accumulated_reward, expected_reward, transient

__all__ = ["accumulated_reward", "expected_reward", "transient"]
