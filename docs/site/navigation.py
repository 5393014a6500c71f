"""The sidebar, made from the README's table of pages, so that the pages hold no markup for it."""

import re

from pygments.lexers import TextLexer
from sphinx.application import Sphinx

PAGE = re.compile(r"\]\((docs/[\w-]+)\.(?:md|rst)\)")


def parts(readme: str) -> dict[str, list[str]]:
    """The pages under each name in bold, in order."""
    found: dict[str, list[str]] = {}
    for line in readme.partition("\n## Documentation\n")[2].splitlines():
        if name := re.match(r"\| \*\*(.+?)\*\*", line):
            pages = found[name[1]] = []
        if found and line.startswith("|"):
            pages += PAGE.findall(line)
    return found


def toctree(entries: list[str], option: str) -> str:
    return "\n".join(["\n\n```{toctree}", ":hidden:", option, "", *entries, "```\n"])


def add_trees(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for name, pages in parts(source[0]).items():
            source[0] += toctree(pages, f":caption: {name}")
    elif page == "docs/examples":
        source[0] += toctree(["/examples/**"], ":glob:")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_trees)
    app.add_lexer("bi", TextLexer)  # LibBi
    app.add_lexer("ipython", TextLexer)
