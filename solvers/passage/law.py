"""The law of a first-passage time."""

import dataclasses
import math
from functools import cached_property, partial

import numpy as np

from chains.chain import CTMC, DTMC, Chain
from chains.errors import TooLarge
from chains.laws.base import fill_where
from chains.laws.results import Computed
from chains.report import DEFAULT_TOL, Report
from solvers.elimination.graphs import product, sums_by_label
from solvers.lumping import lumped_chain
from solvers.passage.totals import Totals
from solvers.transients.readings import Reader, markov_readings, mean_reward

_NEARLY_ONE = 1 - 1e-6


class PassageMoments:
    """Moments of the time from the states that surely arrive. Each takes one more substitution."""

    def __init__(
        self,
        chain: DTMC | CTMC,
        target: np.ndarray,
        prob1: np.ndarray,
        mean: np.ndarray,
        solver: Totals | None,
    ) -> None:
        self._chain, self._target, self._prob1, self._solver = chain, target, prob1, solver
        self._known = {1: mean}

    def may_miss(self, start: np.ndarray) -> bool:
        """Whether the time from `start` may be infinite."""
        return bool(start[~(self._prob1 | self._target)].any())

    def from_start(self, start: np.ndarray, order: int) -> float:
        """Return the moment of the time from the distribution `start`."""
        if self.may_miss(start):
            return math.inf
        weights = start[self._prob1]
        if not weights.any():
            return 0.0
        for k in range(1, order + 1):
            if k not in self._known:
                self._known[k] = self._next(k)
            moment = float(np.sum(weights[weights > 0] * self._known[k][weights > 0]))
            if math.isinf(moment):  # and so are all the higher ones
                break
        return moment

    def _next(self, order: int) -> np.ndarray:
        """Condition on the first step; every term is positive."""
        assert self._solver is not None
        if isinstance(self._chain, DTMC):  # expand (1 + the time from the next state) ** order
            lower = np.zeros(len(self._prob1))
            lower[self._prob1] = sum(
                float(math.comb(order, k)) * self._known[k] for k in range(1, order)
            )
            reward = 1 + product(self._chain.matrix, lower)[self._prob1]
        else:
            reward = order * self._known[order - 1]
        if not np.isfinite(reward).all():
            raise TooLarge(
                f"moment {order} of the passage time needs the lower ones from every state, and "
                "some exceed 1.8e308: use a larger unit of time, or ask for a lower moment"
            )
        return self._solver.totals(np.append(reward, 0.0))[:-1]


class PassageLaw(Computed):
    """The time to reach the targets from one start: a phase-type law, perhaps a defective one."""

    _default_tol = DEFAULT_TOL

    def __init__(
        self,
        chain: Chain,
        target: np.ndarray,
        prob0: np.ndarray,
        probability: np.ndarray,
        moments: PassageMoments,
        report: Report,
        tol: float | None,
        start: np.ndarray,
    ) -> None:
        self._chain, self._target, self._prob0 = chain, target, prob0
        self._tol, self._start, self._accuracy = tol, start, tol or self._default_tol
        self._defective = moments.may_miss(start)
        self._reach = float(np.sum(start * probability)) if self._defective else 1.0
        super().__init__(
            self._arrived_by,
            partial(moments.from_start, start),
            dataclasses.replace(report, error=max(report.error, self._accuracy), proven=False),
            sf=self._not_arrived_by,
            discrete=isinstance(chain, DTMC),
            keeps_digits=True,
        )

    @cached_property
    def _stopped(self) -> tuple[Chain, np.ndarray]:
        """The chain with one last state for the targets, one before it for defeat; its start."""
        going = np.flatnonzero(~(self._target | self._prob0))
        size = len(going) + 2
        label = np.where(self._target, size - 1, size - 2)
        label[going] = np.arange(len(going))
        chain = lumped_chain(self._chain, going, label, size)
        return chain, sums_by_label(label, self._start, size)

    @property
    def _reader(self) -> Reader:
        return markov_readings

    def _expect(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The mean at each time of a function of the stopped chain's state."""
        chain, start = self._stopped
        times = np.floor(times) if self.discrete else times
        result = mean_reward(self._reader, chain, start, values, times, self._tol)
        self._note_error(result.report.error)
        return np.asarray(result)

    @cached_property
    def _arrived(self) -> np.ndarray:
        return np.append(np.zeros(len(self._stopped[1]) - 1), 1.0)

    def _arriving(self, times: np.ndarray) -> np.ndarray:
        return self._expect(self._stopped[0].moves @ self._arrived, times)

    def _arrived_by(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self._expect(self._arrived, x), 1.0)  # a sum may round upwards

    def _not_arrived_by(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self._expect(1 - self._arrived, x), 1.0)

    def _pmf(self, x: np.ndarray) -> np.ndarray:
        at_once = np.where(x == 0, self._start[self._target].sum(), 0.0)
        later = (x >= 1) & (x == np.floor(x)) & self.discrete
        return fill_where(at_once, later, self._arriving, x - 1)

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return super()._pdf(x) if self.discrete else self._arriving(x)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        far = (q > _NEARLY_ONE) & (not self._defective)  # where the cdf has too few digits left
        points = fill_where(np.full(len(q), np.inf), far, self._isf, 1 - q)
        return fill_where(points, ~far & (q <= self._highest_level), super()._ppf, q)

    def _isf(self, q: np.ndarray) -> np.ndarray:
        return fill_where(np.full(len(q), np.inf), 1 - q <= self._highest_level, super()._isf, q)

    @property
    def _highest_level(self) -> float:
        """The highest value that the computed cdf is sure to attain."""
        if not self._defective:
            return 1.0
        return max(self._reach - 2 * self._accuracy, self._start[self._target].sum())

    def _typical_size(self) -> float:
        if self._defective and not self.discrete and self._chain.moves.nnz:
            return 1 / float(self._chain.exit_rates.max())
        return super()._typical_size()

    def __repr__(self) -> str:
        if self._defective:
            return f"<law of a passage time, finite with probability {self._reach:.6g}>"
        return f"<law of a passage time, mean {self.mean():.6g}>"
