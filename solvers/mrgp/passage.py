"""First passage in a timed chain, which starts with a fresh timer."""

import dataclasses
import math
from functools import partial

import numpy as np
from scipy import sparse

from chains.chain import CTMC
from chains.ingest import row_of_entries
from chains.laws import Law
from chains.report import GRID_TOL, Report
from chains.timed import TimedChain
from solvers.elimination.select import rounding_error
from solvers.mrgp.homogeneous import rising_order
from solvers.mrgp.phase_expansion import Phases, in_phases, without_loops
from solvers.mrgp.renewal.solve import timed_readings
from solvers.mrgp.sojourns import follow_timers
from solvers.mrgp.streaming import is_worth_streaming, totals_by_streaming
from solvers.mrgp.subordinated import Subordinated, only
from solvers.mrgp.weights import WEIGHT_ERROR
from solvers.passage.law import PassageLaw, PassageMoments
from solvers.passage.result import FirstPassage
from solvers.passage.solve import check_passage, markov_passage, prob0_and_prob1
from solvers.transients.readings import Reader

_JUST_BEFORE = 1 - 1e-9


def timed_first_passage(
    chain: TimedChain, target: np.ndarray, method: str = "auto", tol: float | None = None
) -> FirstPassage:
    """Return the passage to the states of the mask `target`; see `first_passage`."""
    split = Subordinated.of(chain, stopped=target)
    if phases := in_phases(split):
        return _by_phases(chain, phases, target, method, tol)
    prob0, prob1 = prob0_and_prob1(split.graph, target)
    equations = PassageEquations(split, target, bool(prob0.any()), method, tol)
    probability = (target | prob1).astype(float)
    if (maybe := ~(target | prob0 | prob1)).any():
        probability[maybe] = equations.chances()[maybe]
    mean, report = equations.moment(1), equations.report
    check_passage(report, tol)
    moments = TimedMoments(CTMC._trusted(chain.moves), target, prob1, equations)
    law_from = partial(TimedPassageLaw, chain, target, prob0, probability, moments, report, tol)
    return FirstPassage(probability.copy(), mean.copy(), chain.states, report, law_from)


