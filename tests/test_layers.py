import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if folder == "builders/models":  # a model names its formulas, for type checkers alone
            text = re.sub(r"^if TYPE_CHECKING:\n(    .*\n)+", "", text, flags=re.M)
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} hides the direction of an import"
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("chains", r"solvers|builders|queuechains"),
        ("solvers", r"builders|queuechains"),
        ("builders", r"queuechains"),
        ("builders/closed_forms", r"solvers|builders(?!\.closed_forms)"),
        ("builders/models", r"builders\.closed_forms"),
        ("builders/rules", r"builders\.(closed_forms|models)"),
        ("builders/simulation", r"solvers|builders\.closed_forms"),
    ],
)
def test_imports_go_down_and_the_routes_stay_apart(folder, forbidden):
    found = list(imports(folder))
    assert found
    assert [(str(path), name) for path, name in found if re.match(forbidden, name)] == []


def test_plots_do_not_import_what_they_plot():
    for path in (ROOT / "chains/plots").glob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"^from chains(\.(chain|distribution|laws)\b| import)", text, re.M), (
            path
        )


def test_solvers_know_nothing_of_queues():
    for path in (ROOT / "solvers").rglob("*.py"):
        assert not re.search(r"customer|server|queueing", path.read_text(encoding="utf-8")), path


def test_heavy_libraries_are_imported_at_first_use():
    code = "import sys, queuechains; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"numba", "matplotlib", "networkx", "mpmath", "pandas", "tqdm", "scipy.stats"}
    assert heavy.isdisjoint(loaded.stdout.split())
