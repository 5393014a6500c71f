"""Names in generated code, and in the PyMC model that it builds."""

from __future__ import annotations

import builtins
import keyword
import re
import unicodedata
from collections.abc import Iterable

from driftline.compiler.ir.program import Program, Variable


class Names:
    """Hands out distinct names. Python compares identifiers in NFKC, so these are in NFKC."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)

    def unique(self, wish: str) -> str:
        name, count = wish, 1
        while name in self._taken:
            count += 1
            name = f"{wish}_{count}"
        self._taken.add(name)
        return name

    def identifier(self, wish: str) -> str:
        text = unicodedata.normalize("NFKC", wish).replace("'", "_next")
        text = "".join(c if f"_{c}".isidentifier() else " " for c in text)
        text = unicodedata.normalize("NFKC", re.sub(" +", "_", text.strip())).lstrip("_")
        text = text if text.isidentifier() else f"value_{text}"
        return self.unique(text + "_" * (keyword.iskeyword(text) or hasattr(builtins, text)))


class ModelNames:
    """What the PyMC model calls the user's variables and their axes.

    A variable keeps its name unless ArviZ or PyMC would take it for something else, and an axis
    gives way to a variable. Internal variables have a space in their names.
    """

    def __init__(self, program: Program) -> None:
        derived = tuple(formula.variable for formula in program.derived)
        variables = program.params + derived + program.reported + program.observations
        self._names = Names(variable.name for variable in variables)
        self.of = {variable.name: self._safe(variable.name) for variable in variables}
        self.time = self._names.unique("row" if program.series_column else "time")
        self.series = self._names.unique("series")
        self.axes = {
            variable.name: tuple(
                self._names.unique(f"{variable.name}_dim_{k}") for k in range(len(variable.shape))
            )
            for variable in program.free_params + derived + program.reported
        }

    def _safe(self, name: str) -> str:
        clashes = name in ("chain", "draw") or name.endswith("__")
        return self._names.unique(f"{name}_value") if clashes else name

    def dims(self, variable: Variable, timed: bool) -> tuple[str, ...]:
        return (self.time,) * timed + self.axes[variable.name]

    def internal(self, label: str, role: str) -> str:
        return self._names.unique(f"{re.sub('[/:,]', ' ', label)} {role}")
