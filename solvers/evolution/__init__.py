"""Where a chain is at given times, and what it earns there."""

from solvers.evolution.interface import expected_reward, transient

__all__ = ["expected_reward", "transient"]
