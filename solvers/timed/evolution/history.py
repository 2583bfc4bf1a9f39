"""The timers of one law that have started and may still ring."""

import numpy as np

from chains.limits import require
from solvers.kernels.delay_weights import fill_weights, overlapping_pairs
from solvers.kernels.panel_march import add_delayed, evolve
from solvers.timed.evolution.delays import PIECE_ORDER, Delay, point_delay
from solvers.timed.evolution.flows import Pull
from solvers.timed.evolution.panels import SAME_INSTANT, gauss_rule

NO_DELAY = point_delay(np.zeros(1), np.ones(1))


class History:
    """The starts of past panels, each as if its timer had run on to the time of the frame.

    Attributes
    ----------
    work
        A count of the arithmetic done so far.
    """

    def __init__(self, delay: Delay, kept: Pull, order: int, accuracy: float) -> None:
        self._delay, self._kept, self._reach = delay, kept, delay.reach
        self._rules = gauss_rule(order), gauss_rule(2 * order), gauss_rule(order + PIECE_ORDER // 2)
        # On a panel this much narrower than a piece, a polynomial of the order has the accuracy.
        self._smooth = min(1.0, 4 * accuracy ** (1 / order))
        # The narrowest piece at each age or any later one.
        self._narrowest = np.minimum.accumulate(np.diff(delay.edges)[::-1])[::-1]
        self._edges = np.zeros(1)
        self._starts = np.empty((0, len(kept[0]) - 1, order + 1))
        self.work = 0.0

    def weights(
        self, sources: np.ndarray, targets: np.ndarray, delay: Delay | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs (target, source) of panels that a ring links, and their matrices."""
        delay = self._delay if delay is None else delay
        pairs = overlapping_pairs(delay, sources, targets)
        states, points = self._starts.shape[1:]
        require("the weights between the panels of time", memory=8 * len(pairs) * points**2)
        weights = np.zeros((len(pairs), points, points))
        fill_weights(delay, *self._rules, self._smooth, sources, targets, pairs, weights)
        self.work += len(pairs) * points**2 * (states + 20 * points)
        return pairs, weights

    def add_rings(self, edges: np.ndarray, rung: np.ndarray, first_state: int) -> None:
        """Add the rings of these timers on the coming panels between `edges`."""
        add_delayed(*self.weights(self._edges, edges), self._starts, rung, first_state)

    def extend(self, edges: np.ndarray, started: np.ndarray) -> None:
        """Take in the starts on the panels between `edges`, and forget what can ring no more."""
        now = edges[-1]
        oldest = now * (1 - 4 * SAME_INSTANT) - self._reach
        gone = max(int(np.searchsorted(self._edges, oldest)) - 1, 0)
        require("the timers that may still ring", memory=2 * self._starts.nbytes)
        self._edges = np.concatenate([self._edges[gone:], edges[1:]])
        self._starts = np.concatenate([self._starts[gone:], started])
        self.work += self._starts.size
        if len(self._narrowest):
            self._merge_old_panels(now)

    def advance(self, span: float, floor: float) -> None:
        """Move the frame on by `span` uniformised steps."""
        panels, states, points = self._starts.shape
        side_by_side = self._starts.transpose(1, 0, 2).reshape(states, panels * points).copy()
        evolve(self._kept, side_by_side, np.full(panels * points, span), floor)
        self._starts = side_by_side.reshape(states, panels, points).transpose(1, 0, 2).copy()
        self.work += 20 * panels * points * len(self._kept[1])

    def _merge_old_panels(self, now: float) -> None:
        """Join panels so old that the density is a polynomial across them from now on."""
        edges = self._edges
        pieces = np.searchsorted(self._delay.edges[:-1], now - edges[2:], side="right") - 1
        room = np.where(pieces >= 0, self._smooth * self._narrowest[pieces], 0.0)
        needless = edges[2:] - edges[:-2] <= room
        needless[1::2] &= ~needless[:-1:2]  # never two edges in a row
        needless[2::2] &= ~needless[1:-1:2]
        if 4 * needless.sum() < max(len(edges), 8):
            return
        self._edges = np.delete(edges, 1 + np.flatnonzero(needless))
        merged = np.zeros((len(self._edges) - 1, *self._starts.shape[1:]))
        add_delayed(*self.weights(edges, self._edges, NO_DELAY), self._starts, merged, 0)
        self._starts = merged
