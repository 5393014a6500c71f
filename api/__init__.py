"""Driftline: a small language for state-space models."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from driftline.common.errors import (
    DataError,
    DriftlineError,
    InferenceError,
    Interrupted,
    ModelError,
    UsageError,
)
from driftline.common.messages import DriftlineWarning
from driftline.common.version import __version__ as __version__

if TYPE_CHECKING:
    from driftline.commands.gram_charlier import gram_charlier
    from driftline.model import Model, load, parse, select
    from driftline.render.opening import open
    from driftline.render.result import Result


__all__ = [
    "DataError",
    "DriftlineError",
    "DriftlineWarning",
    "InferenceError",
    "Interrupted",
    "Model",
    "ModelError",
    "Result",
    "UsageError",
    "gram_charlier",
    "load",
    "open",
    "parse",
    "select",
]

# These need NumPy and lark, so they are imported at their first use.
_HOMES = {
    "Model": "model",
    "gram_charlier": "commands.gram_charlier",
    "load": "model",
    "open": "render.opening",
    "parse": "model",
    "Result": "render.result",
    "select": "model",
}


def load_ipython_extension(shell: Any) -> None:
    """What `%load_ext driftline` calls. It adds the `%%ssm` cell magic."""
    from driftline.editor.notebook import register

    register(shell)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'driftline' has no attribute {name!r}")
    return getattr(import_module(f"driftline.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
