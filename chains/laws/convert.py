"""Whatever users give as a time, turned into a law."""

from __future__ import annotations

from typing import Any

from chains.errors import InvalidModel
from chains.laws import parameters
from chains.laws.discrete import Deterministic, Discrete
from chains.laws.results import Tabulated
from chains.laws.time_law import TimeLaw


def is_from_scipy(value: Any) -> bool:
    """Whether a value is one of SciPy's laws, told without importing SciPy."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def as_law(value: Any, name: str = "law") -> TimeLaw:
    """A law from a law, a number (a constant time) or a ``scipy.stats`` distribution.

    ``name`` is what an error message calls the value.
    """
    if isinstance(value, TimeLaw):
        return value
    if parameters.is_number(value):
        return Deterministic(parameters.positive(name, value))
    try:
        if isinstance(value, Tabulated):
            return Discrete(value.values, value.probs)
        if is_from_scipy(value):
            from chains.laws.from_scipy import from_scipy

            return from_scipy(value)
    except InvalidModel as error:
        raise InvalidModel(f"{name}: {error}") from None
    raise parameters.refusal(
        name,
        value,
        "a law such as Exponential(2.0) or Empirical(samples), a positive number, or a frozen"
        " scipy.stats distribution",
    )