def sojourn_matrices(
    chain: TimedChain, target: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the `moves` and the `lengths` that `conditional_means` takes."""
    split = Subordinated.of(chain, stopped=target)
    timed = split.timer_of >= 0
    embedded_matrix = follow_timers(split, ~target).embedded_matrix().tocsr()
    lengths = follow_timers(split, timed, 1).embedded_matrix().tocsr() + sparse.diags_array(
        1.0 * ~timed
    )
    return only(
        embedded_matrix, embedded_matrix.indices != row_of_entries(embedded_matrix)
    ), sparse.csr_array(lengths)


class PassageEquations:
    """The moments of the passage time, by conditioning on the first sojourn."""

    def __init__(
        self,
        split: Subordinated,
        target: np.ndarray,
        may_miss: bool,
        method: str,
        tol: float | None,
    ) -> None:
        order = rising_order(split)
        self._split = split if order is None else split.renumbered(order)
        self._target = target if order is None else target[order]
        self._position = np.arange(len(split)) if order is None else np.argsort(order)
        self._may_stream = not may_miss and method in ("auto", "direct")
        self._method, self._tol = method, tol
        self._sojourns = follow_timers(self._split, ~self._target)
        # Entry q weights each way out of a sojourn by the q-th power of its length.
        self._embedded = [self._sojourns.embedded_matrix()]
        self._moments = [np.ones(len(split))]
        ending = self._embedded[0].times(self._moments[0])[self._split.timer_of >= 0]
        self._row_error = float(np.abs(ending - 1).max(initial=0))
        self.report = Report("embedded chain", len(split), 0.0, False)

    def chances(self) -> np.ndarray:
        """Return the probability of reaching a target from each state."""
        return self._solve(self._embedded[0].tocsr()).probability[self._position]

    def moment(self, order: int) -> np.ndarray:
        """Return a moment of the time from each state; inf where a target may be missed."""
        while len(self._moments) <= order:
            self._moments.append(self._totals(self._first_sojourn(len(self._moments))))
        return self._moments[order][self._position]

    def _first_sojourn(self, order: int) -> np.ndarray:
        """E[(S + T)^order - T^order], for the first sojourn S and the time T after it."""
        split = self._split
        if order == 1:
            return self._sojourns.conversion.times(self._moments[0])
        timed = split.timer_of >= 0
        while len(self._embedded) <= order:
            self._embedded.append(
                follow_timers(split, timed, len(self._embedded)).embedded_matrix()
            )
        with np.errstate(over="ignore", invalid="ignore"):
            reward = np.where(timed, 0.0, order * self._moments[order - 1])
            for q in range(1, order + 1):
                reward += math.comb(order, q) * self._embedded[q].times(self._moments[order - q])
        # An infinite moment of the sojourn meets the time 0 that is left on a target.
        return np.where(np.isnan(reward), np.inf, reward)

    def _totals(self, reward: np.ndarray) -> np.ndarray:
        """The mean sum of `reward` over the sojourns before a target."""
        embedded_matrix, size = self._embedded[0], len(reward)
        streams = (
            self._may_stream and np.isfinite(reward).all() and is_worth_streaming(embedded_matrix)
        )
        if (
            streams
            and (totals := totals_by_streaming(embedded_matrix, self._target, reward)) is not None
        ):
            self._note(Report("streamed GTH", size, rounding_error(size), False))
            return totals
        # In a CTMC that stays for as long as it earns, the total is a mean time.
        speed = np.divide(1.0, reward, out=np.zeros(size), where=reward > 0)
        return self._solve(sparse.diags_array(speed) @ embedded_matrix.tocsr()).mean

    def _solve(self, rates: sparse.csr_array) -> FirstPassage:
        chain = without_loops(sparse.csr_array(rates))
        result = markov_passage(chain, self._target, self._method, self._tol)
        self._note(result.report)
        return result

    def _note(self, solved: Report) -> None:
        # The rounding in a row acts once for each state on the way.
        error = solved.error + WEIGHT_ERROR * len(self._split) + self._row_error
        if error >= self.report.error:
            method = f"embedded chain, {solved.method}"
            self.report = Report(method, len(self._split), error, False, solved.reason)


class TimedMoments(PassageMoments):
    """`PassageMoments` from the equations of a timed chain."""

    def __init__(
        self, moves: CTMC, target: np.ndarray, prob1: np.ndarray, equations: PassageEquations
    ) -> None:
        super().__init__(moves, target, prob1, equations.moment(1)[prob1], None)
        self._equations = equations

    def _next(self, order: int) -> np.ndarray:
        return self._equations.moment(order)[self._prob1]


class TimedPassageLaw(PassageLaw):
    """The time to reach the targets from one start. A timer with atoms can give it atoms."""

    _chain: TimedChain
    _default_tol = GRID_TOL

    @property
    def _reader(self) -> Reader:
        return timed_readings

    def _pmf(self, x: np.ndarray) -> np.ndarray:
        if all(law.has_density for law in self._chain.timer_laws):
            return super()._pmf(x)
        now, before = self._cdf(np.append(x, x * _JUST_BEFORE)).reshape(2, -1)
        jumps = np.where(x > 0, now - before, now)
        return np.where(jumps > self._accuracy, jumps, 0.0)  # the rest is the cdf's error

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return Law._pdf(self, x)


def _by_phases(
    chain: TimedChain, phases: Phases, target: np.ndarray, method: str, tol: float | None
) -> FirstPassage:
    inner = markov_passage(phases.chain, target[phases.state_of], method, tol)
    method = f"phases, {inner.report.method}"
    return FirstPassage(
        (phases.fresh @ inner.probability) / (phases.fresh @ np.ones(len(phases.chain))),
        phases.fresh @ inner.mean,
        chain.states,
        dataclasses.replace(inner.report, method=method, states=len(chain)),
        partial(_law_in_phases, inner, phases.fresh),
    )


def _law_in_phases(inner: FirstPassage, fresh: sparse.csr_array, start: np.ndarray) -> Law:
    return inner.law(start @ fresh)
