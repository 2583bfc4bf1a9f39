"""Factors of ``shift - Q`` for a complex shift, with no cancellation in the pivots.

As in GTH, a pivot is the sum of what leaves a state, the shift being a leak. So a leak of 1e-9
beside rates of 1 keeps all its digits, of which a general LU would lose nine.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from chains.jit import kernel


class Panels(NamedTuple):
    """Ranges of states that are eliminated together, and the later states that each touches.

    A panel of p states with a border of b holds a p by p + b block of the moves out of its
    states, and then a p by b block of the moves into them.
    """

    firsts: np.ndarray
    panel_of: np.ndarray
    border_starts: np.ndarray
    borders: np.ndarray  # increasing within a panel
    entry_starts: np.ndarray


@kernel
def _blocks(panels: Panels, entries: np.ndarray, panel: int) -> tuple:
    first, count = panels.firsts[panel], panels.firsts[panel + 1] - panels.firsts[panel]
    border = panels.borders[panels.border_starts[panel] : panels.border_starts[panel + 1]]
    start = panels.entry_starts[panel]
    middle = start + count * (count + len(border))
    outward = entries[start:middle].reshape(count, count + len(border))
    inward = entries[middle : panels.entry_starts[panel + 1]].reshape(count, len(border))
    return first, count, border, outward, inward


@kernel(fastmath={"contract"})
def factorise(panels: Panels, entries: np.ndarray, leaks: np.ndarray, begin: int, end: int) -> None:
    """Eliminate the panels from `begin` up to `end`, leaving inverse pivots on the diagonal."""
    for panel in range(begin, end):
        first, count, border, outward, inward = _blocks(panels, entries, panel)
        width = len(border)
        into = np.empty((width, count), np.complex128)
        out_to = np.empty((width, count), np.complex128)
        for k in range(count):
            leak, onward = leaks[first + k], outward[k, k + 1 :]
            pivot = leak
            for j in range(len(onward)):
                pivot += onward[j]
            inverse = outward[k, k] = 1 / pivot
            for j in range(width):
                inward[k, j] *= inverse
                leaks[border[j]] += inward[k, j] * leak
                into[j, k], out_to[j, k] = inward[k, j], outward[k, count + j]
            for i in range(k + 1, count):
                outward[i, k] *= inverse
                share, rate, row = outward[i, k], outward[k, i], outward[i, k + 1 :]
                leaks[first + i] += share * leak
                if share != 0:
                    for j in range(len(onward)):
                        row[j] += share * onward[j]
                if rate != 0:
                    for j in range(width):
                        inward[i, j] += rate * inward[k, j]
        _pass_on(panels, entries, border, into, out_to)


@kernel
def _pass_on(
    panels: Panels, entries: np.ndarray, border: np.ndarray, into: np.ndarray, out_to: np.ndarray
) -> None:
    """Add the moves through a panel, ``into @ out_to.T``, to the panels of its border."""
    places = np.empty(len(border), np.int64)
    begin = 0
    while begin < len(border):
        first, count, beyond, outward, inward = _blocks(
            panels, entries, panels.panel_of[border[begin]]
        )
        end, place = begin, 0
        for j in range(begin, len(border)):
            if border[j] < first + count:
                places[j], end = border[j] - first, j + 1
            else:
                while beyond[place] != border[j]:
                    place += 1
                places[j] = count + place
        rows = np.dot(into[begin:end], out_to[begin:].T)
        columns = np.dot(out_to[begin:end], into[begin:].T)
        for i in range(end - begin):
            for j in range(begin, len(border)):
                outward[places[begin + i], places[j]] += rows[i, j - begin]
            for j in range(end, len(border)):
                inward[places[begin + i], places[j] - count] += columns[i, j - begin]
        begin = end


@kernel(fastmath={"contract", "reassoc"})
def solve(panels: Panels, entries: np.ndarray, x: np.ndarray) -> None:
    """Replace the row vector `x` by ``x @ inv(shift - Q)``."""
    firsts, _, border_starts, borders, entry_starts = panels
    front = np.empty(len(x), np.complex128)  # the entries of x in a panel and its border
    last = len(firsts) - 2
    for turn in range(2 * last + 2):
        forwards = turn <= last
        panel = turn if forwards else 2 * last + 1 - turn
        first, border = uint64(firsts[panel]), uint64(border_starts[panel])
        count, width = uint64(firsts[panel + 1]) - first, uint64(border_starts[panel + 1]) - border
        outward, stride = uint64(entry_starts[panel]), count + width
        for k in range(count):
            front[k] = x[first + k]
        for j in range(width):
            front[count + j] = 0 if forwards else x[uint64(borders[border + j])]

        if forwards:
            for k in range(count):
                row = outward + k * stride
                time = x[first + k] = front[k] * entries[row + k]
                for j in range(k + uint64(1), stride):
                    front[j] += time * entries[row + j]
            for j in range(width):
                x[uint64(borders[border + j])] += front[count + j]
        else:
            for back in range(count):
                k = count - uint64(1) - back  # type: ignore[assignment]
                row, inward, time = outward + k * stride, outward + count * stride + k * width, 0j
                for j in range(width):
                    time += entries[inward + j] * front[count + j]
                time = x[first + k] = front[k] + time
                for j in range(k):
                    front[j] += time * entries[row + j]
