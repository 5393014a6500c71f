"""Many series under one model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from driftline.inference.core.series import Floats, Series

OwnValues = Mapping[str, Mapping[str, Floats]]  # by the `each param`'s name, and then by label


@dataclass(frozen=True)
class Panel:
    """The `series`, in the sorted order of their `labels`, so that the table's order is immaterial.

    Attributes:
        fixed: the values that `--set "NAME[LABEL]=VALUE"` gave.
        guesses: the same for `--guess`.
    """

    labels: tuple[str, ...]
    series: tuple[Series, ...]
    fixed: OwnValues = field(default_factory=dict)
    guesses: OwnValues = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.labels)
