"""What must be known of an ``.xlsx`` or ``.ods`` file before calamine opens it.

calamine takes memory for every cell between the corners of a sheet, and gives an empty cell for
an error or for a formula that was never worked out. One pass over the XML finds both.
"""

import copy
import posixpath
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from xml.parsers import expat

from chains.limits import require
from chains.parsing.source import Source

_CHUNK = 2**20
_PER_UNPACKED_BYTE, _PER_CELL = 4, 120
_REFERENCE = re.compile(r"([A-Za-z]+)(\d+)")
_UNCALCULATED = "=(never calculated)"

_Attributes = dict[str, str]


@dataclass
class Survey:
    """The extent of a sheet from A1, and the text to show for each cell without a value."""

    height: int = 0
    width: int = 0
    characters: int = 0
    faults: dict[tuple[int, int], str] = field(default_factory=dict)

    @property
    def memory(self) -> int:
        return _PER_CELL * self.height * self.width + _PER_UNPACKED_BYTE * self.characters

    def include(self, height: int, width: int, characters: int = 0) -> None:
        self.height, self.width = max(self.height, height), max(self.width, width)
        self.characters += characters


def check_unpacked_size(source: Source, archive: zipfile.ZipFile) -> None:
    """Refuse an archive that unpacks past the limits, or to more than its directory says."""
    members = archive.infolist()
    require(
        f"unpacking {source.path}", memory=_PER_UNPACKED_BYTE * sum(m.file_size for m in members)
    )
    for member in map(copy.copy, members):
        member.file_size += 1  # one byte too many fails the checksum
        with archive.open(member) as file:
            while file.read(_CHUNK):
                pass


def survey_xlsx(archive: zipfile.ZipFile, name: str) -> Survey:
    """Survey one sheet of an Excel workbook."""
    book = _elements(archive, "xl/workbook.xml")
    link = next(own["id"] for tag, own in book if tag == "sheet" and own["name"] == name)
    links = _elements(archive, "xl/_rels/workbook.xml.rels")
    target = next(own["Target"] for _, own in links if own.get("Id") == link)
    sheet = _ExcelSheet(_shared_lengths(archive))
    _parse(archive, posixpath.join("xl", target).lstrip("/"), sheet.start, sheet.end, sheet.add)
    # Some libraries store 0 for each formula, and leave the rest to Excel.
    if not sheet.has_results and any(own.get("fullCalcOnLoad") for _, own in book):
        sheet.survey.faults |= dict.fromkeys(sheet.zeros, _UNCALCULATED)
    return sheet.survey


def survey_ods(archive: zipfile.ZipFile) -> dict[str, Survey]:
    """Survey every sheet of an OpenDocument workbook."""
    book = _OpenDocument()
    _parse(archive, "content.xml", book.start, book.end, book.add)
    return book.surveys


class _Cells:
    """Follows the position and the text of each cell."""

    def __init__(self) -> None:
        self.survey, self.row, self.column = Survey(), 0, 0
        self.cell: _Attributes = {}
        self.text = ""

    def add(self, text: str) -> None:
        self.text += text


class _ExcelSheet(_Cells):
    def __init__(self, shared_lengths: list[int]) -> None:
        super().__init__()
        self.shared_lengths, self.is_formula, self.has_results = shared_lengths, False, False
        self.zeros: list[tuple[int, int]] = []

    def start(self, tag: str, own: _Attributes) -> None:
        if tag == "row":
            self.row, self.column = int(own.get("r", self.row + 1)), 0
        elif tag == "c":
            self.cell, self.text, self.is_formula = own, "", False
            self.column += 1
            if place := _REFERENCE.fullmatch(own.get("r", "")):
                self.row, self.column = int(place[2]), 0
                for letter in place[1].upper():
                    self.column = 26 * self.column + ord(letter) - ord("A") + 1

    def end(self, tag: str) -> None:
        if tag == "f":
            self.text, self.is_formula = "", True
        kind, text = self.cell.get("t"), self.text.strip()
        if tag != "c" or not (text or self.is_formula or kind in ("str", "inlineStr")):
            return
        length = self.shared_lengths[int(text)] if kind == "s" and text else 0
        self.survey.include(self.row, self.column, length)
        place = self.row - 1, self.column - 1
        if kind == "e" or (not text and kind not in ("str", "inlineStr")):
            self.survey.faults[place] = text or _UNCALCULATED
        elif self.is_formula and text == "0":
            self.zeros.append(place)
        elif self.is_formula:
            self.has_results = True


class _OpenDocument(_Cells):
    def __init__(self) -> None:
        super().__init__()
        self.surveys: dict[str, Survey] = {}
        self.rows = 1

    def start(self, tag: str, own: _Attributes) -> None:
        if tag == "table":
            self.survey, self.row = self.surveys.setdefault(own.get("name", ""), Survey()), 0
        elif tag == "table-row":
            self.rows, self.column = int(own.get("number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            self.cell, self.text = own, own.get("string-value", "")

    def end(self, tag: str) -> None:
        if tag == "table-row":
            self.row += self.rows
        elif tag.endswith("table-cell"):
            kind, columns = self.cell.get("value-type"), self.cell.get("number-columns-repeated")
            place, count = (self.row, self.column), int(columns or 1)
            self.column += count
            if kind or "formula" in self.cell or "value" in self.cell:
                characters = len(self.text) * self.rows * count
                self.survey.include(self.row + self.rows, self.column, characters)
                if self.cell.get("calcext:value-type") == "error" or not (
                    kind or self.text or "value" in self.cell
                ):
                    self.survey.faults[place] = self.text.strip() or _UNCALCULATED


def _shared_lengths(archive: zipfile.ZipFile) -> list[int]:
    lengths = [0]

    def add(text: str) -> None:
        lengths[-1] += len(text)

    for name in archive.namelist():
        if name.lower() == "xl/sharedstrings.xml":
            _parse(archive, name, None, lambda tag: lengths.extend([0] * (tag == "si")), add)
    return lengths


def _elements(archive: zipfile.ZipFile, name: str) -> list[tuple[str, _Attributes]]:
    found: list[tuple[str, _Attributes]] = []
    _parse(archive, name, lambda tag, own: found.append((tag, own)))
    return found


@lru_cache(maxsize=256)
def _local(name: str) -> str:
    """LibreOffice's own attributes keep their prefix, since they double standard ones."""
    return name if name.startswith("calcext:") else name.rpartition(":")[2]


def _parse(
    archive: zipfile.ZipFile,
    name: str,
    start: Callable[[str, _Attributes], None] | None,
    end: Callable[[str], None] | None = None,
    text: Callable[[str], None] | None = None,
) -> None:
    """Stream a part to the handlers, with names that have no prefix."""

    def refuse_entities(*_: object) -> None:
        raise ValueError(f"{name} declares XML entities")

    parser = expat.ParserCreate()
    parser.buffer_text, parser.EntityDeclHandler = True, refuse_entities
    parser.CharacterDataHandler = text
    if start:
        parser.StartElementHandler = lambda tag, own: start(
            _local(tag), {_local(key): value for key, value in own.items()}
        )
    if end:
        parser.EndElementHandler = lambda tag: end(_local(tag))
    with archive.open(name) as file:
        parser.ParseFile(file)
