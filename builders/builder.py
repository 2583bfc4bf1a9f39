"""The bases of every model: write the rules, and get the chain and its results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, Unpack, overload

import numpy as np

from builders.measures.varying import VaryingTrajectory
from builders.results import QueueTrajectory, Snapshot, SteadyState
from builders.rules.busy_period import BusyPeriod
from builders.rules.declarations import stated
from builders.rules.evolving import solve_transient
from builders.rules.repetition.search import declared_level
from builders.rules.repetition.solve import solve_rules
from builders.rules.space import explore
from builders.rules.starts import starting_states, state_with
from builders.rules.steady import solve_stationary, stationary_space
from builders.rules.varying.evolving import solve_varying
from builders.rules.varying.schedule import Schedule
from builders.simulation import simulate
from builders.typing import SimulatesTo, SimulationOptions, SolvesTo, TransientOptions
from chains.chain import Chain
from chains.errors import InvalidModel, NoClosedForm
from chains.laws import Law
from chains.limits import require
from chains.numerics.times import checked_times
from chains.timed import Timer
from chains.typing import Number, Numbers, StartLike

if TYPE_CHECKING:
    from builders.simulation.results import SimulatedSnapshot, SimulatedTrajectory
    from builders.simulation.steady import SimulatedSteadyState

Steady = TypeVar("Steady", bound=SteadyState)
Simulated = TypeVar("Simulated", bound="SimulatedSteadyState")


class Builder:
    """What `RateBuilder` and `SlotBuilder` share. `RateBuilder` describes the rules."""

    start: Any
    _slotted: ClassVar[bool] = False

    def moves(self, s: Any) -> Iterable[tuple[Any, float]]:
        """Yield a pair for each move out of `s`: the next state or a `Batch`, and its rate.

        In a `SlotBuilder` the second is a probability.
        """
        if not self._defines("timer"):
            raise InvalidModel(f"{type(self).__name__} has no rules: define moves(self, s)")
        return ()

    def timer(self, s: Any) -> Timer | None:
        """Return the `Timer` that runs in state `s`, or None."""
        return None

    def level(self, s: Any) -> float:
        """Return the quantity that can grow without bound, such as the number of customers.

        It must be at least 0, and the chain is truncated by it. Leave it out if there are finitely
        many states.
        """
        return 0

    def customers(self, s: Any) -> int:
        """Return the number of customers in state `s`; by default its field of that name."""
        return s.customers

    def busy(self, s: Any) -> int:
        """Return whether the server is serving, or how many are; by default ``s.busy``."""
        return s.busy

    def departures(self, s: Any, following: Any) -> int:
        """Return how many customers leave in a move; by default the fall in their number.

        Define it if one can arrive as another leaves, as in a slot that holds both.
        """
        return max(self.customers(s) - self.customers(following), 0)

    def build(self, max_level: float | None = None) -> Chain:
        """Return the chain, with its states sorted by level.

        Parameters
        ----------
        max_level
            Leave out the moves above this level. By default the chain is truncated where
            `stationary` would truncate it.

        Returns
        -------
        Chain
            A `DTMC` for a `SlotBuilder`, a `TimedChain` if there are timers, or else a `CTMC`.

        Raises
        ------
        InvalidModel
            If a rule is faulty. The message names the state.
        TooLarge
            If the states exceed the `limits`.

        Examples
        --------
        >>> from queuechains import MMc
        >>> MMc(arrival_rate=1, service_rate=2, servers=1).build(max_level=9).matrix.shape
        (10, 10)
        """
        starts = list(self._starts())
        if max_level is not None:
            return explore(self, starts, _checked_max_level(max_level)).chain()
        if (level := declared_level(self)) is not None:  # the states may end there
            require(f"{type(self).__name__}, up to its repeats_from,", states=level)
            space = explore(self, starts, max(level, *map(self.level, starts)))
            if not space.is_cut:
                return space.chain()
        return stationary_space(self).chain()

    @overload
    def stationary(
        self: SolvesTo[Steady],
        *,
        tol: float | None = None,
        max_level: float | None = None,
        method: str = "auto",
    ) -> Steady: ...
    @overload
    def stationary(
        self, *, tol: float | None = None, max_level: float | None = None, method: str = "auto"
    ) -> SteadyState: ...
    def stationary(
        self, *, tol: float | None = None, max_level: float | None = None, method: str = "auto"
    ) -> SteadyState:
        """Return the long-run distribution and the queue measures.

        Rules that repeat from some level on are solved without a truncation, unless `max_level` or
        `method` is given.

        Parameters
        ----------
        tol
            The truncation grows until the estimated error of every probability, and the
            relative error of the queue measures, are below this. The default aims at 1e-12, and
            accepts up to 1e-6 where that would take too many states.
        max_level
            Truncate at this level instead. The report estimates the error that this causes.
        method
            As for `solvers.stationary`.

        Returns
        -------
        SteadyState
            A built-in model returns a subclass, with its own further measures.

        Raises
        ------
        UnstableModel
            If the level grows without bound.
        ToleranceNotMet
            If no truncation within the `limits` meets `tol`. The message says which would work.

        References
        ----------
        G. Latouche and V. Ramaswami, "Introduction to Matrix Analytic Methods in Stochastic
        Modeling", 1999.

        Examples
        --------
        >>> from queuechains import MMc
        >>> round(MMc(arrival_rate=1, service_rate=2, servers=1).stationary().mean_queue_length, 9)
        1.0
        """
        self._require_stable()
        result = stated(self, "_result") or SteadyState
        if max_level is None and method == "auto":
            return result(solve_rules(self, tol))
        level = None if max_level is None else _checked_max_level(max_level)
        return result(solve_stationary(self, tol, level, method))

    @overload
    def transient(
        self, t: Number, initial: StartLike = None, **options: Unpack[TransientOptions]
    ) -> Snapshot: ...
    @overload
    def transient(
        self, t: Numbers, initial: StartLike = None, **options: Unpack[TransientOptions]
    ) -> QueueTrajectory: ...
    def transient(
        self,
        t: Number | Numbers,
        initial: StartLike = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
        max_level: float | None = None,
        varying: Mapping[str, object] | None = None,
    ) -> Snapshot | QueueTrajectory:
        """Return the distribution at time `t`, or a trajectory if `t` is a list of times.

        Parameters
        ----------
        t
            A time, or a sequence of times in any order. For a `SlotBuilder` they count slots.
        initial
            A state, a mapping from state to probability, or a `Distribution`. The default is
            `start`. A timer in that state starts afresh.
        customers, busy
            Start instead from the state with this many customers and this server state.
        tol, max_level
            As for `stationary`. With a timer, the default `tol` is 1e-8.
        varying
            Parameters that change with time, by name. Each is a function of time, or steps such
            as ``{0: 2, 8: 5}``, which say from when each value holds. The state carries over a
            change, and so does a timer, whose law must be of phase type.

        Returns
        -------
        Snapshot or QueueTrajectory
            A `Snapshot` for one time, and a `QueueTrajectory` for a sequence of times.

        Raises
        ------
        InvalidModel
            If a rule is faulty, or the model has no such start.
        ToleranceNotMet
            If no truncation within the `limits` meets `tol`.

        References
        ----------
        B. Munsky and M. Khammash, "The finite state projection algorithm for the solution of the
        chemical master equation", 2006.

        Examples
        --------
        >>> from queuechains import MMc
        >>> closing = MMc(1, 1, 3).transient(1, customers=2, varying={"arrival_rate": {0: 0}})
        >>> round(closing.mean_queue_length, 6)
        0.735759
        """
        level = None if max_level is None else _checked_max_level(max_level)
        if varying is None:
            starts = self._starts(initial, customers, busy)
            evolved, report = solve_transient(self, starts, t, tol, level)
        else:
            times = np.atleast_1d(checked_times(t, "slots" if self._slotted else None))
            schedule = Schedule(self, varying, times)
            starts = schedule.at(0)._starts(initial, customers, busy)
            evolved, report = solve_varying(schedule, starts, times, tol, level)
        kind = QueueTrajectory if varying is None else VaryingTrajectory
        result = kind(evolved.times, evolved.probabilities, evolved.space, report, evolved)
        return result if np.ndim(t) else result[0]

    def busy_period(
        self, customers: int = 1, *, tol: float | None = None, initial: StartLike = None
    ) -> Law:
        """Return the law of the time until a working server falls idle.

        Parameters
        ----------
        customers
            The number of customers at the start. A fresh service begins at time 0.
        tol
            As for `transient`.
        initial
            A busy state to start from instead, or a mapping from such states to probabilities.

        Returns
        -------
        Law

        Raises
        ------
        InvalidModel
            Unless exactly one state has a busy server and this many customers, or if the server
            is idle in `initial`.

        Examples
        --------
        >>> from queuechains import MMc
        >>> round(MMc(arrival_rate=1, service_rate=2, servers=1).busy_period(3).mean(), 6)
        3.0
        """
        if initial is None:
            return BusyPeriod(self, self._starts(None, customers, True), tol)
        return BusyPeriod(self, self._starts(initial, None if customers == 1 else customers), tol)

    @overload
    def simulate(
        self: SimulatesTo[Simulated],
        t: None = None,
        initial: StartLike = None,
        **options: Unpack[SimulationOptions],
    ) -> Simulated: ...
    @overload
    def simulate(
        self, t: None = None, initial: StartLike = None, **options: Unpack[SimulationOptions]
    ) -> SimulatedSteadyState: ...
    @overload
    def simulate(
        self, t: Number, initial: StartLike = None, **options: Unpack[SimulationOptions]
    ) -> SimulatedSnapshot: ...
    @overload
    def simulate(
        self, t: Numbers, initial: StartLike = None, **options: Unpack[SimulationOptions]
    ) -> SimulatedTrajectory: ...
    def simulate(
        self,
        t: Number | Numbers | None = None,
        initial: StartLike = None,
        **options: Unpack[SimulationOptions],
    ) -> SimulatedSnapshot | SimulatedTrajectory:
        """Estimate the measures by simulating the rules, as an independent check of the chain.

        The steady state is estimated by batch means over one long path, and given times by
        independent replications.

        Parameters
        ----------
        t
            A time or a sequence of times. By default the steady state is estimated.
        initial, customers, busy, varying
            As for `transient`. With `varying`, a timer may have any law.
        seed
            A whole number or a ``numpy.random.Generator``. The same seed gives the same result.
        events
            The length of the path for the steady state. The default is about a million, and more
            where the model forgets its past slowly.
        runs
            The number of paths for given times. The default is what fits in about a million events,
            and at least 100.
        confidence
            The level of the confidence intervals, by default 0.95.

        Returns
        -------
        SimulatedSteadyState, SimulatedSnapshot or SimulatedTrajectory
            The fields of the chain's result, each as an `Estimate` or an `EstimatedLaw`.

        Raises
        ------
        UnstableModel
            If the steady state is asked for and the queue grows without bound.
        ToleranceNotMet
            If the path is too short for its intervals to be trusted.

        References
        ----------
        S. Asmussen and P. W. Glynn, "Stochastic Simulation: Algorithms and Analysis", 2007.

        Examples
        --------
        >>> from queuechains import MMc
        >>> run = MMc(1, 1, servers=1, capacity=1).simulate(seed=1, events=20_000)
        >>> run.utilization.covers(0.5, confidence=0.999)
        True
        """
        return simulate(self, t, initial, **options)

    @property
    def closed_form(self) -> Any:
        """The model's formulas, with the same methods and result fields."""
        raise NoClosedForm(
            f"no formulas are known for {type(self).__name__}: check it with simulate() instead"
        )

    def _require_stable(self) -> None:
        """Raise `UnstableModel` if the parameters alone show it."""

    def _defines(self, rule: str) -> bool:
        own = getattr(self, rule)
        return callable(own) and getattr(own, "__func__", None) is not getattr(Builder, rule)

    def _starts(
        self, initial: Any = None, customers: int | None = None, busy: bool | None = None
    ) -> dict[Any, float]:
        """Return the states at time 0 with their probabilities."""
        return starting_states(self, initial, customers, busy)

    def _initial(self, customers: int, busy: bool) -> Any:
        """Return the one state with this many customers and this server state."""
        return state_with(self, customers, busy)


