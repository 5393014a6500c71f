"""`--params`: read a saved fit, and check that it is a fit of this model."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from driftline.commands.checked_model import CheckedModel
from driftline.common.errors import DriftlineError, Source, UsageError
from driftline.common.options import Fixing, Reusing, Settings
from driftline.common.wording import counted, listed, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.transforms.each import one_series, shared_params
from driftline.dsl import parser, syntax
from driftline.render.result import Result
from driftline.results.kinds import EstimateRecord
from driftline.results.record import Arrays

Answer = TypeVar("Answer", bound=Result)
Request = TypeVar("Request", bound=Fixing)

_FIT_AGAIN = "fit this model, as in: driftline fit MODEL DATA -o fit.nc"


@dataclasses.dataclass(frozen=True)
class SavedFit:
    """Run the model with these `settings`, and with `draws` of any params that they leave free.

    `settings` are the fit's own, then any estimate of `mle`, and over both the user's `changes`.
    `draws` are (chain, draw, *shape). The fit read so many `rows`, and `record.time` has its times.
    """

    name: str
    path: Path | None
    record: EstimateRecord
    settings: dict[str, Any]
    changes: list[str]
    draws: Arrays

    @property
    def rows(self) -> int:
        return int((self.record.data or {}).get("rows") or len(self.record.time))

    def credited(self, result: Answer) -> Answer:
        """Say where the result's params came from, with any doubts about that fit."""
        what = "the estimate"
        if self.draws:
            chains, draws = next(iter(self.draws.values())).shape[:2]
            what = counted(chains * draws, "draw")
        notice = f"params from {self.name}: {what} by {self.record.method}"
        notice += f" from {counted(self.rows, 'row')}"
        notice += "" if self.draws else ", taken as certain"
        notice += f"; --set changes {listed(self.changes)}" if self.changes else ""
        doubts = (c for c in self.record.concerns if not c.code.startswith(("residual", "outlier")))
        result.say([notice], [concern.about(self.name) for concern in doubts])
        if self.path:
            result.record.share(files=[*result.record.provenance.files, self.path])
        return result


def with_saved_fit(model: CheckedModel, request: Request) -> tuple[Request, SavedFit | None]:
    """The request with the settings of its `params`, if it has any, and that fit."""
    if (source := request.part(Reusing).params) is None:
        return request, None
    fit = read_fit(model, source, request.set)
    return request.changed(set=fit.settings or None, params=fit.name if fit.path else "fit.nc"), fit


def read_fit(model: CheckedModel, source: Any, settings: Settings | None = None) -> SavedFit:
    """From a file's path or a result. `settings` are those of the command's `set`."""
    path, name = None, "the given fit"
    if not isinstance(source, Result):
        from driftline.render import opening

        path, name, source = Path(source).absolute(), os.fspath(source), opening.open(source)
    record = source.record
    if record.command != "fit":
        raise UsageError(f"{name} is a result of {record.command}, not of fit", hint=_FIT_AGAIN)
    if not isinstance(record, EstimateRecord):
        hint = "fit one series alone; in Python, give fit.series[LABEL]"
        raise UsageError(f"{name} has a fit for each of several series", hint=hint)
    changes = model.settings | dict(settings or {})
    _require_params(name, record, model.program_with(settings))
    _require_same_model(name, record, model.source)
    merged = dict(record.provenance.call.flags.get("set", {})) | changes
    program = model.program_with(merged)
    free = [param.name for param in shared_params(program)]
    alone = one_series(program) if program.series_column else program
    if own := [param.name for param in alone.free_params if param.name not in free]:
        raise UsageError(
            f"--params cannot take the flat each param {quoted(own[0])} from a fit",
            hint="give it a proper distribution or values with --set, or leave out --params",
        )
    draws = {key: record.draws[key] for key in free if key in record.draws}
    for key in (key for key in free if key not in draws):
        if "estimate" not in record.parameters.get(key, {}):
            raise UsageError(
                f"{name} has no draws of {quoted(key)}",
                hint="save the fit as a .nc file, which keeps its draws: -o fit.nc",
            )
        merged[key] = np.asarray(record.parameters[key]["estimate"], float).tolist()
    return SavedFit(name, path, record, merged, list(changes), draws)


def _require_params(name: str, record: EstimateRecord, program: Program) -> None:
    for param in shared_params(program):
        if param.name not in record.parameters and param.name not in record.fixed:
            has = f"; it has {listed(record.parameters)}" if record.parameters else ""
            raise UsageError(f"{name} lacks the param {quoted(param.name)}{has}", hint=_FIT_AGAIN)


def _require_same_model(name: str, record: EstimateRecord, ours: Source) -> None:
    """Layout, comments, the order of statements and the outputs may differ."""
    title, text = next(iter(record.provenance.model.items()), ("", ""))
    try:
        theirs = _statements(Source(text, title))
    except DriftlineError:
        theirs = []
    own = _statements(ours)
    new = [item for item in own if item not in theirs]
    if new or len(own) != len(theirs):
        where = f": line {new[0].span.line} of {ours.name} is not as it was there" if new else ""
        raise UsageError(
            f"{name} is a fit of another model, {title}{where}",
            hint="fit this model; or for a scenario, keep the model and change a value with --set",
        )


def _statements(source: Source) -> list[syntax.Item]:
    items = parser.parse(source).items
    return [i for i in items if not (isinstance(i, syntax.Definition) and i.kind == "output")]
