"""The stationary law by multilevel cycles, which bridge weak links and deep valleys.

The unknown is the flow through each state, so no result depends on the unit of time. A small
step is never taken as proof of convergence: the solution is perturbed, and it is accepted only if
the iteration comes back to it. The way back also shows how many steps long the error is.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.errors import ToleranceNotMet
from chains.limits import require
from chains.report import Report
from chains.structure import components
from solvers.elimination.graphs import lumped, with_moves
from solvers.steady.anderson import DEPTH, Anderson
from solvers.steady.krylov import TRUSTED_FLOW
from solvers.steady.multilevel import Hierarchy, Level

_WATCHED = 1e-240  # smaller flows are near the kernels' floor, which makes them too large

# These are logarithms of factors on a state's flow.
_REGROUP = 3.0  # groups are stale when flows have moved this far apart
_WILD = 5.0  # steps this large are not extrapolated
_SETTLED = 1e-7  # every state's step must get this small, however small its probability
_PERTURBATION, _BACK = 0.1, 1e-5

_NOISE = 2e-16  # what rounding alone moves in a cycle
_SAFETY = 5.0
_USUAL_AMPLIFICATION = 6.0
_PATIENCE = 200  # cycles without progress before giving up
_ATTEMPTS = 3


class _Step(NamedTuple):
    """How far one cycle moved the vector."""

    largest: float  # the logarithm of the largest factor on any state
    mass: float  # the probability moved


def solve_by_cycles(
    moves: sparse.csr_array, exit_rates: np.ndarray, tol: float, advance: Callable[[float], None]
) -> tuple[np.ndarray, Report]:
    """Return the stationary vector of an irreducible chain, with an estimate of its error.

    Raises
    ------
    ToleranceNotMet
        If the iteration does not converge, or cannot be shown to have converged.
    """
    size = len(exit_rates)
    require("multilevel iteration", memory=50 * moves.nnz + 8 * (2 * DEPTH + 16) * size)
    iteration = _Iteration(Level.of_jumps(moves, exit_rates), exit_rates, advance)
    flows, error = iteration.solve(tol)
    probabilities = iteration.probabilities(flows)
    probabilities[flows < TRUSTED_FLOW] = 0
    if flows.min() < TRUSTED_FLOW:
        error += iteration.hidden_probability()
    reason = f"{iteration.cycles} cycles on {len(iteration.hierarchy.groupings) + 1} levels"
    return probabilities, Report("multilevel iteration", size, error, False, reason)


class _Iteration:
    def __init__(
        self, jumps: Level, exit_rates: np.ndarray, advance: Callable[[float], None]
    ) -> None:
        self._jumps = jumps
        self._holding_times = exit_rates.min() / exit_rates
        self._advance = advance
        self._anderson = Anderson(len(exit_rates))
        self.cycles = 0
        self._flows = np.full(len(exit_rates), 1 / len(exit_rates))
        for direction in (1, -1) * 10:
            self._jumps.relax(self._flows, direction)
        self._regroup()

    def solve(self, tol: float) -> tuple[np.ndarray, float]:
        """Return the flows, and the estimated error of the probabilities."""
        for _ in range(_ATTEMPTS):
            moved = self._converge(tol / _SAFETY / _USUAL_AMPLIFICATION)
            self._check_connected()
            if amplification := self._perturbation_test():
                if _SAFETY * amplification * moved > tol:
                    moved = self._converge(tol / _SAFETY / amplification)
                return self._flows, _SAFETY * amplification * moved
        raise self._failure("settles on different vectors from different starts")

    def probabilities(self, flows: np.ndarray) -> np.ndarray:
        times = flows * self._holding_times
        return times / times.sum()

    def hidden_probability(self) -> float:
        """Estimate from above the probability of the states whose flows are too small to trust.

        A second peak could hide among them. So they are solved as a chain of their own, entered
        evenly and left on reaching any other state, in which no flow is small unless one does.
        """
        hidden = np.flatnonzero(self._flows < TRUSTED_FLOW)
        count = len(hidden)
        label = np.full(len(self._flows), count)
        label[hidden] = np.arange(count)
        inside = lumped(self._jumps.moves(), hidden, label, count + 1)
        visits = with_moves(inside, np.full(count, count), np.arange(count), np.ones(count))
        probe = _Iteration(Level.of_jumps(*visits), np.ones(count + 1), self._advance)
        probe._converge(1e-6)
        time_hidden = float(probe._flows[:-1] @ self._holding_times[hidden] / probe._flows[-1])
        # Each takes in less than a trusted flow, and at worst all of that enters the deepest.
        entering = TRUSTED_FLOW * count / float(self._flows @ self._holding_times)
        probability = entering * count * time_hidden
        if not probability < _NOISE:
            raise self._failure(f"cannot weigh a part reached only by flows below {TRUSTED_FLOW:g}")
        return probability

    def _converge(self, wanted: float) -> float:
        """Cycle until a step moves the `wanted` mass, or only noise; return what it moves."""
        least, idle = np.inf, 0
        for step in self._steps():
            least, idle = (step.mass, 0) if step.mass < 0.7 * least else (least, idle + 1)
            at_noise = step.mass < 100 * _NOISE and idle >= 8
            if step.largest <= _SETTLED and (step.mass + _NOISE <= wanted or at_noise):
                break
        return step.mass + _NOISE

    def _perturbation_test(self) -> float | None:
        """Return the most steps that the error was long on the way back; None if it stays away."""
        solution = self._flows
        noise = self.hierarchy.perturbation(np.random.default_rng(self.cycles))
        self._flows = solution * np.exp(_PERTURBATION * noise)
        amplification = 1.0
        for step in self._steps():
            off = self._distance(_ratio(self._flows, solution) - 1)
            amplification = max(amplification, off.mass / (step.mass + _NOISE))
            if off.largest <= _BACK:
                self._flows = solution
                return amplification
            if step.largest <= _SETTLED / 1000:
                break
        return None

    def _steps(self) -> Iterator[_Step]:
        """Cycle for as long as that gets anywhere."""
        self._anderson.forget()
        least, idle = np.inf, 0
        while idle < _PATIENCE:
            if self.cycles >= self._regroup_from and self._groups_are_stale():
                self._regroup()
            before, self._flows = self._flows, self.hierarchy.cycle(self._flows)
            change = np.log(_ratio(self._flows, before))
            step = self._distance(change)
            if not np.isfinite(step.largest):
                raise self._failure("leaves the range of a double")
            self.cycles += 1
            self._advance(1)
            yield step

            progress_made = step.largest * (step.mass + _NOISE)
            least, idle = (progress_made, 0) if progress_made < least / 2 else (least, idle + 1)
            if step.largest > _WILD:
                self._anderson.forget()
            else:
                self._flows = self._flows * self._anderson.factors(change, _WILD)
        raise self._failure(f"still moves a probability of {step.mass:.1e} in each cycle")

    def _distance(self, change: np.ndarray) -> _Step:
        weights = self.probabilities(self._flows)
        spread = change - weights @ change  # a common factor moves nothing
        mass = float(weights @ np.abs(spread, out=spread))
        return _Step(float(max(change.max(), -change.min())), mass)

    def _groups_are_stale(self) -> bool:
        ratio = _ratio(self._flows, self._grouped_by)
        return bool(np.log(ratio.max()) - np.log(ratio.min()) > _REGROUP)

    def _regroup(self) -> None:
        vars(self).pop("hierarchy", None)  # two at once would double the memory
        self.hierarchy, self._grouped_by = Hierarchy(self._jumps, self._flows), self._flows
        self._regroup_from = self.cycles + 3 + min(self.cycles // 2, 20)
        self._anderson.forget()

    def _check_connected(self) -> None:
        """Refuse a chain whose likely states are joined only by flows too small to hold."""
        if self._flows.min() * self._jumps.rates.min() > _WATCHED:
            return
        carried = self._jumps.moves()
        carried.data *= np.repeat(self._flows, np.diff(carried.indptr))
        carried.data[carried.data < _WATCHED] = 0
        carried.eliminate_zeros()
        if np.ptp(components(carried)[1][self._flows >= TRUSTED_FLOW]):
            raise self._failure(f"finds parts joined only by flows below {_WATCHED:g}")

    def _failure(self, what: str) -> ToleranceNotMet:
        return ToleranceNotMet(
            f"after {self.cycles} cycles, iteration on {len(self._flows):,} states {what}, so no "
            "tolerance can be guaranteed: use method='direct'"
        )


def _ratio(flows: np.ndarray, others: np.ndarray) -> np.ndarray:
    ratio = np.maximum(flows, _WATCHED)
    ratio /= np.maximum(others, _WATCHED)
    return ratio
