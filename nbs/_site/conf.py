"""Sphinx settings. `build.py` prepares the pages that they apply to."""

import re

project = html_title = "vanish_lib"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx-mathjax-offline"]

nb_execution_mode = "off"
nb_merge_streams = True
myst_enable_extensions = ["dollarmath", "amsmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3

default_role = "literal"
highlight_language = "none"  # an objective is not Python; examples and cells name their own
add_module_names = toc_object_entries = smartquotes = False
autodoc_typehints = "none"

html_theme = "furo"
html_static_path = html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # a browser will not fetch the excerpts from local files


def as_rst(app, what, name, thing, options, lines):
    "Docstrings have Markdown's backticks, which a letter may follow, and numpy's headings."
    text = re.sub(r"`([^`]+)`", r"``\1``\\ ", "\n".join(lines))
    lines[:] = re.sub(r"^(\w+)\n-+$", r".. rubric:: \1\n", text, flags=re.M).split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", as_rst)
