"""The API reference, made from `queuechains.__all__`."""

import ast
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path
from types import FunctionType

from generated import directive, heading, replace_folder
from sphinx.application import Sphinx

import queuechains

PUBLIC = {name: getattr(queuechains, name) for name in queuechains.__all__}
CLASSES = {thing: name for name, thing in PUBLIC.items() if inspect.isclass(thing)}
# A page has a title and the modules whose names it takes. The longest match wins.
PAGES = {
    "chains": ("Chains and files", ["chains"]),
    "laws": ("Laws", ["chains.laws"]),
    "solvers": ("Solvers", ["solvers"]),
    "policies": ("Policies", ["builders.builder", "builders.rules"]),
    "models": ("Built-in models", ["builders.models"]),
    "results": ("Results", ["builders.results", "chains.distribution", "chains.report"]),
    "model-results": ("Results of the built-in models", ["builders"]),
    "studies": ("Studies and simulation", ["builders.studies", "builders.simulation"]),
    "errors": ("Errors and limits", ["chains.errors", "chains.limits"]),
    "aliases": ("Type aliases", [""]),
}


def is_alias(thing: object) -> bool:
    return not (inspect.isclass(thing) or inspect.isfunction(thing))


def page_of(thing: object) -> str:
    module = "" if is_alias(thing) else thing.__module__
    starts = {start: page for page, (_, modules) in PAGES.items() for start in modules}
    return starts[max(filter(module.startswith, starts), key=len)]


def position(name: str) -> tuple[bool, bool, str]:
    """Functions come first, then the classes that others derive from, and then the rest."""
    thing = PUBLIC[name]
    is_base = any(thing in each.__mro__[1:] for each in CLASSES)
    return inspect.isclass(thing), not is_base, name.lower()


def is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("builders", "chains", "solvers")


def members(cls: type, parent: type | None) -> list[str]:
    """The public members that have a docstring in `cls`, or in a base that `parent` lacks."""
    own = [each for each in cls.__mro__ if is_ours(each) and not issubclass(parent or object, each)]
    kinds = FunctionType, classmethod, staticmethod, property, cached_property
    return sorted(
        {
            name
            for each in own
            for name, member in vars(each).items()
            if isinstance(member, kinds) and member.__doc__ and not name.startswith("_")
        }
    )


def entry(name: str) -> str:
    thing = PUBLIC[name]
    if is_alias(thing):
        return directive("autodata", f"chains.typing.{name}", ":no-value:")
    if inspect.isfunction(thing):
        return directive("autofunction", name)
    parent = next((each for each in thing.__mro__[1:] if each in CLASSES), None)
    lines = []
    if shown := members(thing, parent):
        lines += [f":members: {', '.join(shown)}"]
    if parent:
        lines += ["", f"Derived from `{CLASSES[parent]}`, and has its members too."]
    return directive("autoclass", name, *lines)


def write_pages(app: Sphinx) -> None:
    module = directive("currentmodule", "queuechains")
    index = [heading("API"), module, "Import each of these names from ``queuechains``.\n"]
    files: dict[str, str | bytes] = {}
    for page, (title, _) in PAGES.items():
        names = [name for name, thing in PUBLIC.items() if page_of(thing) == page]
        names.sort(key=position)
        files[f"{page}.rst"] = "\n".join([heading(title), module, *map(entry, names)])
        index += [heading(title, "-"), directive("autosummary", "", ":nosignatures:", "", *names)]
    files["index.rst"] = "\n".join([*index, directive("toctree", "", ":hidden:", "", *PAGES)])
    replace_folder(Path(app.srcdir, "api"), files)


def written_types(thing: object) -> dict[str, str]:
    """The types of the parameters as the source has them, with aliases under their own names."""
    try:
        source = inspect.getsource(thing.__init__ if inspect.isclass(thing) else thing)
    except (OSError, TypeError):  # generated, as for a dataclass, or no function at all
        return {}
    arguments = ast.walk(ast.parse(textwrap.dedent(source)))
    return {
        each.arg: ast.unparse(each.annotation).replace("'", "")
        for each in arguments
        if isinstance(each, ast.arg) and each.annotation
    }


def adapt_docstring(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    types = written_types(thing) if any(line.startswith(":param") for line in lines) else {}
    adapted = []
    for line in lines:
        if (found := re.match(r":param (\w+):", line)) and found[1] in types:
            adapted.append(f":type {found[1]}: {types[found[1]]}")
        # An author's initial would start a lettered list.
        adapted.append(re.sub(r"^([A-Z]\. )", r"\\\1", line))
    lines[:] = adapted


def adapt_signature(
    app: Sphinx, kind: str, name: str, thing: object, options: object, signature: str, _: str
) -> tuple[str, None] | None:
    """Hide the constructor of a class that users do not call, such as that of a result."""
    is_private = kind == "class" and "Parameters\n" not in (thing.__doc__ or "")
    return ("", None) if is_private and signature else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", adapt_signature)
    app.connect("autodoc-process-docstring", adapt_docstring, priority=600)  # after napoleon
    app.connect("builder-inited", write_pages)
