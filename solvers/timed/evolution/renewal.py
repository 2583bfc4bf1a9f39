"""The Markov renewal equation, on a mesh that is refined until the tolerance is met."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from chains import TimedChain
from chains.errors import ToleranceNotMet
from chains.limits import require
from chains.progress import progress
from chains.report import Report
from solvers.timed.evolution.breaks import Breaks, absent, distinct, find_breaks
from solvers.timed.evolution.combs import Comb
from solvers.timed.evolution.delays import NOTHING, point_delay, tabulate
from solvers.timed.evolution.flows import split
from solvers.timed.evolution.mesh import FRAME_STEPS, NARROWEST, filled, graded, locate, refined
from solvers.timed.evolution.sweep import Sweep

WIDE_ORDERS, NARROW_ORDERS = (12, 16), (4, 6)
NARROW = 1 / 32  # of the widest panel
ALL_BREAKS, SOME_BREAKS = 1000, 100  # in the first mesh: all if they are so few, or else some
STEPS_A_PANEL = 2000  # sparse products, about
SPARE_WORK = 3e10  # refinement may cost this much, or GROWTH times the first mesh
GROWTH = 50
MOST_MESHES = 60
NOISE = 1e-14


class RenewalProblem:
    """The transient of `chain` from `start` at the sorted `times`, to the tolerance `tol`."""

    def __init__(self, chain: TimedChain, start: np.ndarray, times: np.ndarray, tol: float) -> None:
        self._flows, laws, self._order = split(chain)
        self._start, self._times, self._tol = start[self._order], times, tol
        self._widest = _widest_panel(chain, float(times[-1]))
        panels = float(times[-1]) / self._widest + 1
        require(f"the transient up to t={times[-1]:g}", steps=STEPS_A_PANEL * panels)
        self._horizon = self._horizon_for(times)
        self._rings = 2 * panels  # about as many as a path can have
        finest = max(1e-17 * times[times > 0].min(initial=self._horizon), 1e-300)
        accuracy = max(1e-4 * tol / self._rings, 1e-18)
        self._delays = [tabulate(law, self._horizon, finest, accuracy) for law in laws]
        self._singular = any(delay.is_singular for delay in self._delays)
        points = np.concatenate([NOTHING, *(np.append(d.atoms, d.kinks) for d in self._delays)])
        self._offsets = distinct(points[points > 0])
        self._few_breaks = find_breaks(self._offsets, self._horizon, ALL_BREAKS)

    def solve(self) -> tuple[np.ndarray, Report]:
        """Return the distribution at each time, and the report."""
        probabilities = np.empty((len(self._times), len(self._start)))
        errors = np.full(len(self._times), np.inf)
        mesh, threshold, budget, most_panels = self._first_mesh(), self._tol / 4, 0.0, 0
        with progress("solving", unit="panel") as advance:
            for _ in range(MOST_MESHES):
                open_ = np.flatnonzero(errors > self._tol)
                found, estimates, rough, work = self._attempt(mesh, self._times[open_], advance)
                # A finer mesh may show an error that a coarser one hid, so the latest counts.
                probabilities[open_[:, None], self._order], errors[open_] = found, estimates
                most_panels = max(most_panels, len(mesh) - 1)
                if errors.max() <= self._tol:
                    reason = f"{most_panels:,} panels of time"
                    error = float(errors.max())
                    return probabilities, Report(METHOD, len(self._start), error, False, reason)
                budget = (budget or max(SPARE_WORK, GROWTH * work)) - work
                needed = locate(mesh, self._times[errors > self._tol][-1:])[0][0] + 1
                threshold = max(min(threshold, rough[:needed].max() / 2), NOISE)
                finer = refined(mesh[: needed + 1], rough[:needed] > threshold, self._breaks)
                if len(finer) == needed + 1 or work * len(finer) / len(mesh) > budget:
                    break
                mesh, threshold = finer, threshold / 2
        raise self._refusal(errors, most_panels)

    def _horizon_for(self, times: np.ndarray) -> float:
        """A little past the last time, which must lie inside a panel."""
        return max(float(times[-1]) * (1 + NARROWEST), 1e-290)

    @cached_property
    def _breaks(self) -> Breaks:
        if self._few_breaks.complete:
            return self._few_breaks
        return find_breaks(self._offsets, self._horizon)

    @cached_property
    def _combs(self) -> list[Comb]:
        return [Comb(delay) for delay in self._delays if delay.atoms.any()]

    def _first_mesh(self) -> np.ndarray:
        few = self._few_breaks
        if not few.complete:  # a long horizon has room for more
            few = find_breaks(self._offsets, self._horizon, int(4 * self._rings) + SOME_BREAKS)
        breaks = few.times if few.complete else few.first(SOME_BREAKS)
        breaks = breaks[breaks < self._horizon * (1 - NARROWEST / 2)]
        mesh = filled(np.append(breaks, self._horizon), self._widest)
        return graded(mesh, breaks, self._times) if self._singular else mesh

    def _attempt(
        self, mesh: np.ndarray, times: np.ndarray, advance: Callable[[float], None]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the distributions, their errors, the roughness of each panel, and the work."""
        orders, narrow = WIDE_ORDERS, NARROW * self._widest
        if not self._singular and mesh[-1] / narrow < 2 * len(mesh) and len(mesh) > ALL_BREAKS / 4:
            orders, wide_mesh, mesh = NARROW_ORDERS, mesh, filled(mesh, narrow)
        else:
            wide_mesh = mesh
        low, high = (
            Sweep(self._flows, self._delays, order, self._tol / 100).run(
                self._start, mesh, times, advance
            )
            for order in orders
        )
        unseen = self._unseen_jumps(mesh, orders[1], advance)
        panels, places = locate(mesh, times)
        # On an edge, the time is as sure as the panel that has just ended.
        local = np.where(places > 0, panels, panels - 1)
        errors = np.append(high.roughness + unseen, 0.0)[local]
        errors += _distance(low.probabilities, high.probabilities)
        errors += self._rings * sum(delay.defect for delay in self._delays)
        errors += np.finfo(float).eps * (20 + 2 * panels)
        # A probability is a difference of inflow and outflow, so it may fall just outside
        # [0, 1]. The distance is known to be error, and is added to the estimate in full.
        inside = np.clip(high.probabilities, 0.0, 1.0)
        errors += np.abs(inside - high.probabilities).sum(axis=1)
        errors += np.abs(high.probabilities.sum(axis=1) - self._start.sum())
        errors[np.isnan(errors)] = np.inf
        rough = np.maximum.reduceat(low.roughness + unseen, np.searchsorted(mesh, wide_mesh[:-1]))
        return inside, errors, rough, low.work + high.work

    def _unseen_jumps(
        self, mesh: np.ndarray, order: int, advance: Callable[[float], None]
    ) -> np.ndarray:
        """Estimate, for each panel, the height of the jumps that it takes for a smooth rise."""
        atomic = [d if len(d.atoms) else point_delay(NOTHING, NOTHING) for d in self._delays]
        few = self._few_breaks
        held = few.complete and not len(absent(few.times[few.times < mesh[-1]], mesh))
        if held or not any(delay.atoms.any() for delay in atomic):
            return np.zeros(len(mesh) - 1)
        # Only paths on which nothing but discrete timers has started a timer can jump.
        sweep = Sweep(self._flows.without_drops(), atomic, NARROW_ORDERS[0], self._tol)
        spread = np.abs(sweep.run(self._start, mesh, NOTHING, advance).spread_rings)
        widths = np.diff(mesh)
        resolutions = 2 * math.pi * widths / order
        gaps = np.max([comb.gap(mesh[1:], resolutions) for comb in self._combs], axis=0)
        return spread * gaps / widths

    def _refusal(self, errors: np.ndarray, panels: int) -> ToleranceNotMet:
        worst = int(errors.argmax())
        cause = "the distribution changes too abruptly, or rounding is too large"
        remedy = ""
        if not self._breaks.complete and any(len(delay.atoms) for delay in self._delays):
            cause = "the sums of the timers' values make too many jumps"
            remedy = ", or round those values to a few digits, so that the jumps coincide"
        return ToleranceNotMet(
            f"tol={self._tol:g} cannot be met at t={self._times[worst]:g}, because {cause}: "
            f"{panels:,} panels of time reach {errors[worst]:.1e}; "
            f"ask for tol={2 * errors[worst]:.0e} or more{remedy}"
        )


METHOD = "Markov renewal equation"


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The greatest difference in the probability of any set of states, row by row."""
    difference = first - second
    return (np.abs(difference).sum(axis=1) + np.abs(difference.sum(axis=1))) / 2


def _widest_panel(chain: TimedChain, horizon: float) -> float:
    """A width with few moves in it, and few rings of timers that start one another for ever."""
    rate = float(chain.exit_rates.max())
    widest = min(FRAME_STEPS / rate if rate else math.inf, horizon or math.inf, 1e308)
    rings, count = chain.rings.tocoo(), len(chain.timer_laws)
    before, after = chain.timer_of[rings.row], chain.timer_of[rings.col]
    before, after = before[after >= 0], after[after >= 0]
    follows = sparse.csr_array((np.ones(len(before)), (before, after)), shape=(count, count))
    _, cycle_of = csgraph.connected_components(follows, connection="strong")
    for timer in np.unique(before[cycle_of[before] == cycle_of[after]]):
        cycle = [timer] if follows[timer, timer] else np.flatnonzero(cycle_of == cycle_of[timer])
        widest = min(widest, 2 * max(chain.timer_laws[member].mean() for member in cycle))
    return widest
