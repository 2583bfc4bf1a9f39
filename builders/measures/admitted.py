"""The wait where the arrival rate depends on the queue, from the chain's steady state.

An arrival that finds k customers waits for the rest of a service and for k - 1 more. During a
service the queue only grows. So that arrival comes with more than r of the service left if the
growing chain passes level k within the first S - r of it.
"""

import math
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

import solvers
from builders.measures.workload import Wait
from builders.results import SteadyState
from chains.chain import CTMC
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.laws.poisson import poisson_mixture
from chains.limits import require
from chains.numerics.series import Series
from chains.report import Report
from solvers.mrgp.weights import poisson_tails
from solvers.renewal.discretise import NEGLIGIBLE, Grid, MomentSeries, Terms

_EVENTS_BETWEEN_MARKS = 17  # more than this has a probability below 1e-13


class CapacitySteadyState(SteadyState):
    """The steady state of a model with Poisson arrivals and a `capacity`, which may be None."""

    @cached_property
    def blocking_probability(self) -> float:
        """The probability that an arrival finds no room."""
        capacity = self.model.capacity
        return 0.0 if capacity is None else self.prob(customers=capacity)


def among_admitted(
    service: TimeLaw,
    found: Array,
    rates: Array,
    *,
    served: bool = False,
    tol: float | None = None,
    origin: Report | None = None,
) -> Law:
    """Return the law of the wait of those who find k with chance ``found[k]``, at ``rates[k]``.

    As many departures leave k behind as arrivals find k, so `found` also gives the number
    present at the start of a service. The options are as in `builders.measures.workload`.
    """
    seen = 1 + np.flatnonzero(found[1:] > NEGLIGIBLE * found[1:].sum())
    if not len(seen):
        return Wait(_no_wait, service, served, prompt=1.0).law(tol, origin)
    levels = np.arange(seen[0], seen[-1] + 1)
    growth = _Growth(service, found[levels] + found[0] * (levels == 1), rates[levels])
    series = partial(_series, growth, int(levels[0]), float(found[0]))
    wait = Wait(series, service, served, float(found[0]), pace=growth.pace, width=len(levels))
    return wait.law(tol, origin)


def _no_wait(terms: Terms) -> Series:
    return Series([1.0], terms.count)


def _series(growth: "_Growth", fewest: int, at_once: float, terms: Terms) -> Series:
    one = terms.of(growth.service)
    rests = growth.rests_on(terms) if isinstance(terms, Grid) else growth.rest_moments(terms)
    waits = one.polynomial([Series(rest, terms.count) for rest in rests])
    return waits * one ** (fewest - 1) + at_once


