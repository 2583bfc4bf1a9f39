"""The one place where a study tolerates any exception."""

from collections.abc import Callable
from typing import Any


def attempt(step: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """Return what `step` gives, or else the exception that it raises.

    A user's factory, solver, measure or executor may refuse a point with an exception of any type.
    The study records it for that point, and goes on to the others.
    """
    try:
        return step(), None
    except Exception as error:
        return None, error
