"""The commands that look at a model without running it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import click

from driftline.cli import flags
from driftline.cli.answers import ask, show, write
from driftline.cli.reading import reading
from driftline.commands.compile import LISTED, TARGETS, default_target
from driftline.common.errors import UsageError
from driftline.common.files import checked_target, replacing
from driftline.model import Model, load
from driftline.results.formats import json_text
from driftline.results.outline import Outline


@click.command()
@flags.together(flags.model, click.argument("data", required=False))
@click.option("--prior", is_flag=True, help="Could the priors have produced these data?")
@flags.together(flags.seed, flags.by, reading, flags.writing)
def check(
    prior: bool, seed: int | None, outputs: Sequence[str], as_json: bool, **keywords: Any
) -> None:
    """Is the model valid, and which methods apply?"""
    if prior:
        if keywords["data"] is None:
            raise UsageError("--prior needs data", hint="write: driftline check MODEL DATA --prior")
        if keywords.pop("by") is not None:
            raise UsageError("--prior takes one series", hint="leave out --by, or --prior")
        show(ask(Model.prior_predictive, outputs=outputs, seed=seed, **keywords), as_json)
        return
    for output in outputs:
        checked_target(output, Outline.suffixes, [])
    show(ask(Model.check, outputs=outputs, **keywords), as_json)


@click.command()
@flags.model
@click.option("--target", type=click.Choice(TARGETS), help="Default: numba, or pymc for nuts.")
@click.option(
    "--method",
    default="auto",
    metavar="NAME",
    help=f"One of auto (the default), {', '.join(LISTED)}.",
)
@click.option("-o", "--output", metavar="FILE", help="Save as a .py file.")
@flags.as_json
def compile(
    model: str,
    set: Mapping[str, Any],
    target: str | None,
    method: str,
    output: str | None,
    as_json: bool,
) -> None:
    """Print the Python code that runs the model."""
    file = None if output is None else checked_target(output, [".py"], [model])
    target = target or default_target(method)
    code = load(model, set=set).compile(target, method=method)
    if file is not None:
        with replacing(file) as scratch:
            scratch.write_text(code, encoding="utf-8")
    if as_json or file is None:
        write(json_text({"target": target, "code": code}) if as_json else code)
