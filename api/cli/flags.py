"""The flags that several commands share. Each is passed on under its own name."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import Any

import click

from driftline.common.errors import UsageError
from driftline.common.options import RESAMPLING
from driftline.common.wording import quoted
from driftline.inference.registry import METHODS

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def named_values(
    _context: click.Context, flag: click.Parameter, given: tuple[str, ...]
) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in given:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise UsageError(
                f"cannot read --{flag.name} {quoted(text)}",
                hint=f"write --{flag.name} {flag.metavar}",
            )
        if pairs.setdefault(name, value) != value:
            raise UsageError(f"--{flag.name} gives {quoted(name)} two values", hint="keep one")
    return pairs


def _settings(
    context: click.Context, flag: click.Parameter, given: tuple[str, ...]
) -> dict[str, Any]:
    return {name: _numbers(name, text) for name, text in named_values(context, flag, given).items()}


def _numbers(name: str, text: str) -> Any:
    """A number, or nested lists of them. JSON reads the brackets, and Python each number."""
    try:
        return json.loads(re.sub(r"[^\[\],\s]+", lambda word: json.dumps(float(word[0])), text))
    except (ValueError, RecursionError):
        raise UsageError(
            f"the value set for {quoted(name)} is not a number or an array of numbers",
            hint="write it as 1.5, [1,2] or [[1,0],[0,1]]",
        ) from None


class _Whole(click.ParamType):
    """A whole number, also when it is written as 1e5."""

    name = "N"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            if re.fullmatch(r"[\d.]+[eE]\+?\d+", str(value)) and float(value).is_integer():
                return int(float(value))
            return int(value)
        except ValueError:
            self.fail(f"{value!r} is not a whole number", param, ctx)


WHOLE = _Whole()


def each_or_all(kind: click.ParamType) -> Callable[..., Any]:
    """Reads a repeatable flag of the form VALUE or NAME=VALUE. The name "" stands for the rest."""

    def read(context: click.Context, flag: click.Parameter, given: tuple[str, ...]) -> Any:
        values: dict[str, Any] = {}
        for text in given:
            name, _, cell = (part.strip() for part in text.rpartition("="))
            value = kind.convert(cell, flag, context)
            if values.setdefault(name, value) is not value and values[name] != value:
                subject = f"gives {quoted(name)}" if name else "has"
                raise UsageError(f"--{flag.name} {subject} two values", hint="keep one")
        return values[""] if list(values) == [""] else values or None

    return read


def method(task: str) -> Decorator:
    choices = ", ".join(["auto (the default)", *METHODS[task]])
    return click.option("--method", default="auto", metavar="NAME", help=f"One of {choices}.")


settings = click.option(
    "--set",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_settings,
    help="Fix a param or override a const. Repeatable; write arrays as [1,2].",
)

model = together(click.argument("model"), settings)

seed = click.option("--seed", type=WHOLE, help="Same seed, same numbers. Default: a new one.")

by = click.option("--by", metavar="COLUMN", help="One run for each series that this column names.")

running = together(
    seed,
    by,
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--particles", type=WHOLE, help="Particles in each filter."),
    click.option("--replicates", type=WHOLE, help="Independent filters, for a standard error."),
    click.option("--threads", type=WHOLE, help="Default: all cores."),
    click.option("--resample", metavar="SCHEME", help=f"One of {', '.join(RESAMPLING)}."),
    click.option(
        "--ess-threshold",
        type=float,
        metavar="F",
        help="Resample when the ESS is under this share of the particles. 1: at every row.",
    ),
    click.option("--moves", type=WHOLE, help="MCMC moves of each particle after resampling."),
    click.option("--order", type=WHOLE, help="For wide-sense: the order of its polynomials."),
    click.option("--draws", type=WHOLE, help="Draws of the free params in each chain."),
    click.option("--chains", type=WHOLE, help="Independent chains."),
)

checkpoint = click.option(
    "--checkpoint", metavar="FILE", help="Save as the run goes, and resume if the file exists."
)

inner_filter = click.option(
    "--filter", metavar="NAME", help="The filter that runs inside smc, pmmh or mle."
)

trellis = together(
    click.option("--max-states", type=WHOLE, help="For odsa: the states kept at each step."),
    click.option(
        "--gate",
        multiple=True,
        metavar="[STATE=]G",
        callback=each_or_all(click.FLOAT),
        help="For odsa: the width within which states merge. Repeatable.",
    ),
    click.option(
        "--levels",
        multiple=True,
        metavar="[DRAW=]N",
        callback=each_or_all(WHOLE),
        help="For odsa: the values that stand for a continuous draw. Repeatable.",
    ),
)

reporting = together(
    click.option("--truth", metavar="FILE", help="Report RMSE and coverage against known states."),
    click.option("--all-steps", is_flag=True, help="Report the steps between rows too."),
)

residuals = click.option(
    "--residuals/--no-residuals",
    default=None,
    help="Check the one-step residuals. Default: for filter, fit and reports, but not with --by.",
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")

writing = together(
    click.option(
        "-o",
        "--output",
        "outputs",
        multiple=True,
        metavar="FILE",
        help="Save as .csv, .json, .nc (ArviZ), .html (a report), .png or .svg. Repeatable.",
    ),
    as_json,
)
