"""What happens from the start of a timer until it expires or is preempted.

A timed chain starts anew at each such moment, and in every state without a timer: it is a Markov
regenerative process (Choi, Kulkarni and Trivedi, "Markov regenerative stochastic Petri nets").
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from chains.ingest import row_of_entries
from chains.limits import require
from solvers.mrgp.homogeneous import HomogeneousPart, homogeneous_part
from solvers.mrgp.series import SeriesRows, finite, series_rows
from solvers.mrgp.squaring import by_squaring, can_square
from solvers.mrgp.subordinated import Clock, Subordinated, only
from solvers.mrgp.toeplitz import BlockToeplitz, Run
from solvers.mrgp.weights import Weights, timer_weights

_SHORTEST_RUN = 8
_STEPS_BEFORE_SQUARING = 4096


@dataclass(frozen=True)
class Sojourns:
    """The sojourn that begins in each state, as a row of two matrices.

    ``expiry[i, j]`` is the probability that the timer expires in j, and ``conversion[i, j]`` is
    the mean time in j: the conversion factor. A state with no timer has the time 1, so that its row
    of `embedded_matrix` holds its rates.
    """

    split: Subordinated
    expiry: BlockToeplitz
    conversion: BlockToeplitz

    def embedded_matrix(self) -> BlockToeplitz:
        """Return the law of the state in which the next sojourn begins."""
        expiries, preempting = self.split.expiries, self.split.preempting

        def leaving(expiry: sparse.csr_array, conversion: sparse.csr_array) -> sparse.csr_array:
            return sparse.csr_array(expiry @ expiries + conversion @ preempting)

        rest = leaving(self.expiry.rest, self.conversion.rest)
        if not self.expiry.runs:
            return BlockToeplitz(rest)
        runs, down, up = [], 0, 0
        exits = sparse.csr_array(expiries + preempting)
        for expiry, conversion in zip(self.expiry.runs, self.conversion.runs, strict=True):
            leader = expiry.rows[0]
            row = [
                run.row(leader, self.expiry.edge, len(self.split)) for run in (expiry, conversion)
            ]
            runs.append(Run.like(leaving(*row), leader, expiry.rows))
            visited = (row[0] + row[1]).indices
            lengths = exits[visited].indices - visited[row_of_entries(exits[visited])]
            down, up = max(down, -lengths.min(initial=0)), max(up, lengths.max(initial=0))
        # Near the edge a pattern would count expiries in states that have been cut off.
        edge = self.expiry.edge - int(down)
        last = leaving(self.expiry.runs_from(edge - up), self.conversion.runs_from(edge - up))
        return BlockToeplitz(rest + only(last, last.indices >= edge), tuple(runs), edge)


def follow_timers(split: Subordinated, wanted: np.ndarray, power: int = 0) -> Sojourns:
    """Return the sojourns that begin in the states of the mask `wanted`; other rows are empty.

    With a `power`, each expiry and each instant counts as its age raised to that power.
    """
    size, homogeneous = len(split), homogeneous_part(split)
    untimed = np.flatnonzero(wanted & (split.timer_of < 0))
    parts = [SeriesRows(untimed, untimed, np.tile([0.0, 1.0], (len(untimed), 1)), 0)]
    runs: list[tuple[Run, Run]] = []
    for clock in split.clocks:
        starts = clock.members[wanted[clock.members]]
        if homogeneous and len(starts) >= _SHORTEST_RUN:
            repeating, top = _homogeneous_rows(split, clock, power, homogeneous, starts)
            runs += repeating
            parts += top
            for run, _ in repeating:
                starts = np.setdiff1d(starts, run.rows, assume_unique=True)
        if len(starts):
            parts.append(_one_by_one(split, clock, power, starts))
    rest, edge = SeriesRows.joined(parts), homogeneous.high if homogeneous else 0
    expiry, conversion = (
        BlockToeplitz(rest.matrix(kind, size), tuple(pair[kind] for pair in runs), edge)
        for kind in range(2)
    )
    return Sojourns(split, expiry, conversion)


class _TooManySteps(Exception):
    """Squaring will be quicker, and lose fewer digits."""


def _one_by_one(split: Subordinated, clock: Clock, power: int, starts: np.ndarray) -> SeriesRows:
    def weights_for(count: int) -> Weights:
        if count > _STEPS_BEFORE_SQUARING and power == 0 and can_square(clock):
            raise _TooManySteps
        return timer_weights(clock.law, clock.rate, power, count)

    try:
        return series_rows(split.steps, starts, weights_for)
    except _TooManySteps:
        return by_squaring(split, clock, starts)


def _homogeneous_rows(
    split: Subordinated, clock: Clock, power: int, homogeneous: HomogeneousPart, starts: np.ndarray
) -> tuple[list[tuple[Run, Run]], list[SeriesRows]]:
    """The runs among `starts`, and the part of their rows that lies above the homogeneous part."""
    low, high, period, one_way = homogeneous
    weights_for = partial(timer_weights, clock.law, clock.rate, power)
    steps = only(split.steps, split.steps.indices < high) if one_way else split.steps
    starts = starts[(starts >= low + period) & (starts < high)]
    runs, highest_power = [], 0
    for phase in np.unique(starts % period):
        rows = starts[starts % period == phase]
        if len(rows) < _SHORTEST_RUN:
            continue
        model = rows[0 if one_way else len(rows) // 2]
        series = series_rows(steps, np.array([model]), weights_for)
        first, last = series.columns.min() - model, series.columns.max() - model
        # A sojourn repeats the model's only if it stays in the part, or is cut at its top.
        rows = rows[(rows + first >= low) & (one_way | (rows + last < high))]
        if model in rows:
            expiry, conversion = (
                Run.like(series.matrix(kind, len(split))[[model]], model, rows) for kind in range(2)
            )
            runs.append((expiry, conversion))
            highest_power = max(highest_power, series.highest_power)
    if not (runs and one_way):
        return runs, []
    rows = np.concatenate([run.rows for run, _ in runs])
    return runs, [_above(split, clock, power, high, rows, highest_power + 2)]


def _above(
    split: Subordinated, clock: Clock, power: int, edge: int, rows: np.ndarray, terms: int
) -> SeriesRows:
    """The columns from `edge` on, which are few and are never left for lower ones.

    Each path is split where it crosses the edge, within `terms` steps. The part before is
    followed backwards from there, for all `rows` at once, and the part after gives its weights.
    """
    from solvers.kernels.power_series import sum_backwards

    def weights_after(count: int) -> Weights:
        return timer_weights(clock.law, clock.rate, power, count + terms).from_term(terms)

    top = clock.members[clock.members >= edge]
    among_top = split.steps[top][:, top]
    backwards = sparse.csr_array(only(split.steps, row_of_entries(split.steps) < edge).T)
    entrances = np.flatnonzero(np.diff(backwards.indptr)[top])
    require("the top of this timed chain", memory=100 * len(top) * (terms + len(split)))
    weights = timer_weights(clock.law, clock.rate, power, terms).each
    totals = np.zeros((len(split), 2 * len(top)))
    for entrance in entrances:
        after = np.zeros((terms + 1, 2, len(top)))
        last = series_rows(among_top, np.array([entrance]), weights_after)
        after[-1][:, last.columns] = last.values.T
        sum_backwards(among_top.toarray(), entrance, weights, after)
        before = series_rows(backwards, top[[entrance]], finite(after.reshape(terms + 1, -1)))
        totals[before.columns] += before.values
    values = totals[rows].reshape(len(rows), 2, len(top)).transpose(0, 2, 1)
    row, column = np.nonzero(values.any(axis=2))
    return SeriesRows(rows[row], top[column], values[row, column], terms)
