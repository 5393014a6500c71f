"""A model's text, checked, and its program for any values of `set`."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from driftline.common.errors import Source
from driftline.common.options import Fixing, Settings
from driftline.compiler.compile import compile_model
from driftline.compiler.ir.program import Program
from driftline.dsl import parser, syntax

_PROGRAMS_KEPT = 16


class CheckedModel:
    """What the commands need of a model. `settings` hold for every one of them."""

    def __init__(
        self, source: Source, set: Settings | None = None, path: Path | None = None
    ) -> None:
        self.source, self.path = source, path
        self.settings = copy.deepcopy(dict(Fixing(set=set).set or {}))
        self._programs: dict[Hashable, Program] = {}
        self.program = compile_model(source, self.settings)

    def __getstate__(self) -> dict[str, Any]:
        """Without the syntax tree, which may be too deep for pickle, and is soon parsed again."""
        return {name: value for name, value in vars(self).items() if name != "_module"}

    @cached_property
    def _module(self) -> syntax.Module:
        return parser.parse(self.source)

    @cached_property
    def files(self) -> list[Path]:
        """The model's own file, and those that it loads."""
        nodes = (node for item in self._module.items for node in syntax.walk(item))
        calls = (n for n in nodes if isinstance(n, syntax.Call) and n.function.name == "load")
        names = (
            a.value for call in calls for a in call.arguments[:1] if isinstance(a, syntax.String)
        )
        return [self.source.folder / name for name in names] + ([self.path] if self.path else [])

    @cached_property
    def settable(self) -> list[str]:
        """The names that `set` takes: the consts, and the params that have a prior."""
        items = self._module.items
        consts = [
            i.name.name for i in items if isinstance(i, syntax.Definition) and i.kind == "const"
        ]
        return [*consts, *(param.name for param in self.program.params)]

    def program_with(self, given: Settings | None) -> Program:
        """The same object for the same settings, since kernels are remembered by its identity."""
        if not given:
            return self.program
        settings = self.settings | copy.deepcopy(dict(given))
        if (key := _key(settings)) is None:
            return compile_model(self.source, settings)
        program = self._programs.pop(key, None) or compile_model(self.source, settings)
        self._programs[key] = program
        if len(self._programs) > _PROGRAMS_KEPT:
            del self._programs[next(iter(self._programs))]
        return program


def _key(settings: Settings) -> Hashable | None:
    """None unless every value is numeric. The compiler then says what is wrong."""
    try:
        arrays = {name: np.asarray(value) for name, value in settings.items()}
    except ValueError:
        return None
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        return None
    return frozenset((name, a.dtype.str, a.shape, a.tobytes()) for name, a in arrays.items())
