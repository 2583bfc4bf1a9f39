"""The time to absorption in a timed chain that may be entered with a timer partly spent.

Conditioning on the first sojourn gives linear equations for the Laplace transform from each state
with a fresh timer. Their Taylor series at 0 gives the moments.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.ingest import row_of_entries, row_sums
from chains.laws import TimeLaw
from chains.laws.base import Array
from chains.limits import require
from chains.numerics.hashing import scrambled
from solvers.elimination.graphs import reachable
from solvers.mrgp import residuals
from solvers.mrgp.residuals import SLOTS, step_tails
from solvers.mrgp.subordinated import Subordinated, only

WHAT = "the law of this passage time"
_NEGLIGIBLE, _SETTLED = 1e-17, 1e-13
_WEIGHT_ERROR = 1e-13
_ROUNDS_A_STATE = 4
_NUMBERS_AT_ONCE, _MOST_SUMMED = 2**22, 2**24
_STEPS_A_PASS = 20_000  # what one pass of a Python loop counts as against the limit


class Running(NamedTuple):
    """How a timer has run by the time that the chain is entered.

    Attributes
    ----------
    rate
        The rate of uniformisation, which no state with this timer exceeds; or `SLOTS`.
    entries
        Row m holds the rates of entry, for the ages at which the timer has seen m steps.
    columns
        The states that are entered, by their positions among those that have the timer.
    """

    rate: float
    entries: Array
    columns: Array


def uniformised(
    non_preempting: sparse.csr_array, exit_rates: Array, rate: float
) -> sparse.csr_array:
    """Return one step of the moves that keep a timer running."""
    if rate == SLOTS:
        return non_preempting
    return sparse.csr_array((non_preempting + sparse.diags_array(rate - exit_rates)) / rate)


def running(
    law: TimeLaw, rate: float, begun: Array, steps: sparse.csr_array, entries: sparse.csr_array
) -> Running:
    """Follow a timer that is `begun` at these rates in the states of another chain.

    That chain takes these `steps` at `rate`, and `entries` leads from it into the one to be timed.
    """
    entries = entries[:, columns := np.unique(entries.indices)]
    useful = reachable(steps.T.tocsr(), np.diff(entries.indptr) > 0)
    forward, entering = (sparse.csr_array(m.T) for m in (steps[useful][:, useful], entries[useful]))
    rows: list[Array] = []
    present, entered, most = begun[useful], 0.0, row_sums(entries).max(initial=0)
    while True:
        tails = step_tails(law, rate, len(rows) + 2)[1]
        if min(tails[1, len(rows)], 1e12) * present.sum() * most <= _NEGLIGIBLE * entered:
            return Running(rate, np.array(rows).reshape(len(rows), len(columns)), columns)
        rows.append(entering @ present)
        present, entered = forward @ present, entered + tails[0, len(rows)] * rows[-1].sum()
        work = len(rows) * (_STEPS_A_PASS + forward.nnz + entering.nnz + 20 * len(rows[0]))
        require(WHAT, steps=work, memory=24 * len(rows) * len(rows[0]))


class _Timer(NamedTuple):
    """The sojourns of one timer.

    Row k of `exits` says where the chain goes from each member, if it leaves in the way and after
    the steps that ``used[k]`` stands for in the tables of `residuals`.
    """

    law: TimeLaw
    members: Array
    running: Running
    steps: int
    used: tuple[Array, Array]
    exits: list[sparse.csr_array]
    entered_exits: list[sparse.csr_array]  # their rows for the states of entry

    def weights(self, table: Array) -> Array:
        """Return the part of a table that goes with `exits`."""
        return np.asarray(table[self.used[0], :, self.used[1]])

    @property
    def shape(self) -> tuple[TimeLaw, float, int, int]:
        """The first arguments of the functions in `residuals`."""
        return self.law, self.running.rate, len(self.running.entries), self.steps


class PassageTransform:
    """The time until state 0 is reached, which is certain from every state.

    Parameters
    ----------
    fresh
        The probability of entering each state with no timer partly spent.
    timers
        The `Running` of each timer by its number.
    slotted
        Whether the moves are the probabilities of a slot.

    Attributes
    ----------
    widest
        The most states that all lead to each other.
    entries
        The number of entries in the equations, which is the work for one argument.
    """

    def __init__(
        self,
        split: Subordinated,
        fresh: Array,
        timers: Mapping[int, Running],
        slotted: bool = False,
    ) -> None:
        from scipy.sparse.csgraph import connected_components

        self._split, self._fresh, self._slotted, size = split, fresh, slotted, len(split)
        self._timers = [_followed(split, number, run) for number, run in timers.items()]
        states, moves = np.arange(size), split.preempting
        moves = only(moves, split.timer_of[row_of_entries(moves)] < 0)
        holds = (split.timer_of < 0) & (states > 0) & (not slotted)
        # Each entry of the equations is a sum of multiples of 1, of s or exp(-s), and of weights.
        constant = sparse.diags_array(np.where(holds, row_sums(moves), 1.0))
        parts = (
            [constant, -moves] if slotted else [constant - moves, sparse.diags_array(1.0 * holds)]
        )
        terms = [(states, part) for part in parts]
        terms += [(timer.members, -part) for timer in self._timers for part in timer.exits]
        rows, columns, values, factors = _listed(terms)

        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        block = _downstream_first(graph, connected_components(graph, connection="strong")[1])
        self._order = np.argsort(block, kind="stable")
        self._place = np.argsort(self._order)
        cells, cell = np.unique(
            self._place[rows] * size + self._place[columns], return_inverse=True
        )
        sums = sparse.csr_array((values, (cell, factors)), (len(cells), len(terms)))
        self._sums, entry = _distinct_rows(sums)
        bounds = np.append(0, np.cumsum(np.bincount(block)))
        self._pattern = (
            bounds,
            np.searchsorted(cells // size, np.arange(size + 1)),
            cells % size,
            entry,
        )
        tables = sum(8 * (t.shape[2] + 1) * residuals.points_for(t.steps) for t in self._timers)
        self.widest, self.entries = int(np.diff(bounds).max()), len(cells)
        self._width = 3 * size + self._sums.shape[0] + self.widest**2 + tables
        require(WHAT, memory=32 * self._width, steps=float((np.diff(bounds) ** 3.0).sum()))
        self._series: list[Array] = []

    def __call__(self, s: Array) -> Array:
        """Return the transform at each `s`, whose real parts are positive."""
        parts = np.array_split(s, min(1 + len(s) * self._width // _NUMBERS_AT_ONCE, len(s)))
        return np.concatenate([self._entered(part) for part in parts])

    def from_each(self, s: Array, any_age: bool = False) -> Array:
        """Return a bound on the transform from each state with a fresh timer, for each real `s`.

        With `any_age` it holds however much is left of the timer: it is then the value of choosing
        the best moment for its expiry, approached from above.
        """
        split = self._split
        # The weight of an expiry has an absolute error, in which a small one is lost altogether.
        weights = [
            np.abs(table) + _WEIGHT_ERROR * (timer.used[0] == 0)[:, None, None]
            for timer, table in zip(self._timers, self._weights(s + 0j), strict=True)
        ]
        fresh = np.abs(self._from_fresh(s, weights))
        if not any_age:
            return np.asarray(fresh)
        timed = (split.timer_of >= 0)[:, None]
        expiring, preempted = (
            np.where(timed, split.expiries @ fresh, fresh),
            split.preempting @ fresh,
        )
        stays = timed * np.exp(-s) if self._slotted else timed / (s + split.exit_rates[:, None])
        best = np.ones_like(fresh)
        for _ in range(_ROUNDS_A_STATE * len(split)):
            best, before = (
                np.maximum(expiring, stays * (split.non_preempting @ best + preempted)),
                best,
            )
            if (best >= 0.999 * before).all():
                break
        return np.asarray(best)

    def _weights(self, s: Array) -> list[Array]:
        return [t.weights(residuals.transforms(*t.shape, s)) for t in self._timers]

    def _from_fresh(self, s: Array, weights: list[Array]) -> Array:
        """The transform from each state with a fresh timer, given the `weights` of each timer."""
        absorbed = np.zeros((len(self._fresh), len(s)), complex)
        absorbed[0] = 1
        values = self._values(np.ones_like(s), np.exp(-s) if self._slotted else s, weights)
        return self._solved(values, absorbed)

    def _entered(self, s: Array) -> Array:
        onward = self._from_fresh(s, weights := self._weights(s))
        if self._summed_exits is None:
            return self._with_residuals(self._fresh[:, None] * onward, weights, onward).sum(axis=0)
        total, parts = self._fresh @ onward, onward.view(float)
        for exits, table in zip(self._summed_exits, weights, strict=True):
            total += (table[:, 1:].reshape(-1, len(s)) * (exits @ parts).view(complex)).sum(axis=0)
        return np.asarray(total)

    @cached_property
    def _summed_exits(self) -> list[Array] | None:
        """For each timer, where all who enter under it go, by exit and age; None if too large."""
        size = len(self._fresh)
        if size * sum(len(t.exits) * len(t.running.entries) for t in self._timers) > _MOST_SUMMED:
            return None
        return [
            np.array([t.running.entries @ exits for exits in t.entered_exits]).reshape(-1, size)
            for t in self._timers
        ]

    def moment(self, order: int) -> Array:
        """Return what each state of entry adds to a moment; all add inf if that is infinite."""
        size, weights, values = len(self._fresh), [], []
        for r in range(order + 1):
            weights.append(
                [t.weights(residuals.moments(*t.shape, r))[..., None] for t in self._timers]
            )
            if any(np.isinf(table).any() for table in weights[r]):
                return np.full(size, np.inf)
            delay = 1 / math.factorial(r) if self._slotted else -1.0 * (r == 1)
            values.append(self._values(np.full(1, r == 0), np.full(1, delay), weights[r]))
        _, indptr, indices, entry = self._pattern
        for r in range(len(self._series), order + 1):
            known = np.eye(size, 1) * (r == 0)
            for later, earlier in zip(values[r:0:-1], self._series, strict=True):
                matrix = sparse.csr_array((later[entry, 0].real, indices, indptr), (size, size))
                known -= (matrix @ earlier[self._order])[self._place]
            self._series.append(self._solved(values[0], known.astype(complex)).real)
        terms = self._fresh[:, None] * self._series[order]
        for r in range(order + 1):
            self._with_residuals(terms, weights[r], self._series[order - r])
        return np.asarray(math.factorial(order) * terms[:, 0])

    def _values(self, one: Array, delay: Array, weights: list[Array]) -> Array:
        factors = np.vstack([one, delay, *(table[:, 0] for table in weights)])
        return np.asarray(self._sums @ factors, complex)

    def _solved(self, values: Array, known: Array) -> Array:
        from solvers.kernels.transforms import solve_by_blocks

        solution, held = known[self._order], np.empty((self.widest,) * 2, bool)
        block = np.empty((*held.shape, known.shape[1]), complex)
        solve_by_blocks(*self._pattern, values, solution, block, held)
        return np.asarray(solution[self._place])

    def _with_residuals(self, terms: Array, weights: list[Array], onward: Array) -> Array:
        """Add to `terms` the entries under a running timer, which go `onward` when it ends."""
        for timer, table in zip(self._timers, weights, strict=True):
            if len(entries := timer.running.entries):
                total = np.zeros((entries.shape[1], onward.shape[1]), onward.dtype)
                for exits, by_age in zip(timer.entered_exits, table, strict=True):
                    # Real matrices act on the real and the imaginary parts side by side.
                    rest = (entries.T @ np.ascontiguousarray(by_age[1:]).view(float)).view(
                        total.dtype
                    )
                    total += rest * (exits @ onward.view(float)).view(total.dtype)
                terms[timer.members[timer.running.columns]] += total
        return terms


def _followed(split: Subordinated, number: int, run: Running) -> _Timer:
    """Take steps under a timer until they change nothing, or it has all but surely expired."""
    members, law = np.flatnonzero(split.timer_of == number), split.laws[number]
    step = uniformised(
        split.non_preempting[members][:, members], split.exit_rates[members], run.rate
    )
    exits = [sparse.hstack([split.expiries[members], split.preempting[members]], format="csr")]
    least = _NEGLIGIBLE * np.repeat([1.0, run.rate or 1.0], len(split))
    while step_tails(law, run.rate, len(exits))[1][0, len(exits)] > _NEGLIGIBLE:
        later = step @ exits[-1]
        later = only(later, later.data > least[later.indices])
        if (abs(later - exits[-1]) - _SETTLED * later).max() <= 0:
            break
        exits.append(later)
        require(WHAT, steps=len(exits) * (_STEPS_A_PASS + 100 * later.nnz))
    ways = [[m[:, : len(split)] for m in exits], [m[:, len(split) :] for m in exits]]
    used = np.nonzero([[m.nnz for m in way] for way in ways])
    kept = [ways[way][k] for way, k in zip(*used, strict=True)]
    return _Timer(
        law, members, run, len(exits), (used[0], used[1]), kept, [m[run.columns] for m in kept]
    )


def _listed(terms: list[tuple[Array, sparse.sparray]]) -> tuple[Array, ...]:
    """The row, column, value and matrix of each entry, where a matrix has only the given rows."""
    parts = []
    for number, (rows, matrix) in enumerate(terms):
        entries = sparse.coo_array(matrix)
        parts.append((rows[entries.row], entries.col, entries.data, np.full(entries.nnz, number)))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _downstream_first(graph: sparse.csr_array, block: Array) -> Array:
    """Return the numbers of the strong components, such that no edge leads to a later one."""
    source, target = block[row_of_entries(graph)], block[graph.indices]
    if (target <= source).all():  # SciPy numbers them so, but does not promise it
        return block
    from graphlib import TopologicalSorter

    sorter = TopologicalSorter(dict.fromkeys(range(block.max() + 1), ()))
    for later, earlier in zip(source[source != target], target[source != target], strict=True):
        sorter.add(later, earlier)
    return np.asarray(np.argsort(list(sorter.static_order()))[block])


def _distinct_rows(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
    """Return the rows that differ, and which of them each row is."""
    marks = scrambled(matrix.data.view(np.uint64) + scrambled(matrix.indices.astype(np.uint64)))
    _, first, which = np.unique(
        np.add.reduceat(marks, matrix.indptr[:-1]), return_index=True, return_inverse=True
    )
    return matrix[first], which
