"""Sphinx settings."""

import json
from importlib.metadata import version as installed_version
from pathlib import Path

project = "control_bilinear"
version = release = installed_version("control-bilinear")
extensions = ["sphinx.ext.autodoc", "myst_parser", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
html_show_copyright = False
html_theme_options = {"page_width": "1300px", "sidebar_width": "280px", "body_max_width": "none"}


def show_notebook(app, page, source):
    """Put the notebook's cells in the place of the page that points to it."""
    if page == "tutorial":
        notebook = Path(app.srcdir).parent / "examples/tutorial.ipynb"
        forms = {"markdown": "{}", "code": "```python\n{}\n```"}
        cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
        source[0] = "\n\n".join(forms[c["cell_type"]].format("".join(c["source"])) for c in cells)


def setup(app):
    app.connect("source-read", show_notebook)
