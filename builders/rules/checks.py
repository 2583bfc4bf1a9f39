"""Checks of what a rule answers for one state. Each error shows the state and the move."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from builders.rules.arrays import MOST_MOVES, columns_of
from builders.rules.batch import Batch, outcomes
from chains.errors import ChainError, InvalidModel, TooLarge
from chains.limits import current_limits, require
from chains.states import States, fields_of
from chains.timed import PROBABILITY_SLACK, TimerTable

_MOVES_SHOWN = 6
_START = object()
_NUMBERS = (int, float, np.bool_, Real)
_BYTES_A_STATE, _BYTES_AN_EDGE = 250, 150


class UnboundedField(InvalidModel, TooLarge):
    """The states outgrow their limit in a field that `level` does not hold back."""


def asked(model: Any, rule: Callable[..., Any], name: str, *states: Any) -> Any:
    """Return ``rule(*states)``, adding the rule's name and the state to any exception."""
    try:
        return rule(*states)
    except (ChainError, MemoryError, TimeoutError):  # the last is from a caller's alarm
        raise
    except Exception as error:
        raise InvalidModel(
            f"{type(model).__name__}.{name} failed in state {states[0]!r} with "
            f"{type(error).__name__}: {error}; correct the rule"
        ) from error


def optional_rules(model: Any, name: str) -> list[Callable[[Any], Any]]:
    """Return the methods of this name that take a state: the model's own, then those it hides."""
    members = [vars(kind).get(name) for kind in type(model).__mro__]
    rules = [
        member.__get__(model, type(model))
        for member in members
        if inspect.isfunction(member) or isinstance(member, staticmethod | classmethod)
    ]
    return [rule for rule in rules if _takes_one_argument(rule)]


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    return True


def as_pairs(answer: Any) -> Iterable[Any]:
    """Return the moves that a rule yielded, or returned as a list, a mapping or None."""
    return () if answer is None else answer.items() if isinstance(answer, Mapping) else answer


def checked_moves(model: Any, state: Any) -> list[tuple[Any, float]]:
    """Return the moves out of `state` that have a positive rate or probability.

    A `Batch` is left as it is; `expanded` turns it into states.
    """
    noun = "probability" if model._slotted else "rate"
    moves = asked(
        model, lambda s: list(islice(as_pairs(model.moves(s)), MOST_MOVES)), "moves", state
    )
    if len(moves) == MOST_MOVES:
        raise too_many_moves(model, state, moves[-1])
    for move in moves:
        if not isinstance(move, tuple | list) or len(move) != 2:
            raise InvalidModel(
                f"in state {state!r} the rule gave the move {move!r}: yield (next state, {noun})"
            )
        following, weight = move
        require_hashable(following, state)
        if not _is_number(weight) or not 0 <= weight < math.inf:
            negative = _is_number(weight) and weight < 0
            raise InvalidModel(
                f"the move from state {state!r} to {following!r} has the "
                f"{'negative ' * bool(negative)}{noun} {weight!r}: yield (next state, {noun}) "
                f"with a finite {noun} of at least 0"
            )
    total = math.fsum(weight for _, weight in moves)
    if model._slotted and abs(total - 1) > PROBABILITY_SLACK:
        shown = ", ".join(f"{float(p):.6g} to {to!r}" for to, p in moves[:_MOVES_SHOWN])
        raise InvalidModel(
            f"the probabilities out of state {state!r} sum to {total:.12g}, not 1 "
            f"({shown or 'there is no move'}{', ...' * (len(moves) > _MOVES_SHOWN)}): "
            "yield every outcome of the slot, staying put included"
        )
    return [(following, float(weight)) for following, weight in moves if weight]


def too_many_moves(model: Any, state: Any, last: Any) -> InvalidModel:
    """Return the error for a state whose moves go on for ever."""
    noun = "probability" if model._slotted else "rate"
    return InvalidModel(
        f"the moves out of state {state!r} do not end ({MOST_MOVES:,} so far, the last being "
        f"{last!r}): for a move of unbounded size, yield Batch(law, function), {noun}"
    )


def expanded(
    model: Any, state: Any, batch: Batch, is_cut: Callable[[Any], bool]
) -> list[tuple[Any, float]]:
    """Return the `outcomes` of a batch that moves out of `state`."""
    found = asked(
        model, lambda _: list(islice(outcomes(batch, is_cut), MOST_MOVES)), "moves", state
    )
    if len(found) == MOST_MOVES:
        raise InvalidModel(
            f"{batch!r} leads from state {state!r} to more than {MOST_MOVES:,} states, such as "
            f"{found[-1][0]!r}: make level(s) grow with the size of the batch"
        )
    return found


