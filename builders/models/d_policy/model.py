"""The M/G/1 queue with D-policy."""

import math
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from builders.measures.d_policy.steady import DPolicySteadyState
from builders.measures.d_policy.times import Workload
from builders.measures.d_policy.transient import over_time
from builders.models.base import ClosedForm
from builders.models.d_policy.chain import fitted_step, work_chain
from builders.simulation.d_policy import DPolicySampler
from builders.simulation.queues import SimulatedDPolicy
from chains.chain import CTMC
from chains.errors import InvalidModel, UnstableModel
from chains.laws import Law, as_law
from chains.laws.parameters import non_negative, positive
from chains.numerics.times import checked_times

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

    From Park and Chae, "Analysis of Unfinished Work and Queue Waiting Time for the M/G/1 Queue
    with D-policy".

    Parameters
    ----------
    arrival_rate
        The rate of the Poisson arrivals.
    service
        The law of a service time, a frozen ``scipy.stats`` distribution or a constant.
    D
        The server starts when the work is strictly above D. With 0 this is the plain M/G/1.
    """

    arrival_rate: float
    service: Any
    D: float

    discipline = "fcfs"
    closed_form = ClosedForm("d_policy.DPolicyFormulas")
    _sampler, _simulated = DPolicySampler, SimulatedDPolicy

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
            1e-8, or what can be reached for service times with many values on no common step.

        Raises
        ------
        UnstableModel
            If the load is 1 or more.
        """
        self._require_stable()
        return DPolicySteadyState(Workload(self.arrival_rate, self.service, self.D, tol))

    def transient(
        self,
        t: ArrayLike,
        initial: None = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
        varying: None = None,
    ) -> Any:
        """Return `utilization`, `work` and `mean_work` at time `t`, or at each of a list of times.

        The system starts empty, and the load may exceed 1.

        Parameters
        ----------
        initial, customers, busy
            As for the other models, but they may only describe an empty system.
        tol
            The grid is refined until the estimated error is below this. The default is 1e-6, or
            what can be reached for service times on no common step.
        varying
            Not available for this model.

        Raises
        ------
        TooLarge
            If the time is beyond some hundred thousand services.

        Examples
        --------
        >>> from chains import Exponential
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
        """
        from builders import MG1

        return MG1(self.arrival_rate, self.service).busy_period(customers, tol=tol)

    def simulate(self, *args: Any, **options: Any) -> Any:
        """Return estimates with confidence intervals, from the queue itself and not from a grid."""
        from builders.simulation import simulate

        self._refuse_varying(options.get("varying"))
        return simulate(self, *args, **options)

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
                f"{self!r} has load {self.load:.6g}, so its queue grows without end: a steady "
                "state needs a load below 1. build(max_level=...) still works"
            )
