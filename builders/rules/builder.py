"""The bases of every model: write the rules, and get the chain and its results."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from builders.results import QueueTrajectory, SteadyState
from builders.rules import checks, misreadings
from builders.rules.busy_period import BusyPeriod
from builders.rules.declarations import stated
from builders.rules.evolving import solve_transient
from builders.rules.repetition.search import declared_level
from builders.rules.repetition.solve import solve_rules
from builders.rules.space import explore
from builders.rules.steady import solve_stationary, stationary_space
from builders.rules.truncation.budget import LARGE
from builders.rules.truncation.driver import growing_spaces
from builders.rules.varying.evolving import solve_varying
from builders.rules.varying.schedule import Schedule
from builders.rules.varying.trajectory import VaryingTrajectory
from chains.chain import Chain
from chains.distribution import Distribution
from chains.errors import InvalidModel, NoClosedForm
from chains.laws import Law
from chains.laws.parameters import whole
from chains.limits import require
from chains.numerics.times import checked_times


class Builder:
    """What `RateBuilder` and `SlotBuilder` share.

    A subclass sets `start` and defines `moves`. The other rules are optional. Two more may be
    added: ``in_use(s)``, the share of the servers at work, whose mean is the utilization; and
    ``in_service(s)``, the number of customers who are being served. Both default to what `busy`
    says. ``repeats_from`` is the level from which the rules are the same but for a shift; it is
    otherwise found by looking. ``discipline = "fcfs"`` says that customers start service in the
    order of arrival, which gives their times laws. A subclass that overrides a rule must state
    these two again.

    Attributes
    ----------
    start
        The state at time 0: any hashable value, best a ``NamedTuple``.
    """

    start: Any
    _slotted: ClassVar[bool] = False

    def moves(self, s: Any) -> Iterable[tuple[Any, Any]]:
        """Yield each (next state or `Batch`, rate or probability) out of state `s`."""
        if not self._defines("timer"):
            raise InvalidModel(f"{type(self).__name__} has no rules: define moves(self, s)")
        return ()

    def timer(self, s: Any) -> Any:
        """Return the `Timer` that runs in state `s`, or None."""
        return None

    def level(self, s: Any) -> Any:
        """Return what grows without end, a number of at least 0; the engine truncates on it.

        Leave it out if the states are finite.
        """
        return 0

    def customers(self, s: Any) -> Any:
        """Return the number of customers in state `s`; by default its field of that name."""
        return s.customers

    def busy(self, s: Any) -> Any:
        """Return whether the server is serving, or how many are; by default the field."""
        return s.busy

    def departures(self, s: Any, following: Any) -> Any:
        """Return how many customers leave in a move; by default the fall in their number.

        Define it if one can arrive as another leaves, as in a slot that holds both.
        """
        return max(self.customers(s) - self.customers(following), 0)

    def build(self, max_level: float | None = None) -> Chain:
        """Return the chain, with its states sorted by level.

        Moves above `max_level` are left out. Without it, the truncation is the one that
        `stationary` would use.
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
            Truncate here instead; the report estimates what that costs.
        method
            As for `solvers.stationary`.

        Raises
        ------
        UnstableModel
            If the level grows without end.
        ToleranceNotMet
            If no truncation within the `limits` meets `tol`. The message says which would work.
        """
        self._require_stable()
        result = stated(self, "_result") or SteadyState
        if max_level is None and method == "auto":
            return result(solve_rules(self, tol))
        level = None if max_level is None else _checked_max_level(max_level)
        return result(solve_stationary(self, tol, level, method))

    def transient(
        self,
        t: Any,
        initial: Any = None,
        *,
        customers: int | None = None,
        busy: bool | None = None,
        tol: float | None = None,
        max_level: float | None = None,
        varying: Mapping[str, Any] | None = None,
    ) -> Any:
        """Return the distribution at time `t`, or a trajectory if `t` is a list of times.

        Parameters
        ----------
        t
            Times in any order; slots for a `SlotBuilder`.
        initial
            A state, a mapping from state to probability, or a `Distribution`. The default is
            `start`. A timer in that state starts afresh.
        customers, busy
            Start instead from the state with these many customers and this server state.
        tol, max_level
            As for `stationary`. With a timer the default is 1e-8.
        varying
            Parameters that change with time, by name. Each is a function of time, or steps such
            as ``{0: 2, 8: 5}``, which say from when each value holds. The state carries over a
            change, and so does a timer, whose law must be of phase type.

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

    def busy_period(self, customers: int = 1, *, tol: float | None = None) -> Law:
        """Return the law of the time until the server, starting with `customers`, falls idle."""
        return BusyPeriod(self, self._starts(None, customers, True), tol)

    def simulate(self, *args: Any, **options: Any) -> Any:
        """Return estimates with confidence intervals, from the rules and not from the matrix."""
        from builders.simulation import simulate

        return simulate(self, *args, **options)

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
        name = type(self).__name__
        misreadings.warn_of_near_misses(self)
        if self._slotted and self._defines("timer"):
            raise InvalidModel(
                f"{name} is a SlotBuilder with a timer: count the slots in a field of the state"
            )
        if customers is not None or busy is not None:
            if initial is not None:
                raise InvalidModel("give either initial, or customers and busy, but not both")
            if busy not in (None, True, False):
                raise InvalidModel(f"busy={busy!r} must be True or False")
            count = int(bool(busy)) if customers is None else whole("customers", customers, 0)
            initial = self._initial(count, count > 0 if busy is None else bool(busy))
        elif initial is None:
            if not hasattr(self, "start"):
                raise InvalidModel(f"{name} has no start: set `start` to its first state")
            initial = self.start
        if isinstance(initial, Distribution):
            starts = {state: p for state, p in initial.items() if p}
            misreadings.warn_of_restarted_timers(self, starts)
            return starts
        if isinstance(initial, Mapping) and all(isinstance(p, Real) for p in initial.values()):
            return {state: p for state, p in initial.items() if p} or {self.start: 0.0}
        checks.require_hashable(initial)
        return {initial: 1.0}

    def _initial(self, customers: int, busy: bool) -> Any:
        """Return the one state with these many customers and this server state."""
        for space in growing_spaces(self, list(self._starts()), customers, LARGE):
            fits = space.customers == customers
            if space.knows("busy"):
                fits &= (space.serving > 0) == busy
            if fits.any():
                break
        states = [space.states[i] for i in np.flatnonzero(fits)[:3]]
        if len(states) != 1:
            found = f"several, such as {states[0]!r} and {states[1]!r}" if states else "none"
            raise InvalidModel(
                f"a start needs exactly one state with customers={customers} and busy={busy}, "
                f"but {type(self).__name__} has {found}: name the state with initial="
            )
        return states[0]


class RateBuilder(Builder):
    """A model in continuous time, given by its rules.

    Set `start`; let `moves` yield (next state, rate); return a `Timer` from `timer` where a time
    is not exponential; and let `level` say what grows without end.

    Examples
    --------
    >>> class State(NamedTuple):  # doctest: +SKIP
    ...     customers: int
    >>> class MM1(RateBuilder):  # doctest: +SKIP
    ...     start = State(0)
    ...
    ...     def moves(self, s):
    ...         yield State(s.customers + 1), 0.5
    ...         if s.customers:
    ...             yield State(s.customers - 1), 1.0
    ...
    ...     def level(self, s):
    ...         return s.customers
    """


class SlotBuilder(Builder):
    """A model in discrete time: as `RateBuilder`, with probabilities and no timer.

    `moves` yields every outcome of one slot, staying put included, so they sum to 1.
    ``countdown`` may name a field that counts down the slots of a long time. The steady state then
    sums that field out, so it costs nothing however large it gets.
    """

    _slotted = True


def _checked_max_level(max_level: Any) -> float:
    if not isinstance(max_level, Real) or not 0 <= float(max_level) < np.inf:
        raise InvalidModel(f"max_level={max_level!r} must be a finite number of at least 0")
    return float(max_level)
