"""Files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

Filler = Callable[[BinaryIO], object]


def replace_files(fillers: Mapping[Path, Filler]) -> None:
    """Fill a temporary file for each path, and rename them only when all are complete."""
    drafts: dict[Path, Path] = {}
    try:
        for path, fill in fillers.items():
            target = Path(os.path.realpath(path))  # a link stays a link
            if target.exists() and not target.is_file():
                raise FileExistsError(f"{path} exists and is not a regular file")
            draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
            with _created(draft, path) as file:
                drafts[target] = draft
                fill(file)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        for target, draft in drafts.items():
            draft.replace(target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _created(draft: Path, path: Path) -> BinaryIO:
    try:
        return draft.open("xb")
    except OSError as error:  # name the file that the user knows
        raise OSError(error.errno, error.strerror, str(path)) from None
