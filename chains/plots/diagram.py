"""State diagrams: networkx holds and lays out the graph, and the arrows are drawn to scale."""

from __future__ import annotations

import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from chains.plots.canvas import INK, PALETTE, axes_for, plain_text
from chains.plots.distribution import state_heading
from chains.plots.placement import place_states

if TYPE_CHECKING:
    from chains.chain import Chain

# In the units of `place_states`.
_RADIUS, _MARGIN, _LOOP_LABEL = 0.2, 0.3, 0.52
_INCHES_A_UNIT, _WIDEST, _TALLEST = 1.45, 14.0, 11.0
_MOST_MOVES_LABELLED = 90
_MOVE_COLOUR, _STATE_FILL, _END_FILL = "#5f6b76", "#e3eef8", "#fdebd9"


def draw_diagram(chain: Chain, ax: Any) -> Any:
    import networkx

    graph = networkx.relabel_nodes(chain.to_networkx(), {s: i for i, s in enumerate(chain.states)})
    points = place_states(graph, chain.states)
    loops = {a: _free_direction(graph, points, a) for a, b in graph.edges() if a == b}
    extremes = np.array([*points, *(points[a] + 0.45 * way for a, way in loops.items())])
    low = complex(extremes.real.min() - _MARGIN, extremes.imag.min() - 1.5 * _MARGIN)
    high = complex(extremes.real.max() + _MARGIN, extremes.imag.max() + 1.5 * _MARGIN)
    span = high - low
    inches = min(_INCHES_A_UNIT, _WIDEST / span.real, _TALLEST / span.imag)
    ax = axes_for(ax, (max(4, inches * span.real + 0.2), inches * span.imag + 0.6))
    ax.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag), aspect="equal")
    ax.set_axis_off()
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    scale = min(box.width / span.real, box.height / span.imag) / ax.figure.dpi
    pen = _Pen(ax, points, font=float(np.clip(8.5 * scale, 5, 10)))
    _draw_moves(pen, chain, graph, loops)
    for node, state in enumerate(chain.states):
        pen.state(node, state, absorbing=set(graph.successors(node)) <= {node})
    _explain(pen, chain)
    return ax


def _draw_moves(pen: _Pen, chain: Chain, graph: Any, loops: dict[int, complex]) -> None:
    labelled = graph.number_of_edges() <= _MOST_MOVES_LABELLED
    drawn: Counter[tuple[int, int]] = Counter()
    for a, b, move in graph.edges(data=True):
        text, style = f"{move['weight']:.3g}", _style(None)
        if "timer" in move:
            style = _style(getattr(chain, "timer_names", ()).index(move["timer"]))
            text = "" if move["weight"] == 1 else text
        if a == b:
            pen.loop(a, loops[a], text if labelled else "", style)
        else:
            bend = 0.17 * (graph.has_edge(b, a) or pen.is_blocked(a, b)) + 0.24 * drawn[a, b]
            pen.arrow(a, b, bend, text if labelled else "", style)
        drawn[a, b] += 1


def _style(timer: int | None) -> dict[str, Any]:
    if timer is None:
        return {"color": _MOVE_COLOUR, "linestyle": "-"}
    return {"color": PALETTE[1 + timer % (len(PALETTE) - 1)], "linestyle": (0, (4, 1.6))}


def _explain(pen: _Pen, chain: Chain) -> None:
    from matplotlib.lines import Line2D

    if (heading := state_heading(chain.states)) != "state":
        pen.ax.set_title(f"states: {heading}", fontsize=pen.font, color=INK)
    timers = zip(getattr(chain, "timer_names", ()), getattr(chain, "timer_laws", ()), strict=True)
    keys = [
        Line2D([], [], label=plain_text(f"{name}: {law!r}"), **_style(number))
        for number, (name, law) in enumerate(timers)
    ]
    if keys:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.02), "ncols": 2}
        pen.ax.legend(handles=keys[:8], frameon=False, fontsize=pen.font, **place)


