"""The long run of a timed chain, from the chain embedded where its sojourns begin."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from chains.chain import DTMC
from chains.distribution import Distribution, initial_vector
from chains.errors import ChainError, InvalidChain, NotUnique, ToleranceNotMet
from chains.ingest import row_of_entries, row_sums
from chains.report import Report, Tolerance
from chains.structure import closed_classes
from chains.timed import TimedChain
from solvers.elimination.select import rounding_error
from solvers.mrgp.homogeneous import rising_order
from solvers.mrgp.iterative import is_worth_iterating, iterate
from solvers.mrgp.phase_expansion import Phases, in_phases, without_loops
from solvers.mrgp.sojourns import follow_timers
from solvers.mrgp.streaming import balance_by_streaming, is_worth_streaming
from solvers.mrgp.subordinated import Subordinated
from solvers.mrgp.toeplitz import BlockToeplitz
from solvers.mrgp.weights import WEIGHT_ERROR
from solvers.steady.solve import markov_stationary, not_unique


class TimedSteadyState(NamedTuple):
    """The fraction of time in each state, and the expiries in each state in a unit of time."""

    distribution: Distribution
    expiry_rates: np.ndarray


def timed_steady_state(
    chain: TimedChain, initial: Any = None, method: str = "auto", tol: float | None = None
) -> TimedSteadyState:
    """Return the time averages of `chain`. The parameters are those of `stationary`."""
    tolerance = Tolerance.of(tol)
    start = None if initial is None else initial_vector(chain.states, initial)
    classes = closed_classes(chain._graph)
    if len(classes) == 1:
        start = None
    elif start is None:
        raise not_unique(chain, classes)
    split = Subordinated.of(chain)
    if phases := in_phases(split):
        time, expiries, report = _by_phases(phases, start, method, tol)
    elif iterated := _by_iteration(split, classes, method, tol):
        time, expiries, report = iterated
    elif (order := rising_order(split)) is None:
        time, expiries, report = _by_embedding(split, classes, start, method, tol)
    else:
        position = np.argsort(order)
        classes = [np.sort(position[members]) for members in classes]
        start = None if start is None else start[order]
        time, expiries, report = _by_embedding(split.renumbered(order), classes, start, method, tol)
        time, expiries = time[position], expiries[position]
    report = dataclasses.replace(report, states=len(chain), proven=False)
    tolerance.check(report.error, f"{report.method} on {len(chain):,} states")
    return TimedSteadyState(Distribution(time, chain.states, report), expiries)


def embedded(chain: TimedChain) -> DTMC:
    """Return the embedded chain of a timed chain: the states in which its sojourns begin.

    A sojourn in a state with a timer begins when the timer starts, and lasts until it expires or
    is cancelled. In a state with no timer it lasts until the next move.

    Parameters
    ----------
    chain
        A `TimedChain`.

    Returns
    -------
    DTMC
        With the same states as `chain`. Those in which no sojourn ever begins are transient.

    Raises
    ------
    ChainError
        If `chain` is not a `TimedChain`.

    References
    ----------
    R. German, D. Logothetis and K. S. Trivedi, "Transient analysis of Markov regenerative
    stochastic Petri nets: a comparison of approaches", 1995.

    Examples
    --------
    >>> from queuechains import TimedChain, Timer, embedded
    >>> timers = {0: Timer("wait", 1.0, then=1), 1: Timer("work", 2.0, then=0)}
    >>> embedded(TimedChain([[0, 0], [0, 0]], timers)).matrix.toarray()
    array([[0., 1.],
           [1., 0.]])
    """
    if not isinstance(chain, TimedChain):
        raise ChainError(f"embedded takes a TimedChain, not a {type(chain).__name__}")
    embedded_matrix = (
        follow_timers(Subordinated.of(chain), np.ones(len(chain), dtype=bool))
        .embedded_matrix()
        .tocsr()
    )
    # The row of a state with no timer holds rates.
    embedded_matrix.data /= np.where(chain.timer_of < 0, chain.exit_rates, 1.0)[
        row_of_entries(embedded_matrix)
    ]
    stay = np.where((chain.timer_of < 0) & (chain.exit_rates == 0), 1.0, embedded_matrix.diagonal())
    result = DTMC._trusted(without_loops(embedded_matrix).moves, chain.states, stay)
    result.labels = dict(chain.labels)
    return result


def _by_phases(
    phases: Phases, start: np.ndarray | None, method: str, tol: float | None
) -> tuple[np.ndarray, np.ndarray, Report]:
    solved = markov_stationary(
        phases.chain, None if start is None else start @ phases.fresh, method, tol
    )
    time, report = solved.probabilities, solved.report
    reason = f"every timer is exactly of phase type, which makes a CTMC of {len(time):,} states"
    return (
        np.bincount(phases.state_of, time),
        np.bincount(phases.state_of, time * phases.expiry_rates),
        dataclasses.replace(report, method=f"phases, {report.method}", reason=reason),
    )


def _by_iteration(
    split: Subordinated, classes: list[np.ndarray], method: str, tol: float | None
) -> tuple[np.ndarray, np.ndarray, Report] | None:
    """None if the embedded chain is better formed, or has to be."""
    if len(classes) > 1 or method not in ("auto", "iterative"):
        return None
    (members,) = classes
    recurrent = split if len(members) == len(split) else split.renumbered(members)
    if not is_worth_iterating(recurrent):
        return None
    time, expiries = np.zeros((2, len(split)))
    try:
        time[members], expiries[members], report = iterate(recurrent, tol)
    except ToleranceNotMet:
        return None
    return time, expiries, report


def _by_embedding(
    split: Subordinated,
    classes: list[np.ndarray],
    start: np.ndarray | None,
    method: str,
    tol: float | None,
) -> tuple[np.ndarray, np.ndarray, Report]:
    """Weight each sojourn by how often it begins, and scale each class to its probability."""
    recurrent = np.concatenate(classes)
    class_of = np.full(len(split), len(classes))
    class_of[recurrent] = np.repeat(np.arange(len(classes)), list(map(len, classes)))
    if start is None:
        wanted = split.entered_afresh & (class_of == 0)
    else:
        wanted = split.entered_afresh | (start > 0)
    sojourns = follow_timers(split, wanted)
    begun, report = _balance(sojourns.embedded_matrix(), np.flatnonzero(wanted), start, method, tol)
    time, expiries = sojourns.conversion.after(begun), sojourns.expiry.after(begun)
    if not np.isfinite(time).all():
        law = split.laws[split.timer_of[np.isinf(time).argmax()]]
        raise InvalidChain(
            f"a timer with the law {law!r} has an infinite mean and may never be cancelled, so "
            "there is no steady state: use a law with a finite mean, or ask for a transient"
        )
    chance, total = (np.bincount(class_of, part)[class_of] for part in (begun, time))
    if chance[class_of == len(classes)].any():
        raise _underflow()
    scale = np.divide(chance, total, out=np.zeros(len(split)), where=total > 0)
    time, expiries, begun = time * scale, expiries * scale, begun * scale
    error = report.error + _error_of_sojourns(split, begun, time, expiries)
    method = f"embedded chain, {report.method}"
    return time, expiries, dataclasses.replace(report, method=method, error=error)


def _balance(
    embedded_matrix: BlockToeplitz,
    begins: np.ndarray,
    start: np.ndarray | None,
    method: str,
    tol: float | None,
) -> tuple[np.ndarray, Report]:
    """The stationary law of the embedded chain, which lives on the states `begins`."""
    streams = start is None and method in ("auto", "direct") and is_worth_streaming(embedded_matrix)
    if streams and (begun := balance_by_streaming(embedded_matrix, begins)) is not None:
        reason = "its long rows repeat, and it steps down by little"
        report = Report("streamed GTH", len(begins), rounding_error(len(begins)), False, reason)
        return begun / begun.sum(), report
    among = without_loops(sparse.csr_array(embedded_matrix.tocsr()[begins][:, begins]))
    try:
        solved = markov_stationary(among, None if start is None else start[begins], method, tol)
    except NotUnique:
        raise _underflow() from None
    return np.bincount(begins, solved.probabilities, embedded_matrix.rest.shape[0]), solved.report


def _error_of_sojourns(
    split: Subordinated, begun: np.ndarray, time: np.ndarray, expiries: np.ndarray
) -> float:
    """Estimate the effect of the rounding in the rows of the embedded chain.

    Their error shows in how far the timers that end fall short of those that begin. It is
    magnified by the number of moves that the chain needs to cross the states that hold the mass.
    """
    timed = split.timer_of >= 0
    starting = begun[timed].sum()
    ending = expiries.sum() + (time * row_sums(split.preempting))[timed].sum()
    row_error = WEIGHT_ERROR + (abs(ending / starting - 1) if starting else 0.0)
    positions, graph = np.arange(len(split)), split.graph
    lengths = np.abs(graph.indices - row_of_entries(graph))
    stride = max(np.median(lengths), 1.0) if len(lengths) else 1.0
    return float(row_error * (1 + time @ np.abs(positions - time @ positions) / stride))


def _underflow() -> ToleranceNotMet:
    return ToleranceNotMet(
        "the long run of this chain depends on events whose chance during one timer is below "
        "1e-308, which a double cannot hold: shorten the timers or slow the moves that cancel them"
    )
