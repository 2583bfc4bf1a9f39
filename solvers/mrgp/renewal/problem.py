"""A transient to be found on meshes of time, and the error that a given mesh leaves."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from chains import TimedChain
from chains.limits import require
from chains.numerics.lattice import SAME_INSTANT
from solvers.mrgp.renewal.breakpoints import (
    MOST_BREAKPOINTS,
    Breakpoints,
    distinct,
    find_breakpoints,
    is_absent,
    lattice_step,
)
from solvers.mrgp.renewal.delays import NOTHING, point_delay, tabulate
from solvers.mrgp.renewal.galerkin import Galerkin
from solvers.mrgp.renewal.mesh import FRAME_STEPS, NARROWEST, SHORTEST, filled, graded, locate
from solvers.mrgp.renewal.near_lattice import NearLattice, near_lattices
from solvers.mrgp.renewal.packed import pack

STEPS_A_PANEL = 1000  # sparse products, about
SAFETY = 3  # where the error falls slowly with the order, it exceeds a difference of orders
WIDE_ORDERS = 16, 12, 14
FEW_VALUES = 10
MANY_PANELS = 250
FIRST_KINKS, MOST_KINKS = 4, 12  # in one breakpoint: of the first mesh, and of any


class Attempt(NamedTuple):
    """The distribution and its estimated error at each time, and the roughness of each panel."""

    probabilities: np.ndarray
    errors: np.ndarray
    roughness: np.ndarray


class Problem:
    """The transient of `chain` from `start` at the sorted `times`, to the tolerance `tol`."""

    def __init__(self, chain: TimedChain, start: np.ndarray, times: np.ndarray, tol: float) -> None:
        last = float(times[-1])
        self._widest = _widest_panel(chain, max(last, SHORTEST))
        panels = last / self._widest + 1
        require(f"the transient up to t={last:g}", steps=STEPS_A_PANEL * panels)
        self._packed, laws, self._order = pack(chain)
        self._start, self._times, self._tol = start[self._order], times, tol
        self._horizon = max(last * (1 + NARROWEST), SHORTEST)  # the last time lies inside a panel
        self._expiries = 2 * panels  # about as many as a path can have
        nearest = min(times[times > 0].min(initial=self._horizon), self._widest)
        if any(law.discrete or len(law.kinks()) for law in laws):
            nearest *= SAME_INSTANT  # a time may lie just after a breakpoint
        accuracy = max(1e-4 * tol / self._expiries, 1e-18)
        self._delays = [tabulate(law, self._horizon, nearest, accuracy) for law in laws]
        self._finest = min((delay.finest for delay in self._delays), default=math.inf)
        atoms = np.concatenate([NOTHING, *(delay.atoms for delay in self._delays)])
        self._atoms = distinct(atoms[atoms > 0])
        self._kinks = distinct(np.concatenate([NOTHING, *(delay.kinks for delay in self._delays)]))
        self._few = int(4 * self._expiries) + MANY_PANELS
        # With few values and no grading a panel is cheap, and holding every jump is exact.
        cheap = len(self._atoms) <= FEW_VALUES and not self._is_singular
        self._first_jumps = find_breakpoints(
            self._atoms, self._horizon, self._few * (8 if cheap else 1)
        )
        self._breakpoints: dict[float, tuple[Breakpoints, int]] = {}

    def breakpoints_for(self, ends: np.ndarray) -> tuple[Breakpoints, bool]:
        """Return the breakpoints for a finer mesh up to `ends`, and whether some are backward."""
        horizon = max(float(ends[-1]) * (1 + NARROWEST), SHORTEST)
        if horizon not in self._breakpoints:
            jumps = find_breakpoints(self._atoms, horizon)
            breakpoints = jumps.with_kinks(self._kinks, horizon, MOST_KINKS, MOST_BREAKPOINTS)
            self._breakpoints[horizon] = breakpoints, len(jumps.times)
        breakpoints, count = self._breakpoints[horizon]
        # On a lattice backward breakpoints would hide jumps, so there it is best to hold them all.
        non_lattice = lattice_step(self._atoms) < self._tol * self._widest
        many = not breakpoints.complete or (non_lattice and count > 4 * self._few * len(ends))
        return breakpoints.with_backward(ends) if many else breakpoints, many

    def first_mesh(self) -> np.ndarray:
        """Return a mesh with the main breakpoints, which is enough for most chains."""
        jumps = self._first_jumps
        if not jumps.complete:
            jumps = jumps.first(MANY_PANELS // 4)
        breakpoints = jumps.with_kinks(self._kinks, self._horizon, FIRST_KINKS, self._few).times
        breakpoints = breakpoints[breakpoints < self._horizon * (1 - NARROWEST / 2)]
        mesh = filled(np.append(breakpoints, self._horizon), self._widest)
        return graded(mesh, breakpoints, self._times, self._finest) if self._is_singular else mesh

    def attempt(
        self,
        mesh: np.ndarray,
        times: np.ndarray,
        coarser: np.ndarray | None,
        spend: Callable[[float], None],
        advance: Callable[[float], None],
    ) -> Attempt:
        """Solve on `mesh`.

        If it holds the backward breakpoints of `times`, `coarser` is the result of the last mesh.
        """
        orders, fine = self._orders_for(mesh)
        solutions = (
            Galerkin(self._packed, self._delays, self._start, order, self._tol / 100, spend).run(
                fine, times, advance
            )
            for order in orders
        )
        found, roughness, _ = next(solutions)
        exact_jumps = self._holds_all_jumps(fine)
        unseen = np.zeros(len(fine) - 1)
        if not exact_jumps:
            unseen = self._unseen_jumps(fine, orders[0], spend, advance)
        panels, places = locate(fine, times)
        # A time on an edge is as sure as the panel that has just ended; time 0 is sure.
        local = np.where(places > 0, panels, panels - 1)
        errors = np.append(np.cumsum(roughness), 0.0)[local]
        if errors.max() > self._tol / 10:  # some panel is unresolved, which may do no harm
            other = next(solutions)
            errors = _distance(found, other.probabilities)
            if coarser is not None:
                # The jumps that are left act as noise, and two orders may agree by chance.
                errors = np.maximum(errors, _distance(found, next(solutions).probabilities))
                change = _distance(found, coarser[:, self._order]) / SAFETY
                errors = np.clip(change, 5 * errors, 15 * errors)
            # A panel's whole mass is right though its shape is not, so only the differences
            # count on an edge, unless a jump may have been smeared across it.
            on_edge = (places == 0) & (exact_jumps or coarser is not None)
            errors = np.where(on_edge, SAFETY * errors, errors + np.append(roughness, 0.0)[local])
            if orders == WIDE_ORDERS:  # the difference is then the lower order's own error
                roughness = other.roughness
        errors += np.append(unseen, 0.0)[local]
        errors += self._expiries * sum(delay.defect for delay in self._delays)
        errors += self._tol / 200 + np.finfo(float).eps * (20 + 2 * panels)  # series and rounding
        errors += np.abs(found.sum(axis=1) - self._start.sum())
        # A probability is an inflow less an outflow, so its error may take it out of [0, 1].
        # The whole distance is added to the estimate: past `tol`, the result is refused.
        inside = np.clip(found, 0.0, 1.0)
        errors += np.abs(inside - found).sum(axis=1)
        by_panel = np.maximum.reduceat(roughness + unseen, np.searchsorted(fine, mesh[:-1]))
        errors[np.isnan(errors)] = np.inf
        return Attempt(inside[:, np.argsort(self._order)], errors, by_panel)

    @property
    def _is_singular(self) -> bool:
        return self._finest < self._widest / 100

    def _orders_for(self, mesh: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
        """Return orders, best first, and a mesh to suit: narrow panels need few nodes."""
        if len(mesh) > MANY_PANELS and not self._is_singular:
            if math.isinf(self._finest) and 1000 * mesh[-1] < len(mesh) * self._widest:
                return (4, 3, 2), filled(mesh, self._widest / 1000)
            if 32 * mesh[-1] < 2 * len(mesh) * self._widest:
                return (6, 5, 4), filled(mesh, self._widest / 32)
        return WIDE_ORDERS, mesh

    @cached_property
    def _near_lattices(self) -> list[NearLattice]:
        return near_lattices(self._delays)

    def _holds_all_jumps(self, mesh: np.ndarray) -> bool:
        jumps = self._first_jumps
        if not jumps.complete:
            jumps = find_breakpoints(self._atoms, float(mesh[-1]), len(mesh) + 1)
        # The last edge may be a jump itself, which no time reaches.
        reached = jumps.times[jumps.times < mesh[-1] * (1 - NARROWEST / 2)]
        return jumps.complete and not is_absent(reached, mesh).any()

    def _unseen_jumps(
        self,
        mesh: np.ndarray,
        order: int,
        spend: Callable[[float], None],
        advance: Callable[[float], None],
    ) -> np.ndarray:
        """Estimate, for each panel, the height of the jumps that it takes for a smooth rise."""
        widths = np.diff(mesh)
        resolutions = 2 * math.pi * widths / order
        gaps = np.max(
            [lattice.gap(mesh[1:], resolutions) for lattice in self._near_lattices], axis=0
        )
        if gaps.max() < self._tol * self._widest / 100:
            return np.zeros(len(widths))
        # Only paths on which nothing but discrete timers has started a timer can jump.
        delays = [d if len(d.atoms) else point_delay(NOTHING, NOTHING) for d in self._delays]
        packed, accuracy = self._packed.without_preemption(), self._tol
        galerkin = Galerkin(packed, delays, self._start, max(order // 4, 2), accuracy, spend)
        return np.abs(galerkin.run(mesh, NOTHING, advance).spread_expiries) * gaps / widths


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The greatest difference in the probability of any set of states, row by row."""
    difference = first - second
    return (np.abs(difference).sum(axis=1) + np.abs(difference.sum(axis=1))) / 2


def _widest_panel(chain: TimedChain, horizon: float) -> float:
    """A width with few moves in it, and few expiries of timers that start one another for ever."""
    rate = float(chain.exit_rates.max())
    widest = min(FRAME_STEPS / rate if rate else math.inf, horizon)
    expiries, count = chain.rings.tocoo(), len(chain.timer_laws)
    before, after = chain.timer_of[expiries.row], chain.timer_of[expiries.col]
    before, after = before[after >= 0], after[after >= 0]
    follows = sparse.csr_array((np.ones(len(before)), (before, after)), shape=(count, count))
    _, cycle_of = csgraph.connected_components(follows, connection="strong")
    for timer in np.unique(before[cycle_of[before] == cycle_of[after]]):
        cycle = [timer] if follows[timer, timer] else np.flatnonzero(cycle_of == cycle_of[timer])
        widest = min(widest, 2 * max(chain.timer_laws[member].mean() for member in cycle))
    return widest
