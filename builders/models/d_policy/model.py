"""The M/G/1 queue with D-policy."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack, overload

from builders.measures.d_policy.steady import DPolicySteadyState
from builders.measures.d_policy.times import Workload
from builders.measures.d_policy.transient import DPolicySnapshot, DPolicyTrajectory, over_time
from builders.models.base import ClosedForm, LawField
from builders.models.d_policy.chain import fitted_step, work_chain
from builders.models.d_policy.observed import DPolicy
from builders.models.mg1 import MG1
from builders.simulation import simulate
from builders.simulation.d_policy import DPolicySampler, WorkSnapshot, WorkTrajectory
from builders.simulation.queues import SimulatedDPolicy
from builders.typing import SimulationOptions
from chains.chain import CTMC
from chains.errors import InvalidModel, UnstableModel
from chains.laws import Law, as_law
from chains.laws.parameters import non_negative, positive
from chains.numerics.times import checked_times
from chains.typing import Number, Numbers, StartLike

if TYPE_CHECKING:
    from builders.closed_forms.d_policy import DPolicyFormulas  # noqa: F401
    from chains.typing import LawLike

_RULES = (
    "start",
    "moves",
    "timer",
    "level",
    "customers",
    "busy",
    "departures",
    "in_use",
    "in_service",
)


@dataclass(frozen=True)
class DPolicyMG1:
    """The M/G/1 queue whose server rests, once empty, until the waiting work exceeds D.

    Parameters
    ----------
    arrival_rate
        The rate of the Poisson arrivals.
    service
        The law of a service time, a frozen ``scipy.stats`` distribution or a constant.
    D
        The server starts when the work is strictly above D. With 0 this is the plain M/G/1.

    Raises
    ------
    InvalidModel
        If a parameter is out of range.

    References
    ----------
    Y.-I. Park and K.-C. Chae, "Analysis of Unfinished Work and Queue Waiting Time for the M/G/1
    Queue with D-policy".

    Examples
    --------
    >>> from queuechains import DPolicyMG1
    >>> round(DPolicyMG1(arrival_rate=0.5, service=1, D=2.5).stationary().mean_queue_length, 6)
    1.75
    """

    arrival_rate: float
    service: LawField
    D: float

    discipline = "fcfs"
    closed_form = ClosedForm["DPolicyFormulas"]("d_policy.DPolicyFormulas")
    _sampler, _observed, _simulated = DPolicySampler, DPolicy, SimulatedDPolicy

    if TYPE_CHECKING:

        def __init__(self, arrival_rate: float, service: LawLike, D: float) -> None: ...

    def __post_init__(self) -> None:
        rules = {name: getattr(self, name, None) for name in _RULES}
        if changed := [n for n, rule in rules.items() if callable(rule) or isinstance(rule, tuple)]:
            raise InvalidModel(
                f"{type(self).__name__} defines {' and '.join(changed)}, which would be ignored: "
                "the state of the D-policy is an amount of work, so it is not solved from rules. "
                "Write the policy as a RateBuilder, with the work counted in whole units"
            )
        object.__setattr__(self, "arrival_rate", positive("arrival_rate", self.arrival_rate))
        object.__setattr__(self, "service", as_law(self.service, "service"))
        object.__setattr__(self, "D", non_negative("D", self.D))

    @property
    def load(self) -> float:
        """The work that arrives in a unit of time."""
        return self.arrival_rate * self.service.mean()

    def stationary(self, *, tol: float | None = None) -> DPolicySteadyState:
        """Return the long-run laws and means.

        Parameters
        ----------
        tol
            The grid of work is refined until the estimated error is below this. The default is
            1e-8. If the service takes many values that are not multiples of a common step, the
            default is the best that can be reached.

        Returns
        -------
        DPolicySteadyState

        Raises
        ------
        UnstableModel
            If the load is 1 or more.

        Examples
        --------
        >>> from queuechains import DPolicyMG1
        >>> round(DPolicyMG1(arrival_rate=0.5, service=1, D=2.5).stationary().mean_cycle, 6)
        12.0
        """
        self._require_stable()
        return DPolicySteadyState(Workload(self.arrival_rate, self.service, self.D, tol))

    @overload
    def transient(
        self,
        t: Number,
        initial: None = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
    ) -> DPolicySnapshot: ...
    @overload
    def transient(
        self,
        t: Numbers,
        initial: None = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
    ) -> DPolicyTrajectory: ...
    def transient(
        self,
        t: Number | Numbers,
        initial: None = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
        varying: None = None,
    ) -> DPolicySnapshot | DPolicyTrajectory:
        """Return `utilization`, `work` and `mean_work` at time `t`, or at each of a list of times.

        The system starts empty, and the load may exceed 1.

        Parameters
        ----------
        t
            A time, or a sequence of times in any order.
        initial, customers, busy
            As for the other models, but they may only describe an empty system.
        tol
            The grid is refined until the estimated error is below this. The default is 1e-6, or
            the best that can be reached if the service times are not multiples of a common step.
        varying
            Not available for this model.

        Returns
        -------
        DPolicySnapshot or DPolicyTrajectory
            The first for one time, and the second for a sequence of times.

        Raises
        ------
        TooLarge
            If the time is beyond some hundred thousand services.

        Examples
        --------
        >>> from queuechains import DPolicyMG1, Exponential
        >>> DPolicyMG1(0.5, Exponential(1), 2).transient([1.5, 5]).utilization.round(5)
        array([0.13071, 0.40505])
        """
        self._refuse_varying(varying)
        if initial is not None or customers not in (None, 0) or busy not in (None, False):
            raise InvalidModel(
                f"the D-policy is solved over time only from an empty system, not from "
                f"initial={initial!r}, customers={customers!r}, busy={busy!r}: simulate(t, "
                "customers=...) can start from a busy server"
            )
        times = checked_times(t)
        trajectory = over_time(self.arrival_rate, self.service, self.D, times.ravel(), tol)
        return trajectory if times.ndim else trajectory[0]

    def busy_period(self, customers: int = 1, *, tol: float | None = None) -> Law:
        """Return the law of the time that a working server takes to empty, from `customers`.

        Their services are fresh, so D plays no part: this is the law for the plain M/G/1.

        Parameters
        ----------
        customers, tol
            As for `RateBuilder.busy_period`.

        Returns
        -------
        Law

        Raises
        ------
        InvalidModel
            If `customers` is not a whole number of at least 1.

        Examples
        --------
        >>> from queuechains import DPolicyMG1
        >>> round(DPolicyMG1(arrival_rate=0.5, service=1, D=2.5).busy_period(3).mean(), 6)
        6.0
        """
        return MG1(self.arrival_rate, self.service).busy_period(customers, tol=tol)

    @overload
    def simulate(
        self, t: None = None, initial: StartLike = None, **options: Unpack[SimulationOptions]
    ) -> SimulatedDPolicy: ...
    @overload
    def simulate(
        self, t: Number, initial: StartLike = None, **options: Unpack[SimulationOptions]
    ) -> WorkSnapshot: ...
    @overload
    def simulate(
        self, t: Numbers, initial: StartLike = None, **options: Unpack[SimulationOptions]
    ) -> WorkTrajectory: ...
    def simulate(
        self,
        t: Number | Numbers | None = None,
        initial: StartLike = None,
        **options: Unpack[SimulationOptions],
    ) -> SimulatedDPolicy | WorkSnapshot | WorkTrajectory:
        """Estimate the measures by simulating the queue itself, without a grid of work.

        Parameters
        ----------
        t, initial, **options
            As for `RateBuilder.simulate`, except that there is no ``varying``.

        Returns
        -------
        SimulatedSteadyState, SimulatedSnapshot or SimulatedTrajectory
            Each also has the law of the unfinished ``work``.

        Raises
        ------
        UnstableModel, ToleranceNotMet
            As for `RateBuilder.simulate`.

        Examples
        --------
        >>> from queuechains import DPolicyMG1
        >>> runs = DPolicyMG1(arrival_rate=0.5, service=1, D=2.5).simulate(1, seed=1, runs=400)
        >>> runs.mean_work.covers(0.5, confidence=0.999)
        True
        """
        self._refuse_varying(options.get("varying"))
        return simulate(self, t, initial, **options)

    def build(self, max_level: float | None = None, *, step: float | None = None) -> CTMC:
        """Return the chain on one grid of work, with states ``(work, busy)``.

        Work drains a step at a time, so the chain differs from the queue by the order of a step.

        Parameters
        ----------
        max_level
            Arrivals that would take the work above this are left out. By default it is far
            enough out to leave out about a millionth of them.
        step
            The step of the grid, which is adjusted to fit D or the values of the service. The
            default is an eighth of the mean service.

        Returns
        -------
        CTMC

        Raises
        ------
        UnstableModel
            If the load is 1 or more and there is no `max_level`.

        Examples
        --------
        >>> from queuechains import DPolicyMG1
        >>> DPolicyMG1(arrival_rate=0.5, service=1, D=2.5).build(max_level=5).states.fields
        ('work', 'busy')
        """
        if max_level is None:
            self._require_stable()
            # The mean of the work above D, were the server always on, sets the decay of its tail.
            decay = self.service.moment(2) / self.service.mean() / (2 - 2 * self.load)
            max_level = self.D + self.service.isf(1e-6) + 14 * decay
            if math.isinf(max_level):
                raise InvalidModel(f"{self!r} has an infinite mean work: give build a max_level")
        if step is None:
            step = min(self.service.mean(), 10 * self.service.isf(0.01) or math.inf) / 8
        fitted = fitted_step(self.service, self.D, positive("step", step))
        reach = non_negative("max_level", max_level)
        return work_chain(self.arrival_rate, self.service, self.D, fitted, reach)

    def _refuse_varying(self, varying: Any) -> None:
        if varying is not None:
            raise InvalidModel(
                "the D-policy does not take varying=: its state is an amount of work, so it is not "
                "solved from rules. Write it as a RateBuilder, with the work counted in whole units"
            )

    def _require_stable(self) -> None:
        if self.load >= 1:
            raise UnstableModel(
                f"{self!r} has load {self.load:.6g}, so its queue grows without bound: a steady "
                "state needs a load below 1. build(max_level=...) still works"
            )
