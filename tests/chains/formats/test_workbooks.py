"""Workbooks are read by the table rules, within the limits."""

import datetime
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from chains import ChainWarning, InvalidChain, TooLarge, limits, read

pytestmark = pytest.mark.filterwarnings("error::chains.ChainWarning")

P = [[0.9, 0.1], [1 / 3, 2 / 3]]
WEATHER = [["", "dry", "wet"], ["dry", *P[0]], ["wet", *P[1]]]
NOTES = [["Source", "almanac"], ["Year", 2020]]
every_format = pytest.mark.parametrize("name", ["a.xlsx", "a.xls", "a.ods"])


@pytest.fixture
def workbook(tmp_path):
    """Save sheets, each given as rows, with their first cell at a row and a column."""

    def save(name, sheets, corner=(0, 0)):
        path, (top, left) = tmp_path / name, corner
        if name.endswith(".xls"):
            book = xlwt.Workbook()
            for title, rows in sheets.items():
                sheet = book.add_sheet(title)
                for i, row in enumerate(rows, top):
                    for j, cell in enumerate(row, left):
                        if cell == "#DIV/0!":
                            sheet.row(i).set_cell_error(j, cell)
                        else:
                            sheet.write(i, j, cell)
            book.save(path)
            return path
        with pd.ExcelWriter(path, engine="odf" if name.endswith(".ods") else "openpyxl") as writer:
            for title, rows in sheets.items():
                place = {"startrow": top, "startcol": left, "header": False, "index": False}
                pd.DataFrame(map(dict, map(enumerate, rows))).to_excel(
                    writer, sheet_name=title, **place
                )
        return path

    return save


