"""The D-policy over time, from an empty system: its workload is the content of a `Store`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NoReturn, overload

import numpy as np

from chains.distribution import described
from chains.errors import MissingMeasure, TooLarge
from chains.laws import Law, TimeLaw
from chains.laws.base import Array
from chains.laws.estimated import Estimated
from chains.report import Report, Tolerance
from solvers.renewal.content import Content, contents_at
from solvers.renewal.store import Store

_DEFAULT_TOL, _LAST_RESORT = 1e-6, 1e-4
_REPORT = Report(
    "renewal of cycles on a grid of work", 0, 0.0, False, "extrapolated to a step of 0"
)


def over_time(
    rate: float, service: TimeLaw, D: float, times: Array, tol: float | None
) -> "DPolicyTrajectory":
    """Return the queue at each of the times."""
    tolerance = Tolerance.of(tol, _DEFAULT_TOL, _LAST_RESORT)
    try:
        # A value of the cdf of the work adds up three errors.
        store = Store(service, rate, D, tolerance.target / 4, times.max(initial=0.0))
        contents = contents_at(store, times)
    except TooLarge as error:
        raise TooLarge(f"{error}; for the long run, use stationary()") from None
    return DPolicyTrajectory([DPolicySnapshot(content, tolerance) for content in contents])


class _WithoutCustomers:
    """Only the work is followed over time, so the number of customers is not known."""

    @property
    def mean_queue_length(self) -> NoReturn:
        """Not available over time: estimate it with `DPolicyMG1.simulate`."""
        raise MissingMeasure(
            "over time the D-policy has utilization, work and mean_work, but no queue length: "
            "estimate that with simulate(t)"
        )

    queue_length = mean_queue_length


class DPolicySnapshot(_WithoutCustomers):
    """`DPolicyMG1` at one `time`.

    Attributes
    ----------
    utilization
        The probability that the server is busy.
    mean_work
        The mean of the unfinished work.

    Examples
    --------
    Until the server can first start, the work is all that has arrived:

    >>> from queuechains import DPolicyMG1
    >>> now = DPolicyMG1(arrival_rate=0.5, service=1, D=50).transient(2)
    >>> round(now.mean_work, 4), round(now.work.cdf(0), 4)
    (1.0, 0.3679)
    """

    def __init__(self, content: Content, tolerance: Tolerance) -> None:
        remedy = "round the service times to a common step" if content.unlisted else ""
        tolerance.check(content.error, f"the D-policy at t={content.time:g}", remedy)
        self._content, self._tolerance = content, tolerance
        self.time, self.utilization, self.mean_work = content.time, content.draining, content.mean
        self.report = replace(_REPORT, states=content.steps, error=content.error)

    @cached_property
    def work(self) -> Law:
        """The law of the unfinished work."""
        content, tolerance = self._content, self._tolerance
        report = replace(self.report, error=max(tolerance.target, content.error))
        return Estimated("the work", content.cdf, self._moment, content.pmf, report, tolerance)

    def _moment(self, order: int) -> float:
        value, error = self._content.moment(order)
        allowed = replace(self._tolerance, ceiling=max(self._tolerance.target, self.report.error))
        allowed.check(error, f"moment {order} of the work at t={self.time:g}")
        return value

    def __repr__(self) -> str:
        rows = [("utilization", self.utilization), ("mean_work", self.mean_work)]
        return described(f"D-policy at t={self.time:g}", self.report, rows)


class DPolicyTrajectory(_WithoutCustomers):
    """`DPolicyMG1` at several `times`. Its measures are arrays, and ``[i]`` is one time.

    Examples
    --------
    >>> from queuechains import DPolicyMG1
    >>> DPolicyMG1(arrival_rate=0.5, service=1, D=50).transient([1, 2]).mean_work.round(4).tolist()
    [0.5, 1.0]
    """

    def __init__(self, snapshots: list[DPolicySnapshot]) -> None:
        self._snapshots = snapshots
        self.times = np.array([each.time for each in snapshots])
        self.utilization = np.array([each.utilization for each in snapshots])
        self.mean_work = np.array([each.mean_work for each in snapshots])
        reports = (each.report for each in snapshots)
        self.report = max(reports, key=lambda report: report.error, default=_REPORT)

    @property
    def work(self) -> list[Law]:
        """The law of the unfinished work at each time."""
        return [snapshot.work for snapshot in self]

    def __len__(self) -> int:
        return len(self._snapshots)

    def __iter__(self) -> Iterator[DPolicySnapshot]:
        return iter(self._snapshots)

    @overload
    def __getitem__(self, position: int) -> DPolicySnapshot: ...
    @overload
    def __getitem__(self, position: slice) -> "DPolicyTrajectory": ...
    def __getitem__(self, position: int | slice) -> "DPolicySnapshot | DPolicyTrajectory":
        chosen = self._snapshots[position]
        return DPolicyTrajectory(chosen) if isinstance(chosen, list) else chosen

    def __repr__(self) -> str:
        shown = np.unique(np.linspace(0, len(self) - 1, min(len(self), 6)).astype(int))
        rows = [(f"utilization at t={self.times[i]:g}", self.utilization[i]) for i in shown]
        return described(f"D-policy at {len(self):,} times", self.report, rows)
