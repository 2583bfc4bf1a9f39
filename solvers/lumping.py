"""A chain on some of its states, with the others lumped into a few absorbing ones."""

from typing import TypeAlias

import numpy as np

from chains.chain import CTMC, DTMC, Chain
from chains.timed import TimedChain
from solvers.elimination.graphs import lumped, with_moves

AnyChain: TypeAlias = DTMC | CTMC | TimedChain


def lumped_chain(
    chain: Chain, kept: np.ndarray, label: np.ndarray, size: int, discount: float = 0.0
) -> AnyChain:
    """Return the chain on the states `kept`, of the same kind. The arguments are those of `lumped`.

    With a `discount`, each kept state also moves to the last state at that rate.
    """
    count = len(kept)
    moves, sinks = lumped(chain.moves, kept, label, size), size - count
    if discount and count:
        moves, _ = with_moves(
            moves, np.arange(count), np.full(count, size - 1), np.full(count, discount)
        )
    if isinstance(chain, DTMC):
        moves.data /= 1 + discount
        stay = np.append(chain.stay[kept] / (1 + discount), np.ones(sinks))
        return DTMC._trusted(moves, stay=stay)
    if isinstance(chain, TimedChain):
        timer_of = np.append(chain.timer_of[kept], np.full(sinks, -1))
        timers = timer_of, chain.timer_names, chain.timer_laws
        return TimedChain._trusted(moves, *timers, lumped(chain.rings, kept, label, size))
    return CTMC._trusted(moves)
