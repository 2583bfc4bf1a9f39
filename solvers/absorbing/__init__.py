"""What a chain does until it is absorbed or stopped: its visits, and the rewards for them."""

from solvers.absorbing.rewards import accumulated_reward
from solvers.absorbing.visits import Visits, expected_visits

__all__ = ["Visits", "accumulated_reward", "expected_visits"]
