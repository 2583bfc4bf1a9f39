"""The one place where a file is opened, unpacked, measured and decoded."""

import codecs
import gzip
import io
import re
import tarfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from chains.errors import ChainError, InvalidChain
from chains.limits import require

_CHUNK = 2**20
# More than this is held only once the whole file is known to fit.
_HELD_UNMEASURED = 2**26
# Peak bytes of memory, while a file is parsed, for each of its bytes, lines and cells.
_PER_BYTE, _PER_LINE, _PER_CELL, _PER_BYTE_OF_A_LINE = 8, 150, 40, 100

# Two patterns that each begin with one character are found far sooner than their union.
_TINY = re.compile(r"-(?<=[eEdD]-)0*(?:[3-9]|[1-9]\d)\d\d"), re.compile(r"/ ?\d{300}")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FOREIGN = {
    b"MATLAB ": "a MATLAB file: save the matrix as Matrix Market or CSV",
    b"\x93NUMPY": "a bare NumPy array: pass numpy.load(path) to DTMC or CTMC",
    b"\xfd7zXZ": "packed with xz: unpack it, or pack it with gzip",
    b"BZh9": "packed with bzip2: unpack it, or pack it with gzip",
}
# From the stand-ins for bytes that are not UTF-8 to what those bytes mean on Windows.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


@dataclass
class Source:
    """A file being read, and the repairs made so far, which the user is told of at the end.

    Attributes
    ----------
    title, unit, first_line
        How messages name a place: what the text is if not the whole file, what its lines are
        called, and how many come before it.
    """

    path: Path
    encoding: str | None = None
    repairs: list[str] = field(default_factory=list)
    title: str = ""
    unit: str = "line"
    first_line: int = 0

    def fault(self, cause: str, line: int | None = None) -> InvalidChain:
        """Return the error to raise; `line` counts from 0."""
        return InvalidChain(f"{self._place(line)}: {cause}")

    def repaired(self, what: str, line: int | None = None) -> None:
        self.repairs.append(f"{self._place(line)}: {what}")

    def beside(self, path: Path) -> "Source":
        """Return another file that belongs to the same chain."""
        return Source(path, self.encoding, self.repairs)

    def holding(self, text: str, **place: Any) -> "Source":
        """Return a part of this file, such as a sheet or a section, which has the given text."""
        part = replace(self, **place)
        part.text = text
        return part

    def require_room(self, states: int, entries: int) -> None:
        memory = 100 * states + 80 * entries
        require(f"the chain in {self._place(None)}", states=states, nonzeros=entries, memory=memory)

    @cached_property
    def data(self) -> bytes:
        """The unpacked bytes."""
        with self.path.open("rb") as file:
            held: list[bytes] = []
            chunks = self._measured(self._chunks(file))
            for chunk in chunks:
                held.append(chunk)
                if len(held) * _CHUNK > _HELD_UNMEASURED and file.seekable():
                    held.clear()
                    for _ in chunks:
                        pass
                    file.seek(0)
                    return b"".join(self._measured(self._chunks(file)))
            return b"".join(held)

    @cached_property
    def text(self) -> str:
        r"""The text, with ``\n`` for every kind of line end."""
        for start, advice in _FOREIGN.items():
            if self.data.startswith(start):
                raise self.fault(f"this is {advice}")
        if self.data[257:262] == b"ustar":
            self.data = self._only_member()
        text = self._decoded().lstrip("\ufeff").rstrip("\x1a")
        del self.data
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in text:  # fixed-width exports pad with it
            text = text.replace("\0", " ")
        if "```" in text[:100]:  # copied along with its fence
            text = re.sub(r"(?m)^```\w*$", "", text)
        if not text or text.isspace():
            raise self.fault("the file is empty")
        return text

    @cached_property
    def lines(self) -> list[str]:
        """The lines, without those that are empty at the end."""
        lines = self.text.split("\n")
        while not lines[-1].strip():
            lines.pop()
        return lines

    @cached_property
    def may_underflow(self) -> bool:
        """Whether the text may hold a number too small for a float, which would parse as 0."""
        text = self.__dict__.get("text", "")
        return "0" * 200 in text or any(pattern.search(text) for pattern in _TINY)

    def filled_lines(self, start: int = 0, comment: str = "#") -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each line that holds more than a comment."""
        for number in range(start, len(self.lines)):
            if content := self.lines[number].partition(comment)[0].strip():
                yield number, content

    def _place(self, line: int | None) -> str:
        title = self.title or str(self.path)
        number = -1 if line is None else self.first_line + line + 1
        return title if number < 0 else f"{title}, {self.unit} {number}"

    def _chunks(self, file: Any) -> Iterator[bytes]:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        try:
            yield from iter(partial(stream.read, _CHUNK), b"")
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise self.fault(f"the gzip data is damaged ({error}): get the file again") from None

    def _measured(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Pass the chunks on, for as long as parsing them would fit in memory."""
        memory = line_length = 0
        binary = None
        for chunk in chunks:
            if binary is None:
                binary = chunk.startswith((ZIP, OLE))
            memory += _PER_BYTE * len(chunk)
            if not binary:
                codes = np.frombuffer(chunk, np.uint8)
                ends = max(int(np.count_nonzero(codes == end)) for end in b"\n\r")
                cells = max(int(np.count_nonzero(codes == mark)) for mark in b",;\t")
                memory += _PER_LINE * ends + _PER_CELL * cells
                line_length = 0 if ends else line_length + len(chunk)
            needed = memory + _PER_BYTE_OF_A_LINE * line_length
            require(f"reading the start of {self.path} alone", memory=needed)
            yield chunk

    def _only_member(self) -> bytes:
        """The one file in a tar archive, which is how Storm packs a model."""
        try:
            with tarfile.open(fileobj=io.BytesIO(self.data), mode="r:") as archive:
                files = list(islice((member for member in archive if not member.isdir()), 2))
        except (tarfile.TarError, ValueError, OverflowError) as error:
            raise self.fault(f"the tar archive is damaged ({error}): get the file again") from None
        if len(files) != 1 or not files[0].isfile() or files[0].issparse():
            raise self.fault(
                "this tar archive does not hold exactly one file: unpack it, and read the matrix"
            )
        return self.data[files[0].offset_data : files[0].offset_data + files[0].size]

    def _decoded(self) -> str:
        encoding = self.encoding or _marked_encoding(self.data)
        try:
            return self.data.decode(encoding or "utf-8")
        except LookupError:
            raise ChainError(f"encoding={encoding!r} is unknown: try one like 'cp1250'") from None
        except UnicodeError as error:
            if encoding:
                raise self.fault(
                    f"this is not {encoding} text ({error}): name the right one with encoding=..."
                ) from None
            line = self.data.count(b"\n", 0, getattr(error, "start", 0))
        self.repaired(
            "this is not UTF-8 and was read in the Windows code page 1252; "
            "if names look wrong, pass encoding=...",
            line,
        )
        return self.data.decode("utf-8", "surrogateescape").translate(_WINDOWS)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:400]
    for offset, encoding in (1, "utf-16-le"), (0, "utf-16-be"):
        if start[offset::2].count(0) > len(start) / 4 > start[1 - offset :: 2].count(0):
            return encoding
    return None


def shown(text: str) -> str:
    """Quote a piece of a file in a message."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
