"""Sample paths of a model whose parameters change with time.

Moves whose rates vary are drawn by thinning: candidates come at a rate that bounds them all, and
each is kept in proportion to the rates at its time.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from builders.rules import checks
from builders.rules.batch import Batch
from builders.rules.space import StateSpace
from builders.rules.varying.schedule import Schedule
from builders.rules.varying.spaces import StateSpaceAt
from builders.rules.varying.windows import WindowSearch
from builders.simulation.replications import ROUNDING, replicate
from builders.simulation.results import SimulatedTrajectory
from builders.simulation.samplers import Sampler, Visit, categorical, draws
from chains.errors import InvalidModel
from chains.laws import TimeLaw
from chains.numerics.chebyshev import Piece, series_through
from chains.timed import TimerTable

_MISFIT = 1e-7  # of the rates: no number of runs that can be afforded would show it
_DEGREE = 12
_MOST_CACHED = 200_000
_WORK_A_QUESTION, _WORK_A_CANDIDATE = 20, 3  # in events of a plain simulation


class _Move(Enum):
    """Moves whose outcome is asked of the rules only once they happen."""

    BATCH = "batch"
    PHASE = "the timer leaves its phase"


class _Timer(NamedTuple):
    """What must stay the same for a running timer to keep its phase."""

    name: Hashable
    phases: int  # 0 unless the law is of phase type


class _Rates(NamedTuple):
    """The moves out of one state during a `piece` of time."""

    piece: Piece
    timer: _Timer | None
    bound: float
    targets: list[Any]
    cuts: list[float]  # as `categorical` gives them, if the rates are constant
    series: list[list[float]]  # otherwise Chebyshev's for each target, the highest degree first


class VaryingSampler(Sampler):
    """Follows the rules of each time. A timer of phase type runs phase by phase, as in the chain.

    Any other timer keeps the time that was drawn when it started.
    """

    def __init__(self, schedule: Schedule, rng: np.random.Generator) -> None:
        super().__init__(schedule.at(0), rng)
        self._schedule, self._uniform = schedule, draws(rng.random)
        self._windows, self._found_at = WindowSearch(schedule, _MISFIT), dict[Any, float]()
        self._model_at = lru_cache(maxsize=8192)(schedule.at)
        self._asked = lru_cache(maxsize=_MOST_CACHED)(self._ask)
        self._fitted = lru_cache(maxsize=_MOST_CACHED)(self._fit)
        self._form = lru_cache(maxsize=1024)(lambda law: law.phase_type())
        self._draw = lru_cache(maxsize=1024)(lambda law: draws(lambda size: law.rvs(size, rng)))

    def trajectory(
        self, start: Callable[[], Any], times: np.ndarray, runs: int | None, confidence: float
    ) -> SimulatedTrajectory:
        """Return the estimates at some times, each with the parameters of that time."""
        seen = replicate(self, start, times, runs)
        while self._windows.finds_more(self._found_at):  # those paths may have passed over one
            self.overhead = 0
            seen = replicate(self, start, times, runs)
        graph, spaces = self.space().graph, dict[float, StateSpace]()
        for time, states in zip(times.tolist(), seen.T, strict=True):
            present = np.bincount(states, minlength=len(self.states)) > 0
            spaces[time] = StateSpaceAt(self._schedule.at(time), graph, math.inf, present)
        return SimulatedVaryingTrajectory(spaces, times, seen, confidence)

    def visits(self, state: Any) -> Iterator[Visit]:
        uniform, pieces, never = self._uniform, self._windows.pieces, math.inf
        clock, running, phase, expires_at, last = 0.0, None, None, never, (state, Piece(0, 0), 0.0)
        for piece in pieces:
            while clock < piece.end:
                rates = self._rates(piece, state, phase, clock)
                if rates.timer != running:
                    if running and rates.timer and running.name == rates.timer.name:
                        if phase is not None:  # its phases are gone, so it ends by its old law
                            phase, expires_at = None, clock + self._rest(phase, *last)
                    else:
                        phase, expires_at = self._started(state, rates, clock)
                    running = rates.timer
                    continue
                last, end = (state, rates.piece, clock), rates.piece.end
                due = clock + self._stay(rates.bound)
                if expires_at <= min(due, end * ROUNDING if end == pieces[-1].end else end):
                    # At the end of a piece, the rules of that piece still say where it leads.
                    time = self._time_in(rates.piece, expires_at)
                    clock, following = expires_at, self._after_expiry(state, time)
                    running, phase, expires_at = None, None, never
                elif due > end:
                    clock = end
                    continue
                else:
                    clock, time = due, self._time_in(rates.piece, due)
                    if rates.series:
                        following = self._thinned(rates, clock, state)
                    else:
                        following = rates.targets[bisect_right(rates.cuts, uniform())]
                    if following is _Move.BATCH:
                        following = self._after_batch(state, time)
                    elif following is _Move.PHASE:
                        law = self._timer(state, time)[0]
                        if (phase := self._next_phase(law, phase)) is not None:
                            continue
                        following, running = self._after_expiry(state, time), None
                yield self._number(state), clock
                state = following
        yield self._number(state), never

    def _rates(self, piece: Piece, state: Any, phase: int | None, clock: float) -> _Rates:
        while (rates := self._fitted(piece, state, phase)) is None:
            early, late = piece.halves()
            piece = early if clock < early.end else late
        return rates

    def _fit(self, piece: Piece, state: Any, phase: int | None) -> _Rates | None:
        """Return the rates out of a state; None if they are not smooth enough in this piece."""
        if piece.degree:
            self._found_at[state] = min(self._found_at.get(state, math.inf), piece.start)
            piece = piece._replace(degree=min(piece.degree + 2, _DEGREE))
        times = piece.nodes().tolist() if piece.degree else [piece.start]
        timers, tables = zip(*(self._table(state, phase, time) for time in times), strict=True)
        if not piece.degree:
            bound = math.fsum(tables[0].values())
            if self.model._slotted:  # a geometric time is an exponential one, rounded up
                bound = -math.log1p(-bound) if bound < 1 else math.inf
            cuts, targets = categorical(list(tables[0].items()))
            return _Rates(piece, timers[0], bound, targets, cuts, [])
        targets = list(dict.fromkeys(target for table in tables for target in table))
        series = series_through(np.array([[each.get(t, 0.0) for t in targets] for each in tables]))
        bound, misfit = float(np.abs(series).sum()), float(np.abs(series[-2:]).sum())
        if misfit > _MISFIT * bound or len(set(timers)) > 1:
            length, horizon = piece.end - piece.start, self._schedule.pieces[-1].end
            if length > 1e-12 * horizon and (misfit * length > 1e-9 or len(set(timers)) > 1):
                return None
        columns = [np.trim_zeros(column, "b")[::-1].tolist() for column in series.T]
        return _Rates(piece, timers[0], bound, targets, [], columns)

    def _table(
        self, state: Any, phase: int | None, time: float
    ) -> tuple[_Timer | None, dict[Any, float]]:
        moves, name, law, _ = self._ask(state, time)
        table = defaultdict[Any, float](float)
        for following, weight in moves:
            if following != state:
                table[_Move.BATCH if isinstance(following, Batch) else following] += weight
        if law is None:
            return None, table
        order = 0 if (form := self._form(law)) is None else len(form[0])
        if phase is not None and phase < order:
            table[_Move.PHASE] = -form[1][phase, phase]
        return _Timer(name, order), table

    def _ask(self, state: Any, time: float) -> tuple[list[Any], Hashable, Any, list[Any]]:
        """The moves out of a state, and the name, the law and the outcomes of its timer."""
        self.model, table = self._model_at(time), TimerTable(InvalidModel)
        self.overhead += _WORK_A_QUESTION
        with self._schedule.blamed(time):
            self._number(state)
            moves = checks.checked_moves(self.model, state)
            outcomes = checks.checked_timer(self.model, state, table)[1]
        return (
            (moves, table.names[0], table.laws[0], outcomes) if outcomes else (moves, "", None, [])
        )

    def _timer(self, state: Any, time: float) -> tuple[TimeLaw, list[Any]]:
        return self._asked(state, time)[2:]

    def _time_in(self, piece: Piece, clock: float) -> float:
        """The time at which to ask the rules, which is the same throughout a constant piece."""
        return min(clock, math.nextafter(piece.end, 0)) if piece.degree else piece.start

    def _stay(self, rate: float) -> float:
        if not rate:
            return math.inf
        stay = self._exponential() / rate
        return stay // 1 + 1 if self.model._slotted else stay

    def _thinned(self, rates: _Rates, clock: float, state: Any) -> Any:
        """The target of a candidate move; the `state` itself if it is not kept."""
        self.overhead += _WORK_A_CANDIDATE
        left, x = rates.bound * self._uniform(), rates.piece.scaled(clock)
        for target, series in zip(rates.targets, rates.series, strict=True):
            latest = before = 0.0
            for coefficient in series:  # Clenshaw's recurrence
                latest, before = coefficient + 2 * x * latest - before, latest
            if (left := left - (latest - x * before)) < 0:
                return target
        return state

    def _started(self, state: Any, rates: _Rates, clock: float) -> tuple[int | None, float]:
        """The first phase of the timer in a state, or else the time at which it will expire."""
        if rates.timer is None:
            return None, math.inf
        law = self._timer(state, self._time_in(rates.piece, clock))[0]
        if (form := self._form(law)) is None:
            return None, clock + self._draw(law)()
        return self._pick(list(enumerate(form[0].tolist()))), math.inf

    def _next_phase(self, law: TimeLaw, phase: Any) -> int | None:
        """The phase that follows; None if the timer expires."""
        row = self._form(law)[1][phase].tolist()
        others = [(k, rate) for k, rate in enumerate(row) if rate > 0]
        return self._pick([*others, (None, max(-math.fsum(row), 0.0))])

    def _rest(self, phase: int | None, state: Any, piece: Piece, clock: float) -> float:
        """The time that a timer still takes from a phase, by the law that it had at `clock`."""
        time, law = 0.0, self._timer(state, self._time_in(piece, clock))[0]
        while phase is not None:
            time -= self._exponential() / self._form(law)[1][phase, phase]
            phase = self._next_phase(law, phase)
        return time

    def _after_expiry(self, state: Any, time: float) -> Any:
        return self._pick(self._timer(state, time)[1])

    def _after_batch(self, state: Any, time: float) -> Any:
        batches = [move for move in self._asked(state, time)[0] if isinstance(move[0], Batch)]
        batch = self._pick(batches or [(state, 1.0)])
        if batch is state:
            return state
        return checks.after_batch(self.model, state, batch, int(self._draw(batch.law)()))

    def _pick(self, weighted: list[tuple[Any, float]]) -> Any:
        cuts, choices = categorical(weighted)
        return choices[bisect_right(cuts, self._uniform())]


class SimulatedVaryingTrajectory(SimulatedTrajectory):
    """A simulated model at several times, each of which is measured in one of the `spaces`."""

    def __init__(
        self,
        spaces: dict[float, StateSpace],
        times: np.ndarray,
        seen: np.ndarray,
        confidence: float,
    ) -> None:
        super().__init__(next(iter(spaces.values())), times, seen, confidence)
        self._spaces = spaces

    def __getitem__(self, position: Any) -> Any:
        times, seen = self.times[position], self._seen[:, position]
        if np.ndim(times):
            return SimulatedVaryingTrajectory(self._spaces, times, seen, self.confidence)
        one = SimulatedTrajectory(self._spaces[times], times[None], seen[:, None], self.confidence)
        return one[0]

    def _by_state(self, values_of: Callable[[StateSpace], np.ndarray]) -> np.ndarray:
        return np.array([values_of(self._spaces[time]) for time in self.times.tolist()])

    def _sums(self, by_state: np.ndarray) -> np.ndarray:
        table = np.broadcast_to(by_state, (len(self.times), len(self.states)))
        values = table[np.arange(len(self.times)), self._seen]
        return np.add.reduceat(values, self._edges[:-1], axis=0, dtype=float)
