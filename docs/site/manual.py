"""A Sphinx extension that adds to the Markdown pages what only the site needs, so that they stay plain files."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

TUTORIALS = "/docs/generated/tutorials"
SUBSCRIPT = re.compile(r"(?<=\b\w)_([a-z])\b")
PUBLIC_NAME = re.compile(r"thp\.([\w.]+)(\(.*\))?")
LATEX_COMMAND = re.compile(r"\\[a-zA-Z]+")
logger = logging.getLogger(__name__)


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The README's tables of pages become the site's navigation, and links to a tutorial lead to its rendered page."""
    if page == app.config.root_doc:
        for caption, table in re.findall(r"### (.+)\n\n((?:\|.*\n)+)", source[0].partition("## Documentation")[2]):
            targets = re.findall(r"^\| \[.+?\]\((.+?)\)", table, re.M)
            entries = [f"{TUTORIALS}/index"] if "tutorials" in targets[0] else targets
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```\n"])
    source[0] = re.sub(r"\]\([./]*examples/tutorials/(\w+)\.py\)", rf"]({TUTORIALS}/\1.rst)", source[0])


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """`thp.name` links to the reference. A name that is not there fails the build."""
    for literal in list(tree.findall(nodes.literal)):
        if (match := PUBLIC_NAME.fullmatch(literal.astext())) and not isinstance(
            literal.parent, pending_xref | nodes.reference | nodes.title
        ):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"thp_torch.{match[1]}", "refwarn": True}
            literal.replace_self(pending_xref("", literal.deepcopy(), refdoc=app.env.docname, **target))


def lower_subscripts(app: Sphinx, tree: nodes.document) -> None:
    """In running text, P_t gets a real subscript."""
    for text in list(tree.findall(nodes.Text)):
        parts = SUBSCRIPT.split(text.astext())
        if len(parts) > 1 and isinstance(text.parent, nodes.paragraph):
            new = [nodes.subscript(text=part) if index % 2 else nodes.Text(part) for index, part in enumerate(parts)]
            text.parent.replace(text, new)


def write_math(translator: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which browsers typeset themselves, with no script and no network."""
    latex = node.astext().replace(r"\_", "_").replace(r"\operatorname*", r"\operatorname")
    mathml = convert(latex, display="block" if isinstance(node, nodes.math_block) else "inline")
    if unknown := LATEX_COMMAND.search(mathml):  # the converter passes on what it does not know, and the page shows it
        logger.warning("latex2mathml cannot typeset %s here. Write it another way.", unknown[0], location=node)
    translator.body.append(mathml)
    raise nodes.SkipNode


def write_index(app: Sphinx, failure: Exception | None) -> None:
    """A web server looks for index.html, and the first page is the README."""
    if failure is None:
        Path(app.outdir, "index.html").write_text('<meta http-equiv="refresh" content="0; url=README.html">\n')


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_contents)
    app.connect("doctree-read", link_public_names)
    app.connect("doctree-read", lower_subscripts)
    app.connect("build-finished", write_index)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    return {"parallel_read_safe": True}
