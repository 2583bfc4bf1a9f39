"""Limits on size and work, checked before memory is taken."""

import dataclasses
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real

from chains.errors import ChainError, TooLarge


@dataclasses.dataclass(frozen=True)
class Limits:
    """The limits in force; `limits` describes each."""

    states: float = 50_000_000
    rule_states: float = 2_000_000
    nonzeros: float = 500_000_000
    memory: float = 8 * 2**30
    steps: float = 1_000_000_000
    threads: int | None = None


_DEFAULTS = Limits()
_in_force: ContextVar[Limits] = ContextVar("limits", default=_DEFAULTS)


def current_limits() -> Limits:
    """Return the limits in force in this thread or task."""
    return _in_force.get()


@contextmanager
def limits(
    *,
    states: float | None = None,
    rule_states: float | None = None,
    nonzeros: float | None = None,
    memory: float | None = None,
    steps: float | None = None,
    threads: int | None = None,
) -> Iterator[Limits]:
    """Raise or lower limits inside a ``with`` block. Those left out stay as they are.

    Parameters
    ----------
    states, nonzeros
        The most states and transitions that a chain may have.
    rule_states
        The most states that a model may find by following its rules.
    memory
        The most bytes that one call may be predicted to need.
    steps
        The most steps that one transient computation may take.
    threads
        The most threads that the compiled kernels may use.

    Yields
    ------
    Limits
        The limits that are in force inside the block, as attributes with the names above.

    Raises
    ------
    ChainError
        If a limit is not a number of at least 1.

    Examples
    --------
    >>> from queuechains import limits
    >>> with limits(memory=20e9) as allowed:
    ...     allowed.memory, allowed.states
    (20000000000.0, 50000000)
    """
    given = {
        "states": states,
        "rule_states": rule_states,
        "nonzeros": nonzeros,
        "memory": memory,
        "steps": steps,
        "threads": threads,
    }
    changes: dict = {name: value for name, value in given.items() if value is not None}
    for name, value in changes.items():
        if not isinstance(value, Real) or not float(value) >= 1:
            raise ChainError(f"the limit {name}={value!r} must be a number of at least 1")
    token = _in_force.set(dataclasses.replace(current_limits(), **changes))
    try:
        yield current_limits()
    finally:
        _in_force.reset(token)


def require(
    what: str, *, states: float = 0, nonzeros: float = 0, memory: float = 0, steps: float = 0
) -> None:
    """Raise `TooLarge` if `what` needs more than the limits allow."""
    allowed = current_limits()
    for name, needed in ("states", states), ("nonzeros", nonzeros), ("steps", steps):
        limit = getattr(allowed, name)
        if not needed <= limit:
            raise TooLarge(
                f"{what} needs {_count(needed)} {name}, and the limit is {_count(limit)}: "
                f"make it smaller, or raise the limit with queuechains.limits({name}=...)"
            )
    if not memory <= allowed.memory:
        raise TooLarge(
            f"{what} needs {_bytes(memory)} of memory, and the limit is {_bytes(allowed.memory)}: "
            "make it smaller, or raise the limit with queuechains.limits(memory=...)"
        )
    if memory > 2**26 and memory > (granted := _granted_memory()):
        raise TooLarge(
            f"{what} needs {_bytes(memory)} of memory, and this process may take only "
            f"{_bytes(granted)}: make it smaller, or give the process more"
        )


def thread_count() -> int:
    """Return the number of threads that a kernel may use."""
    if (chosen := current_limits().threads) is not None:
        return int(chosen)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(wanted)) if wanted.isdecimal() and int(wanted) else cores


def _granted_memory() -> float:
    """The machine's memory, or the cap on this process if that is lower."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return installed if cap == resource.RLIM_INFINITY else min(installed, cap)


def _count(number: float) -> str:
    if number > sys.float_info.max:
        return "more than 1e308"
    return f"{number:,.0f}" if number < 1e13 else f"{number:.3g}"


def _bytes(number: float) -> str:
    number = min(number, sys.float_info.max)
    return f"{number / 2**30:.3g} GiB" if number >= 2**30 else f"{number / 2**20:.3g} MiB"
