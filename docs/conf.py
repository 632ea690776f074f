"""Sphinx's settings. Neither the build nor the built manual needs a network."""

import sys
from pathlib import Path

import kernel_stage

sys.path.insert(0, str(Path(__file__).parent / "_sphinx"))

project = "kernel-stage"
release = kernel_stage.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "notebook_pages",
    "public_names",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"

default_role = "literal"  # backticks mean the same in a docstring as in Markdown
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # aliases would be spelt out in full; the docstrings give the types
napoleon_attr_annotations = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # a dataclass's are its arguments
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
