"""With NUMBA_DISABLE_JIT=1 every kernel runs as plain Python, and must give the same answers."""

import ctypes
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from chains import CTMC
from solvers import first_passage, gth, stationary, transient
from solvers.elimination import dense
from solvers.kernels.blas import integer_bits
from support import matrices


def answers():
    dense._WARMUP.allows(np.inf)
    grid, steep = CTMC(matrices.tandem(9)), CTMC(matrices.valley(20, 1e30))
    batches = CTMC(matrices.mm1(60, 1e-9) + 1e-12 * sparse.eye_array(60, k=3))
    return {
        "dissection": stationary(grid, method="multifrontal").probabilities,
        "stack": gth(matrices.tandem(3).toarray()),
        "band": stationary(grid, method="banded").probabilities,
        "wide": stationary(steep, method="dense").probabilities,
        "birth-death": stationary(steep, method="recursion").probabilities,
        "cuts": stationary(batches, method="recursion").probabilities,
        "passage": first_passage(grid, 0, method="multifrontal").mean,
        "iteration": stationary(grid, method="iterative").probabilities,
        "transient": transient(CTMC(matrices.tandem(25)), 0, 0.5).probabilities,
    }


def test_the_answers_are_the_same():
    script = (
        f"import pickle, runpy, sys; sys.path[:0] = {sys.path!r};"
        f"pickle.dump(runpy.run_path({__file__!r})['answers'](), sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr.decode()
    interpreted = pickle.loads(done.stdout)
    for name, compiled in answers().items():
        floor = 1e-12 if name in ("iteration", "transient") else 0
        np.testing.assert_allclose(interpreted[name], compiled, 1e-13, floor, err_msg=name)


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_the_width_of_blas_integers_is_found(integer):
    def ddot(length, *_):
        return max(0, ctypes.cast(length, ctypes.POINTER(integer))[0])

    assert integer_bits(ddot) == 8 * ctypes.sizeof(integer)
