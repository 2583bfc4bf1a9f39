"""Rules that work on arrays of states, and still answer for a single state."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from builders.rules.batch import Batch
from chains.states import States, as_column, fields_of, like
from chains.timed import Timer

MOST_MOVES = 1_000_000


def on_arrays(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a rule as working on many states at once, which builds large chains faster.

    The rule gets a state whose fields are arrays, and answers with arrays or constants. A rate
    or probability of 0 means no move. A `timer` rule yields one ``Timer(..., where=mask)`` for
    each timer. The rule may be shown states that cannot be reached; its answers for those are
    ignored. Called with one ordinary state, it answers as a plain rule would.

    Parameters
    ----------
    rule
        A method of a `RateBuilder` or `SlotBuilder`, such as ``moves`` or ``level``.

    Returns
    -------
    callable
        The rule, which now takes one state as well as arrays of states.

    Raises
    ------
    InvalidModel
        When the model is built or solved, if the rule's answers are faulty.

    Examples
    --------
    >>> from queuechains import RateBuilder, on_arrays
    >>> class Line(RateBuilder):
    ...     start = 0
    ...
    ...     @on_arrays
    ...     def moves(self, n):
    ...         yield n + 1, 0.9 * (n < 5)
    ...         yield n - 1, 1.0 * (n > 0)
    >>> Line().moves(0), len(Line().build())
    ([(1, 0.9)], 6)
    """
    for_one: Callable[[Any], Any] = {"moves": _moves_of_one, "timer": _timer_of_one}.get(
        rule.__name__, _plain
    )

    @functools.wraps(rule)
    def either_way(self: Any, *states: Any) -> Any:
        if isinstance(fields_of(states[0])[0], np.ndarray):
            return rule(self, *states)
        batches = (like(state, [np.array([f]) for f in fields_of(state)]) for state in states)
        with np.errstate(divide="ignore", invalid="ignore"):
            return for_one(rule(self, *batches))

    either_way.takes_arrays = True  # type: ignore[attr-defined]
    return either_way


def takes_arrays(rule: Any) -> bool:
    """Whether `rule` was marked with `on_arrays`."""
    return getattr(rule, "takes_arrays", False)


def moves_on_arrays(model: Any) -> bool:
    """Whether all the rules that lead from one state to another work on arrays."""
    return takes_arrays(model.moves) and (takes_arrays(model.timer) or not model._defines("timer"))


def apply(rule: Callable[..., Any], example: Any, *batches: Sequence[np.ndarray]) -> np.ndarray:
    """Return a rule's answer for each state of a batch, which is given as columns."""
    if takes_arrays(rule):
        answer = rule(*(like(example, columns) for columns in batches))
        return np.broadcast_to(answer, len(batches[0][0]))
    rows = (zip(*(column.tolist() for column in columns), strict=True) for columns in batches)
    return as_column(list(map(rule, *((like(example, row) for row in each) for each in rows))))


def columns_of(states: States) -> list[np.ndarray]:
    """Return the fields of `states` as columns, for `apply`."""
    if names := getattr(states[0], "_fields", ()):
        return [states.column(name) for name in names]
    return [as_column(column) for column in zip(*map(fields_of, states), strict=True)]


def timers_in(answer: Any) -> list[Any]:
    """Return the timers that a rule on arrays returned or yielded."""
    return [] if answer is None else [answer] if isinstance(answer, Timer) else list(answer)


def branches(then: Any) -> list[tuple[Any, Any]]:
    """Return the outcomes of an expiry on arrays: a state, or a list of (state, probability)."""
    return then if isinstance(then, list) else [(then, 1.0)]


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | np.generic) else value


def _outcomes_of_one(pairs: Any) -> Iterator[tuple[Any, Any]]:
    for following, weights in pairs:
        if (weight := _plain(weights)) == 0:
            continue
        if isinstance(following, Mapping):
            yield from ((state, weight * chance) for state, chance in following.items())
        elif isinstance(following, Batch):
            yield Batch(following.law, functools.partial(_after, following.function)), weight
        else:
            yield _plain_state(following), weight


def _plain_state(state: Any) -> Any:
    return like(state, [_plain(field) for field in fields_of(state)])


def _after(function: Callable[[int], Any], size: int) -> Any:
    return _plain_state(function(size))


def _moves_of_one(pairs: Any) -> list[tuple[Any, Any]]:
    return list(_outcomes_of_one(islice(pairs, MOST_MOVES)))


def _timer_of_one(answer: Any) -> Any:
    running = [timer for timer in timers_in(answer) if _plain(timer.where)]
    if len(running) != 1:
        return running or None  # the checks refuse a list
    (timer,) = running
    then: dict[Any, float] = {}
    for state, chance in _outcomes_of_one(branches(timer.then)):
        then[state] = then.get(state, 0) + chance
    return Timer(timer.name, timer.law, next(iter(then)) if list(then.values()) == [1] else then)
