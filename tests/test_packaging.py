import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

import builders
import chains
import queuechains
import solvers

ROOT = Path(__file__).parent.parent
PACKAGES = "chains", "solvers", "builders", "queuechains"
FOLDERS = *PACKAGES, "tests", "docs", "examples"


def run(*words, cwd):
    settings = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, *words]
    return subprocess.run(command, cwd=cwd, env=settings, capture_output=True, text=True)


def test_the_front_door_has_every_public_name(tmp_path):
    packages = chains, solvers, builders
    assert sorted(queuechains.__all__) == sorted({n for p in packages for n in p.__all__})
    assert all(getattr(queuechains, n) is getattr(p, n) for p in packages for n in p.__all__)
    printed = run("-m", "queuechains", "--version", cwd=tmp_path).stdout
    assert printed == f"queuechains {queuechains.__version__}\n"


@pytest.mark.parametrize(("hidden", "wanted"), [("solvers", "queuechains"), ("chains", "builders")])
def test_a_module_that_hides_one_of_ours_is_named(tmp_path, hidden, wanted):
    (tmp_path / f"{hidden}.py").write_text("import queuechains")
    error = run("-c", f"import {wanted}", cwd=tmp_path).stderr.splitlines()[-1]
    assert error.startswith("ImportError") and f"{tmp_path / hidden}.py" in error


def test_the_archives_are_whole_and_work_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in FOLDERS:
        ignored = shutil.ignore_patterns("__pyc*", "_build", "api", "gallery")
        shutil.copytree(ROOT / folder, source / folder, ignore=ignored)
    for file in "pyproject.toml", "README.md", "LICENSE", "MANIFEST.in", "_queuechains_guard.py":
        shutil.copy(ROOT / file, source)
    needed = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        assert needed <= {name.partition("/")[2] for name in sdist.getnames()}
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)

    def files(root):
        return {p.relative_to(root) for name in PACKAGES for p in (root / name).rglob("*.py*")}

    assert files(site) == files(source)
    assert all((site / package / "py.typed").exists() for package in PACKAGES)
    code = "import queuechains as b; print(b.__file__, b.MMc(1, 2, 1, 1).stationary().utilization)"
    printed = subprocess.run(
        [sys.executable, "-c", code],
        cwd=site,
        env={**os.environ, "PYTHONPATH": str(site)},
        check=True,
        capture_output=True,
        text=True,
    ).stdout
    assert printed.startswith(str(site))
    assert abs(float(printed.split()[-1]) - 1 / 3) < 1e-15
