"""What all results can do."""

from __future__ import annotations

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from driftline.common import files
from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.messages import Messages
from driftline.common.wording import inert
from driftline.inference.diagnostics.convergence import inference_data
from driftline.render import charts, netcdf
from driftline.render.formats import csv_text, json_text
from driftline.render.groups import Groups, filled, labelled, rows_of, schema_attributes, stamped
from driftline.render.report.contents import Answer, Section
from driftline.render.tables import Columns, as_frame
from driftline.results.record import Arrays, Record, Rows, plain

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Result(ABC):
    """A command's answer, fresh or reopened. It has an attribute for each of its JSON keys.

    Attributes:
        warnings: the reasons to doubt it, as sentences.
        warning_codes: a stable name for each of those.
        notices: what was read and chosen.
        seed: the seed that repeats it.
        time: each row's time. Dates are `datetime64`, in UTC if the data gave a zone.
        fixed: the params that `set` fixed.
        seconds: the time to `compile` and to `run`.
    """

    # All that it knows is in its `record`. A subclass shows one kind of record: it gives the text,
    # the main table, the panels of the figure, the ArviZ groups and the parts of the report.

    suffixes: Sequence[str] = (".csv", ".json", ".nc", ".html", ".png", ".svg")

    def __init__(self, record: Record) -> None:
        self.record = record

    def __getattr__(self, name: str) -> Any:
        if "record" not in vars(self) or name not in vars(self.record):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.record, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *vars(self.record)})

    def __str__(self) -> str:
        mark = "UNFINISHED: the warnings say what this answer lacks\n" if self.unfinished else ""
        return inert(mark + self._text())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from driftline.render.report import page

        return page.notebook(self.record, self.answer(), self.traces())

    @property
    def unfinished(self) -> bool:
        """Whether a time limit or Ctrl-C cut it short. Its warnings say what it lacks."""
        return self.record.unfinished

    @property
    def paths(self) -> Arrays:
        """Those that `paths=N` asked for, as (path, row, *shape); or else any of a sampler."""
        return self.record.sample_paths or self.__getattr__("paths")

    @property
    def provenance(self) -> dict[str, Any]:
        """The `model`'s text, `data_sha256`, the `settings` that were given, and the `versions`."""
        return self.record.provenance.to_dict()

    @property
    def call(self) -> dict[str, Any]:
        """The command's `opening` words, the `tables` that its flags name, and `notes` on both."""
        return self.record.provenance.call.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: plain Python values, with None for a number that is not finite."""
        return plain(self.record.to_dict())

    def to_pandas(self) -> pandas.DataFrame:
        """The table that a .csv file holds, indexed by its first column."""
        return as_frame(self.columns())

    def to_arviz(self) -> Any:
        """An InferenceData under ArviZ 0.23, and a DataTree under ArviZ 1."""
        if not (groups := self.groups()):
            raise UsageError("this result has nothing for ArviZ", hint="save a run as a .nc file")
        return inference_data(stamped(groups, self.record), _attributes(self.record))

    def to_html(self) -> str:
        """The report, as one page that needs no other file."""
        from driftline.render.report import page

        return page.report(self.record, self.answer(), self.sections())

    def plot(self, kind: str | None = None) -> Figure:
        """A matplotlib figure of the answer. Only some results have more than one `kind`."""
        if kind is not None:
            raise UsageError(f"{self.command} has only one plot", hint="call plot() with no kind")
        return charts.figure(self.panels(), self.title())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv, .json, .nc, .html, .png or .svg file. It appears whole or not at all."""
        target = files.checked_target(path, self.suffixes, self.record.provenance.files)
        with files.replacing(target) as scratch:
            WRITERS[Path(path).suffix.lower()](self, scratch)

    def check_residuals(self, wanted: bool = True) -> None:  # noqa: B027
        """Check any one-step residuals now; or, if they are not `wanted`, not even for a report."""

    def say(self, notices: Iterable[str] = (), concerns: Iterable[Concern] = ()) -> None:
        """Keep and issue what came to light after the run."""
        notices, concerns, messages = list(notices), list(concerns), Messages()
        self.record.notices += notices
        self.record.add_warnings(concerns)
        messages.note(*notices)
        messages.warn(concerns)

    @abstractmethod
    def _text(self) -> str:
        """The answer as the terminal shows it."""

    @abstractmethod
    def columns(self, as_text: bool = False) -> Columns:
        """The main table. `as_text` puts any dates in ISO form."""

    @abstractmethod
    def answer(self) -> Answer:
        """The opening of its report."""

    @abstractmethod
    def sections(self) -> list[Section]:
        """The rest of its report, after the model."""

    def panels(self) -> list[charts.Panel]:
        """The parts of its figure."""
        return []

    def title(self) -> str:
        """Of its figure."""
        return ""

    def traces(self) -> Columns:
        """The series that deserve a sparkline."""
        return {}

    def groups(self) -> Groups:
        """The xarray datasets of its ArviZ form."""
        tables = {name: rows for name, rows in vars(self.record).items() if isinstance(rows, Rows)}
        own = {name: labelled(t.values, ["time"], t.time) for name, t in tables.items()}
        paths = labelled(self.record.sample_paths, ["path", "time"], self.record.time)
        return filled(own | {"paths": paths})

    def restore(self, groups: Groups) -> None:
        """Take back from its `groups` the fields of the record that are no JSON keys."""
        for name, group in groups.items():
            if isinstance(getattr(self.record, name, None), Rows):
                setattr(self.record, name, rows_of(group))


def _attributes(record: Record) -> dict[str, Any]:
    """The single values of a NetCDF file."""
    origin = plain(record.provenance.to_dict())
    texts = origin["model"]
    if len(texts) > 1:
        texts = {name: f"# {name}\n{text}" for name, text in texts.items()}
    return {
        **schema_attributes(record),
        **{key: value for key, value in vars(record).items() if isinstance(value, str | float)},
        "format_version": record.format_version,
        "seed": record.seed,
        "model": "\n".join(texts.values()).replace("\0", " "),
        "data_sha256": origin["data_sha256"],
        "settings": json.dumps(origin["settings"]),
        "versions": json.dumps(origin["versions"]),
        "warnings": "\n".join(record.warnings),
        "warning_codes": "\n".join(record.warning_codes),
    }


def _write_csv(result: Result, path: Path) -> None:
    path.write_text(csv_text(result.columns(as_text=True)), encoding="utf-8", newline="")


def _write_json(result: Result, path: Path) -> None:
    path.write_text(json_text(result.to_dict()), encoding="utf-8")


def _write_netcdf(result: Result, path: Path) -> None:
    record = result.record
    constants = filled({"constants": labelled(record.provenance.constants, [])})
    groups = stamped(result.groups() | constants, record)
    netcdf.write(path, record.to_dict(), groups, _attributes(record))


def _write_html(result: Result, path: Path) -> None:
    path.write_text(result.to_html(), encoding="utf-8", errors="replace")


def _write_picture(kind: str, result: Result, path: Path) -> None:
    figure = charts.figure(result.panels(), result.title(), shown=False)
    figure.savefig(path, format=kind, dpi=120)


WRITERS: dict[str, Callable[[Result, Path], None]] = {
    ".csv": _write_csv,
    ".json": _write_json,
    ".nc": _write_netcdf,
    ".html": _write_html,
    ".png": partial(_write_picture, "png"),
    ".svg": partial(_write_picture, "svg"),
}
