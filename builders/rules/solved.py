"""The steady state of a set of states, with the flows along its edges."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import solvers
from builders.rules.graph import Edges
from builders.rules.space import StateSpace
from chains.distribution import Distribution
from chains.structure import components
from chains.timed import TimedChain
from solvers.mrgp.steady import timed_steady_state

if TYPE_CHECKING:
    from builders.rules.repetition.window import Window
    from builders.rules.truncation.measures import Truncation


class Solved(NamedTuple):
    """What a steady-state result is made from."""

    space: StateSpace
    distribution: Distribution
    flows: Edges  # how often each move and each expiry happens, a unit of time
    tol: float | None = None  # what the user asked for
    truncation: "Truncation[Any] | None" = None  # if states were cut off
    window: "Window | None" = None  # if the space stands for infinitely many states


def solve_space(
    space: StateSpace,
    initial: np.ndarray,
    method: str = "auto",
    tol: float | None = None,
    guess: np.ndarray | None = None,
) -> Solved:
    """Return the steady state of the chain of `space`. With a `guess`, iterate from there."""
    chain, expiry_rates = space.chain(), np.zeros(len(space))
    if isinstance(chain, TimedChain):
        distribution, expiry_rates = timed_steady_state(chain, initial, method, tol)
    elif guess is not None and components(chain.moves)[0] == 1:
        from solvers.steady.iterative import solve_iteratively

        mass, report = solve_iteratively(chain.moves, chain.exit_rates, tol, guess)
        distribution = Distribution(mass, chain.states, report)
    else:
        distribution = solvers.stationary(chain, initial, method, tol)
    moves, expiries = space.moves, space.expiries
    flows = Edges(
        np.append(moves.source, expiries.source),
        np.append(moves.target, expiries.target),
        np.append(
            distribution.probabilities[moves.source] * moves.weight,
            expiry_rates[expiries.source] * expiries.weight,
        ),
    )
    return Solved(space, distribution, flows)
