"""Progress of long work, shown on a terminal or in a notebook only."""

import functools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

QUIET_SECONDS = 1.0


@contextmanager
def progress(
    description: str, total: float | None = None, unit: str = "step"
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount of work just done.

    A bar appears once the work has lasted a second, and goes when the work ends.
    """
    show_from = time.monotonic() + QUIET_SECONDS
    done = 0.0
    bar: Any = None

    def advance(amount: float = 1) -> None:
        nonlocal done, bar
        done += amount
        if bar is not None:
            bar.update(amount)
        elif time.monotonic() >= show_from and _is_watched():
            from tqdm.auto import tqdm

            scaled = total is None or total >= 10_000
            start = done if scaled else round(done)
            bar = tqdm(
                desc=description,
                total=total,
                initial=start,
                unit=unit,
                unit_scale=scaled,
                leave=False,
            )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


@functools.cache
def announce(message: str) -> None:
    """Say why the user has to wait, once in a process."""
    if _is_watched():
        print(f"queuechains: {message}", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
