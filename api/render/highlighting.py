"""A model's text in colour."""

from __future__ import annotations

from pygments import highlight
from pygments.formatters.html import HtmlFormatter

from driftline.common.errors import Source
from driftline.render.lexer import DriftlineLexer

# Both colours are given, so that a dark theme cannot hide the text.
_BOX = "background: #f8f8f8; color: #1a1a1a; padding: 0.6em 0.9em; max-height: 40em; overflow: auto"


def model_html(source: Source) -> str:
    """A model's text, escaped and highlighted, with no need of a style sheet."""
    code = highlight(source.text, DriftlineLexer(), HtmlFormatter(noclasses=True, nowrap=True))
    return f'<pre style="{_BOX}">{code}</pre>'
