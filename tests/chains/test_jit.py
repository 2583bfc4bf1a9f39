"""The cache of compiled kernels may cost time, but never the answer."""

import errno
import importlib
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import event

from chains import progress
from chains.jit import kernel

CALLER = """
from typing import NamedTuple
from chains.jit import kernel
import toy_settings
from toy_helper import helper
from toy_settings import OFFSET, OPTIONS

@kernel(**OPTIONS)
def answer(pair):
    return helper(pair.first) + OFFSET + toy_settings.SHIFT + min(1 / pair.second, 0)
"""
HELPER = """
from chains.jit import kernel

@kernel
def helper(x):
    return {factor} * x
"""
SETTINGS = """
import collections
OFFSET, SHIFT, OPTIONS = {offset}, {shift}, {options}
Pair = collections.namedtuple("Pair", {fields!r})
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Import a kernel anew, with other files round it; return its answer and if it compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "toy_caller.py").write_text(CALLER)

    def run(factor=2, offset=0, shift=0, options=None, fields="first second", second=1.0):
        (tmp_path / "toy_helper.py").write_text(HELPER.format(factor=factor))
        settings = SETTINGS.format(offset=offset, shift=shift, options=options or {}, fields=fields)
        (tmp_path / "toy_settings.py").write_text(settings)
        importlib.invalidate_caches()
        try:
            caller = importlib.import_module("toy_caller")
            with event.install_recorder("numba:compile") as compilations:
                answer = caller.answer(caller.toy_settings.Pair(first=10.0, second=second))
            return answer, bool(compilations.buffer)
        finally:
            for name in "toy_caller", "toy_helper", "toy_settings":
                sys.modules.pop(name, None)

    assert run() == (20, True)
    return run


def cached(tmp_path, pattern):
    """The toy's files, beside its source or in the newest folder for it under NUMBA_CACHE_DIR."""
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or tmp_path)
    newest = max(root.glob("*/toy_caller*.nbi"), key=os.path.getmtime)
    return sorted(newest.parent.glob(pattern))


def test_changed_source_does_not_reuse_a_kernel(toy, tmp_path):
    assert toy() == (20, False)
    assert toy(factor=3) == (30, True)
    assert toy(offset=1) == (21, True)
    assert toy(shift=2) == (22, True)
    assert toy(fields="second first") == (20, True)
    assert toy(second=0.0)[0] == 20
    with pytest.raises(ZeroDivisionError):
        toy(second=0.0, options={"error_model": "python"})
    assert toy(factor=4) == (40, True)
    assert len(cached(tmp_path, "*.nbi")) == 2


def test_what_is_long_unused_is_deleted(toy, tmp_path):
    folder = cached(tmp_path, "*.nbi")[0].parent
    removed = folder / "gone.loop_queuechains_0123456789abcdef-1.py311.nbi"
    foreign = folder / "other.loop-1.py311.nbi"
    for file in removed, foreign:
        file.touch()
        os.utime(file, (0, 0))
    toy(factor=3)
    assert (removed.exists(), foreign.exists()) == (False, True)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbi", lambda data: data[:20]),
        ("*.nbc", lambda data: data[:500] + bytes(200) + data[700:]),
    ],
)
def test_a_damaged_entry_is_replaced(toy, tmp_path, pattern, damage):
    (file,) = cached(tmp_path, pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert toy() == (20, True)
    assert toy() == (20, False)


def test_an_entry_that_can_be_neither_read_nor_deleted(toy, tmp_path):
    (index,) = cached(tmp_path, "*.nbi")
    index.unlink()
    index.mkdir()
    assert toy() == (20, True)


def test_a_full_disk(toy, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    monkeypatch.setattr(Path, "touch", full)
    assert toy(factor=3) == (30, True)


def test_no_folder_can_be_written(toy, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", refuse)
    assert toy(factor=3) == (30, True)


def test_compiling_is_announced_once_and_only_on_a_terminal(toy, monkeypatch, capsys):
    assert not capsys.readouterr().err
    progress.announce.cache_clear()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    toy()
    assert not capsys.readouterr().err
    toy(factor=3), toy(factor=4)
    assert capsys.readouterr().err.count("compiling") == 1


@pytest.mark.parametrize("fault", [TimeoutError, OSError, EOFError])
def test_a_kernel_that_has_run_is_never_run_again(fault):
    """A signal handler raises as the kernel returns, which looks like this to the caller."""

    @kernel
    def count(calls):
        calls[0] += 1
        if calls[0] == 1:
            raise fault("the caller's alarm")

    calls = np.zeros(1)
    with pytest.raises(fault, match="alarm"):
        count(calls)
    assert calls[0] == 1


def test_an_alarm_while_compiling_is_no_fault_of_the_cache(toy):
    class Alarm(event.Listener):
        has_rung = False

        def on_start(self, started):
            if not self.has_rung:
                self.has_rung = True
                raise TimeoutError("the caller's alarm")

        def on_end(self, ended):
            pass

    with event.install_listener("numba:compile", Alarm()), pytest.raises(TimeoutError):
        toy(factor=5)