class _Growth:
    """The queue during one service, on the levels that matter and one above them."""

    def __init__(self, service: TimeLaw, starts: Array, rates: Array) -> None:
        self.service, self.rates, self.pace = service, rates, float(rates.max())
        self.starts, self.rising = np.append(starts, 0.0), rates / self.pace
        self._run_down: dict[float, Array] = {}
        self._at_marks: dict[tuple[bytes, bytes], Array] = {}  # finer grids have the same marks
        self.chain = CTMC(sparse.diags_array(rates, offsets=1, format="csr"))
        # By then every level has been passed, all but surely.
        stays = 1 / rates
        self.saturated = stays.sum() + 10 * math.sqrt(stays @ stays) + 50 * stays.max()

    def rests_on(self, grid: Grid) -> Array:
        """For each level, the rest of the service that an arrival finds there, on the grid."""
        from scipy.signal import fftconvolve

        cells = grid.cells_of(self.service)
        require("the waiting time", memory=64 * cells * len(self.starts))
        points = grid.step * np.arange(cells + 1)
        end = float(points[-1])
        nodes, masses = self.service.quadrature(upto=end, breaks=points, degree=2)
        probs = Grid(grid.step, cells + 1).rounded(nodes[nodes <= end], masses[nodes <= end]).terms
        passed = self._passed(self._after(self.starts, points), self.starts)
        tails = fftconvolve(passed[:, ::-1], probs[None, :], axes=1)[:, cells:]
        if self.service.sf(end) > NEGLIGIBLE:  # a longer service is first run down to `end`
            later = self._after(self._run_down_to(end), points)[::-1]
            tails += self._passed(later, self.service.sf(end) * self.starts)
        by_cell = np.column_stack([tails[:, 0], (tails[:, 1:] + tails[:, :-1]) / 2])
        return -np.diff(by_cell, axis=1)

    def rest_moments(self, terms: MomentSeries) -> Array:
        """The same as series of moments, by uniformisation."""
        order, rising = terms.count - 1, self.rising
        present, sums = self.starts[:-1].copy(), np.zeros((len(rising), order + 1))
        weights, event = np.empty((order + 1, 0)), 0
        while True:
            event += 1
            if event >= weights.shape[1]:
                require("the moments of the waiting time", steps=event * len(rising) / 10)
                weights = poisson_tails(self.service, self.pace, 4 * event + 60, order)[1]
            sums += np.outer(present * rising, weights[:, event])
            present = self._stepped(present)
            if (present.sum() * weights[:, event] <= NEGLIGIBLE * sums.sum(axis=0)).all():
                return sums / (self.pace * terms.unit) ** np.arange(order + 1)

    def _run_down_to(self, end: float) -> Array:
        """Where the chain stands when a service that is longer than `end` has `end` left."""
        if end not in self._run_down:
            count = math.ceil(self.pace * self.saturated)
            require("the waiting time", steps=count * len(self.rates) / 10)
            # As a function of the root of its mean, a Poisson probability is 1/2 wide.
            breaks = end + np.arange(0.0, math.sqrt(count) + 9) ** 2 / self.pace
            nodes, masses = self.service.quadrature(upto=breaks[-1], breaks=breaks)
            nodes, masses = nodes[nodes > end], masses[nodes > end]
            with np.errstate(over="ignore"):
                events, more = poisson_mixture(self.pace * (nodes - end), masses, count)
            present, total = self.starts[:-1], np.zeros(len(self.rates))
            for chance, left in zip(events, more, strict=True):
                total += chance * present
                present = self._stepped(present)
                if left * present.sum() < NEGLIGIBLE:
                    break
            self._run_down[end] = np.append(
                total, max(masses.sum() * self.starts.sum() - total.sum(), 0)
            )
        return self._run_down[end]

    def _stepped(self, present: Array) -> Array:
        """The levels after one event of the uniformised chain."""
        following = present * (1 - self.rising)
        following[..., 1:] += (present * self.rising)[..., :-1]
        return following

    def _after(self, vector: Array, times: Array) -> Array:
        """The levels at sorted times: by the solver to marks, and by events between."""
        events = self.pace * np.minimum(times, self.saturated)
        marks, firsts = np.unique(np.floor(events), return_index=True)
        if (key := (vector.tobytes(), marks.tobytes())) not in self._at_marks:
            solved = solvers.transient(self.chain, vector / vector.sum(), marks / self.pace)
            self._at_marks[key] = vector.sum() * solved.probabilities[:, :-1]
        jumped = np.empty((_EVENTS_BETWEEN_MARKS, len(marks), len(self.rates)))
        since, weights = events % 1, np.empty((_EVENTS_BETWEEN_MARKS, len(times)))
        jumped[0], weights[0] = self._at_marks[key], np.exp(-since)
        for n in range(1, _EVENTS_BETWEEN_MARKS):
            jumped[n], weights[n] = self._stepped(jumped[n - 1]), weights[n - 1] * since / n
        parts = enumerate(pairwise([*firsts, len(times)]))
        return np.vstack([weights[:, low:high].T @ jumped[:, mark] for mark, (low, high) in parts])

    @staticmethod
    def _passed(later: Array, before: Array) -> Array:
        """The probability of having passed each level (rows) by each time (columns)."""
        return np.cumsum(before[:-1] - later, axis=1).T
