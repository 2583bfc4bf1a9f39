"""What the wait for the server to start adds to the tails of the waiting and response times.

A customer who finds the server idle with work x waits for the start, and then for x. So that
customer's wait exceeds t, though x does not, if the server is still idle a time t - x later.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from builders.models.d_policy.accumulation import Accumulation
from builders.models.d_policy.problem import Problem
from builders.models.d_policy.work import by_reach
from builders.models.grids.measures import interpolate
from chains.laws.base import Array, fill_where
from chains.laws.poisson import log_poisson


class _Swept(NamedTuple):
    """The first two entries of the state of `sweep` at each point, and all of it at the last."""

    heads: Array
    last: Array


class Start:
    """The probability that the start alone takes a customer's time past t.

    With ``served`` the time is the response time, and x includes the customer's own service.
    Without, that service is one more job that must fit under D.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._grids: dict[tuple[float, int], _Swept] = {}

    def sf(self, t: Array, served: bool) -> tuple[Array, Array]:
        """The probability at positive times, and its estimated error."""
        problem, own = self._problem, int(not served)
        values, errors = np.zeros((2, len(t)))
        if problem.exact is not None:
            return self._exactly(problem.exact, t, own), errors
        cells = problem.cells(problem.D)
        for reach, chosen in by_reach(problem, np.minimum(t, problem.D)):
            # A shorter grid is worth having only if it is finer.
            finer = reach < problem.D and problem.cells(reach) > cells * reach / problem.D
            on_grid = partial(self._on_grid, t[chosen], own, reach if finer else problem.D)
            refined = problem.refine(on_grid, cells, table=True)
            values[chosen], errors[chosen] = refined.values[:, 0], refined.errors
        return values, errors

    def _exactly(self, idle: Accumulation, t: Array, own: int) -> Array:
        if not len(idle.points):
            return np.zeros_like(t)
        end = idle.points[-1]
        values = self._later(self._exact_state[own:], np.maximum(t - end, 0.0))
        early = np.flatnonzero(t < end)
        early = early[np.argsort(t[early])]
        values[early] = self._sweep(idle, idle.fits[1], t[early]).heads[own]
        return self._with_first(idle, values, t, own)

    @cached_property
    def _exact_state(self) -> Array:
        idle = self._problem.exact
        assert idle is not None
        return self._sweep(idle, idle.fits[1], idle.points[-1:]).last

    def _on_grid(self, t: Array, own: int, reach: float, level: int) -> Array:
        problem = self._problem
        whole, part = problem.grid(level), problem.grid(level, reach)
        if (reach, level) not in self._grids:
            fits = whole.fits[1]
            if part is not whole:
                fits = interpolate(fits, part.points / whole.step)
                fits[1] = problem.service.cdf(problem.D - part.points)
            heads, last = self._sweep(part, fits, part.points)
            self._grids[reach, level] = _Swept(heads - part.halves() * fits[:2], last)
        heads, last = self._grids[reach, level]

        def early(t: Array) -> Array:
            fitting = problem.service.cdf(problem.D - t) if own else 1.0
            return interpolate(heads[own], t / part.step) + fitting * part.blur(t)

        values = fill_where(np.empty_like(t), t < problem.D, early, t)
        fill_where(values, t >= problem.D, lambda t: self._later(last[own:], t - problem.D), t)
        return self._with_first(whole, values, t, own)[:, None]

    def _with_first(self, idle: Accumulation, values: Array, t: Array, own: int) -> Array:
        """Add the customer who finds the system empty, and divide by the arrivals in a cycle."""
        if own:
            values = values + self._later(idle.fits[0][1:], t)
        return (1 - self._problem.load) / idle.mean_arrivals * values

    def _later(self, state: Array, elapsed: Array) -> Array:
        """The first entry of a state after further arrivals, for each time that has elapsed."""
        counts, means = np.arange(len(state)), self._problem.rate * np.minimum(elapsed, 1e290)
        blocks = np.array_split(means, len(means) * len(state) // 2**20 + 1)
        return np.concatenate([np.exp(log_poisson(counts, b[:, None])) @ state for b in blocks])

    def _sweep(self, idle: Accumulation, fits: Array, times: Array) -> _Swept:
        from builders.models.d_policy.sweep import sweep

        fits, times = np.ascontiguousarray(fits), np.ascontiguousarray(times)
        return _Swept(*sweep(idle.points, idle.visits, fits, self._problem.rate, times))
