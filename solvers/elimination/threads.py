"""Kernels on several threads, with progress and a quick way out."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, Self

# A job does a short piece of its work each time it is advanced, and says how much.
Job = Iterable[float]


class ThreadPool:
    """This thread and its helpers, which live only within the ``with`` block."""

    def __init__(self, size: int, advance: Callable[[float], None] = lambda _: None) -> None:
        self.size = size
        self._advance = advance
        self._helpers = ThreadPoolExecutor(max(1, size - 1))
        self._stopped = threading.Event()
        self._counting = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._helpers.shutdown()

    def run(self, jobs: Sequence[Job]) -> None:
        """Do all the jobs; each thread takes the next one when it is free."""
        waiting = list(reversed(jobs))
        helpers = range(min(self.size, len(jobs)) - 1)
        futures = [self._helpers.submit(self._work, waiting) for _ in helpers]
        self._work(waiting)
        while wait(futures, timeout=0.2).not_done:  # an endless wait ignores Ctrl-C on Windows
            pass
        for future in futures:
            future.result()

    def _work(self, waiting: list[Job]) -> None:
        while True:
            try:
                job = waiting.pop()
            except IndexError:
                return
            for amount in job:
                if self._stopped.is_set():
                    return
                with self._counting:
                    self._advance(amount)


class _SerialBlas:
    """Keeps BLAS on one thread while any elimination runs: the pool has the cores already."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_users)

    def _forget_users(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _libraries(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = self._libraries.limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


serial_blas = _SerialBlas()
