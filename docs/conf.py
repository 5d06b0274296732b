"""The manual's configuration. A page's ``python`` blocks are executed: see pages.py."""

import sys
from pathlib import Path

import fdxr

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "_ext"))

from pages import is_run  # noqa: E402

project = "fdxr"
author = "the fdxr developers"
copyright = f"2026, {author}"
release = fdxr.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "schema_tables"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme = "furo"
html_title = "fdxr"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_custom_formats = {".md": "pages.as_notebook"}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_execution_excludepatterns = [
    str(page) for page in HERE.rglob("*.md") if not is_run(page.read_text("utf-8"))
]

autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False
