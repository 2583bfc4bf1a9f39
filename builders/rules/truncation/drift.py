"""Look above the cut: the mean drift of the level at probes far beyond it.

At a probe the large fields of a state are frozen, and the others move as the rules say. The mean
change of the level in that chain's steady state is the drift; for rules that repeat it is Neuts'
test of stability. With several growing fields, the likely direction may drift down while one field
alone runs away, or all do together. So each axis is probed too, for the drift of its own field, and
so is the diagonal.
"""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from builders.rules import checks
from builders.rules.batch import Batch, typical_sizes
from builders.rules.graph import Edges, Graph, reached_from
from builders.rules.solved import solve_space
from builders.rules.space import StateSpace
from builders.rules.truncation.fields import Fields
from chains.errors import ChainError, InvalidModel
from chains.states import NumberedStates
from chains.structure import closed_classes
from chains.timed import TimerTable

# Probes stand at these multiples of the top level: close together first, and then doubling.
_MULTIPLES = np.cumprod([1.0] + [1.15] * 30 + [1.3] * 26 + [2.0] * 9)
_STATES_SCANNED = 500  # just above the cut, at every level, for a move to a new phase
_STRIDE = 12  # shifts by its multiples keep the remainders that a rule may depend on
_FOLDS = 1200, 60, _STRIDE, 2, 1  # a wide fold is nearly right for a period that does not divide it
_MOST_PHASES, _MOST_FREE_STATES, _SAMPLED_PHASES = 3000, 200, 16
_UNSETTLED = 0.05  # of the flow, in the outer half of a chain that was cut short
_SOLVES_IN_FULL, _SOLVE_AGAIN = 6, 28
_MOST_MOVES = _LONG_JUMP = 1000
_SLOW_RULE = 0.02  # seconds for one state
_ROUNDING, _FAINT = 1e-13, 1e-11
_STEEPEST = 700.0


class Probe(NamedTuple):
    """What the rules do at one level."""

    level: float
    drift: float  # the mean change of the level in a unit of time
    decay: float  # roughly how fast the logarithm of the probability falls with the level
    is_faint: bool  # the drift is not 0, but would soon be lost in rounding
    can_rise: bool

    @property
    def holds_back(self) -> bool:
        """Whether such a fall would sum to a finite total, as one like 1 / level does not."""
        return self.decay * self.level > 0.75 or not self.can_rise  # the decay is only rough


class Ray(NamedTuple):
    """Probes in one direction. The first stands below the cut, where the solution is known."""

    probes: list[Probe]
    farthest: Any  # a state at the last probe
    new_phase_at: float  # the lowest level seen with a phase that no state below the cut has
    is_decisive: bool  # where it shows a rise, every large field rises

    @property
    def escapes(self) -> bool:
        """Whether the drift fails to hold the level back, as far as the rules were asked."""
        return not self.probes[-1].holds_back

    @property
    def returns(self) -> bool:
        """Whether the level is sure to come down again, though the mean time may be infinite.

        A walk is recurrent if ``decay * level`` stays above -1 (Lamperti's criterion). The decay
        is only rough, so half of that is asked for.
        """
        last = self.probes[-1]
        is_plain = all(p.can_rise for p in self.probes) and math.isinf(self.new_phase_at)
        return is_plain and last.decay * last.level > -0.5

    @property
    def last_rise(self) -> float:
        """The highest level at which the drift does not point down; 0 if there is none."""
        return max((p.level for p in self.probes if p.decay <= 0 and p.can_rise), default=0.0)


