"""Sphinx's settings. The pages are plain Markdown, and read as well without it."""

from importlib.metadata import version as installed_version

from pygments.lexers import TextLexer

project = "scenmargin-plugin"
release = installed_version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False  # It would repeat one description for each name that shares it.

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False


def setup(app):
    app.add_lexer("csv", TextLexer)
