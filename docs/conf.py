"""Sphinx's settings. The sources are the Markdown pages, from the root of the repository:

./run sphinx-build -W -c docs . site
"""

import inspect
import re
import shutil
from pathlib import Path

import lyapschmidt

project, release = "lyapschmidt", lyapschmidt.__version__

#: The sidebar. It is kept here so that the pages hold nothing but Markdown.
CONTENTS = {
    "Start here": ["docs/installing", "docs/tutorial", "docs/choosing", "docs/limits", "docs/gallery"],
    "How to": [
        *(f"docs/how-to/{page}" for page in ["python", "range", "conditions", "systems", "modes", "convergence"]),
        *(f"docs/how-to/{page}" for page in ["certify", "diagram", "two-parameters", "figures", "fibers"]),
    ],
    "Reference": [
        *(f"docs/reference/{page}" for page in ["problem-file", "command-line", "python", "meshes", "results"]),
        "docs/glossary",
    ],
    "Explanations": [
        *(f"docs/explanation/{page}" for page in ["idea", "method", "search", "errors", "diagrams", "certificate"]),
        *(f"docs/explanation/{page}" for page in ["tubes", "shortcuts", "systems", "pde", "rounding", "performance"]),
    ],
    "The project": ["CHANGELOG", "CONTRIBUTING"],
}

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs", "docs/**"]
exclude_patterns = [".*", "site"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "py:obj"  # a name in backticks becomes a link, if the reference has it
add_module_names = False
autodoc_member_order = "bysource"
autodoc_default_options = {"no-value": True}
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 100

html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "75%"}}
html_title = project
html_css_files = ["manual.css"]
html_static_path = ["manual.css"]
html_copy_source = html_show_copyright = False


def _add_contents(app, page, source):
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])


def _as_users_call_it(app, kind, name, thing, options, signature, returns):
    """Write MPI.COMM_WORLD by its name, and show the constructor of a class whose `__new__` takes anything."""
    if signature == "(*arguments, **options)":
        _, *parameters = inspect.signature(thing.__init__).parameters.values()
        signature = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    return signature and re.sub(r"<mpi4py[^>]*>", "MPI.COMM_WORLD", signature), returns


def _copy_front_page(app, error):
    if error is None and (front := Path(app.outdir, f"{root_doc}.html")).exists():
        shutil.copy(front, front.with_name("index.html"))


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-signature", _as_users_call_it)
    app.connect("build-finished", _copy_front_page)
