"""One pass of the Markov renewal equation over a mesh of time.

Let u be the measure of the fresh starts of timers, by time and state, and r that of their expiries.
With Q the moves that keep a timer, D those that preempt it, R the expiries' outcomes and F its law,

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
from solvers.mrgp.renewal.packed import PackedChain
from solvers.mrgp.renewal.panel_step import propagate, solve_panel
from solvers.mrgp.renewal.panels import dwell_matrix, gauss_rule, roughness, shares_before

BATCH = 32  # panels whose weights are found together
TREND = 4  # panels whose starts are extrapolated
MOST_ROUNDS, ROUND_WORK = 3000, 2**21
ROUNDING = 1e-15
PANEL_WORK = 2e5  # the interpreter's share of a panel, counted as arithmetic


class Solution(NamedTuple):
    """The result of one pass.

    Attributes
    ----------
    probabilities
        The distribution at each time.
    roughness
        For each panel, the estimated error of its polynomials.
    spread_expiries
        For each panel, the probability of an expiry other than at its left edge.
    """

    probabilities: np.ndarray
    roughness: np.ndarray
    spread_expiries: np.ndarray


class Galerkin:
    """A pass from `start`, with `order` nodes a panel, in which `accuracy` is negligible.

    `spend` is told of the arithmetic done, often, and may raise.
    """

    def __init__(
        self,
        packed: PackedChain,
        delays: list[Delay],
        start: np.ndarray,
        order: int,
        accuracy: float,
        spend: Callable[[float], None],
    ) -> None:
        self._packed, self._order, self._accuracy, self._spend = packed, order, accuracy, spend
        self._points = np.append(0.0, gauss_rule(order).nodes)
        self._histories = [
            History(packed, law, delay, order, accuracy, spend) for law, delay in enumerate(delays)
        ]
        self._frame = self._last_width = 0.0
        self._given, self._held = start.copy(), np.zeros(len(start))
        # Backward differences of the starts on the last panels of one width. Their sum is the
        # guess for the next panel, which saves rounds and changes nothing else.
        self._trend: list[np.ndarray] = []

    def run(
        self, mesh: np.ndarray, times: np.ndarray, advance: Callable[[float], None]
    ) -> Solution:
        """Cross the panels of `mesh`, reading the distribution at the sorted `times`."""
        self._floor = max(self._accuracy / (3 * len(mesh)), 1e-18)
        panels, places = locate(mesh, times)
        shares = shares_before(self._order, places)
        probabilities = np.empty((len(times), len(self._held)))
        rough, spread = np.empty((2, len(mesh) - 1))
        for first, last in self._batches(mesh):
            held, started, expired, unsettled = self._solve(mesh[first : last + 1])
            rough[first:last] = roughness(started) + roughness(expired) + unsettled
            spread[first:last] = expired[:, :, 1:].sum(axis=(1, 2))
            before = np.searchsorted(panels, np.arange(first, last + 1))
            for k in np.flatnonzero(np.diff(before)):
                rows = slice(before[k], before[k + 1])
                in_frame = held[k, :, None] + (started[k] - expired[k]) @ shares[rows].T
                probabilities[rows] = self._out_of_frame(in_frame, times[rows]).T
            advance(last - first)
        return Solution(probabilities, rough, spread)

    def _batches(self, mesh: np.ndarray) -> Iterator[tuple[int, int]]:
        """Yield ranges of panels, with the frame moved to suit each."""
        first, rate = 0, self._packed.rate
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
        propagate(
            self._packed.steps, columns, self._packed.rate * (times - self._frame), self._floor
        )
        return columns

    def _solve(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return, by panel: the distribution before it, its starts and expiries, and the rest."""
        count, points = len(edges) - 1, self._order + 1
        held, unsettled = np.empty((count, len(self._held))), np.empty(count)
        started, expired = np.zeros((2, count, len(self._held), points))
        own = np.zeros((count, len(self._histories), points, points))
        for law, history in enumerate(self._histories):
            history.open(edges, expired, own[:, law])
        for k, (edge, end) in enumerate(pairwise(edges.tolist())):
            held[k] = self._held
            unsettled[k] = self._solve_panel(edge, end - edge, own[k], started[k], expired[k])
            for history in self._histories:
                history.record(k, started[k], expired)
        self._spend(count * PANEL_WORK + 300.0 * started.size)
        return held, started, expired, unsettled

    def _solve_panel(
        self, edge: float, width: float, own: np.ndarray, started: np.ndarray, expired: np.ndarray
    ) -> float:
        if abs(width - self._last_width) > width / 100:
            self._trend = []
        self._last_width = width
        fresh = sum(self._trend, np.zeros(started.shape))
        spans = self._packed.rate * (edge - self._frame + width * self._points)
        dwell = self._packed.rate * width * dwell_matrix(self._order)
        state = self._held, self._given, fresh
        # A large chain comes back here every few rounds, so that it can be interrupted.
        older, rounds = expired.copy(), min(max(ROUND_WORK // expired.size, 6), MOST_ROUNDS)
        for _ in range(MOST_ROUNDS // rounds):
            expired[:] = older
            left = solve_panel(
                self._packed, own, dwell, spans, *state, started, expired, self._floor, rounds
            )
            if left <= max(self._floor, ROUNDING):
                break
        self._trend = list(accumulate(self._trend[: TREND - 1], np.subtract, initial=fresh))
        self._held += (started - expired).sum(axis=1)
        self._given[:] = 0.0
        return left
