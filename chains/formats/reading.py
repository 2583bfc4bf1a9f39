"""Reading a chain from a file of any known format."""

import os
import re
import warnings

from chains.chain import CTMC, DTMC
from chains.errors import ChainWarning, TooLarge
from chains.formats.drn import read_drn
from chains.formats.explicit import read_explicit
from chains.formats.market import read_market
from chains.formats.npz import read_npz
from chains.formats.workbooks import is_workbook, read_workbook
from chains.parsing.assembly import assemble
from chains.parsing.entries import KINDS, Entries
from chains.parsing.options import (
    TABLE_FORMS,
    TABLE_SEPARATORS,
    Options,
    as_path,
    chosen,
    extension_of,
)
from chains.parsing.source import ZIP, Source
from chains.parsing.tables import read_table
from chains.parsing.tables.sheet import Sheet

_SIGNATURES = {
    ".mtx": re.compile(r"\A\s*%+MatrixMarket", re.IGNORECASE),
    ".drn": re.compile(r"^@type", re.MULTILINE),
    ".tra": re.compile(r"\A\s*(# Transitions|(?i:[dc]tmc|mdp)[ \t]*\n|STATES \d)"),
}
_READERS = {".mtx": read_market, ".drn": read_drn, ".tra": read_explicit, ".pexp": read_explicit}
_NOT_TRANSITIONS = (".lab", ".sta", ".srew", ".trew", ".pm", ".sm", ".nm", ".prism", ".jani")


def read(
    path: str | os.PathLike[str],
    kind: str | type[DTMC | CTMC] | None = None,
    normalize: bool = False,
    transpose: bool = False,
    *,
    form: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    keep_totals: bool = False,
) -> DTMC | CTMC:
    """Read a chain from a file, which may be gzipped.

    Parameters
    ----------
    path
        Matrix Market (``.mtx``), SciPy (``.npz``), PRISM or Storm (``.tra``, with the ``.lab``
        and ``.sta`` beside it; ``.pexp``; ``.drn``), a workbook (``.xlsx``, ``.xls``, ``.ods``),
        or a table (``.csv``, ``.tsv``, any other name).
    kind
        ``"dtmc"`` or ``"ctmc"``, if the file does not say which. With ``"dtmc"``, a blank on the
        diagonal is filled so that its row sums to 1.
    normalize
        Rescale each row of a DTMC to sum to 1, or work out the diagonal of a generator.
    transpose
        Whether the file lists the moves out of a state in a column, and not in a row.
    form
        ``"matrix"`` or ``"edges"``, where a table could be either.
    encoding
        The code page of a text that is neither Unicode nor Western European.
    sheet
        The name of a workbook's sheet, or its position from 0. The default is the one visible
        sheet that holds a matrix.
    keep_totals
        Treat every row and column as a state, even one that looks like a total of the others.

    Returns
    -------
    DTMC or CTMC
        With the names and labels that the file gives.

    Raises
    ------
    InvalidChain
        If the file does not describe a chain, or is ambiguous. The message names the file, the
        line, the cause, and any option that would resolve it.
    TooLarge
        If the file, or what its header claims, exceeds the `limits`.

    Warns
    -----
    ChainWarning
        For each repair, such as rows rescaled, totals left out or states made absorbing.

    Examples
    --------
    >>> from pathlib import Path
    >>> from queuechains import read
    >>> _ = Path("weather.csv").write_text(",dry,wet\\ndry,0.9,0.1\\nwet,0.3,0.7")
    >>> read("weather.csv")
    <DTMC: 2 states, 4 transitions, named ['dry', 'wet']>
    """
    kind, form = chosen("kind", kind, KINDS), chosen("form", form, TABLE_FORMS)
    options = Options(kind, normalize, transpose, form, keep_totals)
    source = Source(as_path(path), encoding)
    try:
        if is_workbook(source):
            part, entries = read_workbook(source, sheet, options)
        elif sheet is not None:
            raise source.fault(f"this is not a workbook: leave out sheet={sheet!r}")
        else:
            part, entries = source, _entries(source, options)
        moves, states, stay = assemble(part, entries, options)
        chain = CTMC._trusted(moves, states) if stay is None else DTMC._trusted(moves, states, stay)
        chain.labels = entries.labels
    except MemoryError:
        raise TooLarge(f"reading {source.path} needs more memory than this process has") from None
    for repair in dict.fromkeys(source.repairs + part.repairs):
        warnings.warn(repair, ChainWarning, stacklevel=2)
    return chain


def _entries(source: Source, options: Options) -> Entries:
    extension = extension_of(source.path)
    if extension in _NOT_TRANSITIONS:
        raise source.fault("this kind of file lists no transitions: read an exported .tra or .drn")
    if extension == ".npz" or source.data.startswith(ZIP):
        return read_npz(source)
    if extension not in _READERS and (extension not in TABLE_SEPARATORS or extension == ".txt"):
        start = source.text[:10_000]
        extension = next((own for own, sign in _SIGNATURES.items() if sign.search(start)), "")
    return (
        _READERS[extension](source) if extension in _READERS else read_table(Sheet(source), options)
    )
