"""An answer as a table to read, as JSON, as CSV, and as a picture."""

import csv
import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from chains import ChainError, Report
from chains.formats.atomic import replace_files
from chains.parsing.names import cell_for, field_names
from chains.states import States
from chains.tables import aligned, printable

_PICTURE_FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")


class Columns(NamedTuple):
    """Named rows of numbers."""

    heading: str
    names: States
    columns: dict[str, np.ndarray]


class Answer(NamedTuple):
    """What a command found. Without a table, the document's items are the rows."""

    document: dict[str, Any]
    table: Columns | None
    plot: Callable[[], Any]
    report: Report | None = None


def print_table(answer: Answer, out: TextIO) -> None:
    if answer.table is None:
        facts = {key.replace("_", " "): _fact(value) for key, value in answer.document.items()}
        rows = [(key, printable(text)) for key, text in facts.items() if text]
        out.writelines(f"{line}\n" for line in aligned(rows))
        return
    heading, names, numbers = answer.table
    if fields := field_names(names):
        columns = [[field, *map(str, names.column(field).tolist())] for field in fields]
    else:
        columns = [[heading, *map(str, names)]]
    columns = [list(map(printable, column)) for column in columns]
    columns += [[key, *(f"{x:.10g}" for x in values.tolist())] for key, values in numbers.items()]
    out.writelines(f"{line}\n" for line in aligned(list(zip(*columns, strict=True))))
    out.write(f"\n{answer.report!r}\n")


def print_csv(answer: Answer, out: TextIO) -> None:
    writer = csv.writer(out, lineterminator="\n")
    if answer.table is None:
        writer.writerow(["property", "value"])
        for key, value in answer.document.items():
            plain = isinstance(value, int) or not value
            writer.writerow([key, _fact(value, "") if plain else cell_for(_fact(value))])
        return
    heading, names, numbers = answer.table
    fields = field_names(names)
    writer.writerow([*(fields or [heading]), *numbers])
    for name, *values in zip(names, *(column.tolist() for column in numbers.values()), strict=True):
        writer.writerow([*map(cell_for, name if fields else [name]), *values])


def print_json(answer: Answer, out: TextIO) -> None:
    document = answer.document
    if answer.report:
        document = document | {"report": dataclasses.asdict(answer.report)}
    out.write(json.dumps(_for_json(document), allow_nan=False) + "\n")


def picture_format(path: Path) -> str:
    """Return the format that the extension names; called early, so that no work is lost."""
    name = path.suffix[1:].lower()
    if name not in _PICTURE_FORMATS:
        raise ChainError(
            f"--plot {path}: the extension is not that of a picture format; use .png, .svg or .pdf"
        )
    if not path.parent.is_dir():
        raise ChainError(f"--plot {path}: there is no folder {path.parent}")
    return name


def save_picture(answer: Answer, path: Path) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure, name = answer.plot().figure, picture_format(path)
    try:
        replace_files({path: lambda file: figure.savefig(file, format=name, dpi=150)})
    finally:
        pyplot.close(figure)


def _fact(value: Any, thousands: str = ",") -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return format(value, thousands)
    if isinstance(value, dict):
        return ", ".join(f"{name} ({count:,})" for name, count in value.items())
    if isinstance(value, list):
        return ", ".join(str(tuple(item) if isinstance(item, tuple) else item) for item in value)
    return str(value)


def _for_json(value: Any) -> Any:
    """JSON has no infinity: an infinite or undefined mean is null."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _for_json(value.tolist())
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | States):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
