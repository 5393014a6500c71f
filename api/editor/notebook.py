"""Models in IPython and Jupyter: the `%%ssm` cell magic."""

from __future__ import annotations

import keyword
import unicodedata
from pathlib import Path
from typing import Any

from driftline.common.errors import DriftlineError, Source, UsageError
from driftline.model import Model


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
