"""The manual's site: python -m sphinx -W docs site."""

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "jaxfem"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "code", "none", "bysource", True
html_theme, html_show_copyright, html_math_renderer = "furo", False, "mathml"


def as_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no network."""
    inline = isinstance(node, nodes.math)
    formula = convert(node.astext(), display="inline" if inline else "block")
    translator.body.append(formula if inline else f"<p>{formula}</p>")
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
