"""A family of models: a class, a factory or an instance, with some parameters left to vary."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from builders.rules.remaking import hint, plain_attributes, remade
from builders.studies.attempts import attempt
from builders.studies.tables import describe
from chains.errors import InvalidModel, TooLarge
from chains.limits import current_limits

Point = dict[str, Any]

_BYTES_PER_POINT = 4000  # its parameters, its measures and its future on an executor


class Family:
    """Makes the model at a point. The model that was given is never changed."""

    def __init__(self, model: Any, names: Iterable[str]) -> None:
        self.name = describe(model)
        if isinstance(model, type) and not inspect.signature(model).parameters:
            model = model()  # its parameters are class attributes
        self._model = model
        self._maker: Callable[..., Any] = model if callable(model) else type(model)
        self._signature = dict(inspect.signature(self._maker).parameters)
        self._check(list(names))

    def __call__(self, point: Point) -> Any:
        if self._model is self._maker:
            return self._maker(**point)
        return remade(self._model, point)

    def fixed(self) -> Point:
        """The parameters of the instance that is varied; none for a class or a factory."""
        if self._model is self._maker:
            return {}
        return {n: getattr(self._model, n) for n in self._named() if hasattr(self._model, n)}

    def declares_integer(self, name: str) -> bool:
        """Whether the parameter is annotated as ``int``."""
        if name in self._signature:
            return self._signature[name].annotation in (int, "int")
        return inspect.get_annotations(self._maker).get(name) in (int, "int")

    def refuses(self, point: Point) -> bool:
        """Whether the model's own checks rule these parameters out."""
        return attempt(lambda: self(point))[1] is not None

    def _named(self) -> list[str]:
        return [
            name
            for name, parameter in self._signature.items()
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        ]

    def _check(self, names: list[str]) -> None:
        """A mistyped or missing name would fail at every point, so it is refused at once."""
        is_instance = self._model is not self._maker
        if is_instance and not hasattr(self._model, "stationary"):
            raise InvalidModel(
                f"{self._model!r} is not a model: give a model, its class, or a function "
                "that makes one from keyword parameters"
            )
        known = self._named()
        if is_instance and not self._signature:
            known = plain_attributes(self._model)
        if not any(p.kind is p.VAR_KEYWORD for p in self._signature.values()):
            for name in names:
                if name not in known:
                    raise InvalidModel(f"{self.name} has no parameter {name!r}{hint(name, known)}")
        for name in self._named():
            if name in names:
                continue
            if is_instance and not hasattr(self._model, name):
                raise InvalidModel(
                    f"{self.name} does not keep its parameter {name!r} under that name, so it "
                    "cannot be varied: give its class, or a function that makes it"
                )
            if not is_instance and self._signature[name].default is inspect.Parameter.empty:
                raise InvalidModel(f"{self.name} needs {name!r}: add {name}=value")


def is_collection(values: Any) -> bool:
    """Whether these are several values of a parameter. A string, mapping or state is one value."""
    if isinstance(values, np.ndarray):
        return values.ndim > 0
    is_one = isinstance(values, str | bytes | Mapping) or hasattr(values, "_fields")
    return isinstance(values, Iterable) and not is_one


def most_points() -> int:
    return int(current_limits().memory // _BYTES_PER_POINT)


def listed(name: str, values: Any) -> Sequence[Any]:
    """The values of one parameter; a range stays lazy."""
    if not is_collection(values):
        return [values]
    if not isinstance(values, range):
        values = list(itertools.islice(values, most_points() + 1))
        refuse_too_many(len(values))
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not values:
        raise InvalidModel(f"{name} = {values!r} is empty: give at least one value")
    return values


def count(values: Sequence[Any]) -> int:
    """``len``, which overflows on a huge range."""
    return values.index(values[-1]) + 1 if isinstance(values, range) else len(values)


def refuse_too_many(points: int) -> None:
    if points > most_points():
        raise TooLarge(
            f"a grid of {points:,} points or more exceeds the {most_points():,} that fit in "
            "memory: use a coarser grid, or raise queuechains.limits(memory=...)"
        )
