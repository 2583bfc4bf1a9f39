"""Checks on the parameters of laws."""

from __future__ import annotations

import math
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from chains.errors import InvalidModel
from chains.laws.base import UNIT_ADVICE, Array, has_time_unit


def refusal(name: str, value: Any, allowed: str) -> InvalidModel:
    """The error for a parameter outside its range."""
    if has_time_unit(value):
        return InvalidModel(f"{name} {UNIT_ADVICE}")
    shown = repr(value.item() if isinstance(value, np.generic) else value)
    if len(shown) > 80:
        shown = shown[:77] + "..."
    return InvalidModel(f"{name} = {shown} is not allowed: it must be {allowed}")


def is_number(value: Any) -> bool:
    """Whether the value is one real number; True and False are not."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    return isinstance(value, Real | Decimal) and not isinstance(value, bool | np.timedelta64)


def number(name: str, value: Any, allowed: str = "a finite number") -> float:
    """A finite float."""
    plain = value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
    if not (is_number(value) and abs(plain) <= float(np.finfo(float).max)):
        raise refusal(name, value, allowed)
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite float above 0."""
    allowed = "a positive finite number, in (0, inf)"
    if number(name, value, allowed) <= 0:
        raise refusal(name, value, allowed)
    return float(value)


def non_negative(name: str, value: Any) -> float:
    """A finite float, 0 or above."""
    allowed = "a finite number, in [0, inf)"
    if number(name, value, allowed) < 0:
        raise refusal(name, value, allowed)
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """An int, ``least`` or above."""
    allowed = f"a whole number, at least {least}"
    if not number(name, value, allowed).is_integer() or value < least:
        raise refusal(name, value, allowed)
    return int(value)


def array(name: str, values: Any, ndim: int = 1) -> Array:
    """A fresh, non-empty array of finite floats."""
    allowed = f"a non-empty {'list' if ndim == 1 else 'matrix'} of real numbers"
    try:
        if np.iscomplexobj(values) or has_time_unit(values):
            raise TypeError
        result = np.array(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise refusal(name, values, allowed) from None
    if result.ndim != ndim or not result.size:
        raise refusal(name, values, allowed)
    if np.ma.is_masked(values):
        raise InvalidModel(f"{name} has masked entries: fill them in, or leave them out")
    check_entries(name, result, np.isfinite(result), "a finite number")
    return result + 0.0  # turns -0.0 into 0.0, so that equal laws hash alike


def in_order_of(leader: Any, follower: Any, axis: str = "index") -> Any:
    """`follower`, with its `axis` in the order of the index of `leader` if both have its labels."""
    if not (hasattr(leader, "reindex") and hasattr(follower, "reindex")):
        return follower
    labels, own = leader.index, getattr(follower, axis, ())
    if labels.is_unique and len(own) == len(labels) and set(own) == set(labels):
        return follower.reindex(**{axis: labels})
    return follower


def check_entries(name: str, values: Array, good: Array, allowed: str) -> None:
    """Refuse the first entry that is not good."""
    if not good.all():
        where = tuple(np.argwhere(~good)[0])
        raise refusal(f"{name}[{', '.join(map(str, where))}]", values[where], allowed)


def probabilities(name: str, values: Any, count: int, of: str) -> Array:
    """``count`` probabilities, one for each of ``of``, that sum to 1 up to rounding."""
    probs = array(name, values)
    if len(probs) != count:
        raise InvalidModel(f"{name} has {len(probs)} entries for {count} {of}; give one for each")
    check_entries(name, probs, probs >= 0, "a probability, in [0, 1]")
    total = math.fsum(probs)
    single_precision = getattr(values, "dtype", None) == np.float32
    if abs(total - 1) > (1e-6 if single_precision else 1e-9):
        raise InvalidModel(f"{name} sum to {total:.12g}, and must sum to 1; divide by their sum")
    return probs if abs(total - 1) < 1e-15 else probs / total
