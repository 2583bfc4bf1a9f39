import ast
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# The parts of each package, lowest first. A part imports only those before it.
ORDER = {
    "chains": """
        errors typing progress tables limits report warmup kernel_cache jit numerics labelled states
        levels ingest_kernels ingest structure validation counting parsing plots laws distribution
        trajectory tail sampling chain timed repeating formats __init__
    """,
    "solvers": """
        kernels bicgstab elimination lumping steady transients passage mrgp absorbing mg1_type
        renewal interface inhomogeneous __init__
    """,
    "builders": """
        typing closed_forms rules waits results measures simulation builder models studies __init__
        cli
    """,
}
# The command's address in 0.1 forwards to the command. It comes last, so nothing imports it.
RELEASED_COMMAND = ROOT / "builders/cli.py", "queuechains.cli"


def imported(node, for_types=False):
    """Yield each imported name, inside a function too, and whether it is under TYPE_CHECKING."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, for_types) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, f"{ast.unparse(node)} hides the direction of an import"
        yield from ((f"{node.module}.{alias.name}", for_types) for alias in node.names)
    guarded = isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"
    for field in "body", "orelse", "handlers", "finalbody", "cases":
        for child in getattr(node, field, ()):
            yield from imported(child, for_types or (guarded and field == "body"))


@cache
def imports_of(path):
    return list(imported(ast.parse(path.read_text(encoding="utf-8"))))


def imports(folder, for_types):
    for path in (ROOT / folder).rglob("*.py"):
        yield from ((path, name) for name, guarded in imports_of(path) if for_types or not guarded)


@pytest.mark.parametrize("package", ORDER)
def test_the_parts_of_a_package_import_in_one_order(package):
    order, upwards = ORDER[package].split(), []

    def part_of(path):
        return path.relative_to(ROOT / package).parts[0].removesuffix(".py")

    assert sorted(order) == sorted(set(map(part_of, (ROOT / package).rglob("*.py"))))
    for path, name in imports(package, for_types=False):
        top, part, *_ = [*name.split("."), "__init__"]
        part = part if part in order else "__init__"
        if top == package and order.index(part) > order.index(part_of(path)):
            upwards.append((str(path), name))
    assert upwards == []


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
    # A model names its formulas, for type checkers alone.
    found = list(imports(folder, for_types=folder != "builders/models"))
    assert found
    found = [(path, name) for path, name in found if (path, name) != RELEASED_COMMAND]
    assert [(str(path), name) for path, name in found if re.match(forbidden, name)] == []


def test_plots_do_not_import_what_they_plot():
    for path in (ROOT / "chains/plots").glob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"^from chains(\.(chain|distribution|laws)\b| import)", text, re.M), (
            path
        )


def test_only_a_users_own_code_may_raise_anything():
    """Every other fault is caught by its type. Each of these places gives its reason."""
    catch_all = re.compile(r"(except|suppress)[ (]*(:|(\w+, )*(Base)?Exception\b)")
    found = {
        path.relative_to(ROOT).as_posix(): count
        for package in (*ORDER, "queuechains")
        for path in (ROOT / package).rglob("*.py")
        if (count := len(catch_all.findall(path.read_text(encoding="utf-8"))))
    }
    assert found == {
        "builders/rules/checks.py": 1,
        "builders/rules/vectorised.py": 1,
        "builders/rules/walk.py": 1,
        "builders/studies/attempts.py": 1,
        "queuechains/cli/shell.py": 1,
    }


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