class RateBuilder(Builder):
    """A model in continuous time, given by its rules.

    A subclass sets `start` and defines `moves`, which yields pairs of a next state and a rate. It
    defines `timer` where a time is not exponential, and `level` if the states are infinitely many.
    The queue measures use `customers`, `busy` and `departures`.

    Two more rules may be added, which otherwise follow from `busy`. ``in_use(s)`` is the share of
    the servers at work, whose mean is the utilization. ``in_service(s)`` is the number of
    customers who are being served.

    Attributes
    ----------
    start
        The state at time 0. It may be any hashable value, and is best a ``NamedTuple``.
    repeats_from : int, optional
        The level from which the rules are the same except for a shift. By default it is found by
        comparing levels.
    discipline : str, optional
        ``"fcfs"`` says that customers start service in the order of arrival, which gives the
        steady state its ``waiting_time`` and ``response_time``.
    smooth_rules : bool, optional
        True says that the rules make no jump or corner of a parameter that changes smoothly, which
        spares ``varying`` a scan of them. It is never inherited.

    Notes
    -----
    A subclass that overrides a rule does not inherit ``repeats_from``, ``discipline`` or
    ``closed_form``. It must state them again if they still hold.

    Examples
    --------
    >>> from typing import NamedTuple
    >>> from queuechains import RateBuilder
    >>> class State(NamedTuple):
    ...     customers: int
    >>> class MM1(RateBuilder):
    ...     start = State(0)
    ...
    ...     def moves(self, s):
    ...         yield State(s.customers + 1), 0.5
    ...         if s.customers:
    ...             yield State(s.customers - 1), 1.0
    ...
    ...     def level(self, s):
    ...         return s.customers
    >>> round(MM1().stationary().mean_queue_length, 9)
    1.0
    """


class SlotBuilder(Builder):
    """A model in discrete time, given by its rules.

    The rules are those of `RateBuilder`, except that `moves` yields probabilities and there is no
    timer. It yields every outcome of one slot, including staying put, so they sum to 1.

    Attributes
    ----------
    countdown : str, optional
        The name of a field that counts down the slots of a long time. The steady state sums that
        field out, so it costs nothing however large it gets.

    Examples
    --------
    >>> from queuechains import SlotBuilder
    >>> class Machine(SlotBuilder):
    ...     start = "up"
    ...
    ...     def moves(self, s):
    ...         fails = 0.1 if s == "up" else 0.7
    ...         yield "down", fails
    ...         yield "up", 1 - fails
    >>> round(Machine().stationary()["down"], 9)
    0.25
    """

    _slotted = True


def _checked_max_level(max_level: Any) -> float:
    if not isinstance(max_level, Real) or not 0 <= float(max_level) < np.inf:
        raise InvalidModel(f"max_level={max_level!r} must be a finite number of at least 0")
    return float(max_level)
