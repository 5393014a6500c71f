"""Models in IPython and Jupyter: their display, and the `%%ssm` cell magic."""

from __future__ import annotations

import keyword
import unicodedata
from pathlib import Path
from typing import Any

from pygments import highlight
from pygments.formatters.html import HtmlFormatter

from driftline.common.errors import DriftlineError, Source, UsageError
from driftline.editor.lexer import DriftlineLexer
from driftline.model import Model

# Both colours are given, so that a dark theme cannot hide the text.
_BOX = "background: #f8f8f8; color: #1a1a1a; padding: 0.6em 0.9em; max-height: 40em; overflow: auto"


def model_html(source: Source) -> str:
    """A model's text, escaped and highlighted, with no need of a style sheet."""
    code = highlight(source.text, DriftlineLexer(), HtmlFormatter(noclasses=True, nowrap=True))
    return f'<pre style="{_BOX}">{code}</pre>'


class CellError(DriftlineError):
    """A mistake in an `%%ssm` cell. It stops the notebook's run, as any error does."""

    def _render_traceback_(self) -> list[str]:
        return f"error: {self}".split("\n")


def register(shell: Any) -> None:
    from IPython.core.magic import no_var_expand

    @no_var_expand
    def ssm(line: str, cell: str) -> None:
        """Define a model from this cell: `%%ssm NAME` sets the variable NAME to it."""
        try:
            name = _variable(line)
            # The blank line stands for the magic's own, so that line numbers are the cell's.
            shell.user_ns[name] = Model(Source("\n" + cell, f"<{name}>", Path.cwd()))
        except DriftlineError as error:
            raise CellError(error.message, error.span, error.hint) from None

    shell.register_magic_function(ssm, "cell")


def _variable(line: str) -> str:
    name = unicodedata.normalize("NFKC", line.partition("#")[0].strip())  # as Python reads names
    if not name.isidentifier() or keyword.iskeyword(name):
        raise UsageError("%%ssm takes one Python name for the model", hint="as in: %%ssm nile")
    return name
