"""What numba's cache leaves to its user: telling when an entry is stale, damaged or old.

Numba renews an entry only when the kernel's own file changes. Here an entry's name holds a
fingerprint of all that goes into its code, so a changed kernel never finds an old entry. Beside
each file lies an empty one, its seal, which has the file's checksum in its name.
"""

import functools
import hashlib
import inspect
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

# Two versions of a kernel may be in use at once, by two environments that share a checkout.
_VERSIONS_KEPT = 2
_SECONDS_KEPT = 90 * 86_400
_ENTRY_NAME = re.compile(r"(?P<kernel>.*_queuechains_)[0-9a-f]{16}")
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "scipy"}
_TOOLCHAIN = sys.version, numba.__version__, llvmlite.__version__, np.__version__


class Entry:
    """The files of one kernel, compiled with `options` for named tuples like its `arguments`."""

    def __init__(self, function: Callable[..., Any], options: Any, arguments: Any) -> None:
        # The path keeps installations that share a cache away from each other's files.
        self._source = Path(inspect.getfile(function)).absolute()
        # Numba's key for a compiled function leaves out this switch.
        checks = os.environ.get("NUMBA_BOUNDSCHECK")
        inputs = _TOOLCHAIN, checks, self._source, function, options, list(_layouts(arguments))
        digest = hashlib.sha256("\0".join(_describe(inputs, {})).encode())
        self.name = f"{function.__name__}_queuechains_{digest.hexdigest()[:16]}"
        self.is_stored = False  # whether `is_usable` has found sound files

    def is_usable(self) -> bool:
        """Delete the files if any is damaged, since it might be run. False if that fails."""
        try:
            files = self._files()
            if all(_seal_of(file).exists() for file in files):
                for file in files:
                    with suppress(OSError):
                        _seal_of(file).touch()  # the time of last use
                self.is_stored = bool(files)
                return True
        except OSError:
            pass
        try:
            for file in self._files("*"):
                file.unlink(missing_ok=True)
        except OSError:
            return False
        return True

    def seal(self) -> None:
        """Vouch for the files that numba has just written, if any, and make room for them."""
        with suppress(OSError):
            files = [file for file in self._files() if not _seal_of(file).exists()]
            for file in files:
                _seal_of(file).touch()
            for folder in {file.parent for file in files}:
                _prune(folder)

    def _files(self, ending: str = "*.nb[ic]") -> list[Path]:
        pattern = f"*{self.name}{ending}"
        found = list((self._source.parent / "__pycache__").glob(pattern))
        return sorted(found + [file for root in _roots() for file in root.glob(f"*/{pattern}")])


def _roots() -> list[Path]:
    """The folders that numba's manual names for a cache that is not beside the source."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    user = os.environ.get("XDG_CACHE_HOME", "~/.cache")
    places = f"{user}/numba", "~/Library/Caches/numba", "~/AppData/Local/numba/Cache"
    return [Path(os.path.expanduser(place)) for place in places]


def _seal_of(file: Path) -> Path:
    return file.with_name(f"{file.name}.{hashlib.sha256(file.read_bytes()).hexdigest()[:12]}")


def _prune(folder: Path) -> None:
    """Delete each kernel's older versions, and whatever has not been used for months."""
    kernels: dict[str, dict[str, list[Path]]] = {}
    for file in folder.iterdir():
        if found := _ENTRY_NAME.match(file.name):
            kernels.setdefault(found["kernel"], {}).setdefault(found[0], []).append(file)
    for versions in kernels.values():
        used = {name: max(f.stat().st_mtime for f in files) for name, files in versions.items()}
        for rank, name in enumerate(sorted(used, key=used.__getitem__, reverse=True)):
            if rank >= _VERSIONS_KEPT or used[name] < time.time() - _SECONDS_KEPT:
                for file in versions[name]:
                    file.unlink(missing_ok=True)


def _layouts(argument: Any) -> Iterator[tuple[str, ...]]:
    """A kernel finds the field of a named tuple by its position."""
    if isinstance(argument, tuple):
        if hasattr(argument, "_fields"):
            yield argument._fields
        for item in argument:
            yield from _layouts(item)


def _describe(thing: Any, seen: dict[int, Any]) -> Iterator[str]:
    """Spell out a value, and all the code and values that it refers to."""
    if isinstance(thing, dict):
        thing = list(thing.items())
    if isinstance(thing, set | frozenset):
        thing = sorted(thing, key=repr)
    if isinstance(thing, tuple | list):
        yield f"{type(thing).__name__} {getattr(thing, '_fields', len(thing))}"
        for item in thing:
            yield from _describe(item, seen)
    elif isinstance(thing, np.ndarray):
        yield f"{thing.dtype} {thing.shape} {thing.tobytes().hex()}"
    elif isinstance(thing, CodeType):
        yield from _describe((thing.co_code, thing.co_names, thing.co_consts), seen)
    elif isinstance(thing, ModuleType):
        yield thing.__name__
    elif not (isinstance(thing, FunctionType | type) or hasattr(thing, "__wrapped__")):
        yield repr(thing)
    else:
        yield f"{thing.__module__}.{thing.__name__}"
        if id(thing) not in seen and not _is_library(thing.__module__):
            seen[id(thing)] = thing
            yield _source_digest(thing.__module__)
            yield from _describe(_referents(thing), seen)


def _referents(thing: Any) -> list[Any]:
    """What a function, a class, or a decorated function such as a kernel is made of."""
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__, getattr(thing, "jit_options", None)]
    if isinstance(thing, type):
        methods = [member for member in vars(thing).values() if isinstance(member, FunctionType)]
        return [getattr(thing, "_fields", None), *methods]
    names = sorted(_names(thing.__code__))
    values = [thing.__globals__[name] for name in names if name in thing.__globals__]
    values += [cell.cell_contents for cell in thing.__closure__ or ()]
    for value in values:  # grows by the attributes of our own modules
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            members = [vars(value)[name] for name in names if name in vars(value)]
            values += [member for member in members if not any(member is v for v in values)]
    return [thing.__code__, thing.__defaults__, *values]


def _names(code: CodeType) -> set[str]:
    inner = [_names(each) for each in code.co_consts if isinstance(each, CodeType)]
    return set(code.co_names).union(*inner)


def _is_library(module: str | None) -> bool:
    return module is None or module.partition(".")[0] in _LIBRARIES


@functools.cache
def _source_digest(module: str) -> str:
    """A file may also register things with numba that none of its functions refers to."""
    try:
        return hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes()).hexdigest()
    except (KeyError, TypeError, OSError):  # not imported from a file of its own
        return ""
