"""Long horizons on periodic DTMCs, which settle only when watched once a period."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from chains.chain import DTMC
from chains.ingest import row_of_entries
from chains.report import Report
from solvers.transients.process import ROUNDOFF, Functional, Process

Solver = Callable[[Process, np.ndarray, np.ndarray, Functional], tuple[np.ndarray, Report]]

_MOST_PRODUCTS = 5e7  # in one product of sparse matrices


def by_periods(
    process: Process,
    start: np.ndarray,
    times: np.ndarray,
    functional: Functional,
    solve: Solver,
) -> tuple[np.ndarray, Report] | None:
    """Step to each time's place in the period, and on by whole periods.

    Return None if the chain is aperiodic or the matrix of a period is not sparse.
    """
    period = process.chain.period
    if (
        period == 1
        or period > min(times[-1], 2**62)
        or not (whole := _power(process, period, functional))
    ):
        return None
    strides, stride_functional = whole
    phases, phase_of = np.unique((times % period).astype(np.int64), return_inverse=True)
    starts, lead_in = solve(process, start, phases, Functional())
    readings = functional.blank(len(times), process.size)
    if functional.accumulated:
        readings += solve(process, start, phases, functional)[0][phase_of]
    reports = []
    for number, phase_start in enumerate(starts):
        due = phase_of == number
        later, report = solve(strides, phase_start, times[due] // period, stride_functional)
        readings[due] += later
        reports.append(report)
    worst = max(reports, key=lambda report: report.error)
    # The matrix of a period is rounded, and what that does in the long run is only estimated.
    error = worst.error + 2 * lead_in.error + 2 * period.bit_length() * strides.most_out * ROUNDOFF
    reason = f"in strides of the period, {period:,}; {worst.reason}".rstrip("; ")
    return readings, Report(worst.method, process.size, error, False, reason)


def _power(
    process: Process, period: int, functional: Functional
) -> tuple[Process, Functional] | None:
    """The chain that takes a period in one step, and the functional for it."""
    power = step = process.step_matrix(np.float64)
    gain = functional.values
    for digit in bin(period)[3:]:
        for factor, is_step in ((power, False), (step, True))[: 1 + int(digit)]:
            if np.diff(factor.indptr)[power.indices].sum() > _MOST_PRODUCTS:
                return None
            if functional.accumulated:
                gain = gain + power @ (functional.values if is_step else gain)
            power = power @ factor
    stay = power.diagonal()
    power.data[power.indices == row_of_entries(power)] = 0
    power.eliminate_zeros()
    power.sort_indices()
    return Process(DTMC._trusted(sparse.csr_array(power), stay=stay)), Functional(
        gain, functional.accumulated
    )