def look_above(fields: Fields, mass: np.ndarray) -> list[Ray]:
    """Follow the rules outwards from the likeliest states at the top, in several directions."""
    space = fields.space
    top = np.flatnonzero(space.levels >= 0.875 * space.levels[-1])
    top = top[np.argsort(-mass[top], kind="stable")]

    def anchors(members: np.ndarray) -> list[Any]:
        firsts = np.sort(np.unique(fields.phases(members), return_index=True)[1])
        return [space.graph.states[i] for i in members[firsts[:_MOST_FREE_STATES]].tolist()]

    sectors, probers = fields.sectors(top), []
    for sector in np.unique(sectors) if fields.growing else ():
        members = top[sectors == sector]
        probers.append(_Prober(fields, anchors(members)))
        if len(fields.growing) > 1 and len(near := fields.near_axis(members)):
            # The farthest from the axis shows rules that hold only where other fields are not 0.
            both = anchors(near) + anchors(near[::-1])
            probers.append(_Prober(fields, both, "axis"))
    if len(fields.growing) > 1 and len(near := fields.near_diagonal(top)):
        probers.append(_Prober(fields, anchors(near), "diagonal"))
    return [ray for prober in probers if (ray := prober.ray())]


class _Unaskable(Exception):
    """The rules cannot be followed at this probe."""


class _Row(NamedTuple):
    """The ways out of a state, for its moves and its expiries.

    Each is a state, a weight and the change of level; on the diagonal, that of each field follows.
    """

    moves: list[tuple[Any, ...]]
    expiries: list[tuple[Any, ...]]
    timer: int


