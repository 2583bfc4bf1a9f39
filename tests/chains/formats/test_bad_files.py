"""Damaged and oversized files give a chain or a ChainError, quickly and in little memory."""

import gzip
import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chains import CTMC, DTMC, ChainError, TooLarge, limits, read, write

pytestmark = pytest.mark.filterwarnings("ignore::chains.ChainWarning")

LABELS = {"init": [True, False, False], "end": [False, True, True]}
CHAINS = [
    DTMC([[0.25, 0.75, 0], [0, 0, 1], [0.5, 0, 0.5]], ["a", "b c", "=d"], labels=LABELS),
    CTMC([[0, 3, 1], [0, 0, 0], [4, 0, 0]], {"n": [0, 1, 1], "up": [True, True, False]}),
    DTMC([[0.5, 0.5, 0], [0, 0, 1], [1, 0, 0]], labels=LABELS),
]
FORMATS = [(f"a.{end}", None) for end in ("csv", "tsv.gz", "mtx", "npz", "tra", "drn")]
FORMATS += [("a.csv", "edges"), ("a.tra", "storm")]
PIECES = [
    *"\n\r\t ,;:|\"'#%@$!()[]/-.0129e=\0\xe9\u0663\u00b2\U0010ffff",
    *("nan", "inf", "1e308", "1e999", "1/0", "9" * 18, "9" * 5000, "\n\n", "state 1", "Total"),
]
EDITS = st.tuples(
    st.integers(0, 2000),
    st.integers(0, 8),
    st.sampled_from([b"", *(piece.encode() for piece in PIECES)]) | st.binary(max_size=3),
)
OPTIONS = st.sampled_from([{}, {"normalize": True}, {"kind": "ctmc"}, {"transpose": True}])


def assert_chain_or_refusal(path, options):
    try:
        with limits(states=10_000):
            chain = read(path, **options)
    except ChainError as error:
        assert str(path.parent) in str(error)
    else:
        assert (chain.moves.data > 0).all()
        assert np.isfinite(chain.exit_rates).all()
        type(chain)(chain.matrix, list(chain.states), labels=chain.labels)


@pytest.mark.parametrize(("name", "form"), FORMATS)
def test_mutated_files(tmp_path, name, form):
    originals = []
    for number, chain in enumerate(CHAINS):
        (folder := tmp_path / str(number)).mkdir()
        write(chain, folder / name, form=form)
        originals += [(path, path.read_bytes()) for path in sorted(folder.iterdir())]

    @settings(max_examples=25)
    @given(st.sampled_from(originals), st.lists(EDITS, min_size=1, max_size=3), OPTIONS)
    def check(original, edits, options):
        path, content = original
        mutated = bytearray(content)
        for place, length, piece in edits:
            start = place % (len(mutated) + 1)
            mutated[start : start + length] = piece
        path.write_bytes(mutated)
        try:
            assert_chain_or_refusal(path.with_name(name), options)
        finally:
            path.write_bytes(content)

    check()


def test_a_limit_can_be_raised(saved):
    path = saved("ctmc\n0 99 1\n", "a.tra")
    with limits(states=99), pytest.raises(TooLarge, match=r"100 states.*limits\(states="):
        read(path)
    with limits(states=100):
        assert len(read(path)) == 100


CAPPED = """
import resource, sys
import chains

resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in sys.argv[1:]:
    try:
        chains.read(path)
    except chains.TooLarge as error:
        print(error)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def archive_claiming(shape, length):
    """An npz whose one array has this shape in its header, and this length in the directory."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.npy", header.getvalue() + bytes(1000))
        archive.filelist[0].file_size = length
    return content.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_oversized_files_are_refused_before_the_memory_is_taken(saved, tmp_path):
    def endless(piece):  # 20 GB, as gzip members in a row
        return gzip.compress(piece * (2**22 // len(piece))) * 5000

    huge, banner = 10**12, "%%MatrixMarket matrix {} real general\n"
    files = {
        "states.tra": f"{huge} 1\n0 0 1\n",
        "moves.tra": f"1 {huge}\n0 0 1\n",
        "index.tra": f"dtmc\n0 {huge} 1\n",
        "states.drn": f"@type: DTMC\n@nr_states\n{huge}\n@model\n",
        "states.mtx": banner.format("coordinate") + f"{huge} {huge} 1\n1 1 1\n",
        "dense.mtx": banner.format("array") + "1000000 1000000\n1\n",
        "lines.tra.gz": endless(b"0 0 1\n"),
        "line.csv.gz": endless(b"0"),
        "header.npz": archive_claiming((10**6, 10**6), 1128),
        "expanding.npz": archive_claiming((10**9,), 8 * 10**9),
    }
    paths = [saved(content, name) for name, content in files.items()]
    shape = {"format": "coo", "shape": [huge, huge], "row": [0], "col": [0], "data": [1.0]}
    np.savez(tmp_path / "shape.npz", **shape)
    paths.append(tmp_path / "shape.npz")
    child = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    *refusals, peak_kilobytes = child.stdout.splitlines()
    for path, refusal in zip(paths, refusals, strict=True):
        assert path.name in refusal
        assert "make it smaller" in refusal  # predicted, not found out by running short
    assert int(peak_kilobytes) < 250_000
