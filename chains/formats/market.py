"""Matrix Market files (Boisvert, Pozo and Remington, "The Matrix Market Exchange Formats").

SciPy's reader is native code that takes memory on the header's word and names no value at fault,
so the entries go through `Records` instead.
"""

from collections.abc import Iterator

import numpy as np

from chains.chain import Chain
from chains.formats.listing import entry_lines, full_rows
from chains.formats.notes import apply_notes, notes_on
from chains.parsing.entries import MATRIX, Entries, check_count, check_state_numbers, whole_numbers
from chains.parsing.records import Records
from chains.parsing.source import Source, shown

_CHOICES = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric"),
)


def read_market(source: Source) -> Entries:
    layout, field, symmetry = _banner(source)
    line, header = next(source.filled_lines(comment="%"), (len(source.lines) - 1, ""))
    counts = whole_numbers(header)
    expected = "rows columns entries" if layout == "coordinate" else "rows columns"
    if not counts or len(counts) != len(expected.split()):
        raise source.fault(f"expected the counts '{expected}', but found {shown(header)}", line)
    size = counts[0]
    if counts[1] != size:
        raise source.fault(
            f"there are {size:,} rows and {counts[1]:,} columns: a chain's matrix is square", line
        )
    if layout == "coordinate":
        declared, fields = counts[2], "row column" if field == "pattern" else "row column value"
    else:
        declared, fields = size * size if symmetry == "general" else size * (size + 1) // 2, "value"
    source.require_room(size, declared)
    records = Records(source, source.lines[line + 1 :], (line + 1).__add__, fields, comment="%")
    check_count(source, len(records.values), declared, "entries", line)
    if layout == "coordinate":
        rows, columns = (index - 1 for index in records.states)
    elif symmetry == "general":
        columns, rows = np.divmod(np.arange(declared), max(size, 1))
    else:
        columns, rows = np.triu_indices(size)
    entries = Entries(size, rows, columns, records.values, records.locate, MATRIX)
    check_state_numbers(source, entries, first=1)
    if symmetry == "symmetric":
        _mirror(entries)
    apply_notes(source, source.lines[:line], entries)
    return entries


def market_text(chain: Chain, losses: list[str]) -> Iterator[str]:
    yield "%%MatrixMarket matrix coordinate real general\n"
    yield from (f"% {note}\n" for note in notes_on(chain, losses))
    matrix = full_rows(chain.matrix)
    yield f"{len(chain)} {len(chain)} {matrix.nnz}\n"
    yield from entry_lines(matrix, first=1)


def _banner(source: Source) -> list[str]:
    line, banner = next((i, text) for i, text in enumerate(source.lines) if text.strip())
    name, *words = banner.lower().split()
    if name.lstrip("%") != "matrixmarket" or len(words) != len(_CHOICES):
        raise source.fault(
            "expected a banner such as '%%MatrixMarket matrix coordinate real general', "
            f"but found {shown(banner)}",
            line,
        )
    for word, allowed in zip(words, _CHOICES, strict=True):
        if word not in allowed:
            raise source.fault(
                f"a {shown(word)} matrix cannot describe a Markov chain: expected "
                f"{' or '.join(allowed)}",
                line,
            )
    return words[1:]


def _mirror(entries: Entries) -> None:
    """Add the triangle that a symmetric file leaves out."""
    rows, columns, locate = entries.rows, entries.columns, entries.locate
    twins = np.flatnonzero(rows != columns)
    origin = np.concatenate([np.arange(len(rows)), twins])
    entries.rows = np.concatenate([rows, columns[twins]])
    entries.columns = np.concatenate([columns, rows[twins]])
    entries.values = entries.values[origin]
    entries.locate = lambda k: locate(int(origin[k]))
