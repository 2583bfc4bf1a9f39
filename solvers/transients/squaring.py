"""Long horizons on small chains: square the transition matrix again and again.

Each squaring can double the error so far, so the matrix is carried with as many extra bits as
there are squarings. That turns the worst case into a useful bound, however stiff the chain.
"""

import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from chains.chain import DTMC
from chains.limits import current_limits
from chains.progress import progress
from chains.report import Report, Tolerance
from solvers.transients.ozaki import Digits, Precision, rounded
from solvers.transients.process import (
    EXTENDED,
    ROUNDOFF,
    Functional,
    Process,
    unit_roundoff,
)
from solvers.transients.steppers import ExtendedStepper
from solvers.transients.uniformisation import Stop, uniformise

_BASES_IN_A_TICK = 16  # a CTMC's first matrix spans this fraction of a tick
_OPERATIONS_IN_BASE = 256  # more than any first matrix takes
_MOST_PLACES = 30
_LARGEST = 2500  # beyond this one product is too long to wait for after Ctrl-C
_FLOOR = 1e-60


class Squaring:
    """A plan for reaching increasing `times` by squaring.

    Attributes
    ----------
    seconds
        The predicted cost; inf if the method is closed.
    """

    def __init__(self, process: Process, times: np.ndarray, tolerance: Tolerance) -> None:
        self.process, self.times = process, times
        self.base = 1 if process.discrete else process.tick / _BASES_IN_A_TICK
        size, bases = process.size, int(times[-1] // self.base)
        self.levels = bases.bit_length()
        self.seconds = math.inf
        if size > _LARGEST or self.levels > 500:
            return
        for places in range(2, _MOST_PLACES):
            self.precision = Precision(size, places)
            self.matrix_error = _OPERATIONS_IN_BASE * self.precision.error * bases
            if self.matrix_error <= tolerance.target / 8:
                break
        else:
            return
        self.roundings = (self.levels + 2) * (size + places + 2)
        self.dtype = np.float64 if self.roundings * ROUNDOFF <= tolerance.target / 2 else EXTENDED

        if 8 * size * (size * (5 * places + 12) + 6 * len(times)) <= current_limits().memory:
            square = self.precision.products * (size**3 * 4e-11 + size**2 * 4e-9 + 1e-5)
            serve = len(times) * (size**2 * (1e-10 if self.dtype is np.float64 else 4e-9) + 1e-7)
            self.seconds = (self.levels + 15) * square + self.levels * serve

    def run(self, start: np.ndarray, functional: Functional, readings: np.ndarray) -> Report:
        """Fill in the readings: each time takes the powers that its binary digits name."""
        process = self.process
        bases = np.array([int(time // self.base) for time in self.times.tolist()], dtype=object)
        distributions, earned, gain, error = self._first_stretch(start, functional)
        with progress("squaring", self.levels, unit="squaring") as advance:
            digits = self._first_matrix()
            for level in range(self.levels):
                if level:
                    digits = self.precision.multiply(digits, digits)
                power = rounded(digits, self.dtype)
                due = np.flatnonzero(bases >> level & 1)
                if functional.accumulated:
                    earned[due] += distributions[due] @ gain
                    gain = gain + power @ gain
                for rows in np.array_split(due, 1 + len(due) * process.size**2 // 10**8):
                    distributions[rows] = distributions[rows] @ power
                advance(1)
        readings[:] = earned if functional.accumulated else functional.read(distributions)
        rounding = (1 + functional.accumulated) * self.roundings * unit_roundoff(
            self.dtype
        ) + ROUNDOFF
        reason = f"{self.levels} squarings replace {float(self.times[-1]) * process.rate:.3g} steps"
        return Report(
            "squaring", process.size, error + math.expm1(self.matrix_error + rounding), True, reason
        )

    def _first_stretch(
        self, start: np.ndarray, functional: Functional
    ) -> tuple[Any, Any, Any, float]:
        """Step over what each time has beyond a whole number of bases.

        Return the distributions and integrals there, the integrals over one base from each
        state, and the error.
        """
        process, count = self.process, len(self.times)
        if process.discrete:
            distributions = np.tile(start, (count, 1)).astype(self.dtype)
            return (
                distributions,
                functional.blank(count, 0).astype(self.dtype),
                functional.values,
                0.0,
            )

        spans, position = np.unique(self.times % self.base, return_inverse=True)
        stepper, origin = ExtendedStepper(process, _FLOOR), Stop(0, start, 0.0, 0.0)
        distributions = np.zeros((len(spans), process.size))
        error = uniformise(
            process, stepper, origin, spans, Functional(), distributions, lambda steps: None
        )
        earned, gain = functional.blank(len(spans), 0), None
        if functional.accumulated:
            error += uniformise(
                process, stepper, origin, spans, functional, earned, lambda steps: None
            )
            gain = self._gain_in_a_base(functional).astype(self.dtype)
        return (
            distributions[position].astype(self.dtype),
            earned[position].astype(self.dtype),
            gain,
            error,
        )

    def _gain_in_a_base(self, functional: Functional) -> np.ndarray:
        """The integral of ``exp(sQ) @ values``, by a Taylor series that falls eightfold a term."""
        step = self.process.step_matrix(EXTENDED)
        mean_steps = EXTENDED(self.base) * self.process.rate
        gain = term = np.asarray(functional.values, EXTENDED) * self.base
        for order in range(2, 40):
            term = (step @ term - term) * mean_steps / order
            gain = gain + term
        return gain

    def _first_matrix(self) -> Digits:
        """The transition matrix over one base, with rows that sum to 1 in full precision."""
        precision, chain = self.precision, self.process.chain
        identity = np.eye(self.process.size)
        if isinstance(chain, DTMC):
            matrix, two = precision.split(chain.matrix.toarray()), precision.constant(Fraction(2))
            # Newton's iteration for division: a defect of 2**-40 is squared in each round.
            for _ in range(precision.places.bit_length() + 1):
                factors = precision.subtract(two, precision.row_sums(matrix))
                matrix = precision.multiply(matrix, factors, np.multiply)
            return matrix

        moves = precision.split(chain.moves.toarray() * self.process.tick)
        stay = precision.subtract(precision.constant(Fraction(1)), precision.row_sums(moves))
        step = precision.add(moves, [identity * digit for digit in stay])
        terms = (Fraction(1, _BASES_IN_A_TICK**k * math.factorial(k)) for k in itertools.count())
        weights = list(itertools.takewhile(lambda term: term > precision.error, terms))
        total = sum(weights)
        diagonals = ([identity * d for d in precision.constant(w / total)] for w in weights[::-1])
        matrix = next(diagonals)
        for diagonal in diagonals:
            matrix = precision.add(precision.multiply(matrix, step), diagonal)
        return matrix
