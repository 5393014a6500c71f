"""Many series under one model."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from driftline.compiler.ir.program import Program
from driftline.compiler.transforms.each import set_columns
from driftline.inference.core.series import Floats, Integers, Series

OwnValues = Mapping[str, Mapping[str, Floats]]  # by the `each param`'s name, and then by label


def seed_for(seed: int, label: str) -> int:
    """It depends on nothing else, so other series and their order cannot change it."""
    return int.from_bytes(hashlib.sha256(f"{seed}:{label}".encode(errors="replace")).digest()[:6])


@dataclass(frozen=True)
class Panel:
    """The `series`, in the sorted order of their `labels`, so that the table's order is immaterial.

    Attributes:
        fixed: the values that `--set "NAME[LABEL]=VALUE"` gave. A job's program reads them as
            inputs (`transforms.each.with_set_values`), so every likelihood is right without them.
            A job's panel keeps only those of params that other series leave free: such a series
            does not read the free param, so there is nothing to estimate for it.
        guesses: the values that `--guess "NAME[LABEL]=VALUE"` gave.
    """

    labels: tuple[str, ...]
    series: tuple[Series, ...]
    fixed: OwnValues = field(default_factory=dict)
    guesses: OwnValues = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def bounds(self) -> Integers:
        """Series k has the rows from `bounds[k]` up to `bounds[k + 1]` of `joined`."""
        return np.cumsum([0, *(len(series.time) for series in self.series)])

    @property
    def longest(self) -> Series:
        return self.series[int(np.diff(self.bounds).argmax())]

    @cached_property
    def joined(self) -> Series:
        """All the rows end to end, for what looks at each row alone. No filter may take it."""
        names = ("time", "steps", "observations", "inputs", "row_numbers", "resets")
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(s, name) for s in self.series]) for name in names
        }
        stamps = [stamp for series in self.series for stamp in series.stamps or ()]
        return Series(start=self.series[0].start, stamps=stamps or None, **arrays)

    def whose(self, row: int) -> tuple[str, int]:
        """The label of the series that has this row of `joined`, and the row's place in it."""
        at = int(np.searchsorted(self.bounds, row, "right")) - 1
        return self.labels[at], row - int(self.bounds[at])

    def fixed_in(self, label: str) -> dict[str, Floats]:
        return {name: values[label] for name, values in self.fixed.items() if label in values}

    def as_read_by(self, program: Program) -> Panel:
        """With the values that were set for single series among the inputs."""
        places = [at for at, given in enumerate(program.inputs) if given.value_of]
        if not places:
            return self
        at = sum(given.size for given in program.inputs[: places[0]])

        def widened(series: Series, cells: Floats) -> Series:
            def of(inputs: Floats) -> Floats:
                return np.hstack([inputs[:, :at], np.tile(cells, (len(inputs), 1)), inputs[:, at:]])

            between = series.between and replace(series.between, inputs=of(series.between.inputs))
            return replace(series, inputs=of(series.inputs), between=between)

        cells = (set_columns(program, self.fixed_in(label)) for label in self.labels)
        fixed = {p.name: self.fixed[p.name] for p in program.params if p.name in self.fixed}
        return replace(self, series=tuple(map(widened, self.series, cells)), fixed=fixed)
