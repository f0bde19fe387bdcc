"""Builds the manual as a site: sphinx-build --fail-on-warning docs site

The pages are plain Markdown that GitHub renders too. The site needs no network.
"""

import re
from importlib.metadata import version as installed_version

from docutils import nodes
from latex2mathml.converter import convert

from cellfree_gym import Config

project = "cellfree-gym"
copyright = "The cellfree-gym contributors"
release = installed_version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3  # Those that GitHub makes.
highlight_language = "text"

default_role = "code"  # In docstrings, `this` is code, as in Markdown.
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_sourcelink = False


def write_mathml(writer, node):
    """An equation as MathML, which browsers draw without a script."""
    if isinstance(node, nodes.math_block):
        writer.body.append(
            f'<p style="overflow: auto hidden">{convert(node.astext(), display="block")}</p>'
        )
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def markdown_to_rest(app, what, name, obj, options, lines):
    """Translates the Markdown that docstrings use: headings, tables, and the manual's paths."""
    text = "\n".join(lines)
    text = re.sub(r"^## (.*)", r".. rubric:: \1\n", text, flags=re.MULTILINE)
    text = re.sub(r"^\|.*\|\n\|---.*\n(?:\|.*\n?)+", _list_table, text, flags=re.MULTILINE)
    text = re.sub(r"docs/([\w/-]+)\.md", r":doc:`/\1`", text)
    text = re.sub(r"(`[^`]*`)(?=\w)", r"\1\\ ", text)  # As in `Layout`s.
    text = re.sub(r"(`[^`]*`)|\|", lambda match: match[1] or r"\|", text)  # As in |S|.
    lines[:] = text.split("\n")


def link_to_objects(app, page, source):
    """Lets a link such as [`help(cellfree_gym.evaluate)`](api.rst) lead to that very object."""
    source[0] = re.sub(r"\[`help\(([\w.]+)\)`\]\(api\.rst\)", r"[`\1`](#\1)", source[0])


def skip_config_fields(app, what, name, obj, skip, options):
    """The signature has them, and the manual explains them."""
    return (
        True
        if name in Config.model_fields and app.env.current_document.autodoc_class == "Config"
        else None
    )


def _list_table(match):
    head, _, *body = match[0].splitlines()
    rows = ["\n     - ".join(row.strip("| ").split(" | ")) for row in (head, *body)]
    return ".. list-table::\n   :header-rows: 1\n\n" + "".join(f"   * - {row}\n" for row in rows)


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", markdown_to_rest, priority=100)
    app.connect("autodoc-skip-member", skip_config_fields)
    app.connect("source-read", link_to_objects)
