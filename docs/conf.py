"""Sphinx settings for `make docs`. The README is the first page, and its tables are the menu."""

import re
from typing import ClassVar

from pygments.lexer import RegexLexer
from pygments.lexers.special import TextLexer
from pygments.token import Comment, Keyword, Name, Number, Operator, String, Text
from sphinx.application import Sphinx

project = html_title = "Episteer"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/guides/*.md"]
exclude_patterns = [".*", "src", "tests"]  # not even walked
extensions = ["myst_parser"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the two hyphens of a flag into a dash
html_theme = "furo"
html_copy_source = html_show_copyright = html_use_index = False


class ModelLexer(RegexLexer):
    tokens: ClassVar = {
        "root": [
            (r"#.*", Comment),
            (r'".*?"', String),
            (r"^\w+", Keyword),
            (r"\d[\d.e]*", Number),
            (r"\w+", Name),
            (r"[-+*/^<>=]", Operator),
            (r"(?s:.)", Text),
        ]
    }


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    if page != root_doc:
        return
    for caption, table in re.findall(r"^\| (.*) \| About \|\n((?:\|.*\n)+)", source[0], re.M):
        pages = "\n".join(re.findall(r"\]\((.*?)\.md\)", table))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Browsers and web servers look for index.html."""
    if error is None:
        (app.outdir / "index.html").write_bytes((app.outdir / f"{root_doc}.html").read_bytes())


def setup(app: Sphinx) -> None:
    app.add_lexer("epi", ModelLexer)
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index)
