"""The manual's site: `sphinx-build -W docs site`, with the `docs` extra installed."""

import dmincos

project = html_title = "dmincos"
release = dmincos.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_static_path = html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False

myst_heading_anchors = 3
smartquotes_action = "D"  # quotes stay straight, as they are typed
default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def link_readme_to_first_page(app, name, source):
    source[0] = source[0].replace("](../README.md", "](index.md")


def setup(app):
    app.connect("source-read", link_readme_to_first_page)
