"""The same model with other values of its parameters."""

import copy
import difflib
import inspect
from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from typing import Any


def remade(model: Any, values: Mapping[str, Any]) -> Any:
    """Return a model with these `values`. It is constructed again, as it may derive others."""
    kind: type = type(model)
    names = constructor_parameters(kind)
    # A name that the constructor does not take is set as an attribute.
    passed = {k: v for k, v in values.items() if is_constructed(kind, [k])}
    if not passed:
        twin = copy.copy(model)
        for name in vars(model):
            if isinstance(getattr(kind, name, None), cached_property):
                del vars(twin)[name]
    else:
        twin = kind(
            **{name: getattr(model, name) for name in names if name not in passed}, **passed
        )
    for name, value in vars(model).items():  # what was set on the instance after it was made
        if name not in vars(twin) and not isinstance(getattr(kind, name, None), cached_property):
            vars(twin)[name] = value
    for name in values.keys() - set(names):
        if name not in passed or (hasattr(kind, name) and name not in vars(twin)):
            object.__setattr__(twin, name, values[name])
    return twin


@cache
def constructor_parameters(kind: type) -> tuple[str, ...]:
    """Return the names that a class takes as keywords."""
    return tuple(
        name
        for name, parameter in inspect.signature(kind).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    )


def is_constructed(kind: type, names: Iterable[str]) -> bool:
    """Whether the constructor takes any of these names."""
    return _takes_any(kind) or not set(names).isdisjoint(constructor_parameters(kind))


@cache
def _takes_any(kind: type) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(kind).parameters.values())


def plain_attributes(model: Any) -> list[str]:
    """Return the public names that hold values. Methods and properties are descriptors."""
    return [
        name
        for name in dir(model)
        if not name.startswith("_") and not hasattr(inspect.getattr_static(model, name), "__get__")
    ]


def hint(name: str, known: list[str]) -> str:
    """Return the end of a message about a `name` that is not among the `known`."""
    close = difflib.get_close_matches(name, known, n=1)
    return f"; did you mean {close[0]!r}?" if close else f"; it has {', '.join(known) or 'none'}"
