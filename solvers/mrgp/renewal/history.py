"""The timers of one law that have started and may still expire."""

from collections.abc import Callable

import numpy as np

from chains.limits import require
from chains.numerics.lattice import SAME_INSTANT
from solvers.kernels.delay_weights import atom_weights, density_weights, linked_pairs
from solvers.kernels.shared import PIECE_ORDER, Delay
from solvers.mrgp.renewal.delays import point_delay
from solvers.mrgp.renewal.packed import PackedChain
from solvers.mrgp.renewal.panel_step import add_delayed, propagate
from solvers.mrgp.renewal.panels import gauss_rule

NO_DELAY = point_delay(np.zeros(1), np.ones(1))
FEW_PAIRS = 250
LONGEST_SPAN = 100  # uniformised steps in one series, whose terms reach exp(span)
SLICE = 2**15  # numbers that one call of a kernel takes on: they stay in the cache


class History:
    """The starts on past panels, each as if its timer had run on to the time of a frame.

    A panel is brought to the present frame only when its timers may expire.

    Parameters
    ----------
    packed, law, delay
        The chain, the number of the law in it, and the law's table.
    order, accuracy
        The nodes on a panel, and the error that is negligible.
    spend
        Is told of the arithmetic done, and may raise.
    """

    def __init__(
        self,
        packed: PackedChain,
        law: int,
        delay: Delay,
        order: int,
        accuracy: float,
        spend: Callable[[float], None],
    ) -> None:
        self._delay, self._reach, self._spend = delay, delay.reach, spend
        self._steps, self._states = packed.steps_under(law), slice(*packed.bounds[law : law + 2])
        self._rules = gauss_rule(order), gauss_rule(2 * order), gauss_rule(order + PIECE_ORDER // 2)
        # On a panel this much narrower than a piece, a polynomial of the order has the accuracy.
        self._smooth = min(1.0, 4 * accuracy ** (1 / order))
        # The narrowest piece at each age or any later one.
        self._narrowest = np.minimum.accumulate(np.diff(delay.edges)[::-1])[::-1]
        self._pairs = np.empty((0, 4), dtype=np.int64)
        self._known: dict[tuple[float, float, float], np.ndarray] = {}
        self._rate, self._frame, self._floor = packed.rate, 0.0, 0.0
        self._edges, self._frames = np.zeros(1), np.empty(0)
        # By panel, point and state; the panels of `_edges` come first, and then spare room.
        self._starts = np.empty((0, order + 1, self._states.stop - self._states.start))

    def open(self, edges: np.ndarray, expired: np.ndarray, own: np.ndarray) -> None:
        """Begin the panels between `edges`.

        Add to `expired` what past starts bring, and put in `own` each panel's weights on itself.
        """
        self._make_room(len(edges) - 1)
        self._deliver(self._delay, edges, expired, self._states.start)
        pairs = self._linked(self._delay, edges, edges)
        weights = self._weights(self._delay, edges, edges, pairs)
        same = pairs[:, 0] == pairs[:, 1]
        own[pairs[same, 0]] = weights[same]
        self._links, self._link_weights = pairs[~same], weights[~same]
        self._links_before = np.searchsorted(self._links[:, 0], np.arange(len(edges) + 1)).tolist()
        self._recent = self._starts[len(self._edges) - 1 :]
        self._edges = np.concatenate([self._edges, edges[1:]])
        self._frames = np.concatenate([self._frames, np.full(len(edges) - 1, self._frame)])

    def record(self, panel: int, started: np.ndarray, expired: np.ndarray) -> None:
        """Take in the starts on an open panel, and add to `expired` what ends on the next one."""
        self._recent[panel] = started[self._states].T
        low, high = self._links_before[panel + 1 : panel + 3]
        if low < high:
            links, weights = self._links[low:high], self._link_weights[low:high]
            add_delayed(links, weights, self._recent, expired, self._states.start)

    def move_frame(self, time: float, floor: float) -> None:
        """Set the frame of the coming panels, and the error allowed in carrying starts to it."""
        self._frame, self._floor = time, floor

    def _catch_up(self, panels: np.ndarray) -> None:
        """Carry the starts on `panels` to the present frame."""
        panels, (_, points, states) = panels[self._frames[panels] < self._frame], self._starts.shape
        at_once = max(SLICE // (points * states), 1)
        for first in range(0, len(panels), at_once):
            part = panels[first : first + at_once]
            spans = np.repeat(self._rate * (self._frame - self._frames[part]), points)
            by_state = self._starts[part].reshape(-1, states).T.copy()
            legs = int(spans.max() / LONGEST_SPAN) + 1
            floor = self._floor * len(part) / (len(self._frames) * legs)
            for _ in range(legs):
                propagate(self._steps, by_state, spans / legs, floor)
                self._spend(by_state.size * (40 + 6 * spans.max() / legs))
            self._starts[part] = by_state.T.reshape(-1, points, states)
        self._frames[panels] = self._frame

    def _linked(self, delay: Delay, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        while (count := linked_pairs(delay, sources, targets, self._pairs)) > len(self._pairs):
            self._pairs = np.empty((2 * count, 4), dtype=np.int64)
        return self._pairs[:count]

    def _weights(
        self, delay: Delay, sources: np.ndarray, targets: np.ndarray, pairs: np.ndarray
    ) -> np.ndarray:
        """The matrix of each pair; those of a density are dear, and are remembered."""
        if not len(delay.edges) or not 0 < len(pairs) <= FEW_PAIRS:
            return self._new_weights(delay, sources, targets, pairs)
        (a, b), (c, d) = targets[pairs[:, 0] + [[0], [1]]], sources[pairs[:, 1] + [[0], [1]]]
        shapes = list(zip((a - c).tolist(), (b - a).tolist(), (d - c).tolist(), strict=True))
        if len(self._known) > 20 * FEW_PAIRS:
            self._known.clear()
        if new := [k for k, shape in enumerate(shapes) if shape not in self._known]:
            weights = self._new_weights(delay, sources, targets, pairs[new])
            self._known.update(zip([shapes[k] for k in new], weights, strict=True))
        return np.array([self._known[shape] for shape in shapes])

    def _new_weights(
        self, delay: Delay, sources: np.ndarray, targets: np.ndarray, pairs: np.ndarray
    ) -> np.ndarray:
        _, points, states = self._starts.shape
        weights = np.zeros((len(pairs), points, points))
        panels, scratch = (sources, targets, pairs), np.empty((3, 2 * points))
        if len(delay.edges):
            shifts = density_weights(delay, *self._rules, self._smooth, *panels, weights, scratch)
        else:
            shifts = atom_weights(delay, *self._rules[:2], *panels, weights, scratch)
        self._spend(weights.size * (states + 40.0) + shifts * points * (points**2 + 100.0))
        return weights

    def _deliver(self, delay: Delay, edges: np.ndarray, total: np.ndarray, first: int) -> None:
        """Add the past starts, after `delay`, to the states of `total` from `first` on."""
        pairs = self._linked(delay, self._edges, edges)
        self._catch_up(np.flatnonzero(np.bincount(pairs[:, 1])))
        at_once = SLICE // self._starts.shape[1] ** 2
        for start in range(0, len(pairs), at_once):
            part = pairs[start : start + at_once]
            weights = self._weights(delay, self._edges, edges, part)
            add_delayed(part, weights, self._starts, total, first)

    def _make_room(self, panels: int) -> None:
        """Forget what can expire no more, join old panels, and leave room for new ones."""
        oldest = self._edges[-1] * (1 - 4 * SAME_INSTANT) - self._reach
        gone = max(int(np.searchsorted(self._edges, oldest)) - 1, 0)
        self._edges, self._starts = self._edges[gone:], self._starts[gone:]
        self._frames = self._frames[gone:]
        if len(self._narrowest):
            self._join_old_panels()
        count, shape = len(self._edges) - 1, self._starts.shape[1:]
        if count + panels > len(self._starts):
            room = 2 * (count + panels)
            require("the timers that may still expire", memory=12 * room * shape[0] * shape[1])
            starts, self._starts = self._starts, np.empty((room, *shape))
            self._starts[:count] = starts[:count]

    def _join_old_panels(self) -> None:
        """Join panels so old that the density is a polynomial across them from now on."""
        edges = self._edges
        pieces = np.searchsorted(self._delay.edges[:-1], edges[-1] - edges[2:], side="right") - 1
        room = np.where(pieces >= 0, self._smooth * self._narrowest[pieces], 0.0)
        needless = edges[2:] - edges[:-2] <= room
        needless[1::2] &= ~needless[:-1:2]  # never two edges in a row
        needless[2::2] &= ~needless[1:-1:2]
        if 4 * needless.sum() < max(len(edges), 8):
            return
        fewer = np.delete(edges, 1 + np.flatnonzero(needless))
        joined = np.zeros((len(fewer) - 1, *self._starts.shape[:0:-1]))
        self._deliver(NO_DELAY, fewer, joined, 0)
        self._edges, self._frames = fewer, np.full(len(joined), self._frame)
        self._starts[: len(joined)] = joined.transpose(0, 2, 1)
