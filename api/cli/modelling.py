"""The commands that put a question to a model. Their flags are the fields of their requests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click

from driftline import model as models
from driftline import requests
from driftline.cli import flags
from driftline.cli.answers import answered, ask, show, shown_progress
from driftline.cli.console import printable
from driftline.cli.delivery import deliver, save_text
from driftline.cli.wildcards import expanded
from driftline.common.errors import UsageError
from driftline.common.files import checked_target
from driftline.common.option_groups import OptionGroup
from driftline.common.options import Seeding
from driftline.inference.registry import TASKS
from driftline.model import Model, load
from driftline.render.formats import json_text

_VERDICT_STATUS = {"agree": 0, "disagree": 3, "inconclusive": 4}


def _on_data(request: type[OptionGroup], *tasks: str) -> flags.Decorator:
    arguments = click.argument("model"), click.argument("data")
    return flags.together(click.command(), *arguments, flags.of(request, tasks), flags.writing)


def _answer(question: Callable[..., Any], as_json: bool, **keywords: Any) -> Any:
    result = ask(question, progress=shown_progress(), **keywords)
    show(result, keywords["outputs"], as_json)
    return result


def _checking_residuals(keywords: dict[str, Any]) -> dict[str, Any]:
    """Unless told otherwise. Among many series that would take long, and some fail by chance."""
    given = keywords["residuals"]
    return keywords | {"residuals": keywords["by"] is None if given is None else given}


@click.command()
@flags.together(click.argument("model"), click.argument("data", required=False))
@click.option("--prior", is_flag=True, help="Could the priors have produced these data?")
@flags.together(flags.of(Seeding), flags.of(requests.Check), flags.writing)
def check(prior: bool, seed: int | None, as_json: bool, **keywords: Any) -> None:
    """Is the model valid, and which methods apply?"""
    if not prior:
        for output in keywords["outputs"]:
            checked_target(output, (".json", ".html"), [])
        show(ask(Model.check, **keywords), keywords["outputs"], as_json)
    elif keywords["data"] is None:
        raise UsageError("--prior needs data", hint="write: driftline check MODEL DATA --prior")
    elif keywords["by"] is not None:
        raise UsageError("--prior takes one series", hint="leave out --by, or --prior")
    else:
        show(ask(Model.prior_predictive, seed=seed, **keywords), keywords["outputs"], as_json)


@click.command()
@flags.together(click.argument("model"), flags.of(requests.Compile, TASKS))
@click.option("-o", "--output", metavar="FILE", help="Save as a .py file.")
@flags.as_json
def compile(model: str, set: Any, output: str | None, as_json: bool, **keywords: Any) -> None:
    """Print the Python code that runs the model."""
    from driftline.commands.compile import target_of

    file = None if output is None else checked_target(output, [".py"], [model])
    code = load(model, set=set).compile(**keywords)
    files = {} if file is None else {file: partial(save_text, code)}
    if as_json:
        target = target_of(requests.Compile.of(**keywords))
        deliver(files, lambda: json_text({"target": target, "code": code}), ".json")
    else:
        deliver(files, lambda: printable(code), ".py", printed=not files)


@click.command()
@flags.together(click.argument("model"), flags.of(requests.Simulate), flags.writing)
def simulate(as_json: bool, **keywords: Any) -> None:
    """Print simulated data as CSV."""
    show(ask(Model.simulate, **keywords), keywords["outputs"], as_json, as_csv=True)


@_on_data(requests.Filter, "filter")
def filter(**keywords: Any) -> None:
    """Estimate the state at each row, given the rows so far.

    With - as DATA, answer each row of standard input as it arrives.
    """
    if keywords["data"] == "-":
        from driftline.cli import streaming

        if streaming.can_stream(keywords):
            streaming.stream(**keywords)
            return
    _answer(Model.filter, **_checking_residuals(keywords))


@_on_data(requests.Smooth, "smooth")
def smooth(**keywords: Any) -> None:
    """Estimate the state at each row, given all the rows."""
    _answer(Model.smooth, **keywords)


@_on_data(requests.Estimate, "fit")
def fit(**keywords: Any) -> None:
    """Estimate the parameters."""
    _answer(Model.fit, **_checking_residuals(keywords))


@_on_data(requests.Profile, "fit")
def profile(**keywords: Any) -> None:
    """How does the best likelihood vary with a parameter?"""
    _answer(Model.profile, **keywords)


@_on_data(requests.Forecast, "forecast")
def forecast(**keywords: Any) -> None:
    """Predict the states and observations after the last row."""
    _answer(Model.forecast, **keywords)


@_on_data(requests.Backtest, "forecast")
def backtest(**keywords: Any) -> None:
    """How good would forecasts from earlier rows have been?"""
    _answer(Model.backtest, **keywords)


@_on_data(requests.Compare, "fit", "smooth")
def compare(**keywords: Any) -> int:
    """Do independent methods agree?

    The exit status is 0 if they agree, 3 if they disagree, and 4 if that cannot be told. It is
    also 0 if --time-limit cuts it short, so then read the verdict.
    """
    result = _answer(Model.compare, **keywords)
    parts = getattr(result, "series", {"": result}).values()
    if not (
        verdicts := {
            each.verdict for each in parts if each.verdict == "disagree" or not each.unfinished
        }
    ):
        return 0  # as for any command that ends at its time limit
    return _VERDICT_STATUS["disagree" if "disagree" in verdicts else max(verdicts)]


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="MODEL MODEL...")
@click.option("--data", required=True, metavar="DATA", help="The table that all must explain.")
@flags.together(flags.of(requests.Select, ["filter"]), flags.writing)
def select(files: Sequence[str], outputs: Sequence[str], as_json: bool, **keywords: Any) -> None:
    """Which model do the data favour?"""
    named = models.named_models(expanded(files))
    inputs = [*(file for model in named.values() for file in model.files), keywords["data"]]
    keywords["progress"] = shown_progress()
    show(answered(lambda: models.select(named, **keywords), outputs, inputs), outputs, as_json)
