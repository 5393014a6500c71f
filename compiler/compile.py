"""From a model's text to its intermediate form."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType

from numpy.typing import ArrayLike

from driftline.common.errors import Source
from driftline.compiler.ir.program import Program
from driftline.compiler.lowering.module import BUILTINS, lower_module
from driftline.compiler.lowering.settings import check_settings
from driftline.compiler.transforms.curves import Floats
from driftline.dsl.names import check_names
from driftline.dsl.parser import parse


def compile_model(
    source: Source,
    settings: Mapping[str, ArrayLike] = MappingProxyType({}),
    curves: Floats | None = None,
) -> Program:
    """Check a model and lower it. `settings` overrides consts and fixes params, as `--set` does.

    `curves` are what `interpolate` reads, from `curves.packed`.
    Raises ModelError for a mistake in the model, and UsageError for one in the settings.
    """
    module = parse(source)
    check_names(module, BUILTINS)
    check_settings(module, settings)
    return lower_module(module, settings, curves)
