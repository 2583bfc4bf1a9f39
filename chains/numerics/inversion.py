"""Laplace inversion that is right at jumps and kinks, and that estimates its own error.

The Bromwich integral, by the trapezoidal rule, is a Fourier series. Multiplying its terms by a
Gaussian filter averages the function over a narrow kernel, and polynomial factors make that
average exact to a high order. A centred kernel converges fast where the function is smooth. At
or near a jump or a kink, a kernel that lies wholly on one side extrapolates to the point: from
the right at the jump itself, so that what happens at t has happened by t. The kernels narrow
until two widths agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import hermite_e, polynomial

from chains.limits import require
from chains.numerics.breakpoints import all_sums, rough_points, usable_span
from chains.numerics.exponentials import exp_table
from chains.numerics.lattice import SAME_INSTANT
from chains.progress import progress

if TYPE_CHECKING:
    from chains.laws import TimeLaw
    from chains.laws.base import Array

_EPS = float(np.finfo(float).eps)

# Times below are in units of the horizon, and the times asked for lie in (1/2, 1].
_PERIOD = 6.0
_DAMPING = 32.0 / _PERIOD  # the next period adds exp(-32) of the function's value there
_FIRST_WIDTH = 1 / 44
_COARSER = 1.5  # the second kernel, against which the first is judged
_BAND = 10.5  # width * frequency, beyond which the filters are 0
_CENTRED = [(-1) ** n / math.factorial(n) for n in range(9)]
_OFFSET = 8.7  # widths from the time to the middle of a one-sided kernel
_ONE_SIDED = [hermite_e.hermeval(-_OFFSET, [0] * n + [1]) / math.factorial(n) for n in range(6)]
_MANY_TERMS, _MOST_TERMS = 2**15, 2**19
_MOST_WORK = 2**25  # terms * columns


def time_scale(law: TimeLaw) -> float:
    """A time typical of the law."""
    return law.mean() if math.isfinite(law.mean()) else law.isf(law.sf(0) / 2)


def octaves(times: Array, law: TimeLaw) -> Iterator[tuple[float, Array]]:
    """Group positive times by a horizon that is less than twice each; yield it with indices."""
    scale = 1.07 * time_scale(law)  # off the law's own multiples, so rounding moves no time across
    powers = np.ceil(np.log2(times) - math.log2(scale))
    for power in np.unique(powers):
        yield math.ldexp(scale, int(power)), np.flatnonzero(powers == power)


class Inverter:
    """The functions of time with the given Laplace-Stieltjes transforms.

    Parameters
    ----------
    transform
        Takes evenly spaced complex s to ``s * integral of exp(-st) f(t) dt``, with a column for
        each function.
    law, others
        The functions are smooth except at sums of the atoms or kinks of these laws.
    rate
        The rate of the quickest exponential change in the functions.
    columns
        How many functions there are. The error is that of all of them together.
    atoms
        How many atoms the transform sums over, besides those of the law. They limit its terms.
    """

    def __init__(
        self,
        transform: Callable[[Array], Array],
        law: TimeLaw,
        rate: float = 0.0,
        columns: int = 1,
        atoms: int = 0,
        others: Sequence[TimeLaw] = (),
    ) -> None:
        self.transform, self.law, self.rate, self.columns = transform, law, rate, columns
        self.laws = [law, *others]
        for each in self.laws:
            if len(each.kinks()) or (others and each.has_density):
                self.rate = max(self.rate, 1 / (each.ppf(0.75) - each.ppf(0.25)))
            if each.discrete and math.isfinite(each.support()[1]):
                atoms += 10 * len(each.atoms()[0])
        self.most_terms = min(_MOST_TERMS, _MOST_WORK / (columns + atoms / 20))
        self._octaves: dict[float, _Octave] = {}

    def __call__(self, times: Array, tol: float, enough: float = 0.0) -> tuple[Array, Array]:
        """The values at positive times, a row for each, and their errors: `tol` if possible.

        A larger error that is `enough` is accepted once the series has grown long.
        """
        require("the inversion", steps=2000 * self.columns, memory=200 * self.columns * len(times))
        values, errors = np.empty((len(times), self.columns)), np.empty(len(times))
        for horizon, members in octaves(times, self.law):
            if horizon not in self._octaves:
                self._octaves[horizon] = _Octave(self, horizon)
            for batch in np.array_split(members, 1 + len(members) // 512):
                scaled = times[batch] / horizon
                values[batch], errors[batch] = self._octaves[horizon].invert(scaled, tol, enough)
        return values, errors


class _Octave:
    """The Fourier series for the times from half a horizon to the horizon."""

    def __init__(self, problem: Inverter, horizon: float) -> None:
        self.transform, self.laws, self.columns = problem.transform, problem.laws, problem.columns
        self.horizon, self.most_terms = horizon, problem.most_terms
        self.rate = problem.rate * horizon
        rough = [rough_points(law, 2 * horizon) / horizon for law in self.laws]
        self.rough = np.unique(np.concatenate(rough))
        self.jumps = any(law.discrete and len(r) for law, r in zip(self.laws, rough, strict=True))
        self.span = usable_span(self.rough) if self.jumps else None
        self.block = max(8, min(448, 2**18 // self.columns))
        self._kept: dict[tuple[float, int], Array] = {}

    def invert(self, times: Array, tol: float, enough: float) -> tuple[Array, Array]:
        values, errors = np.zeros((len(times), self.columns)), np.full(len(times), math.inf)
        width, left = _FIRST_WIDTH, np.arange(len(times))
        if self.jumps and self.span is None:
            # Atoms with no common measure leave ripples at frequencies that are hard to foresee.
            width /= 8
        while len(left):
            tol = max(tol, enough) if _term_count(width / 2) > _MANY_TERMS else tol
            last = _term_count(width / 2) > self.most_terms
            estimate, error, noise = self._best_kernel(
                times[left], width, math.inf if last else tol
            )
            better = error < errors[left]
            values[left[better]], errors[left[better]] = estimate[better], error[better]
            left = left[(errors[left] > np.maximum(tol, 3 * noise)) & (not last)]
            width /= 2
        return values, errors

    def _best_kernel(self, times: Array, width: float, tol: float) -> tuple[Array, Array, Array]:
        """Values and errors by the better kernel for each time, and the least rounding error."""
        sides = self._clear_sides(times, 2 * _OFFSET * _COARSER * width)
        sided, count = np.flatnonzero(sides), len(times)
        kernels = np.append(np.zeros_like(sides), sides[sided])
        fine, change, noise = self._sums(np.append(times, times[sided]), kernels, width)
        # The imaginary part gives away a jump at the time itself, where all centred kernels agree.
        values, errors = fine[:count], 4 * np.abs(change[:count]).sum(axis=1) + noise[:count]
        settled = errors <= np.maximum(tol, 3 * noise[:count])
        errors[~settled] = math.inf
        if settled.any():
            errors[settled] += self._ripples(times[settled], width)
        one_sided = np.abs(change[count:].real).sum(axis=1) + noise[count:]
        better = one_sided < errors[sided]
        values[sided[better]], errors[sided[better]] = fine[count:][better], one_sided[better]
        return values, errors, noise[:count]

    def _sums(self, times: Array, sides: Array, width: float) -> tuple[Array, Array, Array]:
        """The filtered series, its change under a coarser filter, and its rounding error."""
        fine = np.zeros((len(times), self.columns))
        change = np.zeros_like(fine, dtype=complex)
        size, jitter = np.zeros(len(times)), np.zeros(len(times))
        count = _term_count(width)
        with progress("inverting", count, unit="term") as advance:
            for start in range(0, count, self.block):
                s, samples = self._samples(0.0, start)
                waves = exp_table(s, times).T * np.where(s.imag == 0, 1, 2) / (_PERIOD * s)
                narrow, wide = _filters(s * width), _filters(s * width * _COARSER)
                weights = waves * narrow[sides]
                fine += (weights @ samples).real
                change += (waves * (narrow - wide)[sides]) @ samples
                terms = np.abs(weights) * np.abs(samples).sum(axis=1)
                size += terms.sum(axis=1)
                jitter += terms**2 @ s.imag**2  # a phase is rounded in proportion to its size
                advance(len(s))
        return fine, change, _EPS * (8 * size + np.sqrt(jitter)) + 1e-13

    def _ripples(self, times: Array, width: float) -> Array:
        """The size of oscillations too fast for the series: it would pass them by unseen."""
        sizes = np.zeros(len(times))
        half = math.ceil(_term_count(width) / 2 / self.block) * self.block
        for frequency in self._resonances:
            if frequency * width > 5.2:
                total = np.zeros((len(times), self.columns), dtype=complex)
                for start in range(-half, half, self.block):
                    s, samples = self._samples(frequency, start)
                    offset = s.imag - frequency
                    window = np.exp(-((_COARSER * width * offset) ** 2) / 2) / (_PERIOD * s)
                    total += (exp_table(_DAMPING + 1j * offset, times).T * window) @ samples
                sizes += 4 * np.abs(total).sum(axis=1)
        return sizes

    @cached_property
    def _resonances(self) -> set[float]:
        """The frequencies of the lattice, and of times that follow each other like clockwork."""
        periods = set() if self.span is None else {self.span}
        for mean, variance in ((law.mean(), law.var()) for law in self.laws):
            if math.isfinite(variance) and variance / mean / mean * self.horizon / mean < 4:
                periods.add(mean / self.horizon)
        return {2 * math.pi / period for period in periods if period > 1e-13}

    def _samples(self, centre: float, start: int) -> tuple[Array, Array]:
        """A block of points on the line of integration, and the transforms there."""
        frequencies = centre + 2 * math.pi / _PERIOD * np.arange(start, start + self.block)
        s = _DAMPING + 1j * frequencies
        samples = self._kept.get((centre, start))
        if samples is None:
            samples = self.transform(s / self.horizon).reshape(len(s), self.columns)
            if len(self._kept) * samples.size < 2**22:
                self._kept[centre, start] = samples
        return s, samples

    def _clear_sides(self, times: Array, reach: float) -> Array:
        """For each time, +1 or -1 for a side that is smooth as far as ``reach``, or else 0."""
        # From further away, a kernel would miss a quick change that begins or ends at the time.
        breaks = self._breakpoints if reach * self.rate <= 6 else None
        if breaks is None or len(breaks) == 2:
            return np.zeros(len(times), dtype=int)
        following = np.searchsorted(breaks, times * (1 + SAME_INSTANT), side="right")
        after, before = breaks[following] - times, times - breaks[following - 1]
        return np.where(after >= before, 1, -1) * (np.maximum(after, before) >= reach)

    @cached_property
    def _breakpoints(self) -> Array | None:
        sums = all_sums(self.rough, 2.0)
        if sums is None and self.span is not None and self.span > 2 / _MOST_TERMS:
            sums = np.arange(0.0, 2.0, self.span)
        return None if sums is None else np.append(sums, 2.0)


def _term_count(width: float) -> int:
    return math.ceil(_BAND / width * _PERIOD / (2 * math.pi))


def _filters(u: Array) -> Array:
    """The transforms of the centred kernel and of those to the right and left, at ``s * width``.

    Each is a Gaussian times the start of its reciprocal's power series. Index them by side.
    """
    square = u * u / 2
    centred = np.exp(square) * polynomial.polyval(square, _CENTRED)
    sided = [np.exp(square + _OFFSET * v) * polynomial.polyval(v, _ONE_SIDED) for v in (u, -u)]
    return np.array([centred, *sided])
