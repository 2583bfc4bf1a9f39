"""The ``.lab`` and ``.sta`` files beside a ``.tra`` file: labels, and the values of variables."""

import keyword
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import compress
from pathlib import Path

import numpy as np

from chains.chain import Chain
from chains.errors import ChainError, InvalidChain
from chains.formats.notes import (
    Labels,
    apply_notes,
    initial_notes,
    state_notes,
    undo_initial_state,
    with_initial_state,
)
from chains.limits import require
from chains.parsing.entries import Entries
from chains.parsing.names import field_names
from chains.parsing.records import parsed
from chains.parsing.source import Source, shown
from chains.states import as_states

_DECLARED_LABEL = re.compile(r'(?<!\d)(\d+)\s*=\s*"([^"]*)"')
# The variable of a file whose states have none.
_NO_VARIABLE = "state_number"
# Storm's .lab has no comments, so a label without states stands in for the note.
_INITIAL_MARK = "queuechains_init_"
_PUNCTUATION = str.maketrans(":(),", "    ")


def companion_paths(path: Path, extension: str) -> list[Path]:
    """Return where a companion may be; the first is packed as `path` is."""
    packed = path.suffix.lower() == ".gz"
    plain = path.with_suffix("") if packed else path
    plain = plain.with_suffix(extension.upper() if plain.suffix.isupper() else extension)
    return [plain, plain.with_name(plain.name + ".gz")][:: -1 if packed else 1]


def read_companions(
    source: Source, entries: Entries, first: int, sections: Mapping[str, Source]
) -> None:
    """Complete `entries` from the file's own `sections`, or else from the files beside it."""
    for name, extension, reader in (
        ("labels", ".lab", _read_labels),
        ("states", ".sta", _read_states),
    ):
        paths = [] if sections else companion_paths(source.path, extension)
        path = next(filter(Path.is_file, paths), None)
        if name in sections:
            reader(sections[name], entries, first)
        elif path and path.stat().st_size:
            reader(source.beside(path), entries, first)


def label_masks(source: Source, members: dict[str, list[int]], size: int) -> dict[str, np.ndarray]:
    """Return the mask of each label from the numbers of its states."""
    require(f"the {len(members):,} labels in {source.path}", memory=len(members) * size)
    masks = {name: np.zeros(size, bool) for name in members}
    for name, states in members.items():
        masks[name][states] = True
    return masks


def label_names(labels: Labels, forbidden: str) -> list[str]:
    """Return the names of the labels, refusing one that holds a `forbidden` character."""
    for name in labels:
        if not isinstance(name, str) or not name.isprintable() or re.search(forbidden, name):
            raise ChainError(
                f"this format cannot hold the label {name!r}: "
                "rename it with letters, digits and underscores, or write .npz or .mtx"
            )
    return list(labels)


def labelled_states(labels: Labels, tags: list[str]) -> Iterator[tuple[int, str]]:
    """Yield each state that has labels, with the `tags` of those labels."""
    masks = np.array(list(labels.values()), dtype=bool).T
    for state in np.flatnonzero(masks.any(axis=1)).tolist():
        yield state, " ".join(compress(tags, masks[state].tolist()))


def prism_label_text(chain: Chain) -> Iterator[str]:
    labels, change = with_initial_state(chain)
    names = label_names(labels, '"')
    yield "# Labels\n"
    yield from (f"# {note}\n" for note in initial_notes(change))
    yield " ".join(f'{i}="{name}"' for i, name in enumerate(names)) + "\n"
    tags = [str(i) for i in range(len(names))]
    yield from (f"{state}: {own}\n" for state, own in labelled_states(labels, tags))


def storm_label_text(chain: Chain) -> Iterator[str]:
    labels, change = with_initial_state(chain)
    names = label_names(labels, r"[\s#]|^$")
    marks = [_INITIAL_MARK + change] if change else []
    yield f"#DECLARATION\n{' '.join(names + marks)}\n#END\n"
    yield from (f"{state} {own}\n" for state, own in labelled_states(labels, names))


def state_text(chain: Chain, losses: list[str]) -> Iterator[str]:
    """PRISM's variables are integers and truth values; other states go in the comments."""
    yield "# States\n"
    columns = {name: chain.states.column(name) for name in field_names(chain.states)}
    if not columns or any(column.dtype.kind not in "bi" for column in columns.values()):
        yield from (f"# {note}\n" for note in state_notes(chain, losses))
        columns = {_NO_VARIABLE: np.arange(len(chain))}
    yield f"({','.join(columns)})\n"
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    yield from (f"{i}:({','.join(map(str, row))})\n".lower() for i, row in enumerate(rows))


