"""The writing of pages that are made at each build."""

from pathlib import Path


def replace_folder(folder: Path, files: dict[str, str | bytes]) -> None:
    """Leave exactly `files` in `folder`. Unchanged ones are not touched, so Sphinx skips them."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.iterdir():
        if path.name not in files:
            path.unlink()
    for name, content in files.items():
        path, data = folder / name, content.encode() if isinstance(content, str) else content
        if not path.exists() or path.read_bytes() != data:
            path.write_bytes(data)


def heading(title: str, rule: str = "=") -> str:
    return f"{title}\n{rule * len(title)}\n"


def directive(name: str, argument: str = "", *lines: str) -> str:
    return f".. {name}:: {argument}\n" + "".join(f"   {line}\n" for line in lines)
