"""The mean time that a stopped chain spends in each state.

Let the sink start the chain again. By the renewal-reward theorem, the times in one round are in
proportion to the stationary law of that cycle, which an elimination gives without subtracting.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from chains.chain import CTMC
from chains.errors import ToleranceNotMet, TooLarge
from chains.ingest import row_of_entries, row_sums
from chains.report import Report, Tolerance
from chains.structure import closed_classes
from chains.timed import TimedChain
from solvers.absorbing.stopping import Stopped
from solvers.elimination import select
from solvers.elimination.graphs import reachable, with_moves
from solvers.mrgp.phase_expansion import in_phases, without_loops
from solvers.mrgp.sojourns import follow_timers
from solvers.mrgp.subordinated import Subordinated
from solvers.mrgp.weights import WEIGHT_ERROR
from solvers.steady.solve import markov_stationary

_SMALLEST_SHARE = 1e-290  # below this, underflow takes digits
_TOLERABLE = 1e-6  # from iteration, where no tolerance is given


class Occupation(NamedTuple):
    """The mean time in each state but the sink, and the closed classes that can be reached.

    The error in the `report` is relative: to each time, or after iteration to their finite sum.
    """

    times: np.ndarray
    classes: list[np.ndarray]
    report: Report
    iterated: bool


def occupation(stopped: Stopped, method: str, tol: float | None) -> Occupation:
    """Return the times, which are inf in a closed class that can be reached."""
    select.check_method(method, select.METHODS)
    tolerance, (chain, start, _) = Tolerance.of(tol, ceiling=_TOLERABLE), stopped
    seen = reachable(chain._graph, start > 0)
    seen[-1] = False
    classes = [members for members in closed_classes(chain._graph) if seen[members[0]]]
    recurrent = np.zeros(len(chain), dtype=bool)
    recurrent[np.concatenate([*classes, np.empty(0, dtype=int)])] = True
    times, iterated = np.where(recurrent, np.inf, 0.0), False
    report = Report("graph search", 0, 0.0, True, "no state needs an equation")
    if (seen & ~recurrent).any():
        passing = Stopped.within(chain, start, seen & ~recurrent)
        solve = _timed if isinstance(chain, TimedChain) else _until_sink
        finite, report, iterated = solve(passing, method, tolerance)
        times[passing.kept] = finite[:-1]
    tolerance.check(report.error, "the expected visits", "use method='direct'" * iterated)
    return Occupation(times[:-1], classes, report, iterated)


def _until_sink(
    passing: Stopped, method: str, tolerance: Tolerance
) -> tuple[np.ndarray, Report, bool]:
    """The times in a chain whose every state is reached from the start, and reaches the sink."""
    moves, start, sink = passing.chain.moves, passing.start[:-1], len(passing.kept)
    starts, exit_rates = np.flatnonzero(start), passing.chain.exit_rates[:-1]
    # So the sink takes a part of the cycle that does not depend on the unit of time.
    restart, chance = float(exit_rates[starts].min()), float(start.sum())

    def cycle(rate: float) -> tuple[sparse.csr_array, np.ndarray]:
        return with_moves(moves, np.full(len(starts), sink), starts, start[starts] / chance * rate)

    def per_round(shares: np.ndarray, rate: float) -> np.ndarray:
        if shares[-1] < _SMALLEST_SHARE or shares[-1] * rate < 1e-308:
            return np.full(len(shares), np.inf)
        return shares / (shares[-1] * rate) * chance

    def directly(elimination: select.Elimination) -> tuple[np.ndarray, bool]:
        shares = elimination.shares(np.array([0, sink + 1]))
        times = per_round(shares, restart)
        if shares.min() >= _SMALLEST_SHARE or not 1e3 < times.sum() < np.inf:
            return times, False
        # Long times crowd out the short ones. Speeding up their states makes room for these.
        speeds = np.maximum(times, 1.0)
        fast, _ = cycle(1.0)
        speeds[-1] = 1.0
        fast.data *= speeds[row_of_entries(fast)]
        again = select.eliminate(fast, row_sums(fast), method, root=sink)
        return per_round(again.shares(np.array([0, sink + 1])), 1.0) * speeds, False

    def iteratively() -> tuple[tuple[np.ndarray, bool], Report]:
        rate = restart
        for _ in range(3):  # the error is least when the sink holds half of the probability
            solved = markov_stationary(CTMC._trusted(cycle(rate)[0]), method="iterative")
            times, share = per_round(solved.probabilities, rate), solved.probabilities[-1]
            error = solved.report.error / max(min(share, 1 - share) - solved.report.error, 1e-300)
            if 2 * error <= tolerance.target or 0.1 < share < 0.9 or np.isinf(times[0]):
                break
            rate = chance / times[:-1].sum()
        tolerance.check(2 * error, "the expected visits, by iteration,", "use method='direct'")
        return (times, True), dataclasses.replace(solved.report, error=float(2 * error))

    (times, iterated), report = select.directly_or_iteratively(
        *cycle(restart),
        method,
        tolerance.given,
        directly=directly,
        iteratively=iteratively,
        root=sink,
    )
    if np.isinf(times[0]):
        raise TooLarge(
            "the chain is certain to stop, but only after 1e290 moves or more, which is beyond "
            "the range of a double: give a discount, or a finite time"
        )
    return times, report, iterated


def _timed(passing: Stopped, method: str, tolerance: Tolerance) -> tuple[np.ndarray, Report, bool]:
    """Count the sojourns that begin in each state, and add up where each spends its time."""
    assert isinstance(passing.chain, TimedChain)
    split, start = Subordinated.of(passing.chain), passing.start
    if phases := in_phases(split):
        chain, start, name, rounding = phases.chain, start @ phases.fresh, "phases", 0.0
        pairs = np.arange(len(chain))
        spent = sparse.csr_array((np.ones(len(pairs)), (pairs, phases.state_of)))
    else:
        sojourns = follow_timers(split, split.entered_afresh | (start > 0))
        chain, spent = (
            without_loops(sojourns.embedded_matrix().tocsr()),
            sojourns.conversion.tocsr(),
        )
        name, rounding = "embedded chain", WEIGHT_ERROR * len(split)
    going = reachable(chain.moves, start > 0)
    going[-1] = False
    inner = Stopped.within(chain, start, going)
    if len(closed_classes(inner.chain.moves)) > 1:
        raise ToleranceNotMet(
            "the chain is stopped only by events whose chance during one timer is below 1e-308, "
            "which a double cannot hold: give a discount"
        )
    begun, report, iterated = _until_sink(inner, method, tolerance)
    held = np.flatnonzero(begun[:-1])  # a timer with an infinite mean must not meet a 0
    times = begun[held] @ spent[inner.kept[held]]
    method, error = f"{name}, {report.method}", report.error + rounding
    return times, dataclasses.replace(report, method=method, error=error, proven=False), iterated
