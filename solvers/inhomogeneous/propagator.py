"""The distribution of a chain that changes with time, taken through one piece after another."""

from collections.abc import Callable, Iterator

import numpy as np

from chains.chain import Chain
from chains.errors import ToleranceNotMet
from chains.ingest import row_of_entries
from chains.limits import require
from chains.numerics.chebyshev import HIGHEST_DEGREE, Piece, PieceFinder
from chains.report import SMALLEST_TOL, Report, Tolerance
from solvers.inhomogeneous.polynomial import PolynomialGenerator
from solvers.inhomogeneous.timers import Expanded, PhaseNumbers
from solvers.interface.transients import transient

_MOST_SPLITS = 12
_EPS = float(np.finfo(float).eps)


class Propagator:
    """Solves the forward equation of the chain ``chain_at(t)``.

    A later call of `chain_at` may add states at the end. A timer must be of phase type, and
    keeps its phase for as long as its state keeps a timer of that name.

    Parameters
    ----------
    pieces
        They cover the time from 0 to the last of the `times`. Within one the chain is constant, or
        expected to be smooth. A DTMC has constant pieces only.
    start
        The distribution at time 0, when every timer starts afresh.
    times
        Increasing times.
    tolerance
        A quarter of it is left to the caller.

    Attributes
    ----------
    rows
        The distribution at each of the `times` that have been reached.

    Notes
    -----
    No piece magnifies the error of those before it, so their errors add up. A polynomial in place
    of the generator adds at most the integral of the norm of their difference.
    """

    def __init__(
        self,
        chain_at: Callable[[float], Chain],
        pieces: list[Piece],
        start: np.ndarray,
        times: np.ndarray,
        tolerance: Tolerance,
    ) -> None:
        self._chain_at, self._pieces, self._times = chain_at, pieces, times
        self._tolerance, self._numbers = tolerance, PhaseNumbers(len(start))
        self._vector, self._error, self._is_proven = start, 0.0, True
        self._methods: dict[str, None] = {}
        self.rows = [start] if times[0] == 0 else []

    def __iter__(self) -> Iterator[np.ndarray]:
        """Pass through the pieces, and yield the distribution at the end of each."""
        for piece in self._pieces:
            if piece.degree:
                self._cross_smooth(piece)
            else:
                self._cross_constant(piece)
            yield self._numbers.by_state(self._vector)

    @property
    def report(self) -> Report:
        method = " and ".join(self._methods) + " over phases" * self._numbers.has_timers
        reason = f"time is cut into {len(self._pieces):,} piece{'s' * (len(self._pieces) != 1)}"
        return Report(method, len(self._vector), self._error, self._is_proven, reason)

    def _sample(self, time: float) -> Expanded:
        return self._numbers.expanded(self._chain_at(time), time)

    def _stops(self, piece: Piece) -> tuple[np.ndarray, int]:
        """The times wanted within a piece, and then its end; also how many are wanted."""
        wanted = self._times[len(self.rows) : np.searchsorted(self._times, piece.end, side="right")]
        states = len(self._numbers.state_of)
        require(
            f"storing {len(self._times):,} distributions", memory=24 * len(self._times) * states
        )
        return np.append(wanted[wanted < piece.end], piece.end), len(wanted)

    def _cross_constant(self, piece: Piece) -> None:
        expanded = self._sample(piece.start)
        vector, (stops, wanted) = self._numbers.entered(self._vector, expanded), self._stops(piece)
        share = max(0.75 * self._tolerance.target / len(self._pieces), SMALLEST_TOL)
        tol, total = share if self._tolerance.explicit else None, vector.sum()
        result = transient(expanded.chain, vector / total, stops - piece.start, tol)
        self.rows += [self._numbers.by_state(total * row) for row in result.probabilities[:wanted]]
        self._vector = total * result.probabilities[-1]
        self._error += result.report.error + 4 * _EPS
        self._is_proven &= result.report.proven
        self._methods[result.report.method] = None

    def _cross_smooth(self, piece: Piece, splits: int = 0) -> None:
        samples = self._samples(piece)
        generator = PolynomialGenerator(piece, [each.chain.moves for each in samples])
        horizon, length = float(self._times[-1]), piece.end - piece.start
        allowed = self._tolerance.target / 4 * max(1 / horizon, 1e-3 / length)
        if generator.misfit > max(allowed, generator.noise) or not all(
            np.array_equal(each.used, samples[0].used) for each in samples
        ):
            return self._cross_in_parts(piece, splits)
        require(f"the chain from t={piece.start:g} to {piece.end:g}", steps=generator.pace * length)
        vector, (stops, wanted) = (
            self._numbers.entered(self._vector, samples[0]),
            self._stops(piece),
        )
        self._error += generator.misfit * length
        self._tolerance.check(  # a stiff chain is refused before its steps are taken
            self._error + 2 * _EPS * generator.pace * length,
            f"following rates of {generator.pace:.3g} up to t={piece.end:g}",
            "let the rates change in steps",
        )
        for place, span in enumerate(zip([piece.start, *stops[:-1]], stops, strict=True)):
            self._error += generator.advance(vector, *span)
            # The series subtracts, so it may leave a rare state just below 0. That counts as error.
            self._error -= float(vector[vector < 0].sum())
            np.maximum(vector, 0.0, out=vector)
            if place < wanted:
                self.rows.append(self._numbers.by_state(vector))
        self._vector, self._is_proven = vector, False
        self._methods["uniformisation with polynomial rates"] = None

    def _samples(self, piece: Piece) -> list[Expanded]:
        """The chain at each node of a piece, on all the states that any of them has."""
        while True:
            samples = [self._sample(time) for time in piece.nodes().tolist()]
            if samples[0].states == samples[-1].states:
                return samples

    def _cross_in_parts(self, piece: Piece, splits: int) -> None:
        """The chain is less smooth than was expected, so look for its own jumps and corners."""
        if piece.degree < HIGHEST_DEGREE:
            return self._cross_smooth(piece._replace(degree=HIGHEST_DEGREE), splits)
        if splits == _MOST_SPLITS:
            raise ToleranceNotMet(
                f"the rates of the chain are too rough to follow near t={piece.start:.10g}: let "
                "them change in steps instead"
            )
        parts = piece.halves()
        if splits == 2:  # a smooth chain seldom needs more halving than that
            scan = np.array([piece.start, piece.nodes()[-1]])
            parts = PieceFinder(self._signature, scan, "the chain").between(*piece[:2])
        for part in parts:
            if part.degree:
                self._cross_smooth(part, splits + 1)
            else:
                self._cross_constant(part)

    def _signature(self, time: float) -> list[float]:
        """Two numbers that change if any rate does, or the timer of any state."""
        chain, used, *_ = self._sample(time)
        weights = 2 + np.sin(1.7 * row_of_entries(chain.moves) + 0.61 * chain.moves.indices)
        return [float(weights @ chain.moves.data), float(np.sin(used).sum())]
