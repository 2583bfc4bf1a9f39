"""Says so if another module hides one of the packages of queuechains, whose names are common."""

import sys
from importlib.util import find_spec
from pathlib import Path


def require_own(*packages: str) -> None:
    """Raise `ImportError` unless importing each of the `packages` gives ours."""
    for name in packages:
        own = Path(__file__).resolve().parent / name / "__init__.py"
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        elif (spec := find_spec(name)) is not None:
            origin = spec.origin or next(iter(spec.submodule_search_locations or ()), None)
        else:
            continue  # the import itself will say that it is missing
        if not own.is_file():  # in an archive or a frozen program, paths tell nothing
            continue
        if origin is None or Path(origin).resolve() != own:
            remedy = "rename it, or run the program from another folder"
        elif b"queuechains" not in own.read_bytes():
            remedy = "another distribution has overwritten it, so install the two separately"
        else:
            continue
        raise ImportError(
            f"queuechains needs its own package {name!r}, but Python finds "
            f"{origin or 'another module of that name'} in its place: {remedy}",
            name=name,
            path=origin,
        )
