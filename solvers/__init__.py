"""Algorithms on any chain: stationary, transient and first-passage results."""

from solvers.evolution import accumulated_reward, expected_reward, transient

__all__ = ["accumulated_reward", "expected_reward", "transient"]
