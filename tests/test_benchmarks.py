"""The benchmark is too slow for the suite, but it must be able to start."""

import subprocess
import sys
from pathlib import Path


def test_the_rows_load_beside_the_real_packages():
    folder = Path(__file__).parent.parent / "benchmarks"
    program = "import rows; from chains import CTMC; from solvers import gth; print(len(rows.ROWS))"
    said = subprocess.check_output([sys.executable, "-c", program], cwd=folder, text=True)
    assert int(said) > 20
