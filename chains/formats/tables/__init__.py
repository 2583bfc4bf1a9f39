"""CSV and TSV files as people save them: a matrix, or a list of edges."""

from chains.formats.entries import Entries
from chains.formats.source import Source
from chains.formats.tables.edge_layout import find_edge_list
from chains.formats.tables.edges import read_edges
from chains.formats.tables.matrix import read_matrix
from chains.formats.tables.sheet import Sheet


def read_table(source: Source, form: str | None) -> Entries:
    sheet = Sheet(source)
    layout = None if form == "matrix" else find_edge_list(sheet, certain=form == "edges")
    entries = read_edges(sheet, layout) if layout else read_matrix(sheet)
    sheet.check_decimal_marks(entries)
    return entries
