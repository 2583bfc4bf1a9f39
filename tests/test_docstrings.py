"""The docstrings of the public interface have their sections, and their examples run."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import queuechains

PUBLIC = {
    name: thing
    for name in queuechains.__all__
    if inspect.isclass(thing := getattr(queuechains, name)) or inspect.isfunction(thing)
}
# Users call these classes. They get the others as results or errors, or derive from them.
CONSTRUCTED = [
    name
    for name, thing in PUBLIC.items()
    if inspect.isclass(thing)
    and not inspect.isabstract(thing)
    and (
        issubclass(thing, queuechains.TimeLaw)
        or hasattr(thing, "load")
        or name in ("Batch", "CTMC", "DTMC", "RepeatingChain", "TimedChain", "Timer")
    )
]
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if inspect.isfunction(thing)} | {
    f"{owner}.{method}": getattr(PUBLIC[owner], method)
    for owner in ("RateBuilder", "DPolicyMG1")
    for method in ("build", "busy_period", "simulate", "stationary", "transient")
}


def sections(thing):
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(thing.__doc__), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def examples():
    """Those of each public name and of its public members, inherited ones included."""
    found = {}
    for thing in PUBLIC.values():
        for owner in getattr(thing, "__mro__", [thing]):
            if owner.__module__.partition(".")[0] in ("builders", "chains", "solvers"):
                tests = doctest.DocTestFinder().find(owner, module=False, globs={})
                found |= {test.name: test for test in tests if test.examples}
    return found


def run_examples():
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in examples().values():
        test.globs["__name__"] = "__main__"
        runner.run(test)
    print(f"{runner.failures} failed of {runner.tries}")


def test_each_example_runs_on_its_own(tmp_path):
    statements = [example for test in examples().values() for example in test.examples]
    assert [example.source for example in statements if example.options] == []  # none is skipped
    # The inputs are so small that the kernels run faster as plain Python than they compile.
    root = str(Path(queuechains.__file__).parent.parent)
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": root}
    done = subprocess.run(
        [sys.executable, __file__], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout == f"0 failed of {len(statements)}\n", done.stdout + done.stderr


@pytest.mark.parametrize("name", PUBLIC | FUNCTIONS)
def test_there_is_an_example(name):
    assert ">>> " in sections((PUBLIC | FUNCTIONS)[name]).get("Examples", "")


@pytest.mark.parametrize("name", [*FUNCTIONS, *CONSTRUCTED])
def test_each_parameter_the_result_and_the_errors_are_described(name):
    thing = (PUBLIC | FUNCTIONS)[name]
    found, signature = sections(thing), inspect.signature(thing)
    headings = " ".join(re.findall(r"^[\w*][\w*, ]*", found["Parameters"], flags=re.M))
    named = {p.name for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD}
    assert named - {"self", *re.findall(r"\w+", headings)} == set()
    assert "Raises" in found
    if name in FUNCTIONS and signature.return_annotation not in (None, "None"):
        assert "Returns" in found or "Yields" in found


if __name__ == "__main__":
    run_examples()
