"""The distribution over time of rules whose parameters change."""

import math
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from builders.rules.evolving import Evolved, TransientQuestion, transient_tolerance
from builders.rules.space import StateSpace
from builders.rules.truncation.driver import CEILING, grow, reported
from builders.rules.truncation.measures import Truncation
from builders.rules.varying.schedule import Schedule
from builders.rules.varying.spaces import GrowingSpace, StateSpaceAt
from builders.rules.varying.windows import WindowSearch
from chains.distribution import initial_vector
from chains.report import GRID_TOL, Report, Tolerance
from solvers.inhomogeneous.propagator import Propagator

_FITTED_TOL = 1e-10  # the aim for functions of time, which leaves room for means under GRID_TOL
_HOPELESS_LOSS = 0.3
_FIRST_READ = 64


@dataclass(frozen=True)
class VaryingEvolved(Evolved):
    """The distributions over time, with the `spaces` in which each time is measured."""

    spaces: dict[float, StateSpace]

    def truncation_at(self, time: float) -> Truncation[Evolved]:
        truncation = super().truncation_at(time)
        return Truncation(truncation.question, replace(truncation.answer, space=self.spaces[time]))


@dataclass(frozen=True)
class VaryingQuestion(TransientQuestion):
    """The distribution at some `times` under a schedule. The `model` is that of time 0."""

    windows: WindowSearch | None = None

    def solve(self, space: StateSpace) -> VaryingEvolved:
        windows = self.windows
        assert windows is not None
        times, row_of = np.unique(self.times, return_inverse=True)
        pieces = windows.up_to(max(times.tolist(), default=0))
        if len(pieces) <= 1 and not any(piece.degree for piece in pieces):
            # Nothing changes before the last time, so timers of any law will do.
            plain, found_at = super().solve(space), np.zeros(len(space))
            return self._answer(space, found_at, plain.probabilities, plain.lost, plain.report)
        # The first few states show most windows, and a whole chain is slow at closing in on them.
        if windows.is_needed and not windows.spacing:
            windows.finds_more(dict.fromkeys(islice(space.graph.states, _FIRST_READ), 0.0))
            pieces = windows.up_to(times[-1])
        growing = GrowingSpace(windows.schedule, space)
        start = np.append(0.0, initial_vector(space.states, self.starts))
        propagator = Propagator(growing.chain_at, pieces, start, times, self.tolerance)
        for reached in propagator:
            if self.max_level is None and reached[0] > max(_HOPELESS_LOSS, self.tolerance.ceiling):
                break
        graph, order, found_at = growing.whole()
        rows = np.zeros((len(times), len(order) + 1))
        rows[len(propagator.rows) :, 0] = 1.0  # all is lost at the times that were not reached
        for row, known in zip(rows, propagator.rows, strict=False):
            row[: len(known)] = known
        kept, lost = rows[np.ix_(row_of, order + 1)], rows[row_of, 0]
        # A state may hold probability between the start of a piece and the node that showed it.
        for time, row in zip(times, rows, strict=True):
            found_at[(row[order + 1] > 0) & (found_at > time)] = time
        report = propagator.report
        if windows.is_needed:
            report = replace(report, error=report.error + windows.overlooked)
            may_stand = self.max_level is not None or lost.max() <= self.tolerance.ceiling
            if may_stand and windows.finds_more(dict(zip(graph.states, found_at, strict=True))):
                return self.solve(space)
        whole = StateSpace(self.model, graph, space.max_level)
        return self._answer(whole, found_at, kept, lost, report)

    def _answer(
        self,
        space: StateSpace,
        found_at: np.ndarray,
        kept: np.ndarray,
        lost: np.ndarray,
        report: Report,
    ) -> VaryingEvolved:
        assert self.windows is not None
        spaces: dict[float, StateSpace] = {}
        latest_first, model = sorted(self.times.tolist(), reverse=True) or [0], None
        for time in latest_first:  # equal parameters in a row share one space
            if (current := self.windows.schedule.at(time)) is not model:
                model = current
                shared = StateSpaceAt(model, space.graph, space.max_level, found_at <= time)
            spaces[time] = shared
        return VaryingEvolved(self, spaces[latest_first[0]], self.times, kept, lost, report, spaces)

    def __getstate__(self) -> dict[str, Any]:
        """A function of time may not be picklable, so a copy keeps the truncation that it has."""
        return vars(self) | {"windows": None, "max_level": math.inf}


def solve_varying(
    schedule: Schedule,
    starts: dict[Any, float],
    times: np.ndarray,
    tol: float | None,
    max_level: float | None,
) -> tuple[VaryingEvolved, Report]:
    """Return the distribution at each of the `times`, and a report that covers the truncation."""
    first = schedule.at(0)
    tolerance = transient_tolerance(first, tol)
    if len(schedule.pieces) > 1:
        tolerance = Tolerance.of(tol, ceiling=CEILING)
    if any(piece.degree for piece in schedule.pieces):
        tolerance = Tolerance.of(tol, _FITTED_TOL, GRID_TOL)
    windows = WindowSearch(schedule, overlooked=tolerance.target / 8)
    with schedule.blamed(0):
        evolved, error = grow(
            VaryingQuestion(first, starts, tolerance, max_level, times, windows=windows)
        )
    assert isinstance(evolved, VaryingEvolved)
    report = reported(evolved, error, proven=True)
    if max_level is None or tolerance.explicit:
        tolerance.check(report.error, f"the transient up to t={times.max(initial=0):g}")
    if schedule.is_exact:
        return evolved, report
    sampled = f"functions were read at least every {schedule.resolution:g}"
    if windows.spacing:
        sampled += f", and the rules of each state every {windows.spacing:.3g}"
    reason = "; ".join(filter(None, [report.reason, sampled]))
    return evolved, replace(report, proven=False, reason=reason)