class _Prober:
    def __init__(
        self,
        fields: Fields,
        anchors: list[Any],
        direction: Literal["likely", "axis", "diagonal"] = "likely",
    ) -> None:
        self.fields, self.model, self.anchors = fields, fields.space.model, anchors
        values = fields.values(anchors[0], fields.growing)
        self.size = max(map(abs, values))
        large = [direction == "diagonal" or abs(value) >= self.size / 2 for value in values]
        self.frozen = [k for k, chosen in zip(fields.growing, large, strict=True) if chosen]
        self.base = fields.values(anchors[0], self.frozen)
        self.timers = TimerTable(InvalidModel)
        self.level_of = cache(partial(checks.checked_level, self.model))
        self.may_be_periodic = len(fields.growing) == 1
        self.direction, self.new_phase_at = direction, math.inf

    def ray(self) -> Ray | None:
        """Probe until the rules fail, as they may where no state can be, or forbid any rise."""
        probes: list[Probe] = []
        known, latest, solves, farthest = None, None, 0, None
        for count, values in enumerate(self._places()):
            try:
                with np.errstate(all="ignore"):
                    starts = [self._placed(anchor, values) for anchor in self.anchors]
                    level = self.level_of(starts[0])
                    rules = [self._row(state, values, 1) for state in starts[:_SAMPLED_PHASES]]
                    sample = [self._unplaced(row) for row in rules]
                    if probes and level <= probes[-1].level:
                        break
                    if count % _SOLVE_AGAIN == 0 and len(self.fields.growing) > 1:
                        known = None  # a few states do not speak for all values of another field
                    # Where the rules change at every probe, a chain of phases is solved less often.
                    if sample == known or (solves > _SOLVES_IN_FULL and count % 4):
                        probe = latest._replace(level=level) if latest and sample == known else None
                    else:
                        (latest, phases), known = self._probe(level, starts, values), sample
                        probe, solves = latest, solves + (phases > 1)
            except (_Unaskable, ChainError):
                break
            if probe is not None:
                probes.append(probe)
                farthest = starts[0]
                if not probe.can_rise or (probe.is_faint and len(probes) > 1):
                    break
        if len(probes) < 2 or latest is None:
            return None
        self._scan()
        return Ray(probes, farthest, self.new_phase_at, self.direction != "likely")

    def _scan(self) -> None:
        """Look for a new phase at each level: a rule such as ``n == 80`` falls between probes."""
        if not self.fields.has_few_phases:
            return
        with suppress(_Unaskable, ChainError), np.errstate(all="ignore"):
            for step in range(_STATES_SCANNED // len(self.anchors)):
                values = [value + (step if value > 0 else -step) for value in self.base]
                states = [self._placed(anchor, values) for anchor in self.anchors]
                following = (to for s in states for to in checks.successors(self.model, s))
                if any(self.fields.fits(to) and self.fields.is_unseen(to) for to in following):
                    self.new_phase_at = min(self.new_phase_at, self.level_of(states[0]))
                    return

    def _places(self) -> Iterator[list[Any]]:
        """The values of the frozen fields at each probe."""
        multiples = np.append(0.75, _MULTIPLES)
        for strides in np.unique(np.round((multiples - 1) * self.size / _STRIDE)).tolist():
            yield [value + (1 if value > 0 else -1) * _STRIDE * int(strides) for value in self.base]

    def _placed(self, state: Any, values: list[Any]) -> Any:
        return self.fields.replaced(state, self.frozen, values)

    def _unplaced(self, row: _Row) -> tuple[Any, ...]:
        """A row in a form that is equal at probes where the rules are the same."""
        edges = row.moves + row.expiries
        return row.timer, [(self._placed(to, self.base), *rest) for to, *rest in edges]

    def _probe(
        self, level: float, starts: list[Any], values: list[Any]
    ) -> tuple[Probe | None, int]:
        most = _MOST_PHASES if len(self.fields.growing) == 1 else _MOST_FREE_STATES
        probe, phases = self._solved(level, starts, values, 1, most)
        if probe is None and self.direction == "axis":  # the other fields may settle further out
            return self._solved(level, starts, values, 1, _MOST_PHASES)
        # Rules that go by the remainder of a field may push up at one level and down at the next.
        widest = min(_MOST_PHASES / phases, max(level / 8, _FOLDS[1]))
        fold = next(width for width in _FOLDS if width <= widest)
        if probe and probe.decay <= 0 and probe.can_rise and self.may_be_periodic:
            folded, phases = self._solved(level, starts, values, fold, most)
            is_same = folded and math.isclose(folded.drift, probe.drift, rel_tol=0.1)
            self.may_be_periodic = not is_same
            return folded, phases
        return probe, phases

    def _solved(
        self, level: float, starts: list[Any], values: list[Any], fold: int, most: int
    ) -> tuple[Probe | None, int]:
        """Solve the chain in which the frozen fields wrap around within `fold` of `values`.

        Return its size too. There is no probe where a rise may not last: it may come from cutting
        the chain short at `most` states, or one field of the diagonal falls and so leaves it.
        """
        states, timer_of = list(dict.fromkeys(starts)), []
        numbers = {state: k for k, state in enumerate(states)}
        edges: tuple[list[tuple[float, ...]], ...] = [], []
        for source, state in enumerate(states):  # the list grows as we go
            row = self._row(state, values, fold)
            timer_of.append(row.timer)
            for listed, ways in zip(edges, row[:2], strict=True):
                for following, weight, change, *steps in ways:
                    if following not in numbers and len(states) < most:
                        numbers[following] = len(states)
                        states.append(following)
                    target, is_cut = numbers.get(following, source), following not in numbers
                    listed.append((source, target, weight, change, is_cut, *steps))
        width = 5 + len(values) * (self.direction == "diagonal")
        table = np.array(edges[0] + edges[1], dtype=float).reshape(-1, width)
        sources, targets, _, changes, cut, *steps = table.T
        if cut.any():  # from a corner that cannot reach the first state, the cut edges lead there
            source, target = sources.astype(np.intp), targets.astype(np.intp)
            returns = reached_from(np.zeros(1, np.intp), target, source, len(states))
            targets[(cut > 0) & ~returns[source]] = 0
        moves, expiries = np.split(table, [len(edges[0])])
        trends = []
        for flows in self._flows(moves, expiries, np.array(timer_of)):
            trend = _trend(flows, changes, level)
            is_doubtful = cut.any() and (
                trend[0] < flows @ (cut * np.maximum(np.abs(changes), 1))
                or flows @ (sources >= most / 2) > _UNSETTLED * flows.sum()
            )
            if trend[1] <= 0 and (is_doubtful or any(flows @ s < 0 for s in steps)):
                return None, len(states)
            is_bounded = not trend[1] and _is_bounded(table[flows > 0])
            trends.append((0.0, _STEEPEST, False) if is_bounded else trend)
        worst = min(trends, key=lambda trend: trend[1])
        if any(map(self.fields.is_unseen, states)):
            self.new_phase_at = min(self.new_phase_at, level)
        return Probe(level, *worst, bool((changes > 0).any())), len(states)

    def _flows(self, moves: np.ndarray, expiries: np.ndarray, timer_of: np.ndarray) -> list[Any]:
        """How often each edge is taken, for each closed class of phases."""
        count = len(timer_of)
        if count == 1:
            rate = 1 / self.timers.laws[timer_of[0]].mean() if len(expiries) else 0.0
            return [np.append(moves[:, 2], rate * expiries[:, 2])]
        moving, ringing = (
            Edges(table[:, 0].astype(np.int32), table[:, 1].astype(np.int32), table[:, 2])
            for table in (moves, expiries)
        )
        states, levels = NumberedStates(count), np.zeros(count)
        graph = Graph(states, levels, moving, ringing, timer_of, self.timers, np.zeros(0))
        space = StateSpace(self.model, graph, 0)
        space.states = graph.states  # mere numbers, of which no rule may be asked
        flows = solve_space(space, np.full(count, 1 / count)).flows
        classes = closed_classes(space.chain()._graph)
        return [flows.weight * np.isin(flows.source, members) for members in classes]

    def _row(self, state: Any, values: list[Any], fold: int) -> _Row:
        began, model = time.thread_time(), self.model
        moves = checks.checked_moves(model, state)
        timer, expiries = checks.checked_timer(model, state, self.timers)
        # A rule whose work grows with the level must not be asked at a billion.
        is_slow = time.thread_time() - began > _SLOW_RULE and abs(values[0]) > 64 * self.size
        if is_slow or len(moves) > max(_MOST_MOVES, 8 * self.size):
            raise _Unaskable
        level = self.level_of(state)

        def way(following: Any, weight: float) -> tuple[Any, ...]:
            change = self.level_of(following) - level
            if not self.fields.fits(following):
                raise _Unaskable
            now, steps = self.fields.values(following, self.frozen), []
            if self.direction == "diagonal":
                steps = [abs(new) - abs(value) for value, new in zip(values, now, strict=True)]
            if change < -level / 2:  # the phase after such a fall says nothing of this level
                return self._placed(self.anchors[0], values), weight, change, *steps
            if self.direction == "axis":
                change = self.level_of(self._placed(state, now)) - level
            wrapped = [value + (new - value) % fold for value, new in zip(values, now, strict=True)]
            return self._placed(following, wrapped), weight, change, *steps

        ways = []
        for following, weight in moves:
            if isinstance(following, Batch):
                for size, chance in typical_sizes(following):
                    after = checks.after_batch(model, state, following, size)
                    ways.append(way(after, weight * chance))
            else:
                ways.append(way(following, weight))
        return _Row(ways, [way(*expiry) for expiry in expiries], timer)


def _trend(flows: np.ndarray, changes: np.ndarray, level: float) -> tuple[float, float, bool]:
    """The drift, a rate of decay that is exact for a birth-death chain, and if they are faint."""
    drift, spreading = float(flows @ changes), 0.0
    # A level that doubles and halves may rise on average, yet be stable: its logarithm decides.
    if drift > 0 and (np.abs(changes[flows > 0]) > level / 4 + _LONG_JUMP).any():
        changes = level * np.log(np.maximum(level + changes, 1) / level)
        spreading = (flows @ changes < 0) / level  # of an octave's probability, over its levels
    up, down = float(flows @ np.maximum(changes, 0)), float(flows @ np.maximum(-changes, 0))
    if not up:
        return drift, _STEEPEST, False
    if abs(up - down) <= _ROUNDING * up:
        return 0.0, 0.0, False
    odds = math.log(down / up) if down else -_STEEPEST
    return drift, odds * (up + down) / float(flows @ changes**2) + spreading, abs(odds) < _FAINT


def _is_bounded(edges: np.ndarray) -> bool:
    """Whether a class with no drift has no cycle that lowers the level, and so cannot wander."""
    (source, target), changes = edges[:, :2].T.astype(np.intp), edges[:, 3]
    lowest = np.zeros(source.max() + 1)
    for _ in range(len(lowest)):  # Bellman-Ford
        np.minimum.at(lowest, target, lowest[source] + changes)
    return bool((lowest[target] <= lowest[source] + changes).all())
