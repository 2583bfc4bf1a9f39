"""Tables as people save them: a matrix, a list of edges, or observed pairs."""

from chains.parsing.entries import Entries
from chains.parsing.options import Options
from chains.parsing.tables.edge_checks import checked_edges
from chains.parsing.tables.edge_layout import EdgeLayout, find_edge_list
from chains.parsing.tables.edges import read_edges
from chains.parsing.tables.layout import find_matrix
from chains.parsing.tables.matrix import matrix_entries
from chains.parsing.tables.pairs import read_pairs
from chains.parsing.tables.sheet import Sheet


def read_table(sheet: Sheet, options: Options) -> Entries:
    form = options.form
    if layout := None if form == "matrix" else find_edge_list(sheet, certain=form == "edges"):
        return read_list(sheet, layout, options)
    entries = matrix_entries(sheet.source, find_matrix(sheet), options)
    sheet.check_decimal_marks(entries, options.normalize)
    return entries


def read_list(sheet: Sheet, layout: EdgeLayout, options: Options) -> Entries:
    if layout.value is None:
        entries = read_pairs(sheet, layout, options)
    else:
        entries = read_edges(sheet, layout, layout.value)
        sheet.check_decimal_marks(entries, options.normalize)
    assert entries.states is not None
    entries = checked_edges(sheet.source, entries, entries.states, layout, options)
    if layout.looks_back:  # as it stands in the file, so that transpose=True does not undo it
        entries.rows, entries.columns, entries.by_columns = entries.columns, entries.rows, True
    return entries
