"""The one place that says how kernels are compiled."""

import functools
import pickle
import time
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, is_jitted, overload

from chains import kernel_cache
from chains.progress import announce

Function = Callable[..., Any]

# False under NUMBA_DISABLE_JIT=1, where every kernel runs as plain Python.
COMPILING = is_jitted(numba.njit(lambda: None))

_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)
_QUICKER_THAN_COMPILING = 1e-3  # seconds


def kernel(
    function: Function | None = None, *, convert: Function | None = None, **options: Any
) -> Any:
    """Compile `function` at its first call; use as ``@kernel`` or ``@kernel(fastmath=...)``.

    Python and other kernels may both call it, and ``py_func`` is the function as written.
    `convert` is applied to each argument that comes from Python.

    Kernels release the GIL and are spread over Python threads, because numba's own thread
    pools are unsafe either across a fork or when called from several threads.
    """
    if function is None:
        return functools.partial(kernel, convert=convert, **options)
    inline = options.pop("inline", "never")
    options = {"error_model": "numpy", **options}
    run = _Compiled(function, options, convert) if COMPILING else _interpreted(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return run(*arguments)

    # Within another kernel it is compiled as a part of that one, and cached with it.
    overload(call, jit_options=options, inline=inline, strict=False)(lambda *_: function)
    vars(call).update(py_func=function, jit_options=(options, inline, convert))
    return call


def instruction(plain: Function) -> Callable[[Function], Any]:
    """Like numba's ``@intrinsic``, with a `plain` version for when nothing is compiled."""
    return lambda typed: intrinsic(typed) if COMPILING else plain


def _interpreted(function: Function) -> Function:
    """Compiled arithmetic overflows and underflows in silence, so this does too."""
    return np.errstate(all="ignore")(function)


def _is_cache_fault(error: Exception) -> bool:
    """Whether numba raised this while loading or saving a kernel, and so before running it.

    A caller's signal handler may raise the same types just as a kernel returns. Kernels work in
    place, so a second call would then take their step twice.
    """
    if isinstance(error, TimeoutError) and error.errno is None:  # an alarm, not the file system
        return False
    called = error.__traceback__ and error.__traceback__.tb_next
    module: str = called.tb_frame.f_globals.get("__name__", "") if called else ""
    return module.startswith("numba.")


class _Compiled:
    """A kernel as Python calls it: from the cache if that is sound, and else compiled anew."""

    def __init__(
        self, function: Function, options: dict[str, Any], convert: Function | None
    ) -> None:
        self._function, self._convert = function, convert
        self._options = {"nogil": True, **options}
        self._dispatcher: Any = None
        self._entry: kernel_cache.Entry | None = None
        self._signatures_sealed = 0

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher is None:
            self._open(arguments)
        passed = tuple(map(self._convert, arguments)) if self._convert else arguments
        began = time.perf_counter()
        try:
            result = self._dispatcher(*passed)
        except _CACHE_FAULTS as error:
            if not _is_cache_fault(error):
                raise
            result = self._despite_the_cache(passed)
        if time.perf_counter() - began > _QUICKER_THAN_COMPILING:
            self._seal_new_code()
        return result

    def _seal_new_code(self) -> None:
        if self._entry and (known := len(self._dispatcher.signatures)) != self._signatures_sealed:
            self._signatures_sealed = known
            self._entry.seal()

    def _open(self, arguments: tuple[Any, ...]) -> None:
        entry = kernel_cache.Entry(self._function, (self._options, self._convert), arguments)
        dispatcher = self._jit(entry.name, cache=entry.is_usable())
        if not entry.is_stored:
            announce("compiling kernels for this machine; later runs will reuse them")
        if self._dispatcher is None:  # another thread may have been quicker
            self._entry, self._dispatcher = entry, dispatcher

    def _despite_the_cache(self, arguments: tuple[Any, ...]) -> Any:
        try:  # if only the saving failed, the code is there by now
            return self._dispatcher(*arguments)
        except _CACHE_FAULTS as error:
            if not _is_cache_fault(error):
                raise
            self._dispatcher = self._jit(self._function.__name__, cache=False)
        return self._dispatcher(*arguments)

    def _jit(self, name: str, cache: bool) -> Any:
        """Numba files a function under its name, so give it a copy with the entry's name."""
        original: Any = self._function
        copy = FunctionType(
            original.__code__,
            original.__globals__,
            name,
            original.__defaults__,
            original.__closure__,
        )
        copy.__qualname__ = name
        try:
            return numba.njit(cache=cache, **self._options)(copy)
        except (RuntimeError, OSError):  # numba has found no folder that it can write to
            return numba.njit(**self._options)(copy)
