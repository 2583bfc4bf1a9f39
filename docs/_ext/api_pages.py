"""The API reference, made from `queuechains.__all__`."""

import inspect
from pathlib import Path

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
    "policies": ("Policies", ["builders.rules"]),
    "models": ("Built-in models", ["builders.models"]),
    "results": ("Results", ["builders", "chains.distribution", "chains.report"]),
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


def is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("builders", "chains", "solvers")


def members(cls: type, parent: type | None) -> list[str]:
    """The public members of `cls`, except those that `parent` already describes."""

    def says_more(name: str, member: object) -> bool:
        if isinstance(member, classmethod | staticmethod):
            member = member.__func__
        described = hasattr(member, "__get__") and not inspect.ismemberdescriptor(member)
        return described and (not hasattr(parent, name) or bool(member.__doc__))

    own = [each for each in cls.__mro__ if is_ours(each) and not issubclass(parent or object, each)]
    found = [name for each in own for name, member in vars(each).items() if says_more(name, member)]
    return sorted({name for name in found if not name.startswith("_")})


def entry(name: str) -> str:
    thing = PUBLIC[name]
    if is_alias(thing):
        return directive("autodata", f"chains.typing.{name}", ":no-value:")
    if inspect.isfunction(thing):
        return directive("autofunction", name)
    parent = next((each for each in thing.__mro__[1:] if each in CLASSES), None)
    lines = []
    if shown := members(thing, parent):
        lines += [f":members: {', '.join(shown)}", ":inherited-members:", ":undoc-members:"]
    if parent:
        lines += ["", f"It is a `{CLASSES[parent]}`, and has all the members of that class."]
    return directive("autoclass", name, *lines)


def write_pages(app: Sphinx) -> None:
    module = directive("currentmodule", "queuechains")
    index = [heading("API"), module, "Import each of these names from ``queuechains``.\n"]
    files: dict[str, str | bytes] = {}
    for page, (title, _) in PAGES.items():
        names = [name for name, thing in PUBLIC.items() if page_of(thing) == page]
        names.sort(key=lambda name: (inspect.isclass(PUBLIC[name]), name.lower()))
        files[f"{page}.rst"] = "\n".join([heading(title), module, *map(entry, names)])
        index += [heading(title, "-"), directive("autosummary", "", ":nosignatures:", "", *names)]
    files["index.rst"] = "\n".join([*index, directive("toctree", "", ":hidden:", "", *PAGES)])
    replace_folder(Path(app.srcdir, "api"), files)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
