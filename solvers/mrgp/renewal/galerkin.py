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
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from solvers.kernels.shared import Delay
from solvers.mrgp.renewal.history import History
from solvers.mrgp.renewal.mesh import FRAME_STEPS, locate
from solvers.mrgp.renewal.packed import Flows
from solvers.mrgp.renewal.panel_step import evolve, solve_panel
from solvers.mrgp.renewal.panels import dwell_matrix, gauss_rule, roughness, shares_before

BATCH = 32  # panels whose weights are found together
TREND = 4  # panels whose starts are extrapolated
MOST_ROUNDS, ROUND_WORK = 3000, 2**21
ROUNDING = 1e-15
PANEL_WORK = 2e5  # the interpreter's share of a panel, counted as arithmetic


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
    """

    probabilities: np.ndarray
    roughness: np.ndarray
    spread_rings: np.ndarray


class Sweep:
    """A pass from `start`, with `order` nodes a panel, in which `accuracy` is negligible.

    `spend` is told of the arithmetic done, often, and may raise.
    """

    def __init__(
        self,
        flows: Flows,
        delays: list[Delay],
        start: np.ndarray,
        order: int,
        accuracy: float,
        spend: Callable[[float], None],
    ) -> None:
        self._flows, self._order, self._accuracy, self._spend = flows, order, accuracy, spend
        self._points = np.append(0.0, gauss_rule(order).nodes)
        self._histories = [
            History(flows, law, delay, order, accuracy, spend) for law, delay in enumerate(delays)
        ]
        self._frame = self._last_width = 0.0
        self._given, self._held = start.copy(), np.zeros(len(start))
        # Backward differences of the starts on the last panels of one width. Their sum is the
        # guess for the next panel, which saves rounds and changes nothing else.
        self._trend: list[np.ndarray] = []

    def run(self, mesh: np.ndarray, times: np.ndarray, advance: Callable[[float], None]) -> Swept:
        """Cross the panels of `mesh`, reading the distribution at the sorted `times`."""
        self._floor = max(self._accuracy / (3 * len(mesh)), 1e-18)
        panels, places = locate(mesh, times)
        shares = shares_before(self._order, places)
        probabilities = np.empty((len(times), len(self._held)))
        rough, spread = np.empty((2, len(mesh) - 1))
        for first, last in self._batches(mesh):
            held, started, rung, unsettled = self._solve(mesh[first : last + 1])
            rough[first:last] = roughness(started) + roughness(rung) + unsettled
            spread[first:last] = rung[:, :, 1:].sum(axis=(1, 2))
            before = np.searchsorted(panels, np.arange(first, last + 1))
            for k in np.flatnonzero(np.diff(before)):
                rows = slice(before[k], before[k + 1])
                in_frame = held[k, :, None] + (started[k] - rung[k]) @ shares[rows].T
                probabilities[rows] = self._out_of_frame(in_frame, times[rows]).T
            advance(last - first)
        return Swept(probabilities, rough, spread)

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
            history.move_frame(time, self._floor)
        self._held = self._out_of_frame(self._held[:, None].copy(), np.array([time]))[:, 0]
        self._frame = time

    def _out_of_frame(self, columns: np.ndarray, times: np.ndarray) -> np.ndarray:
        evolve(self._flows.kept, columns, self._flows.rate * (times - self._frame), self._floor)
        return columns

    def _solve(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return, by panel: the distribution before it, its starts, its rings, and what is left."""
        count, points = len(edges) - 1, self._order + 1
        held, unsettled = np.empty((count, len(self._held))), np.empty(count)
        started, rung = np.zeros((2, count, len(self._held), points))
        own = np.zeros((count, len(self._histories), points, points))
        for law, history in enumerate(self._histories):
            history.open(edges, rung, own[:, law])
        for k, (edge, end) in enumerate(pairwise(edges.tolist())):
            held[k] = self._held
            unsettled[k] = self._solve_panel(edge, end - edge, own[k], started[k], rung[k])
            for history in self._histories:
                history.record(k, started[k], rung)
        self._spend(count * PANEL_WORK + 300.0 * started.size)
        return held, started, rung, unsettled

    def _solve_panel(
        self, edge: float, width: float, own: np.ndarray, started: np.ndarray, rung: np.ndarray
    ) -> float:
        if abs(width - self._last_width) > width / 100:
            self._trend = []
        self._last_width = width
        fresh = sum(self._trend, np.zeros(started.shape))
        spans = self._flows.rate * (edge - self._frame + width * self._points)
        dwell = self._flows.rate * width * dwell_matrix(self._order)
        state = self._held, self._given, fresh
        # A large chain comes back here every few rounds, so that it can be interrupted.
        older, rounds = rung.copy(), min(max(ROUND_WORK // rung.size, 6), MOST_ROUNDS)
        for _ in range(MOST_ROUNDS // rounds):
            rung[:] = older
            left = solve_panel(
                self._flows, own, dwell, spans, *state, started, rung, self._floor, rounds
            )
            if left <= max(self._floor, ROUNDING):
                break
        self._trend = list(accumulate(self._trend[: TREND - 1], np.subtract, initial=fresh))
        self._held += (started - rung).sum(axis=1)
        self._given[:] = 0.0
        return left
