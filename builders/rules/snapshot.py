"""A copy of a model that later changes to its parameters do not reach."""

import copy
import dataclasses
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

Model = TypeVar("Model")
_DEEPEST = 4


def snapshot(model: Model) -> Model:
    """Return a copy of `model` with its own lists, mappings, arrays and records of parameters.

    Any other object is shared, since a state may be compared with it by identity.
    """
    return _with_copied_attributes(model, _DEEPEST)


def is_record(value: Any) -> bool:
    """Whether a value is a mutable holder of parameters, which `snapshot` copies."""
    is_mutable = dataclasses.is_dataclass(value) and type(value).__hash__ is None
    return is_mutable or isinstance(value, SimpleNamespace)


def _with_copied_attributes(holder: Model, depth: int) -> Model:
    twin = copy.copy(holder)
    if attributes := getattr(twin, "__dict__", None):
        attributes.update({name: _copied(value, depth) for name, value in attributes.items()})
    return twin


def _copied(value: Any, depth: int) -> Any:
    if not depth:
        return value
    if type(value) in (list, tuple):
        return type(value)(_copied(item, depth - 1) for item in value)
    if type(value) is dict:
        return {key: _copied(item, depth - 1) for key, item in value.items()}
    if isinstance(value, np.ndarray | list | dict | set):
        return copy.copy(value)
    if is_record(value):
        return _with_copied_attributes(value, depth - 1)
    return value
