"""Sphinx's settings for `make docs`."""

import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

import queuechains

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "_ext"))

project = "queuechains"
release = queuechains.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "api_pages",
    "gallery_pages",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
autosummary_generate = False
autodoc_typehints = "none"  # it would spell out each alias; api_pages adds the types instead
autodoc_use_type_comments = False  # there are none, and looking for them is slow
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"queuechains {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False


def adapt_page(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the links that suit a checkout suit the site, and open the site with the README."""
    if page == "index":
        readme = DOCS.parent / "README.md"
        app.env.note_dependency(readme)
        source[0] = readme.read_text("utf-8").replace("](docs/", "](") + "\n" + source[0]
    source[0] = re.sub(r"\]\((\.\./)*examples/?\)", "](/gallery/index.rst)", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", adapt_page)