def after_batch(model: Any, state: Any, batch: Batch, size: int) -> Any:
    """Return the state that a batch of one `size` leads to from `state`."""
    following = asked(model, lambda _: batch.function(size), "moves", state)
    require_hashable(following, state)
    return following


def checked_timer(model: Any, state: Any, table: TimerTable) -> tuple[int, list[tuple[Any, float]]]:
    """Return the number in `table` of the timer in `state` (-1 for none) and its outcomes."""
    timer = asked(model, model.timer, "timer", state)
    if timer is None:
        return -1, []
    number, branches = table.number(timer, state), table.outcomes(timer, state)
    for following, _ in branches:
        require_hashable(following, state)
        if isinstance(following, Batch):
            raise InvalidModel(
                f"the timer {timer.name!r} in state {state!r} leads to a Batch, which only `moves` "
                "may yield: give then= a mapping from state to probability"
            )
    return number, branches


def checked_level(model: Any, state: Any) -> float:
    """Return the level of `state`."""
    level = asked(model, model.level, "level", state)
    if not _is_number(level) or not 0 <= level < math.inf:
        raise InvalidModel(
            f"the level of state {state!r} is {level!r}: it must be a number of at least 0, so "
            "correct `level` or the move that leads to this state"
        )
    return float(level)


def require_hashable(state: Any, source: Any = _START) -> None:
    """Refuse a state that cannot be a dictionary key; `source` is the state before it."""
    try:
        hash(state)
    except TypeError:
        subject = "the start is" if source is _START else f"the move from state {source!r} leads to"
        raise InvalidModel(
            f"{subject} {state!r}, which is unhashable: a state must be hashable, such as a "
            "NamedTuple of numbers, strings and tuples"
        ) from None


def successors(model: Any, state: Any) -> list[Any]:
    """Return the states that a move or an expiry leads to from `state`."""
    edges = checked_moves(model, state) + checked_timer(model, state, TimerTable(InvalidModel))[1]
    return [typical_target(model, state, to) for to, _ in edges]


def typical_target(model: Any, state: Any, to: Any) -> Any:
    """Return the state that an edge leads to; for a `Batch`, at its median size."""
    return after_batch(model, state, to, int(to.law.median())) if isinstance(to, Batch) else to


def passes_limit(model: Any, states: int, edges: int) -> bool:
    """Whether rules have made too many states; the other limits raise their own errors."""
    memory = _BYTES_A_STATE * states + _BYTES_AN_EDGE * edges
    require(type(model).__name__, states=states, nonzeros=edges, memory=memory)
    return states > current_limits().rule_states


def too_many_states(model: Any, sample: States, max_level: float) -> TooLarge:
    """Explain a state space that passed its limit, from a sample of it."""
    limit, levelled = current_limits().rule_states, model._defines("level")
    variety = 4 * (max_level + 1) if levelled else 0
    return unbounded_field(model, sample, limit, variety) or TooLarge(
        f"{type(model).__name__} has more than {limit:,.0f} states"
        f"{f' up to level {max_level:,.0f}' * levelled}: ask for a larger tol or a smaller "
        "max_level, or raise the limit with queuechains.limits(rule_states=...)"
    )


def unbounded_field(
    model: Any, sample: States, count: float, variety: float
) -> UnboundedField | None:
    """Blame a field that takes more than `variety` values in a sample of `count` states."""
    try:
        values = [len(set(column.tolist())) for column in columns_of(sample)]
    except (ValueError, ChainError):  # the states have no fields in common
        return None
    if max(values, default=0) <= variety:
        return None
    widest = int(np.argmax(values))
    names = getattr(sample[0], "_fields", None)
    field = f"the field {names[widest]!r}" if names else "the state"

    def size(state: Any) -> float:
        value = fields_of(state)[widest]
        return abs(value) if _is_number(value) else len(repr(value))

    last = max(sample, key=size)
    onward = max(successors(model, last), key=size, default=last)
    return UnboundedField(
        f"{type(model).__name__} has more than {count:,.0f} states: {field} keeps growing, as in "
        f"the move from {last!r} to {onward!r}, and `level` ignores it. Make level(s) grow with "
        "it; if it does have an end, raise the limit with queuechains.limits(rule_states=...)"
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, _NUMBERS) or (
        isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype.kind in "biuf"
    )
