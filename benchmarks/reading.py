"""Reading a million transitions in each text format, against numpy.loadtxt on the same numbers."""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import sparse

import chains

# Name of the file, form, and whether the states have names.
FORMATS = {
    "Matrix Market": ("chain.mtx", None, False),
    "PRISM": ("prism.tra", "prism", False),
    "Storm": ("storm.tra", "storm", False),
    "Storm DRN": ("chain.drn", None, False),
    "CSV edges": ("edges.csv", "edges", False),
    "CSV edges, named states": ("named.csv", "edges", True),
    "CSV matrix": ("matrix.csv", "matrix", True),
}


def reading_times(name: str, transitions: int = 10**6, repeats: int = 3) -> tuple[float, float]:
    """Return the seconds that `chains.read` and ``numpy.loadtxt`` take, for one of `FORMATS`."""
    file_name, form, named = FORMATS[name]
    matrix = _random_matrix(transitions, dense=form == "matrix")
    states = [f"s{i}" for i in range(matrix.shape[0])] if named else None
    chain = chains.DTMC(matrix, states, normalize=True)
    with tempfile.TemporaryDirectory() as folder:
        ours, plain = Path(folder, file_name), Path(folder, "plain.txt")
        chains.write(chain, ours, form=form)
        plain.write_text(_bare_numbers(chain.matrix, dense=form == "matrix"))
        with warnings.catch_warnings(action="error"):
            assert (chains.read(ours).matrix != chain.matrix).nnz == 0
        return _best(lambda: chains.read(ours), repeats), _best(lambda: np.loadtxt(plain), repeats)


def _random_matrix(transitions: int, dense: bool) -> sparse.csr_array:
    rng = np.random.default_rng(0)
    per_row = round(transitions**0.5) if dense else 4
    size = transitions // per_row
    rows = np.repeat(np.arange(size), per_row)
    steps = np.tile(rng.choice(size, per_row, replace=False), size)
    return sparse.csr_array((rng.random(len(rows)), (rows, (rows + steps) % size)))


def _bare_numbers(matrix: sparse.csr_array, dense: bool) -> str:
    entries = matrix.tocoo()
    triples = zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
    rows = matrix.toarray().tolist() if dense else triples
    return "".join(" ".join(map(repr, row)) + "\n" for row in rows)


def _best(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    for each in FORMATS:
        seconds, baseline = reading_times(each)
        print(
            f"{each:24} {seconds:6.2f} s   loadtxt {baseline:5.2f} s   {seconds / baseline:4.1f}x"
        )
