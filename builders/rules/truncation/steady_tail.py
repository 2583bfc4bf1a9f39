"""The tail beyond a truncated steady state, from its trend, its long jumps and its timers."""

import math
from functools import cached_property

import numpy as np

import solvers
from builders.rules.graph import CUT
from builders.rules.solved import Solved, solve_space
from builders.rules.truncation.budget import LARGE, Budget
from builders.rules.truncation.drift import Ray, look_above
from builders.rules.truncation.fields import Fields
from builders.rules.truncation.tail import Tail, far_levels
from chains.report import Report

_SAFETY = 2.0
_UNDERFLOW = 1e-290  # less than this says nothing of a trend
_STATES_FOR_A_NEW_PHASE = 20_000
_LONGEST_PLATEAU = 2.0**38


class Evidence:
    """What a solved truncation shows of the levels above it."""

    def __init__(self, solved: Solved, initial: np.ndarray) -> None:
        self.solved, self.space, self.initial = solved, solved.space, initial
        self.mass = solved.distribution.probabilities
        self.fields, self._top = Fields(solved.space), max(solved.space.max_level, 1.0)
        self._ends = far_levels(self._top)
        flows, levels = solved.flows, self.space.levels
        self._is_cut = flows.target == CUT
        self._changes = levels[flows.target] - levels[flows.source]
        self._changes[self._is_cut] = self.space.graph.cut_levels - levels[self.space.cut_from]

    @property
    def report(self) -> Report:
        return self.solved.distribution.report

    @cached_property
    def rays(self) -> list[Ray]:
        """The drift far above the cut."""
        return look_above(self.fields, self.mass)

    @cached_property
    def tail(self) -> Tail:
        """The tail, after a look above the cut."""
        return self._tail(self.telling_rays)

    @cached_property
    def rough_tail(self) -> Tail:
        """The tail if the rules go on as they are at the cut."""
        return self._tail([])

    @cached_property
    def down_flow(self) -> float:
        """The levels that the chain descends in a unit of time."""
        return float(self.solved.flows.weight @ np.maximum(-self._changes, 0))

    @property
    def top_half(self) -> float:
        """The probability in the upper half of the levels, or of never settling below the cut."""
        return max(float(self.mass[self.space.levels > self._top / 2].sum()), self._escape[0])

    @property
    def decay(self) -> float:
        """How fast the logarithm of the probability falls with the level, below the top."""
        return float(self._decays(self._windows.sum(axis=0, keepdims=True))[1][0])

    @property
    def is_piled_up(self) -> bool:
        """Whether much of the probability is at the top, and does not fall towards it."""
        return self.top_half > 1e-3 and (self.decay * self._top < 1e-3 or self._escape[0] > 1e-3)

    @property
    def runaway_rays(self) -> list[Ray]:
        """Those that forbid a steady state. A chain that is absorbed needs only to come back."""
        is_absorbed = not self._escape[1]
        return [r for r in self.telling_rays if r.escapes and not (is_absorbed and r.returns)]

    @property
    def is_absorbed_slowly(self) -> bool:
        """Whether the chance of meeting the cut before settling falls, but only as a power."""
        escape, is_recurrent = self._escape
        return not is_recurrent and 0.2 < escape / max(self._passing(0.5), _UNDERFLOW) < 0.8

    @property
    def is_regular(self) -> bool:
        """Whether no phase falls much slower than the whole, and nothing weakens further up."""
        decays = self._decays(self._windows[self._windows[:, 3] > _UNDERFLOW])[1]
        weakens = any(min(p.decay for p in r.probes) < r.probes[0].decay / 2 for r in self._firm)
        return bool(self.decay > 0 and (decays > self.decay / 2).all() and not weakens)

    @property
    def telling_rays(self) -> list[Ray]:
        """With several growing fields a stable model may drift up along one, for a while."""
        return self.rays if len(self.fields.growing) == 1 or self.is_piled_up else self._firm

    @property
    def _firm(self) -> list[Ray]:
        """The rays on which a rise means something: the decisive, and those that fall at first."""
        return [ray for ray in self.rays if ray.is_decisive or ray.probes[0].decay > 0]

    def _tail(self, rays: list[Ray]) -> Tail:
        escape, is_recurrent = self._escape
        placed, unplaced = np.zeros((2, len(self._ends) - 1))
        if is_recurrent:
            placed, unplaced = self._by_trend(rays)
            drain = self._drain(rays)
            if drain > 0:
                placed += self._by_jumps(drain) + self._by_timers(drain)
            elif self.solved.flows.weight[self._is_cut].any():
                unplaced[0] += 1.0
            lasts = [ray.probes[-1] for ray in rays]
            if not all(ray.is_decisive for ray in rays) and not any(p.can_rise for p in lasts):
                out_of_reach = self._ends[:-1] > max(probe.level for probe in lasts)
                placed[out_of_reach] = unplaced[out_of_reach] = 0
            if any(ray.escapes for ray in rays):
                unplaced[-1] += 1.0
            # However rarely a new phase is entered, the chain may never come back from it.
            near = self._top * _STATES_FOR_A_NEW_PHASE / len(self.space)
            if any(ray.new_phase_at <= near for ray in rays):
                unplaced[0] += 1.0
        elif self._is_sure_to_return(rays):
            escape *= self._memory_of_height
        unplaced[0] += escape
        return Tail(self._ends[1:], _SAFETY * placed, _SAFETY * unplaced)

    @cached_property
    def _width(self) -> float:
        return max(self._top // 8, 1.0)

    @cached_property
    def _windows(self) -> np.ndarray:
        """The probability of each phase in each of the top four eighths of the levels."""
        levels = self.space.levels
        upper = np.flatnonzero(levels > self._top - 4 * self._width)
        window = 3 - ((self._top - levels[upper]) // self._width).astype(np.intp)
        phase = self.fields.phases(upper)
        count = 4 * (phase.max(initial=0) + 1)
        return np.bincount(4 * phase + window, self.mass[upper], count).reshape(-1, 4)

    def _decays(self, windows: np.ndarray) -> np.ndarray:
        """From the first window to the second, and on to the third. The last holds a pile."""
        logs = np.log(np.maximum(windows[:, :3], _UNDERFLOW))
        return np.asarray(-np.diff(logs).T / self._width)

    def _by_trend(self, rays: list[Ray]) -> tuple[np.ndarray, np.ndarray]:
        """Continue each phase as it falls, slowed where the drift weakens above the cut."""
        from scipy.special import exprel

        ends, widths = self._ends, np.diff(self._ends)
        middles, windows = ends[:-1] + widths / 2, self._windows
        windows = windows[windows[:, 3] > _UNDERFLOW]
        earlier, decay = self._decays(windows)
        slowing, rising = _profile(rays, middles)
        falls = decay > 0
        plateau = windows[~falls, 3].sum() / self._width * widths
        plateau[ends[1:] > _LONGEST_PLATEAU * widths[0]] = 0
        windows, earlier, decay = windows[falls], earlier[falls], decay[falls]
        with np.errstate(over="ignore"):
            densities = windows[:, 3] * decay / np.expm1(decay * self._width)
        if rays and not len(windows) and not plateau.any():  # a valley may be deeper than a double
            densities = np.array([_UNDERFLOW])
            earlier = decay = np.array([max(min(ray.probes[0].decay for ray in rays), 0)])

        def cells(slowed: np.ndarray, at_most: bool = False) -> np.ndarray:
            steps = (rising - decay[:, None] * slowed) * widths
            start = np.log(np.maximum(densities, _UNDERFLOW))[:, None]
            logs = np.cumsum(np.hstack([start, steps]), axis=1)
            # A probability stays below 1.
            logs -= np.maximum.accumulate(np.maximum(logs, 0), axis=1)
            highest = np.exp(np.maximum(logs[:, :-1], logs[:, 1:]))
            shares = 1.0 if at_most else exprel(-np.abs(np.diff(logs)))
            return np.asarray((highest * shares).sum(axis=0) * widths)

        # A fall that is slowing down may be a power law.
        bends = (decay < 0.97 * earlier)[:, None]
        as_power = np.where(bends, (self._top - 2 * self._width) / middles, 1.0)
        # With several fields it quickens instead, as the levels gain states ever more slowly.
        low, high = self._top - 3 * self._width, self._top - 2 * self._width
        power = np.clip(
            (decay - earlier) * low * high / self._width, 0, max(len(self.fields.growing) - 1, 0)
        )
        gain = np.outer(power / np.maximum(decay, _UNDERFLOW), 1 / max(high, 1) - 1 / middles)
        placed = cells(slowing * (1 + gain))
        return placed, cells(np.minimum(slowing, as_power), at_most=True) - placed + plateau

    def _drain(self, rays: list[Ray]) -> float:
        """The speed at which the level comes down from above the cut."""
        if len(self.fields.growing) == 1 and rays and rays[0].probes[0].drift < 0:
            return -rays[0].probes[0].drift
        (source, _, flow), falls = self.solved.flows, np.maximum(-self._changes, 0)
        upper = self.space.levels > self._top / 2
        if not self.down_flow or (mass := self.mass[upper].sum()) < _UNDERFLOW:
            return self.down_flow
        speed = float((flow * falls) @ upper[source]) / mass
        step = self.down_flow / float(flow @ (falls > 0))
        return float(max(speed - self.down_flow, -speed * math.expm1(-abs(self.decay) * step) / 2))

    def _by_jumps(self, drain: float) -> np.ndarray:
        """After each edge that is cut, the level would have to come down from where it leads."""
        flow, ends = self.solved.flows.weight[self._is_cut], self.space.graph.cut_levels
        sources = np.where(self.space.is_sent_home, 0, self.space.levels[self.space.cut_from])
        cell = np.clip(np.searchsorted(self._ends, ends) - 1, 0, len(self._ends) - 2)
        landing = np.bincount(cell, flow * (ends > self._top), len(self._ends) - 1)
        time = np.cumsum(landing[::-1])[::-1] * np.diff(self._ends)
        below = np.abs(np.minimum(ends, self._top) - sources)
        time[0] += flow @ np.where(ends > self._top, below, np.maximum(below, 1.0))
        return np.asarray(time / drain)

    def _by_timers(self, drain: float) -> np.ndarray:
        """One long time takes the level far up, which is how a heavy tail comes about."""
        space, (source, target, flow) = self.space, self.solved.flows
        cells, is_move = np.zeros(len(self._ends) - 1), np.arange(len(flow)) < len(space.moves[0])
        upper = (space.levels > self._top / 2) & (space.levels <= self._top - self._width)
        for number, law in enumerate(space.timers.laws):
            runs = space.timer_of == number
            non_preempting = is_move & runs[source] & (runs[target] | self._is_cut)
            ends_it = runs[source] & ~non_preempting
            if (mass := self.mass[runs & upper].sum()) > _UNDERFLOW:
                seen = flow * upper[source] / mass
                speed, preempted = (
                    (seen * non_preempting) @ self._changes,
                    seen @ (ends_it & is_move),
                )
                if speed > 0:
                    times = self._ends[:-1] / speed
                    lasting = law.sf(times) * np.exp(-preempted * times / 2)
                    cells += (flow @ ends_it) * lasting * (1 / speed + 1 / drain)
        return np.asarray(cells * np.diff(self._ends))

    @cached_property
    def _escape(self) -> tuple[float, bool]:
        """The chance of meeting the cut before settling, and whether a closed class meets it."""
        space, cut_from = self.space, self.space.cut_from
        if self.mass[cut_from].all() or space.settled[cut_from].all():
            return 0.0, True
        return self._passing(math.inf), not space.settles_below_cut

    def _passing(self, share: float) -> float:
        """The chance of meeting the cut, or passing a `share` of its level, before settling."""
        space = self.space
        above = np.append(space.levels > share * self._top, True)
        passage = solvers.first_passage(space.chain_with_sink(stop=space.settled), above)
        return float(self.initial @ passage.probability[:-1])

    def _is_sure_to_return(self, rays: list[Ray]) -> bool:
        """Whether what passes the cut comes back. Only a large truncation rules out traps."""
        is_plain = len(self.fields.growing) == len(rays) == 1 and rays[0].returns
        return is_plain and Budget(self.space).share >= LARGE

    @cached_property
    def _memory_of_height(self) -> float:
        """How far the long run from the cut differs from that from halfway up."""
        space = self.space
        starts = np.zeros((2, len(space)))
        starts[0, space.cut_from] = starts[1, np.searchsorted(space.levels, self._top / 2)] = 1
        top, middle = (solve_space(space, s / s.sum()).distribution.probabilities for s in starts)
        return float(np.abs(top - middle).sum() / 2)


def _profile(rays: list[Ray], levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each level: the share that is left of the decay at the cut, and the rate of any rise."""
    slowing, rising = np.ones(len(levels)), np.zeros(len(levels))
    for ray in rays:
        at, _, decay, *_ = np.array(ray.probes).T
        shares = np.clip(decay / decay[0], 1e-300, 1) if decay[0] > 0 else np.ones(len(at))
        logs, places = np.log(shares), np.log(np.maximum(at, 1e-300))
        slope = np.clip((logs[-1] - logs[-2]) / (places[-1] - places[-2]), -1, 0)
        past_the_last = slope * np.maximum(np.log(levels) - places[-1], 0)
        share = np.exp(np.interp(np.log(levels), places, logs) + past_the_last)
        after = np.searchsorted(at, levels)
        least = np.minimum(decay[np.maximum(after - 1, 0)], decay[np.minimum(after, len(at) - 1)])
        slowing = np.minimum(slowing, share * (least > 0))
        rising = np.maximum(rising, -least)
    return slowing, rising
