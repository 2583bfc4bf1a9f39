"""Random paths of a chain."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from chains.distribution import initial_vector
from chains.errors import ChainError
from chains.limits import require
from chains.states import States

_BATCH = 1024
_BYTES_PER_STEP, _BYTES_PER_JUMP = 24, 72


class SamplePath(NamedTuple):
    """A path in continuous time: the chain enters ``states[k]`` at ``times[k]``.

    Examples
    --------
    >>> from queuechains import CTMC
    >>> path = CTMC([[0, 1], [0, 0]], states=["up", "down"]).sample("up", 100, seed=1)
    >>> path.states, len(path.times)
    (['up', 'down'], 2)
    """

    times: np.ndarray  #: The times of the jumps, starting with 0.
    states: list[Any]  #: The state that is entered at each of them.


def random_generator(seed: Any) -> np.random.Generator:
    """Return the generator that `seed` stands for."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ChainError(
            f"seed={seed!r} cannot be used: give a whole number of at least 0, or a NumPy Generator"
        ) from None


def sample_steps(
    matrix: sparse.csr_array, states: States, initial: Any, t: float, seed: Any
) -> list[Any]:
    """Return the states at the steps 0, ..., `t` of a transition matrix."""
    if _checked_time(t) % 1:
        raise ChainError(f"t={t!r} is not a whole number of steps")
    require("this path", steps=t, memory=_BYTES_PER_STEP * t)
    walk = _walk(matrix, initial_vector(states, initial), random_generator(seed))
    return _named(states, [next(walk) for _ in range(int(t) + 1)])


def sample_jumps(
    moves: sparse.csr_array, rates: np.ndarray, states: States, initial: Any, t: float, seed: Any
) -> SamplePath:
    """Return the jumps up to time `t` of a chain with these moves and exit `rates`."""
    end, rng = _checked_time(t), random_generator(seed)
    fewest = end * float(rates.min())
    require("this path", steps=fewest, memory=_BYTES_PER_JUMP * fewest)
    walk = _walk(moves, initial_vector(states, initial), rng)
    times, visited, now = [], [], 0.0
    for position, stay in zip(walk, _draws(rng.standard_exponential), strict=False):
        times.append(now)
        visited.append(position)
        rate = rates.item(position)
        if not rate or (now := now + stay / rate) > end:
            break
        if len(times) % _BATCH == 0:
            require("the start of this path", steps=len(times), memory=_BYTES_PER_JUMP * len(times))
    return SamplePath(np.array(times), _named(states, visited))


def _checked_time(t: Any) -> float:
    if not isinstance(t, Real) or not 0 <= float(t) < math.inf:
        raise ChainError(f"t={t!r} must be one finite number of at least 0")
    return float(t)


def _walk(weights: sparse.csr_array, start: np.ndarray, rng: np.random.Generator) -> Iterator[int]:
    """Yield positions, each drawn in proportion to the `weights` in the row of the one before."""

    @cache
    def choices(position: int) -> tuple[list[int], list[float]]:
        row = slice(weights.indptr[position], weights.indptr[position + 1])
        bounds = np.cumsum(weights.data[row])
        return weights.indices[row].tolist(), (bounds / bounds[-1]).tolist()

    position = int(rng.choice(len(start), p=start))
    for draw in _draws(rng.random):
        yield position
        targets, bounds = choices(position)
        position = targets[bisect_right(bounds, draw)]


def _draws(draw: Callable[[int], np.ndarray]) -> Iterator[float]:
    while True:
        yield from draw(_BATCH).tolist()


def _named(states: States, positions: list[int]) -> list[Any]:
    names = {position: states[position] for position in set(positions)}
    return [names[position] for position in positions]
