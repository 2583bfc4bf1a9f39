"""One pass of the Markov renewal equation over a mesh of time.

Let u be the measure of the fresh starts of timers, by time and state, and r that of their rings.
With Q the moves that keep a timer, D those that drop it, R the rings' outcomes and F its law,

    r(dt) = integral of u(dt - x) exp(Qx) F(dx),     u(dt) = r(dt) R + p(t) D dt,
    dp = p Q dt + u(dt) - r(dt).

Carried to one time c (the frame), as u(dt) exp(Q (c - t)), the first is a scalar convolution and
the last a plain sum. Both are solved by Galerkin's method, with an atom and a polynomial on each
panel. The frame moves on with the panels, so that it is never more than a step or so away.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from solvers.kernels.panel_march import add_delayed, evolve, solve_panel
from solvers.timed.evolution.delays import Delay
from solvers.timed.evolution.flows import Flows
from solvers.timed.evolution.history import History
from solvers.timed.evolution.mesh import FRAME_STEPS, locate
from solvers.timed.evolution.panels import dwell_matrix, gauss_rule, roughness, shares_before

BATCH = 32  # panels whose weights are found together


class Swept(NamedTuple):
    """The result of a sweep.

    Attributes
    ----------
    probabilities
        The distribution at each time.
    roughness
        For each panel, the estimated error of its polynomials.
    spread_rings
        For each panel, the probability that rings other than at its left edge.
    work
        A count of the arithmetic done.
    """

    probabilities: np.ndarray
    roughness: np.ndarray
    spread_rings: np.ndarray
    work: float


class Sweep:
    """The state of a pass with `order` nodes a panel, in which `accuracy` is negligible."""

    def __init__(self, flows: Flows, delays: list[Delay], order: int, accuracy: float) -> None:
        self._flows, self._order, self._accuracy = flows, order, accuracy
        self._points = np.append(0.0, gauss_rule(order).nodes)
        self._histories = [
            History(delay, flows.kept_under(law), order, accuracy)
            for law, delay in enumerate(delays)
        ]
        states = len(flows.kept[0]) - 1
        self._frame = 0.0
        self._held = np.zeros(states)
        self._fresh = np.zeros((states, order + 1))
        self._last_width = 0.0

    def run(
        self, start: np.ndarray, mesh: np.ndarray, times: np.ndarray, done: Callable[[int], None]
    ) -> Swept:
        """Follow the chain from `start` over the panels of `mesh`, to the sorted `times`."""
        self._given = start.copy()
        self._floor = max(self._accuracy / (100 * len(mesh)), 1e-18)
        panels, places = locate(mesh, times)
        probabilities = np.empty((len(times), len(start)))
        rough, spread = np.empty(len(mesh) - 1), np.empty(len(mesh) - 1)
        for first, last in self._batches(mesh):
            held, started, rung, unsettled = self._solve(mesh[first : last + 1])
            rough[first:last] = roughness(started) + roughness(rung) + unsettled
            spread[first:last] = rung[:, :, 1:].sum(axis=(1, 2))
            for panel in np.unique(panels[slice(*np.searchsorted(panels, [first, last]))]):
                rows, k = slice(*np.searchsorted(panels, [panel, panel + 1])), panel - first
                inflow = (started[k] - rung[k]) @ shares_before(self._order, places[rows]).T
                probabilities[rows] = self._out_of_frame(held[k, :, None] + inflow, times[rows]).T
            done(last - first)
        own_work = 200 * len(mesh) * (self._order + 1) * (len(self._flows.kept[1]) + 100)
        return Swept(probabilities, rough, spread, own_work + sum(h.work for h in self._histories))

    def _batches(self, mesh: np.ndarray) -> Iterator[tuple[int, int]]:
        """Yield ranges of panels, with the frame moved to suit each."""
        first, rate = 0, self._flows.rate
        while first < len(mesh) - 1:
            within = np.searchsorted(mesh, mesh[first] + FRAME_STEPS / rate) if rate else len(mesh)
            end = max(int(within) - 1, first + 1)
            self._move_frame((mesh[first] + mesh[end]) / 2)
            for low in range(first, end, BATCH):
                yield low, min(low + BATCH, end)
            first = end

    def _move_frame(self, time: float) -> None:
        for history in self._histories:
            history.advance(self._flows.rate * (time - self._frame), self._floor)
        self._held = self._out_of_frame(self._held[:, None].copy(), np.array([time]))[:, 0]
        self._frame = time

    def _out_of_frame(self, columns: np.ndarray, times: np.ndarray) -> np.ndarray:
        evolve(self._flows.kept, columns, self._flows.rate * (times - self._frame), self._floor)
        return columns

    def _solve(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return, by panel: the distribution before it, its starts, its rings, and what is left."""
        count, bounds = len(edges) - 1, self._flows.bounds
        held, unsettled = np.empty((count, len(self._held))), np.empty(count)
        started, rung = np.zeros((2, count, *self._fresh.shape))
        own = np.zeros((count, len(self._histories), self._order + 1, self._order + 1))
        links = []
        for law, history in enumerate(self._histories):
            history.add_rings(edges, rung, bounds[law])
            pairs, weights = history.weights(edges, edges)
            same = pairs[:, 0] == pairs[:, 1]
            own[pairs[same, 0], law] = weights[same]
            ranges = np.searchsorted(pairs[~same, 0], np.arange(count + 1)).tolist()
            starts = np.empty((count, bounds[law + 1] - bounds[law], self._order + 1))
            links.append((pairs[~same], weights[~same], ranges, starts))
        for k, width in enumerate(np.diff(edges)):
            for law, (pairs, weights, ranges, starts) in enumerate(links):
                into = slice(ranges[k], ranges[k + 1])
                add_delayed(pairs[into], weights[into], starts, rung, bounds[law])
            held[k] = self._held
            unsettled[k] = self._solve_panel(edges[k], width, own[k], started[k], rung[k])
            for law, (*_, starts) in enumerate(links):
                starts[k] = started[k, bounds[law] : bounds[law + 1]]
        for history, (*_, starts) in zip(self._histories, links, strict=True):
            history.extend(edges, starts)
        return held, started, rung, unsettled

    def _solve_panel(
        self, edge: float, width: float, own: np.ndarray, started: np.ndarray, rung: np.ndarray
    ) -> float:
        if abs(width - self._last_width) > width / 100:
            self._fresh[:] = 0.0  # the last panel's starts are a good guess only for its like
        self._last_width = width
        spans = self._flows.rate * (edge - self._frame + width * self._points)
        dwell = width * dwell_matrix(self._order)
        state = self._held, self._given, self._fresh
        left = solve_panel(self._flows, own, dwell, spans, *state, started, rung, self._floor)
        self._held += (started - rung).sum(axis=1)
        self._given[:] = 0.0
        return left