def _free_direction(graph: Any, points: np.ndarray, node: int) -> complex:
    """The way for a loop to point: furthest from the state's arrows, and upwards if in doubt."""
    others = {*graph.successors(node), *graph.predecessors(node)} - {node}
    taken = points[list(others)] - points[node]
    ways = 1j * np.exp(2j * np.pi * np.arange(24) / 24)
    room = np.abs(np.angle(ways[:, None] / taken)).min(axis=1, initial=np.pi)
    return complex(ways[room.round(6).argmax()])


class _Pen:
    """Draws in data coordinates, so that arrows meet their circles at any size of figure."""

    def __init__(self, ax: Any, points: np.ndarray, font: float) -> None:
        self.ax, self.points, self.font = ax, points, font
        self._labels = list(points)

    def state(self, node: int, state: Any, absorbing: bool) -> None:
        from matplotlib.patches import Circle

        centre = _xy(self.points[node])
        fill, edge = (_END_FILL, PALETTE[1]) if absorbing else (_STATE_FILL, PALETTE[0])
        self.ax.add_patch(Circle(centre, _RADIUS, fc=fill, ec=edge, linewidth=1.4, zorder=3))
        name = ", ".join(map(str, state)) if isinstance(state, tuple) else str(state)
        lines = textwrap.wrap(name[:200], 9, max_lines=3, placeholder="…") or [""]
        size = self.font * min(1.05, 5.8 / max(1, *map(len, lines)), 2.6 / len(lines))
        text = "\n".join(map(plain_text, lines))
        self.ax.text(*centre, text, fontsize=size, color=INK, ha="center", va="center", zorder=4)

    def is_blocked(self, a: int, b: int) -> bool:
        """Whether a straight arrow would cross another state."""
        chord = self.points[b] - self.points[a]
        along = (self.points - self.points[a]) / chord
        between = (along.real > 0.05) & (along.real < 0.95)
        return bool((between & (np.abs(along.imag * chord) < 1.15 * _RADIUS)).any())

    def arrow(self, a: int, b: int, bend: float, text: str, style: dict[str, Any]) -> None:
        start, end = self.points[a], self.points[b]
        bend *= 2 if self.is_blocked(a, b) else 1.2
        control = (start + end) / 2 + 1j * bend * (end - start)
        t = np.linspace(0, 1, 200)
        curve = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
        outside = curve[(abs(curve - start) > _RADIUS) & (abs(curve - end) > _RADIUS)]
        self._stroke(outside if len(outside) > 20 else curve, text, style)

    def loop(self, node: int, way: complex, text: str, style: dict[str, Any]) -> None:
        centre = self.points[node]
        circle = centre + way * (0.27 - 0.13 * np.exp(-2j * np.pi * np.linspace(0, 1, 100)))
        self._stroke(circle[abs(circle - centre) > _RADIUS], "", style)
        self._label(centre + _LOOP_LABEL * way, text, style)

    def _stroke(self, curve: np.ndarray, text: str, style: dict[str, Any]) -> None:
        from matplotlib.patches import Polygon

        tip = curve[-1]
        base = int(np.flatnonzero(abs(curve - tip) > 0.075).max(initial=0))
        back = curve[base] - tip
        self.ax.plot(curve.real[: base + 2], curve.imag[: base + 2], linewidth=1.1, **style)
        corners = [_xy(tip + back * offset) for offset in (0, 1 + 0.36j, 1 - 0.36j)]
        self.ax.add_patch(Polygon(corners, color=style["color"], linewidth=0, zorder=2))
        # As near the middle as the states and the other labels allow.
        places = curve[(len(curve) * np.array([0.47, 0.38, 0.58, 0.28, 0.68, 0.2])).astype(int)]
        room = np.abs(places[:, None] - np.array(self._labels)).min(axis=1)
        self._label(places[np.minimum(room, 0.19).argmax()], text, style)

    def _label(self, place: complex, text: str, style: dict[str, Any]) -> None:
        if text:
            self._labels.append(place)
            backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
            look = {"fontsize": 0.85 * self.font, "color": style["color"], "bbox": backing}
            self.ax.text(*_xy(place), text, ha="center", va="center", zorder=2.5, **look)


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag
