"""Sphinx builds the whole repository's pages, so that it checks the links between them."""

project = "mortality_pp"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*", "models/*.md", "notebooks/*.md", "data/*.md"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
highlight_language = "pycon"
html_theme_options = {"page_width": "1200px"}
