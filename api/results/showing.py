"""What every answer can do, with data behind it or not: be saved, and be shown."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from driftline.common import files
from driftline.results import formats

if TYPE_CHECKING:
    import numpy as np

    from driftline.results.calls import Call


class Shown:
    """`call` is the command that reproduces it."""

    call: Call | None = None
    suffixes: Sequence[str] = tuple(formats.WRITERS)

    def input_files(self) -> Sequence[Path]:
        raise NotImplementedError

    def parts(self) -> Iterable[Shown]:
        """The results that it holds."""
        return ()

    def traces(self) -> dict[str, np.ndarray]:
        """The series that deserve a sparkline."""
        return {}

    def check_residuals(self, wanted: bool = True) -> None:
        """Check the one-step residuals now; or, if they are not `wanted`, not even for a report."""
        for part in self.parts():
            part.check_residuals(wanted)

    def to_html(self) -> str:
        """The report, as one page that needs no other file."""
        from driftline.render.report.page import report

        return report(self)

    def _repr_html_(self) -> str:
        from driftline.render.report.page import notebook

        return notebook(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv, .json, .nc, .html, .png or .svg file. It appears whole or not at all."""
        target = files.checked_target(path, self.suffixes, self.input_files())
        with files.replacing(target) as scratch:
            formats.WRITERS[Path(path).suffix.lower()](self, scratch)