def rewritten(path, member, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[member]
    parts[member] = parts[member].replace(old, new, 1)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@every_format
@pytest.mark.parametrize(
    ("rows", "states"),
    [
        ([["Weather, by\nday"], [], *WEATHER], ["dry", "wet"]),
        (P, [0, 1]),
        ([["", 1, 2], [1, *P[0]], [2, *P[1]]], [1, 2]),
        ([["To \\ From", "a b", "c"], ["a b", "90%", "1/3"], ["c", 0.1, 2 / 3]], ["a b", "c"]),
        ([["from", "to", "p"], *([i, j, P[i][j]] for i in (0, 1) for j in (0, 1))], [0, 1]),
    ],
)
def test_the_one_sheet_with_a_matrix_is_read(workbook, name, rows, states):
    chain = read(workbook(name, {"Notes": NOTES, "Empty": [], "Data": rows}, corner=(2, 1)))
    assert chain.states == states
    assert chain.matrix.toarray().tolist() == P


@every_format
def test_choosing_a_sheet(workbook, name):
    path = workbook(name, {"Notes": NOTES, "2020": WEATHER, "Plain": P})
    with pytest.raises(InvalidChain, match=r"\['2020', 'Plain'\].*sheet="):
        read(path)
    for sheet in "2020", 1, "1":
        assert read(path, sheet=sheet).states == ["dry", "wet"]
    assert read(path, sheet="plain").states == [0, 1]
    with pytest.raises(InvalidChain, match=r"no sheet 3.*'Notes'"):
        read(path, sheet=3)
    with pytest.raises(InvalidChain, match="sheet 'Notes'"):
        read(path, sheet=0)


def test_a_faulty_matrix_on_another_sheet_is_mentioned(workbook):
    faulty = [*WEATHER[:2], ["wet", "?", 0.5], ["hail", 0.5, 0.5]]
    with pytest.warns(ChainWarning, match=r"'Old' was read.*\['New'\]"):
        read(workbook("a.xlsx", {"New": faulty, "Old": WEATHER}))


def test_a_matrix_comes_before_a_list(workbook):
    settings = [["name", "unit", "value"], ["cycle", "days", 1], ["horizon", "years", 5]]
    with pytest.warns(ChainWarning, match="'Data' was read"):
        assert len(read(workbook("a.xlsx", {"Settings": settings, "Data": WEATHER}))) == 2


def test_hidden_sheets_are_read_only_when_named(workbook):
    book = openpyxl.load_workbook(path := workbook("a.xlsx", {"Shown": WEATHER, "Draft": P}))
    book["Draft"].sheet_state = "hidden"
    book.save(path)
    assert read(path).states == ["dry", "wet"]
    assert read(path, sheet="Draft").states == [0, 1]


@pytest.mark.parametrize(
    ("name", "cell", "shown"),
    [
        ("a.xlsx", "#DIV/0!", "#DIV/0!"),
        ("a.xls", "#DIV/0!", "#DIV/0!"),
        ("a.xlsx", "=1-B3", "never calculated"),
        ("a.xlsx", datetime.date(2020, 2, 3), "2020-02-03"),
    ],
)
def test_a_cell_without_a_number_is_never_zero(workbook, name, cell, shown):
    path = workbook(name, {"Data": [*WEATHER[:2], ["wet", 0.3, cell]]})
    with pytest.raises(InvalidChain, match=f"sheet 'Data', row 3: .*{shown}.* not a number"):
        read(path, normalize=True)


def test_a_formula_gives_its_stored_result(workbook):
    path = workbook("a.xlsx", {"Data": [*WEATHER[:2], ["wet", 0.25, "=1-B3"]]})
    with zipfile.ZipFile(path) as archive:
        empty = archive.read(part := "xl/worksheets/sheet1.xml").split(b"</f>")[1].split(b"</c>")[0]
    assert read(rewritten(path, part, empty, b"<v>0.75</v>")).stay.tolist() == [0.9, 0.75]
    with pytest.raises(InvalidChain, match="never calculated"):
        read(rewritten(path, part, b"<v>0.75</v>", b"<v>0</v>"), normalize=True)


def test_an_error_in_an_opendocument_sheet(workbook):
    path = workbook("a.ods", {"Data": [[0.5, 0.5], [0.25, 0.75]]})
    error = b'xmlns:calcext="urn:calcext" calcext:value-type="error"'
    rewritten(path, "content.xml", b'office:value="0.75"', b'office:value="0" ' + error)
    rewritten(path, "content.xml", b">0.75<", b">#REF!<")
    with pytest.raises(InvalidChain, match="row 2: '#REF!'"):
        read(path, normalize=True)


def test_oversized_workbooks_are_refused_before_the_memory_is_taken(workbook, tmp_path):
    book = openpyxl.load_workbook(far := workbook("far.xlsx", {"Data": WEATHER, "Other": P}))
    book["Other"]["XFD1048576"] = 1
    book.save(far)
    assert len(read(far, sheet="Data")) == 2
    row = b"<table:table-row"
    tall = row + b' table:number-rows-repeated="1000000"'
    paths = [
        far,
        workbook("far.xls", {"Data": [[1]]}, corner=(5000, 255)),
        rewritten(workbook("tall.ods", {"Data": P}), "content.xml", row, tall),
        rewritten(workbook("big.xlsx", {"Data": P}), "xl/styles.xml", b"<", b" " * 2**24 + b"<"),
    ]
    for path in paths:
        tracemalloc.start()
        with limits(memory=2**25), pytest.raises(TooLarge, match=path.name):
            read(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**23


@every_format
def test_damaged_workbooks(workbook, name):
    path = workbook(name, {"Data": WEATHER})
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(InvalidChain, match="damaged"):
        read(path)


def test_the_content_decides_what_is_a_workbook(workbook, saved):
    assert len(read(saved(workbook("a.xlsx", {"Data": P}).read_bytes(), "a.csv"))) == 2
    text = saved("0.5\t0.5\n0\t1\n", "a.xls")
    assert len(read(text)) == 2
    with pytest.raises(InvalidChain, match="not a workbook"):
        read(text, sheet="Data")
