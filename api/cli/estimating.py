"""The commands that run one method on one model."""

from __future__ import annotations

import sys
from typing import Any

import click

from driftline.cli import flags
from driftline.cli.answers import ask, show, stop_if_any_failed, write
from driftline.cli.reading import reading
from driftline.common.errors import UsageError
from driftline.model import Model
from driftline.results.formats import csv_text, json_text


def _estimating(task: str, *own: flags.Decorator) -> flags.Decorator:
    return flags.together(
        *(click.command(), flags.model, click.argument("data"), flags.method(task), *own),
        *(reading, flags.running, flags.reporting, flags.residuals, flags.writing),
    )


def _checking(residuals: bool | None, by: str | None) -> bool:
    """Among many series, checks would take long, and some would fail by chance."""
    return by is None if residuals is None else residuals


@click.command()
@flags.model
@click.option("--steps", type=flags.WHOLE, help="Give this many rows, one step apart.")
@click.option("--like", metavar="DATA", help="Use this table's times and inputs.")
@flags.together(reading, flags.seed, flags.by, flags.writing)
def simulate(as_json: bool, **keywords: Any) -> None:
    """Print simulated data as CSV."""
    result = ask(Model.simulate, **keywords)
    if as_json or not keywords["outputs"]:
        write(json_text(result.to_dict()) if as_json else csv_text(result.text_columns()))
    stop_if_any_failed(result)


@_estimating("filter", flags.checkpoint)
def filter(as_json: bool, residuals: bool | None, **keywords: Any) -> None:
    """Estimate the state at each row, given the rows so far.

    With - as DATA, answer each row of standard input as it arrives.
    """
    if keywords["data"] == "-":
        from driftline.cli import streaming

        if streaming.can_stream(keywords):
            if residuals:
                raise UsageError("--residuals needs a whole table", hint="give a file, or add -o")
            streaming.stream(as_json, **keywords)
            return
    keywords["residuals"] = _checking(residuals, keywords["by"])
    show(ask(Model.filter, progress=sys.stderr.isatty(), **keywords), as_json)


@_estimating("smooth", flags.trellis)
def smooth(as_json: bool, **keywords: Any) -> None:
    """Estimate the state at each row, given all the rows."""
    show(ask(Model.smooth, progress=sys.stderr.isatty(), **keywords), as_json)


@_estimating("fit", flags.inner_filter, flags.checkpoint)
def fit(as_json: bool, residuals: bool | None, **keywords: Any) -> None:
    """Estimate the parameters."""
    keywords["residuals"] = _checking(residuals, keywords["by"])
    show(ask(Model.fit, progress=sys.stderr.isatty(), **keywords), as_json)


@_estimating(
    "forecast",
    click.option("--steps", type=flags.WHOLE, help="Forecast this many rows."),
    click.option("--future", metavar="FILE", help="Forecast at this table's times and inputs."),
)
def forecast(as_json: bool, **keywords: Any) -> None:
    """Predict the states and observations after the last row."""
    show(ask(Model.forecast, progress=sys.stderr.isatty(), **keywords), as_json)
