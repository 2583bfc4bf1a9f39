import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = "chains", "solvers", "builders"


def test_the_wheel_is_whole_and_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pyc*"))
    for file in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / file, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)

    def files(root):
        return {p.relative_to(root) for name in PACKAGES for p in (root / name).rglob("*.py*")}

    assert files(site) == files(source)
    assert all((site / package / "py.typed").exists() for package in PACKAGES)
    code = "import builders as b; print(b.__file__, b.MMc(1, 2, 1, 1).stationary().utilization)"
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
