"""Excel and OpenDocument workbooks. A sheet is read like the same table in a CSV file."""

import io
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple
from xml.parsers import expat

from chains.errors import ChainError, InvalidChain
from chains.formats.workbook_survey import Survey, check_unpacked_size, survey_ods, survey_xlsx
from chains.limits import require
from chains.parsing.entries import Entries
from chains.parsing.options import Options
from chains.parsing.source import OLE, ZIP, Source
from chains.parsing.tables import read_table
from chains.parsing.tables.edge_layout import find_edge_list
from chains.parsing.tables.sheet import Sheet, sheet_of

_Cells = list[list[Any]]
_Found = dict[str, tuple[Source, Entries]]
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, expat.ExpatError, struct.error, EOFError, OSError),
    *(ValueError, TypeError, LookupError, ArithmeticError, AssertionError, RuntimeError),
    StopIteration,
)


class _Workbook(NamedTuple):
    names: list[str]
    visible: list[str]
    cells: Callable[[str], _Cells]


def is_workbook(source: Source) -> bool:
    """Whether the bytes are those of a workbook, whatever the file is called."""
    if not source.data.startswith(ZIP):
        return source.data.startswith(OLE)
    try:
        names = zipfile.ZipFile(io.BytesIO(source.data)).namelist()
    except _DAMAGE:
        return source.path.suffix.lower() in (".xlsx", ".xlsm", ".ods")
    return not {"xl/workbook.xml", "content.xml"}.isdisjoint(names)


def read_workbook(source: Source, sheet: Any, options: Options) -> tuple[Source, Entries]:
    """Return the sheet that was asked for, or else the only one with a chain, and its entries."""
    with _refusing_damage(source):
        book = _old_excel(source) if source.data.startswith(OLE) else _zipped(source)
    names = book.visible if sheet is None else [_chosen(source, book.names, sheet)]
    matrices: _Found = {}
    lists: _Found = {}
    faults: dict[str, InvalidChain] = {}
    for name in names:
        if not (table := _table(source, book, name)):
            continue
        try:
            entries = read_table(table, options)
        except InvalidChain as fault:
            if len(names) == 1 or sum(row.count for row in islice(table.rows(), 30)) > 3:
                faults[name] = fault
            continue
        if entries.size > 1 or len(names) == 1:
            is_list = not options.form and find_edge_list(table, certain=False)
            (lists if is_list else matrices)[name] = table.source, entries
    found = matrices or lists
    if len(found) > 1:
        raise source.fault(f"the sheets {list(found)} each hold a matrix: choose with sheet=...")
    if not found and len(faults) == 1:
        raise faults.popitem()[1]
    if not found:
        raise source.fault(
            f"no matrix can be read from the sheets {names}: choose one with sheet=... to see why"
        )
    name, result = found.popitem()
    if others := [*faults, *lists]:
        source.repaired(
            f"the sheet {name!r} was read, since the tables in {others} are not matrices; choose"
            " with sheet=..."
        )
    return result


def _chosen(source: Source, names: list[str], sheet: Any) -> str:
    is_position = isinstance(sheet, Integral) and not isinstance(sheet, bool)
    for name in names:
        if not is_position and name.strip().casefold() == str(sheet).strip().casefold():
            return name
    if str(sheet) in map(str, range(len(names))):
        return names[int(sheet)]
    raise source.fault(f"there is no sheet {sheet!r}: choose one of {names}, or count from 0")


def _table(source: Source, book: _Workbook, name: str) -> Sheet | None:
    with _refusing_damage(source):
        rows = [row if row.count("") < len(row) else [] for row in book.cells(name)]
    if not any(str(cell).strip() for row in rows for cell in row):
        return None
    return sheet_of(source, rows, title=f"{source.path}, sheet {name!r}", unit="row", repairs=[])


def _zipped(source: Source) -> _Workbook:
    import python_calamine as calamine

    archive = zipfile.ZipFile(io.BytesIO(source.data))
    check_unpacked_size(source, archive)
    # All the sheets of an OpenDocument file are loaded at once.
    surveys = survey_ods(archive) if "content.xml" in archive.namelist() else {}
    _require_room(source, surveys)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.data))

    def cells(name: str) -> _Cells:
        survey = surveys.get(name) or survey_xlsx(archive, name)
        _require_room(source, {name: survey})
        rows: _Cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        if survey.faults:
            rows += [[] for _ in range(len(rows), survey.height)]
            rows = [row + [""] * (survey.width - len(row)) for row in rows]
        for (i, j), text in survey.faults.items():
            rows[i][j] = text
        return rows

    sheets = [each for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    visible = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    return _Workbook([each.name for each in sheets], visible, cells)


def _old_excel(source: Source) -> _Workbook:
    """Unlike calamine, xlrd keeps the errors of an ``.xls`` file and leaves its gaps unfilled."""
    import xlrd

    book = xlrd.open_workbook(file_contents=source.data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:  # Excel makes a date of 1/2
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        is_error = cell.ctype == xlrd.XL_CELL_ERROR
        return xlrd.error_text_from_code[cell.value] if is_error else cell.value

    def cells(name: str) -> _Cells:
        sheet = book.sheet_by_name(name)
        rows = [list(map(value, row)) for row in sheet.get_rows()]
        characters = sum(len(cell) for row in rows for cell in row if isinstance(cell, str))
        _require_room(source, {name: Survey(sheet.nrows, sheet.ncols, characters)})
        return [row and row + [""] * (sheet.ncols - len(row)) for row in rows]

    visible = [sheet.name for sheet in book.sheets() if not sheet.visibility]
    return _Workbook(book.sheet_names(), visible, cells)


def _require_room(source: Source, surveys: dict[str, Survey]) -> None:
    if surveys:
        name, largest = max(surveys.items(), key=lambda item: item[1].memory)
        require(
            f"{source.path}, whose sheet {name!r} reaches row {largest.height:,} and column "
            f"{largest.width:,},",
            memory=sum(survey.memory for survey in surveys.values()),
        )


@contextmanager
def _refusing_damage(source: Source) -> Iterator[None]:
    from python_calamine import CalamineError
    from xlrd import XLRDError
    from xlrd.compdoc import CompDocError

    try:
        yield
    except ChainError:
        raise
    except (*_DAMAGE, CalamineError, XLRDError, CompDocError) as error:
        raise source.fault(
            f"the workbook is damaged or has a password ({type(error).__name__}: {error}): "
            "save it again without one, or save the sheet as CSV"
        ) from None
