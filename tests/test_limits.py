"""Absurd requests are refused in a process that could not hold them."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import resource
from scipy import sparse
from builders import *
from chains import *

resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
near_one = 1 - 1e-15
for call in [
    "DTMC(sparse.coo_array((10**12, 10**12)))",
    "NTPolicyQueue(0.5, 10**9, 10**9).stationary()",
    "NTPolicyQueue(0.5, 10**9, 10**9).transient(5)",
    "NTPolicyQueue(0.5, 3, 5).transient(5, customers=10**12)",
    "NPolicyMG1(0.5, 1.0, 10**9).stationary()",
    "NPolicyMG1(0.5, 1.0, 3).transient(1e300)",
    "NPolicyMG1(near_one, 1.0, 3).stationary()",
    "MG1(near_one, 1.0).stationary()",
    "MG1(0.5, 1.0, 10**12).build()",
    "MMc(near_one, 1, 1).stationary()",
    "MMc(0.5, 1, 1).transient(1e300)",
    "MMc(0.5, 1, 1).build(max_level=10**12)",
    "VacationMM1(near_one, 1, 2.0).stationary()",
    "DPolicyMG1(near_one, 1.0, 2).stationary()",
    "DPolicyMG1(0.5, 1.0, 1e12).stationary()",
    "DiscreteVacationQueue(near_one / 2, 0.5, 4).stationary()",
    "DiscreteVacationQueue(0.2, 0.5, 10**9).stationary()",
    "FiniteSourceMG1(10**9, 1e-9, 1.0).stationary()",
]:
    try:
        eval(call)
    except TooLarge as error:
        assert "limit" in str(error), error
    else:
        raise SystemExit(f"{call} was accepted")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_too_large_comes_before_the_memory_is_taken():
    env = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