def _read_labels(source: Source, entries: Entries, first: int) -> None:
    names, start = _declared_labels(source)
    members: dict[str, list[int]] = {name: [] for name in names.values()}
    by_tags = defaultdict(list)
    for line, text in source.filled_lines(start):
        state, *tags = text.replace(":", " ", 1).split(None, 1) or [""]
        if not (state.isdecimal() and len(state) < 19 and 0 <= int(state) - first < entries.size):
            raise source.fault(
                f"{shown(state)} is not one of the {entries.size:,} states of the transitions "
                "beside this file: export both again, or move this file away",
                line,
            )
        key = "".join(tags)
        if key not in by_tags and (unknown := set(key.split()) - set(names)):
            raise source.fault(f"the label {shown(min(unknown))} is not declared above", line)
        by_tags[key].append(int(state) - first)
    for key, states in by_tags.items():
        for tag in key.split():
            members[names[tag]] += states
    entries.labels = label_masks(source, members, entries.size)
    apply_notes(source, source.lines[:start], entries)
    for name in members:
        if name.startswith(_INITIAL_MARK):
            del entries.labels[name]
            undo_initial_state(entries, name.removeprefix(_INITIAL_MARK))


def _declared_labels(source: Source) -> tuple[dict[str, str], int]:
    """Return the name that each tag stands for, and the line after the declarations."""
    declared: list[str] | None = None
    for line, text in enumerate(map(str.strip, source.lines)):
        if text.upper() == "#DECLARATION":
            declared = []
        elif declared is not None:
            if text.upper() == "#END":
                return {name: name for name in declared}, line + 1
            declared += text.split()
        elif text and not text.startswith("#"):
            if _DECLARED_LABEL.sub("", text).strip():
                raise source.fault(
                    f"expected '0=\"init\" ...' or '#DECLARATION', but found {shown(text)}", line
                )
            return dict(_DECLARED_LABEL.findall(text)), line + 1
    if declared is not None:
        raise source.fault("the declaration of the labels has no line '#END'")
    return {}, len(source.lines)


def _read_states(source: Source, entries: Entries, first: int) -> None:
    line, header = next(source.filled_lines(), (0, ""))
    apply_notes(source, source.lines[:line], entries)
    if header in ("", "()", f"({_NO_VARIABLE})"):
        return
    if not (header.startswith("(") and header.endswith(")")):
        raise source.fault(f"expected variables as in '(x,y)', but found {shown(header)}", line)
    fields = [_field_name(name.strip()) for name in header[1:-1].split(",")]
    table = _valuations(source, line + 1, len(fields))
    if len(table) != entries.size:
        raise source.fault(
            f"there are {len(table):,} states, but {entries.size:,} in the transitions beside "
            "this file: export both again, or move this file away"
        )
    table = table[np.argsort(table[:, 0])]
    if (table[:, 0] != np.arange(first, entries.size + first)).any():
        raise source.fault(f"the states are not numbered {first} to {entries.size - 1 + first}")
    example = next(source.filled_lines(line + 1))[1].lower().translate(_PUNCTUATION).split()
    columns = {
        name: table[:, i].astype(bool if example[i] in ("true", "false") else np.int64)
        for i, name in enumerate(fields, start=1)
    }
    try:
        entries.states = as_states(columns, entries.size)
    except InvalidChain as error:
        source.repaired(f"the states keep their numbers, since {str(error).partition(':')[0]}")


def _valuations(source: Source, start: int, count: int) -> np.ndarray:
    def table(lines: list[str]) -> np.ndarray | None:
        text = "\n".join(lines).lower().replace("true", "1").replace("false", "0")
        dtype = [("row", np.int64, count + 1)]
        return parsed(source, text.translate(_PUNCTUATION).split("\n"), dtype, comments="#")

    if (found := table(source.lines[start:])) is not None:
        return found["row"]
    line, text = next(each for each in source.filled_lines(start) if table([each[1]]) is None)
    raise source.fault(
        f"expected 'state:(values)' with {count} integers or truth values, found {shown(text)}",
        line,
    )


def _field_name(variable: str) -> str:
    """A named tuple takes neither a keyword nor a leading underscore."""
    name = variable.lstrip("_")
    return name if name == variable and not keyword.iskeyword(name) else f"{name}_"
