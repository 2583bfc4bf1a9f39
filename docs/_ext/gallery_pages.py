"""The gallery: each script in examples/, with what it prints and draws."""

import ast
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

from generated import directive, heading, replace_folder
from sphinx.application import Sphinx
from sphinx.util.display import progress_message

import queuechains


def run(script: Path, cache: Path) -> Path:
    """Return a folder with the output of `script`, which runs once for each text and release."""
    key = hashlib.sha256(script.read_bytes() + queuechains.__version__.encode()).hexdigest()
    folder = cache / f"{script.stem}-{key[:12]}"
    if not (folder / "printed.txt").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        with progress_message(f"running {script.name}"):
            done = subprocess.run(
                [sys.executable, script],
                cwd=folder,
                env=os.environ | {"MPLBACKEND": "Agg", "PYTHONIOENCODING": "utf-8"},
                stdout=subprocess.PIPE,
                encoding="utf-8",
                check=True,
            )
        (folder / "printed.txt").write_text(done.stdout, "utf-8")
    return folder


def write_pages(app: Sphinx) -> None:
    docs = Path(app.srcdir)
    scripts = sorted((docs.parent / "examples").glob("*.py"))
    files: dict[str, str | bytes] = {}
    drawn, others = [], []
    for script in scripts:
        folder = run(script, docs / "_build" / "examples")
        pictures = sorted(folder.glob("figures/*.png"))
        files |= {picture.name: picture.read_bytes() for picture in pictures}
        images = [directive("image", picture.name, f":alt: {picture.stem}") for picture in pictures]
        summary = (ast.get_docstring(ast.parse(script.read_bytes())) or "").partition("\n")[0]
        printed = (folder / "printed.txt").read_text("utf-8").splitlines()
        files[f"{script.stem}.rst"] = "\n".join(
            [
                heading(script.name),
                summary + "\n",
                *images,
                directive("literalinclude", f"../../examples/{script.name}"),
                "It prints:\n",
                directive("code-block", "text", "", *printed),
            ]
        )
        if pictures:
            drawn += [
                heading(script.name, "-"),
                f"{summary} :doc:`Code and output <{script.stem}>`\n",
            ]
            drawn += images
        else:
            others.append(f"- :doc:`{script.stem}`: {summary}\n")
    files["index.rst"] = "\n".join(
        [
            heading("Gallery"),
            "Each script in ``examples/`` runs as it is, and saves its pictures in ``figures/``.\n",
            *drawn,
            heading("Without a picture", "-"),
            *others,
            directive("toctree", "", ":hidden:", "", *(script.stem for script in scripts)),
        ]
    )
    replace_folder(docs / "gallery", files)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
