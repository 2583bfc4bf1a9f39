"""Writing a chain to a file of any known format."""

import gzip
import os
import tarfile
import warnings
from collections.abc import Iterable
from io import BufferedWriter
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO

from chains.chain import CTMC, DTMC, Chain
from chains.errors import ChainError, ChainWarning
from chains.formats import companions
from chains.formats.atomic import Filler, replace_files
from chains.formats.drn import drn_text
from chains.formats.explicit import prism_text, storm_text
from chains.formats.market import market_text
from chains.formats.npz import write_npz
from chains.formats.table_output import table_text
from chains.parsing.names import is_numbered
from chains.parsing.options import TABLE_FORMS, TABLE_SEPARATORS, as_path, chosen, extension_of

_FORMS = {".tra": ("prism", "storm")} | dict.fromkeys(TABLE_SEPARATORS, TABLE_FORMS)


def write(chain: DTMC | CTMC, path: str | os.PathLike[str], *, form: str | None = None) -> None:
    """Write a chain to a file, at full precision. If writing fails, the file stays as it was.

    Parameters
    ----------
    chain
        A `DTMC` or a `CTMC`.
    path
        Its extension picks the format: ``.mtx``, ``.npz``, ``.tra``, ``.drn``, ``.csv`` or
        ``.tsv``, with ``.gz`` after it to compress it. A ``.tra`` gets a ``.lab`` beside it,
        and a ``.sta`` if the states have names. In both ``.tra`` and ``.drn`` the first state is
        the initial one, unless some are labelled ``init``.
    form
        For a table, ``"matrix"`` (the default up to 500 states) or ``"edges"``.
        For a ``.tra``, ``"prism"`` (the default) or ``"storm"``.

    Raises
    ------
    ChainError
        If the extension or `form` is unknown, or the chain is neither a `DTMC` nor a `CTMC`.
    OSError
        If the file cannot be written.

    Warns
    -----
    ChainWarning
        If the format cannot hold the labels, or a state's name.

    Examples
    --------
    >>> from queuechains import CTMC, read, write
    >>> write(CTMC([[0, 1], [3, 0]], states=["up", "down"]), "machine.mtx")
    >>> read("machine.mtx")
    <CTMC: 2 states, 2 transitions, named ['up', 'down']>
    """
    if not isinstance(chain, DTMC | CTMC):
        remedy = "write solvers.embedded(chain)" if isinstance(chain, Chain) else "give a chain"
        raise ChainError(
            f"the formats hold a DTMC or a CTMC, not a {type(chain).__name__}: {remedy}"
        )
    target = as_path(path)
    losses: list[str] = []
    fillers = _fillers(chain, target, form, losses)
    replace_files({each: _packed(each, fill) for each, fill in fillers.items()})
    for loss in losses:
        warnings.warn(f"{target}: {loss}", ChainWarning, stacklevel=2)


def _fillers(chain: Chain, path: Path, form: str | None, losses: list[str]) -> dict[Path, Filler]:
    extension = extension_of(path)
    form = chosen("form", form, _FORMS.get(extension, ()))
    if extension == ".npz":
        return {path: lambda file: write_npz(chain, file, losses)}
    if extension == ".mtx":
        return {path: _text(market_text(chain, losses))}
    if extension == ".drn":
        fill = _text(drn_text(chain, losses))
        return {path: _in_tar(fill, path.stem) if path.suffix.lower() == ".gz" else fill}
    if extension == ".tra":
        return _explicit_fillers(chain, path, form == "storm", losses)
    if extension in TABLE_SEPARATORS:
        return {path: _text(table_text(chain, TABLE_SEPARATORS[extension], form, losses))}
    raise ChainError(
        f"{path}: the extension {extension!r} is not a known format: "
        "use .mtx, .npz, .tra, .drn, .csv or .tsv, with or without .gz"
    )


def _explicit_fillers(
    chain: Chain, path: Path, storm: bool, losses: list[str]
) -> dict[Path, Filler]:
    label_text = companions.storm_label_text if storm else companions.prism_label_text
    fillers = {}
    for extension, needed, pieces in (
        (".lab", True, label_text(chain)),
        (".sta", not is_numbered(chain.states), companions.state_text(chain, losses)),
    ):
        places = companions.companion_paths(path, extension)
        # One left by an earlier chain would be read back as this chain's.
        if needed or any(place.exists() for place in places):
            fillers[places[0]] = _text(pieces)
    return fillers | {path: _text(storm_text(chain) if storm else prism_text(chain))}


def _text(pieces: Iterable[str]) -> Filler:
    return lambda file: file.writelines(p.encode("utf-8", "backslashreplace") for p in pieces)


def _in_tar(fill: Filler, name: str) -> Filler:
    """Storm takes a packed model for an archive of one file."""

    def fill_tar(file: BinaryIO) -> None:
        with TemporaryFile() as content, tarfile.open(fileobj=file, mode="w|") as archive:
            fill(content)
            member = tarfile.TarInfo(name)
            member.size = content.tell()
            content.seek(0)
            archive.addfile(member, content)

    return fill_tar


def _packed(path: Path, fill: Filler) -> Filler:
    def fill_packed(file: BinaryIO) -> None:
        # With no name and no time inside, the same chain gives the same bytes.
        with gzip.GzipFile("", "wb", 6, file, mtime=0) as stream, BufferedWriter(stream) as buffer:
            fill(buffer)

    return fill_packed if path.suffix.lower() == ".gz" else fill
