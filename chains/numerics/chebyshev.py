"""Cut a function of time into pieces on which it is a polynomial, at its jumps and corners."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from chains.errors import ToleranceNotMet

HIGHEST_DEGREE = 16
SCAN_SLACK = 4  # between its nodes, a fit may be off by this many times its accuracy

_ACCURACY = 3e-14  # of a fit, relative to the function
_NEGLIGIBLE = 1e-17  # the area by which a sliver may differ from a constant, relative to the whole
_MOST_FITS = 40_000
_MOST_BISECTIONS = 70


class Piece(NamedTuple):
    """The times from `start` up to `end`, and the degree that a fit needs; 0 for a constant."""

    start: float
    end: float
    degree: int = 0

    def nodes(self) -> np.ndarray:
        """The Chebyshev points of the second kind. The last is just before the `end`."""
        shares = (1 + _points(self.degree)) / 2
        times = self.start + (self.end - self.start) * shares
        return np.asarray(np.minimum(times, math.nextafter(self.end, self.start)))

    def scaled(self, times: np.ndarray | float) -> np.ndarray | float:
        """The places of some times, from -1 at the start to 1 at the end."""
        return 2 * (times - self.start) / (self.end - self.start) - 1

    def values(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The sums of Chebyshev `series`, a column each, at some times."""
        return np.asarray(chebyshev.chebvander(self.scaled(times), len(series) - 1) @ series)

    def halves(self) -> list["Piece"]:
        """Cut near the middle, at a round number, since that is where people put a corner."""
        middle, length = (self.start + self.end) / 2, self.end - self.start
        digits = -math.floor(math.log10(length))
        for nearby in (round(middle * k, d) / k for d in (digits - 1, digits) for k in (1, 2)):
            if abs(nearby - middle) <= length / 5:
                middle = nearby
                break
        return [self._replace(end=middle), self._replace(start=middle)]

    @property
    def jitter(self) -> float:
        """The share of a function's range by which rounding the times may change its values."""
        return min(16 * math.ulp(self.end) / (self.end - self.start), 1e-7)


def series_through(values: np.ndarray) -> np.ndarray:
    """Return the Chebyshev coefficients, a row each, of the `values` at the nodes of a piece."""
    series = _to_series(len(values) - 1) @ (values - values[0])  # so constants stay exact
    series[0] += values[0]
    return np.asarray(series)


@cache
def _points(degree: int) -> np.ndarray:
    return chebyshev.chebpts2(degree + 1) if degree else np.array([-1.0])


@cache
def _to_series(degree: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(_points(degree), degree))


class PieceFinder:
    """Finds the smooth pieces of a `function` from a time to a list of numbers.

    Every fit must also pass through the values at the sorted times of the `scan`, so that a peak
    between its own nodes is noticed. `what` names the function in an error. No fit need be more
    accurate than the `floor`.
    """

    def __init__(
        self,
        function: Callable[[float], list[float] | np.ndarray],
        scan: np.ndarray,
        what: str,
        floor: float = 0.0,
    ) -> None:
        self._function, self._scan, self._what, self._floor = function, scan, what, floor
        self.scanned = self._at(scan)
        self._size, self._span = np.abs(self.scanned).max(axis=0), float(scan[-1])
        self._fits = 0

    def between(self, start: float, end: float) -> list[Piece]:
        """Return the pieces that cover these times, in order."""
        found: list[Piece] = []
        pending = [Piece(start, end, HIGHEST_DEGREE)]
        while pending:
            piece = pending.pop()
            values = self._at(piece.nodes())
            degree = self._degree(piece, values)
            if degree is None and not self._is_negligible(piece, values):
                pending += reversed(self._split(piece, values))
                continue
            found.append(piece._replace(degree=degree or 0))
            # Closing in on a corner leaves a trail of short pieces, which one fit can replace.
            while len(found) > 1:
                both = Piece(found[-2].start, piece.end, HIGHEST_DEGREE)
                if (degree := self._degree(both, self._at(both.nodes()))) is None:
                    break
                if not self._agrees(both, found[-2:]):
                    break
                found[-2:] = [both._replace(degree=degree)]
        return found

    def _at(self, times: np.ndarray) -> np.ndarray:
        return np.array([self._function(time) for time in times.tolist()], dtype=float)

    def _allowed(self, piece: Piece, values: np.ndarray) -> np.ndarray:
        size = np.abs(values).max(axis=0) + self._size / 100
        return np.asarray(_ACCURACY * size + piece.jitter * np.ptp(values, axis=0) + self._floor)

    def _scanned_in(self, piece: Piece) -> slice:
        return slice(*np.searchsorted(self._scan, piece[:2]))

    def _degree(self, piece: Piece, values: np.ndarray) -> int | None:
        """The degree that a fit needs, with two terms to show its error; None if none will do."""
        self._fits += 1
        series, allowed = series_through(values), self._allowed(piece, values)
        if (np.abs(series[-2:]).sum(axis=0) > allowed).any():
            return None
        within = self._scanned_in(piece)
        known = self.scanned[within]
        if (values == values[0]).all() and (known == values[0]).all():
            return 0
        if (np.abs(piece.values(series, self._scan[within]) - known) > SCAN_SLACK * allowed).any():
            return None
        needed = np.flatnonzero((np.abs(series) > allowed / 8).any(axis=1)).max(initial=0)
        return min(int(needed) + 2, HIGHEST_DEGREE)

    def _agrees(self, both: Piece, parts: list[Piece]) -> bool:
        """Whether the fit on `both` keeps what the nodes of its `parts` have shown."""
        values, times = self._at(both.nodes()), np.concatenate([part.nodes() for part in parts])
        misfit = np.abs(both.values(series_through(values), times) - self._at(times))
        return bool((misfit <= SCAN_SLACK * self._allowed(both, values)).all())

    def _is_negligible(self, piece: Piece, values: np.ndarray) -> bool:
        spread = np.ptp(np.vstack([values, self.scanned[self._scanned_in(piece)]]), axis=0)
        size = np.maximum(self._size, np.abs(values[0]))
        return bool((spread * (piece.end - piece.start) <= _NEGLIGIBLE * size * self._span).all())

    def _split(self, piece: Piece, values: np.ndarray) -> list[Piece]:
        """Cut at a jump if there is one, and else in the middle."""
        if piece.end - piece.start < 1e-10 * piece.end:  # seldom needed, except at a pole
            self._fits += _MOST_FITS // 200
        if self._fits > _MOST_FITS:
            raise ToleranceNotMet(
                f"{self._what} is too rough to follow near t={piece.start:.10g}: it must be "
                "bounded, and smooth to about 13 digits between its jumps and corners. Give it as "
                "steps instead, such as {0: 2.0, 8: 5.0}"
            )
        changes = np.abs(np.diff(values, axis=0)) / (self._allowed(piece, values) + 1e-300)
        gap, which = np.unravel_index(changes.argmax(), changes.shape)
        (low, high), (before, after) = piece.nodes()[gap : gap + 2], values[gap : gap + 2, which]
        least = 0.6 * abs(after - before)
        for _ in range(_MOST_BISECTIONS):
            if abs(after - before) <= least:  # the change is spread out
                return piece.halves()
            if not low < (middle := float(low + high) / 2) < high:
                break
            value = self._function(middle)[which]
            if abs(value - before) <= abs(value - after):
                low, before = middle, value
            else:
                high, after = middle, value
        return [piece._replace(end=float(high)), piece._replace(start=float(high))]
