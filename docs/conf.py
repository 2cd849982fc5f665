"""The site's settings. Its sources are the repository's own pages, so their links work in both places."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import recalibrators

#: The sidebar. It stands here, so that the pages stay plain Markdown.


def _pages(*names: str) -> list[str]:
    return [f"docs/{name}" for name in names]


CONTENTS = {
    "Guide": [
        f"docs/guide/{page}"
        for page in (
            *("check", "fix", "choose", "rare-events", "serve"),
            *("benchmark", "notebook", "paper", "brenier", "regression"),
        )
    ],
    "Examples": ["docs/gallery/index"],
    "Input and output": _pages("files", "arrays", "apply", "formats"),
    "Methods": _pages("methods", "auto", "solver", "regression", "label-shift", "metrics", "verdict"),
    "Studies": _pages("studies", "data-sets", "tables", "predictions", "plug-ins", "statistics", "reports"),
    "How well it works": _pages("quality", "arena", "error-rates", "speed", "limits", "reproduction"),
    "The code": _pages("architecture", "contributing"),
    "Reference": ["docs/reference/library", "docs/reference/studies", "docs/reference/commands"],
    "The paper's results": ["results/README", "results/side-by-side"],
}
LISTED = {page for pages in CONTENTS.values() for page in pages}

project, version = "bir-bench", recalibrators.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "results/**.md", "bir_bench/data/bundled/README.md"]
exclude_patterns = [".*", "site", "docs/templates"]
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_click",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title = "furo", "bir-bench"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = False
myst_heading_anchors = 3
# autosummary would look for a relative path among the sources, and Sphinx beside this file.
templates_path = [str(Path(__file__).parent / "templates")]
smartquotes = False  # they would turn the two hyphens of an option into a dash
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autosummary_ignore_module_all = False
maximum_signature_line_length = 100
numpydoc_class_members_toctree = False
numpydoc_show_class_members = numpydoc_show_inherited_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "examples/gallery",
    "gallery_dirs": "docs/gallery",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "FileNameSortKey",
    "show_signature": False,
}


def as_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Add what a site needs and a repository does not."""
    text = source[0]
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            text += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])
    elif not (name in LISTED or name.startswith("docs/")):
        if text.startswith("### "):  # a file of tables
            text = f"# {name}\n\n" + re.sub("(?m)^### ", "## ", text)
        text = f"---\norphan: true\n---\n{text}"
    text = re.sub(r"examples/(gallery/\w+)\.py\)", r"docs/\1.rst)", text)
    source[0] = text.replace("examples/gallery)", "docs/gallery/index.rst)")


def as_code(app: Sphinx, context: object, lines: list[str]) -> None:
    """Show the examples that end a command's help as a block of shell code."""
    if not lines:
        return
    title, *examples = (line.removeprefix("|").strip() for line in lines if line.strip())
    lines[:] = [f".. rubric:: {title.rstrip(':')}", "", ".. code-block:: shell", ""]
    lines += [*(f"   {example}" for example in examples), ""]


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("source-read", as_page)
    app.connect("sphinx-click-process-epilog", as_code)
    app.connect("build-finished", add_front_page)
