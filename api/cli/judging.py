"""The commands that set methods, or models, against each other."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import click

from driftline.cli import flags
from driftline.cli.answers import ask, saved, show
from driftline.cli.reading import reading
from driftline.common.errors import UsageError
from driftline.model import Model

_VERDICT_STATUS = {"agree": 0, "disagree": 3, "inconclusive": 4}


@click.command()
@flags.together(flags.model, click.argument("data"))
@click.option("--methods", metavar="A,B", help="Two or more of fit or smooth. Default: smc,nuts.")
@flags.together(flags.inner_filter, flags.trellis, reading, flags.running)
@flags.together(flags.reporting, flags.residuals, flags.writing)
def compare(as_json: bool, **keywords: Any) -> int:
    """Do independent methods agree?

    The exit status is 0 if they agree, 3 if they disagree, and 4 if that cannot be told.
    """
    result = ask(Model.compare, progress=sys.stderr.isatty(), **keywords)
    show(result, as_json)
    verdicts = {each.verdict for each in getattr(result, "series", {"": result}).values()}
    return _VERDICT_STATUS["disagree" if "disagree" in verdicts else max(verdicts)]


def _priors(context: click.Context, flag: click.Parameter, given: tuple[str, ...]) -> Any:
    parts = tuple(part for text in given for part in text.split(","))
    if not any("=" in part for part in parts):
        return [click.FLOAT(part, flag, context) for part in parts] or None
    if not all(part.partition("=")[0].strip() and "=" in part for part in parts):
        raise UsageError("--prior names only some of its values", hint="name all, or none")
    return flags.each_or_all(click.FLOAT)(context, flag, parts)


@click.command()
@click.argument("models", nargs=-1, required=True, metavar="MODEL MODEL...")
@click.option("--data", required=True, metavar="DATA", help="The table that all must explain.")
@click.option(
    "--prior",
    multiple=True,
    metavar="NAME=P",
    callback=_priors,
    help="A model's prior probability. Repeatable; or list all in order, as 0.2,0.8.",
)
@click.option("--each", is_flag=True, help="Also rank the models on each observed column alone.")
@click.option("--dic", is_flag=True, help="Add the deviance information criterion.")
@flags.together(flags.settings, flags.method("filter"), reading, flags.running, flags.writing)
def select(
    models: Sequence[str], data: str, outputs: Sequence[str], as_json: bool, **keywords: Any
) -> None:
    """Which model do the data favour?"""
    from driftline.commands import select as selecting

    named = selecting.named_models(models)
    inputs: list[Any] = [*(file for model in named.values() for file in model.files), data]
    keywords["progress"] = sys.stderr.isatty()
    show(saved(lambda: selecting.select(named, data, **keywords), outputs, inputs), as_json)
