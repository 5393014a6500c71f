"""What all results share."""

from __future__ import annotations

import dataclasses
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.common.messages import Messages, unspoken
from driftline.common.version import __version__
from driftline.compiler.program import Program
from driftline.data.dataset import Dataset
from driftline.inference.core.series import Series
from driftline.inference.diagnostics.convergence import inference_data
from driftline.results import charts, formats
from driftline.results.showing import Shown

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from driftline.data.known_states import Truth

Columns = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Context:
    """What went into a run. `inputs` are its files, which saving must never replace.

    `dataset` has the rows that are reported, and `given` the rows as they were read.
    """

    program: Program
    dataset: Dataset
    seed: int
    messages: Messages
    inputs: Sequence[Path]
    given: Dataset
    truth: Truth | None = None

    def branch(self) -> Context:
        """The same, for one of several runs, each with messages of its own."""
        messages = Messages()
        messages.notices = list(self.dataset.notices)
        with unspoken():
            messages.warn(self.dataset.concerns)
        return dataclasses.replace(self, messages=messages)


class Result(Shown, ABC):
    """A command's answer. It has an attribute for each of its JSON keys."""

    def __init__(self, command: str, context: Context, seconds: dict[str, float]) -> None:
        timeline = context.dataset.timeline
        self.format_version, self.driftline_version = formats.FORMAT_VERSION, __version__
        self.command = command
        self.context = context
        self.seed = context.seed
        self.time = timeline.coordinate
        self.t = timeline.t if timeline.unit else None
        self.fixed: dict[str, Any] = dict(context.program.fixed)
        self.data = context.given.to_dict() if context.given.name else None
        self.notices = context.messages.notices
        self.warnings = context.messages.warnings
        self.warning_codes = context.messages.warning_codes
        self.seconds = seconds

    @abstractmethod
    def fields(self) -> dict[str, Any]:
        """The JSON keys that are this command's own."""

    @abstractmethod
    def columns(self) -> Columns:
        """The main table. Its first column labels the rows."""

    @abstractmethod
    def groups(self) -> dict[str, Any]:
        """The xarray datasets of its ArviZ form."""

    @abstractmethod
    def panels(self) -> list[charts.Panel]:
        """The parts of its figure."""

    @abstractmethod
    def __str__(self) -> str:
        """The answer as the terminal shows it."""

    def __repr__(self) -> str:
        return str(self)

    @property
    def provenance(self) -> dict[str, Any]:
        """The `model`'s text, `data_sha256`, the `settings` that were given, and the `versions`."""
        from driftline.results.provenance import provenance

        return provenance(self.programs(), self.series_read(), self.call.flags if self.call else {})

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: plain Python values, with None for a number that is not finite."""
        return formats.plain(self.whole_record())

    def whole_record(self) -> dict[str, Any]:
        return self.record() | {"provenance": self.provenance}

    def record(self) -> dict[str, Any]:
        """The JSON keys that it has even inside another result, with arrays as they are."""
        everything = {
            "format_version": self.format_version,
            "driftline_version": self.driftline_version,
            "command": self.command,
            "seed": self.seed,
            "time": self.context.dataset.timeline.labels,
            "t": self.t,
            **self.fields(),
            "fixed": self.fixed or None,
            "data": self.data,
            "notices": self.notices,
            "warnings": self.warnings,
            "warning_codes": self.warning_codes,
            "seconds": self.seconds,
        }
        return {key: value for key, value in everything.items() if value is not None}

    def text_columns(self) -> Columns:
        """The main table as a text file holds it, with any dates in ISO form."""
        labels = self.context.dataset.timeline.labels
        return {name: labels if v.dtype.kind == "M" else v for name, v in self.columns().items()}

    def to_pandas(self) -> pandas.DataFrame:
        """The main table, indexed by its first column."""
        return as_frame(self.columns())

    def to_arviz(self) -> Any:
        """An InferenceData under ArviZ 0.23, and a DataTree under ArviZ 1."""
        return inference_data(self.groups(), self.attributes())

    def attributes(self) -> dict[str, str | float]:
        """The single values of a NetCDF file."""
        origin = formats.plain(self.provenance)
        texts = origin["model"]
        model = "\n".join(f"# {name}\n" * (len(texts) > 1) + text for name, text in texts.items())
        return {
            "format_version": self.format_version,
            "driftline_version": self.driftline_version,
            "command": self.command,
            "seed": self.seed,
            "model": model.replace("\0", " "),
            "data_sha256": origin["data_sha256"],
            "settings": json.dumps(origin["settings"]),
            "versions": json.dumps(origin["versions"]),
            "warnings": "\n".join(self.warnings),
            **{key: v for key, v in self.fields().items() if isinstance(v, str | float)},
        }

    def input_files(self) -> Sequence[Path]:
        return self.context.inputs

    def series_read(self) -> list[Series]:
        return [self.context.given.series]

    def programs(self) -> dict[str, Program]:
        return {self.context.program.source.name: self.context.program}

    def title(self) -> str:
        """Of its figure."""
        return ""

    def plot(self, kind: str | None = None) -> Figure:
        """A matplotlib figure of the answer."""
        if kind is not None:
            raise UsageError(f"{self.command} has only one plot", hint="call plot() with no kind")
        return charts.figure(self.panels(), self.title())


def as_frame(columns: Columns) -> pandas.DataFrame:
    import pandas

    return pandas.DataFrame(columns).set_index(next(iter(columns)))
