"""What reading and writing share: the format of a path, and checks of the options."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from chains.errors import ChainError

TABLE_SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t"}
TABLE_FORMS = ("matrix", "edges")


class Options(NamedTuple):
    """The options of `read` that say what the numbers in a file mean."""

    kind: str | None = None
    normalize: bool = False
    transpose: bool = False
    form: str | None = None
    keep_totals: bool = False


def as_path(path: Any) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise ChainError(f"the path must be a string or a Path, not a {type(path).__name__}")
    return Path(os.fsdecode(path)).expanduser()


def extension_of(path: Path) -> str:
    """Return the extension that names the format: ``.tra`` for ``model.TRA.gz``."""
    return os.path.splitext(path.name.lower().removesuffix(".gz"))[1]


def chosen(name: str, value: Any, choices: tuple[str, ...]) -> str | None:
    """Return an option in lower case, refusing one that is not among the `choices`."""
    word = value.__name__ if isinstance(value, type) else value
    if value is None or (isinstance(word, str) and word.lower() in choices):
        return None if value is None else word.lower()
    allowed = " or ".join(f'{name}="{choice}"' for choice in choices)
    remedy = f"pass {allowed}" if choices else "leave it out for this format"
    raise ChainError(f"{name} cannot be {value!r} here: {remedy}")
