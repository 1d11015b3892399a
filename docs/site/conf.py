"""Sphinx's settings. `make docs` builds the site from the pages that `pages.py` has collected."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "ocp_dolfinx"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "docstrings", "mathml"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # As on code hosts.
myst_heading_anchors = 4
highlight_language = "text"
smartquotes_action = "D"  # Dashes alone: quotes often stand for Python strings.

default_role = "code"  # Docstrings mark code as Markdown does.
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]  # Several names may share an entry.
napoleon_use_rtype = False
maximum_signature_line_length = 90
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
