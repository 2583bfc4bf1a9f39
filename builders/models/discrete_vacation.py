"""The slotted single-server queue with multiple vacations."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from builders.builder import SlotBuilder
from builders.measures.slotted_vacations import DiscreteVacationSteadyState
from builders.models.base import BuiltIn, ClosedForm, LawField
from builders.results import QueueTrajectory, Snapshot
from builders.rules.arrays import on_arrays
from builders.rules.batch import Batch
from builders.rules.declarations import is_varied
from builders.typing import TransientOptions
from chains.chain import Chain
from chains.errors import ChainError, UnstableModel
from chains.laws import Deterministic, Discrete, Geometric, Law, TimeLaw, as_law, parameters
from chains.numerics.times import checked_times
from chains.typing import Number, Numbers, StartLike

if TYPE_CHECKING:
    from builders.closed_forms.discrete_vacation import DiscreteVacationFormulas  # noqa: F401
    from chains.typing import LawLike

# With more combinations of residual and level than this, the residual is summed out.
_MOST_COMBINATIONS = 200_000
_LONGEST_TABLE = 2**17


class State(NamedTuple):
    """The system at the end of a slot; `residual` is what is left of the vacation."""

    customers: Any
    residual: Any
    busy: Any


@dataclass(frozen=True)
class DiscreteVacationQueue(BuiltIn, SlotBuilder):
    """A slotted M/M/1 queue whose server takes vacations for as long as it finds nobody.

    The rules are those of section 2 of Böhm and Mohanty.

    Parameters
    ----------
    arrival_prob, service_prob
        The probabilities of an arrival in any slot, and of a departure in a busy one. A slot
        never holds both, so they sum to at most 1.
    vacation
        A law on 1, 2, ...; a whole number gives the T-policy.

    Raises
    ------
    InvalidModel
        If a parameter is out of range, or the vacation is not on 1, 2, ...

    References
    ----------
    W. Böhm and S. G. Mohanty, "Transient Analysis of M/M/1 Queues in Discrete Time with
    General Server Vacations", 1994.

    Examples
    --------
    >>> from queuechains import DiscreteVacationQueue
    >>> queue = DiscreteVacationQueue(arrival_prob=0.2, service_prob=0.5, vacation=3)
    >>> round(queue.transient(2).mean_queue_length, 9)
    0.4
    """

    arrival_prob: float
    service_prob: float
    vacation: LawField

    repeats_from = 2
    discipline = "fcfs"
    closed_form = ClosedForm["DiscreteVacationFormulas"](
        "discrete_vacation.DiscreteVacationFormulas"
    )
    _result = DiscreteVacationSteadyState

    if TYPE_CHECKING:

        def __init__(self, arrival_prob: float, service_prob: float, vacation: LawLike) -> None: ...

    def __post_init__(self) -> None:
        for name in "arrival_prob", "service_prob":
            value, allowed = getattr(self, name), "a probability in (0, 1)"
            if not 0 < parameters.number(name, value, allowed) < 1:
                raise parameters.refusal(name, value, allowed)
            self._keep(**{name: float(value)})
        if self.arrival_prob + self.service_prob > 1 + 1e-15:
            allowed = f"in (0, {1 - self.arrival_prob:.12g}], which is up to 1 - arrival_prob"
            raise parameters.refusal("service_prob", self.service_prob, allowed)
        law = as_law(self.vacation, "vacation")
        first = law.support()[0]
        values = law.values if isinstance(law, Discrete) else np.array([first])
        if not law.discrete or first < 1 or (values != np.floor(values)).any():
            raise parameters.refusal("vacation", law, "a law on the whole numbers 1, 2, ...")
        self._keep(vacation=law)

    @property
    def load(self) -> float:
        """The arrival probability over the service probability."""
        return self.arrival_prob / self.service_prob

    @property
    def countdown(self) -> str | None:
        """The field ``residual`` if keeping it would make too many states, and otherwise None."""
        longest, slack = _longest(self.vacation), max(1 - self.load, 1e-300)
        levels = self.arrival_prob * max(longest, 40 * self.vacation.mean()) + 40 / slack
        return "residual" if longest * levels > _MOST_COMBINATIONS else None

    @property
    def start(self) -> dict[State, float]:
        """An empty queue, as a vacation begins."""
        return dict(_fresh_vacation(self.vacation))

    @on_arrays
    def moves(self, s: State) -> Iterator[tuple[object, ArrayLike]]:
        """A busy slot holds an arrival, a departure or nothing; a vacation slot counts down."""
        up, down, leaves = self.arrival_prob, self.service_prob, _next_vacation(self.vacation)
        yield State(s.customers + 1, 0, True), up * s.busy
        yield State(s.customers - 1, 0, True), down * (s.busy & (s.customers > 1))
        yield leaves, down * (s.busy & (s.customers == 1))
        yield s, max(1 - up - down, 0.0) * s.busy

        # A geometric vacation has no memory, so its residual needs no counting: it stays at 1.
        last = self.vacation.p if isinstance(self.vacation, Geometric) else 1.0
        ends = ~s.busy * np.where(s.residual == 1, last, 0.0)
        goes_on = ~s.busy * np.where(s.residual == 1, 1 - last, 1.0)
        for customers, chance in (s.customers, 1 - up), (s.customers + 1, up):
            yield State(customers, np.maximum(s.residual - 1, 1), False), chance * goes_on
            yield State(customers, 0, True), chance * ends * (customers > 0)
        yield leaves, (1 - up) * ends * (s.customers == 0)

    @on_arrays
    def level(self, s: State) -> ArrayLike:
        """The number of customers."""
        return s.customers

    def build(self, max_level: float | None = None) -> Chain:
        """Return the chain, with an unbounded vacation cut short; see `SlotBuilder.build`."""
        return SlotBuilder.build(self._tabled(), max_level)

    @overload
    def transient(
        self, t: Number, initial: StartLike = None, **options: Unpack[TransientOptions]
    ) -> Snapshot: ...
    @overload
    def transient(
        self, t: Numbers, initial: StartLike = None, **options: Unpack[TransientOptions]
    ) -> QueueTrajectory: ...
    def transient(
        self, t: Number | Numbers, initial: StartLike = None, **options: Unpack[TransientOptions]
    ) -> Snapshot | QueueTrajectory:
        """Return the distribution after `t` slots; see `SlotBuilder.transient`."""
        beyond, model = int(checked_times(t).max(initial=0)) + 1, self._tabled()
        if isinstance(initial, Snapshot) and getattr(initial._space.model, "_shortened", False):
            raise ChainError(
                "initial is a transient in which the vacations that outlast its horizon were cut "
                "short, so it cannot be continued: ask for all the times in one call"
            )
        if not is_varied(self, "_result") and _longest(self.vacation) > max(beyond, 200):
            # All vacations that outlast the horizon look alike.
            model = self._with_vacation(_capped(self.vacation, beyond))
            model._keep(_shortened=True)
        return SlotBuilder.transient(model, t, initial, **options)

    def busy_period(
        self, customers: int = 1, *, tol: float | None = None, initial: StartLike = None
    ) -> Law:
        """Return the law of the slots until the queue, starting with `customers`, is empty."""
        model = (
            self._tabled() if is_varied(self, "_result") else self._with_vacation(Deterministic(1))
        )
        return SlotBuilder.busy_period(model, customers, tol=tol, initial=initial)

    def _require_stable(self) -> None:
        super()._require_stable()
        if math.isinf(self.vacation.mean()) and not is_varied(self, "_result"):
            raise UnstableModel(
                f"the vacation {self.vacation!r} has an infinite mean, so there is no steady "
                "state: give a law with a finite mean, or ask for transient(t)"
            )

    def _tabled(self) -> Self:
        """The model in which a vacation too long for a table is cut short."""
        longest = _longest(self.vacation)
        is_whole = isinstance(self.vacation, Discrete) or longest < _LONGEST_TABLE
        return self if is_whole else self._with_vacation(_capped(self.vacation, longest))

    def _with_vacation(self, vacation: TimeLaw) -> Self:
        model = copy.copy(self)
        model._keep(vacation=vacation)
        return model

    def _fresh_vacation(self, customers: int) -> dict[State, float]:
        fresh = _fresh_vacation(self.vacation)
        return {state._replace(customers=customers): p for state, p in fresh.items()}

    def _initial(self, customers: int, busy: bool) -> Any:
        self._check_start(customers, busy, most_idle=math.inf)
        return State(customers, 0, True) if busy else self._fresh_vacation(customers)


@lru_cache(maxsize=8)
def _next_vacation(law: TimeLaw) -> Batch | dict[State, float]:
    """The move to a fresh vacation. No table holds all of a heavy tail."""
    if isinstance(law, Discrete) or _longest(law) < _LONGEST_TABLE:
        return _fresh_vacation(law)
    return Batch(law, _on_vacation)


def _on_vacation(slots: int) -> State:
    return State(0, slots, False)


@lru_cache(maxsize=8)
def _fresh_vacation(law: TimeLaw) -> dict[State, float]:
    """The states in which a vacation begins."""
    if isinstance(law, Geometric):
        return {State(0, 1, False): 1.0}
    if not isinstance(law, Discrete):
        law = _capped(law, _longest(law))
    values, probs = law.atoms()
    return {State(0, int(v), False): p for v, p in zip(values, probs.tolist(), strict=True)}


@lru_cache(maxsize=8)
def _longest(law: TimeLaw) -> int:
    """The greatest residual. An unbounded law is cut where nothing feels it."""
    if isinstance(law, Geometric | Discrete):
        return int(law.values[-1]) if isinstance(law, Discrete) else 1
    longest = max(8, int(law.median()))
    while longest < _LONGEST_TABLE and law.sf(longest) * longest**2 > 1e-20:
        longest += longest // 4
    return longest


def _capped(law: TimeLaw, longest: int) -> Discrete:
    """The law of min(V, longest)."""
    values, probs = law.atoms(longest - 1)
    return Discrete(np.append(values, longest), np.append(probs, law.sf(longest - 1)))
