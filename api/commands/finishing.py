"""The last step of every command: record the call that would repeat it, and check residuals."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from driftline.commands.checked_model import CheckedModel
from driftline.common.option_groups import OptionGroup
from driftline.common.options import Reporting, Tuning
from driftline.render.result import Result
from driftline.results.provenance import Call

Answer = TypeVar("Answer", bound=Result)


def finished(
    result: Answer,
    models: CheckedModel | Mapping[str, CheckedModel],
    request: OptionGroup,
    **flags: Any,
) -> Answer:
    """`flags` are any that the command line needs beyond the request's own."""
    named = {"model": models} if isinstance(models, CheckedModel) else models
    if result.seed is not None:
        flags["seed"] = result.seed
    # A part of a result, such as one series, is reproduced by the command for the whole.
    result.record.share(call=_call(result.command, named, request, flags))
    if (wanted := request.part(Reporting).residuals) is not None:
        result.check_residuals(bool(wanted))
    return result


def _call(
    command: str, models: Mapping[str, CheckedModel], request: OptionGroup, more: Mapping[str, Any]
) -> Call:
    files, settings, notes = _models(models)
    rows = request.table()
    given = request.given()  # a method reports its own defaults, in `details`
    names = [
        n for n, row in rows.items() if row.recorded and (n in given or n not in Tuning.table())
    ]
    flags = {name: value for name in names if (value := getattr(request, name)) is not None}
    flags |= {"set": settings | dict(flags.get("set", {})), **more}
    tables: dict[str, Any] = {
        name: flags.pop(name) for name in list(flags) if name in rows and rows[name].form == "table"
    }
    if (data := getattr(request, "data", None)) is not None:
        tables = {"data": data, **tables}

    def file_of(name: str, source: Any, suffix: str = "") -> str:
        if isinstance(source, str | os.PathLike) and source != "-":
            return os.fspath(source)
        file = f"{name}{suffix}.csv"
        notes.append(f"First save the table given as '{name}', which had no file, as {file}.")
        return file

    tables = {name: file_of(name, source) for name, source in tables.items()}
    if several := flags.pop("inputs", ()):
        suffixes = [str(k + 1) * (len(several) > 1) for k in range(len(several))]
        tables["inputs"] = [
            file_of("inputs", *pair) for pair in zip(several, suffixes, strict=True)
        ]
    if len(models) == 1 and "data" in tables:  # several models leave no place for it but a flag
        files.append(os.fspath(tables.pop("data")))
    places = [f"./{file}" if file.startswith("-") else file for file in files]
    return Call(("driftline", command, *places), _storable(tables), _storable(flags), tuple(notes))


def _models(models: Mapping[str, CheckedModel]) -> tuple[list[str], dict[str, Any], list[str]]:
    """Their files, the settings that they were loaded with, and notes on what no command says."""
    files, notes = [], []
    settings: dict[str, Any] = {}
    for name, model in models.items():
        if model.path is None or (len(models) > 1 and model.path.stem != name):
            notes.append(f"First save the model's text, shown above, as {name}.ssm.")
            files.append(f"{name}.ssm")
        else:
            files.append(model.source.name)
        settings |= model.settings
    for name in settings:
        own: list[Any] = [m.settings.get(name) for m in models.values() if name in m.settable]
        if any(not np.array_equal(own[0], value) for value in own[1:]):
            notes.append(
                f"The models were given different values of {name}, which one --set cannot do. "
                "Write each value into its model instead."
            )
    return files, settings, notes


def _storable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _storable(item) for key, item in value.items()}
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    array = np.asarray(sorted(value, key=str) if isinstance(value, set | frozenset) else value)
    return (array if array.dtype.kind in "biuf" else array.astype(str)).tolist()
