"""Sphinx's settings. The source folder is the repository itself, so a link works both here and in a plain file."""

import sys
from pathlib import Path

import thp_torch

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project = "thp_torch"
release = thp_torch.__version__
author = "The thp_torch authors"
copyright = "The thp_torch authors"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "manual",
    "reference",
]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "train/README.md", "docs/*.md", "docs/generated/**"]
nitpicky = True
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the shapes, which say more
autodoc_preserve_defaults = True
add_module_names = True
toc_object_entries_show_parents = "hide"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
napoleon_use_param = napoleon_use_rtype = False

sphinx_gallery_conf = {
    "examples_dirs": str(HERE.parents[1] / "examples/tutorials"),
    "gallery_dirs": "docs/generated/tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}

html_theme = "furo"
html_title = f"thp_torch {release}"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
