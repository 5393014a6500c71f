"""A panel on its way into the PyMC model, which joins the series, and the draws coming out."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from driftline.common.errors import DataError
from driftline.common.wording import quoted
from driftline.compiler.ir.program import Program
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import Run, Summary
from driftline.inference.parameters.nuts.checks import as_data, check_data


def checked_data(program: Program, panel: Panel) -> Any:
    """The panel as a script's `build_model` takes it."""
    from driftline.compiler.pymc.standalone import panels

    parts = {}
    for label, series in zip(panel.labels, panel.series, strict=True):
        parts[label] = as_data(program, series)
        try:
            check_data(program, series, parts[label])
        except DataError as error:
            raise error.about(f"{program.series_column} {quoted(label)}") from None
    return panels.Panel(parts)


def by_series(run: Run, panel: Panel, own: Collection[str]) -> Run:
    """From a run over all the rows, whose `own` draws have the series as their third axis."""
    parts = {}
    for at, label in enumerate(panel.labels):
        rows = slice(*panel.bounds[at : at + 2])
        parts[label] = Run(
            run.method,
            states={name: Summary(*(part[rows] for part in s)) for name, s in run.states.items()},
            paths={name: path[:, :, rows] for name, path in run.paths.items()},
            draws={
                name: run.draws[name][:, :, at] for name in own if name not in panel.fixed_in(label)
            },
        )
    shared = {name: draws for name, draws in run.draws.items() if name not in own}
    return replace(run, states={}, paths={}, draws=shared, series=parts)
