"""Archives of ``scipy.sparse.save_npz``, and of ``numpy.savez`` with one square array.

``load_npz`` takes memory on the word of each header, and hands unchecked indices to native code.
Here sizes are checked first, and positions are worked out by NumPy, which checks its bounds.
"""

import io
import math
import tokenize
import zipfile
import zlib
from typing import BinaryIO

import numpy as np

from chains.chain import Chain
from chains.errors import ChainError
from chains.formats.listing import full_rows
from chains.formats.notes import apply_notes, notes_on
from chains.limits import require
from chains.parsing.entries import MATRIX, Entries, check_state_numbers
from chains.parsing.source import Source

_Arrays = dict[str, np.ndarray]
_Triples = tuple[np.ndarray, np.ndarray, np.ndarray]

_NOTES = "queuechains_notes"
_MEMORY_PER_STORED_BYTE = 10
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, ArithmeticError, SyntaxError),
)


def read_npz(source: Source) -> Entries:
    data = source.data
    try:
        arrays = _arrays(source, data)
        notes = arrays.pop(_NOTES, np.array(b"")).tobytes().decode("ascii").splitlines()
        size, (rows, columns, values) = _matrix(source, arrays)
        if not rows.shape == columns.shape == values.shape == (values.size,):
            raise ValueError("its arrays differ in length")
    except ChainError:
        raise
    except _DAMAGE as error:
        raise source.fault(
            f"this is not a valid archive of a matrix ({type(error).__name__}: {error}): "
            "save it again with scipy.sparse.save_npz"
        ) from None
    if values.dtype.kind not in "biuf":
        raise source.fault(f"the matrix holds {values.dtype} values: save real numbers")
    with np.errstate(all="ignore"):
        doubles = values.astype(float)
    entries = Entries(size, rows, columns, doubles, lambda k: (None, _printed(values[k])), MATRIX)
    check_state_numbers(source, entries)
    apply_notes(source, notes, entries)
    return entries


def write_npz(chain: Chain, file: BinaryIO, losses: list[str]) -> None:
    matrix, notes = full_rows(chain.matrix), "\n".join(notes_on(chain, losses))
    arrays: dict = {
        "format": b"csr",
        "shape": matrix.shape,
        "data": matrix.data,
        "indices": matrix.indices,
        "indptr": matrix.indptr,
        "_is_array": True,
        _NOTES: np.frombuffer(notes.encode("ascii"), np.uint8),
    }
    archive = io.BytesIO()  # a zip file is written out of order, which a gzip stream cannot be
    np.savez_compressed(archive, **arrays)
    file.write(archive.getbuffer())


def _arrays(source: Source, data: bytes) -> _Arrays:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise source.fault(
                "this zip archive holds neither arrays nor a workbook that can be read: unpack it, "
                "or save the sheet as .xlsx or CSV"
            )
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise ValueError("it is compressed in a way that NumPy does not use")
        stored = sum(member.file_size for member in members)
        require(f"unpacking {source.path}", memory=_MEMORY_PER_STORED_BYTE * stored)
        return {member.filename[:-4]: _array(source, archive, member) for member in members}


def _array(source: Source, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    npy = np.lib.format
    with archive.open(member) as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise source.fault(
                f"{member.filename} holds pickled objects, which are never loaded: "
                "save the matrix with scipy.sparse.save_npz"
            )
        count = math.prod(shape)
        require(f"the array {member.filename} in {source.path}", nonzeros=count, memory=40 * count)
        if count * dtype.itemsize > member.file_size:
            raise ValueError(f"{member.filename} is shorter than its header says")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _matrix(source: Source, arrays: _Arrays) -> tuple[int, _Triples]:
    if "format" not in arrays:
        squares = [a for a in arrays.values() if a.ndim == 2 and a.shape[0] == a.shape[1]]
        if len(squares) != 1:
            raise ValueError(f"of the arrays {sorted(arrays)}, {len(squares)} are square")
        rows, columns = np.nonzero(squares[0])
        return len(squares[0]), (rows, columns, squares[0][rows, columns])
    size, width = _whole(arrays["shape"]).tolist()
    if size != width or size < 0:
        raise source.fault(
            f"there are {size:,} rows and {width:,} columns: a chain's matrix must be square"
        )
    source.require_room(size, arrays["data"].size)
    layout = arrays["format"].astype(str).item()
    return size, _LAYOUTS[layout](arrays, size)


def _coordinates(arrays: _Arrays, size: int) -> _Triples:
    rows, columns = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
    return _whole(rows), _whole(columns), arrays["data"]


def _by_rows(arrays: _Arrays, size: int) -> _Triples:
    starts, indices = _whole(arrays["indptr"]), _whole(arrays["indices"])
    lengths = np.diff(starts)
    if len(starts) != size + 1 or starts.min() < 0 or starts[0] or starts.max() > len(indices):
        raise ValueError("indptr does not fit the matrix")
    return np.repeat(np.arange(size), lengths), indices[: starts[-1]], arrays["data"][: starts[-1]]


def _by_columns(arrays: _Arrays, size: int) -> _Triples:
    columns, rows, values = _by_rows(arrays, size)
    return rows, columns, values


def _by_blocks(arrays: _Arrays, size: int) -> _Triples:
    _, height, width = arrays["data"].shape
    rows, columns, blocks = _by_rows(arrays, size // height)
    block, i, j = np.nonzero(blocks)
    return rows[block] * height + i, columns[block] * width + j, blocks[block, i, j]


def _by_diagonals(arrays: _Arrays, size: int) -> _Triples:
    diagonal, columns = np.nonzero(arrays["data"][:, :size])
    rows = columns - _whole(arrays["offsets"])[diagonal]
    inside = (rows >= 0) & (rows < size)
    return rows[inside], columns[inside], arrays["data"][diagonal, columns][inside]


_LAYOUTS = {
    "coo": _coordinates,
    "csr": _by_rows,
    "csc": _by_columns,
    "bsr": _by_blocks,
    "dia": _by_diagonals,
}


def _whole(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "iu" or array.ndim != 1:
        raise ValueError("positions must be flat arrays of integers")
    return array.astype(np.int64)


def _printed(value: np.generic) -> str:
    """The shortest digits that give the value in its own precision."""
    return str(int(value.item()) if value.dtype.kind == "b" else value)
