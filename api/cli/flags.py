"""Flags, made from the table of options. Each is passed on under its own name."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from driftline.common.errors import UsageError
from driftline.common.option_groups import Form, OptionGroup, flag
from driftline.common.options import Reading, Tuning
from driftline.common.wording import quoted
from driftline.inference.registry import METHODS, methods_for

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
        labelled = re.fullmatch(r"([^=]*\[.*\])\s*(=)(.*)", text, re.DOTALL)  # a label may hold =
        parts = labelled.groups() if labelled else text.partition("=")
        name, equals, value = (part.strip() for part in parts)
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
) -> dict[str, Any] | None:
    texts = named_values(context, flag, given)
    return {name: _numbers(name, text) for name, text in texts.items()} or None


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


def _weights(context: click.Context, flag: click.Parameter, given: tuple[str, ...]) -> Any:
    """A list of numbers, or a dict of them by name."""
    parts = tuple(part for text in given for part in text.split(","))
    if not any("=" in part for part in parts):
        return [click.FLOAT(part, flag, context) for part in parts] or None
    if not all(part.partition("=")[0].strip() and "=" in part for part in parts):
        raise UsageError(f"--{flag.name} names only some of its values", hint="name all, or none")
    return each_or_all(click.FLOAT)(context, flag, parts)


_FORMS: dict[Form, dict[str, Any]] = {
    "switch": {"is_flag": True},
    "yes or no": {"default": None},
    "whole": {"type": WHOLE},
    "number": {"type": float},
    "text": {},
    "table": {},
    "tables": {"multiple": True},
    "texts": {"multiple": True},
    "named texts": {"multiple": True, "callback": named_values},
    "named consts": {"multiple": True, "callback": lambda *given: named_values(*given) or None},
    "named arrays": {"multiple": True, "callback": _settings},
    "each or all wholes": {"multiple": True, "callback": each_or_all(WHOLE)},
    "each or all numbers": {"multiple": True, "callback": each_or_all(click.FLOAT)},
    "weights": {"multiple": True, "callback": _weights},
}


def of(
    request: type[OptionGroup], tasks: Sequence[str] = (), without: Sequence[str] = ()
) -> Decorator:
    """A request's flags. Help shows those that a method of these tasks, or a filter, can read."""
    methods = [method for task in tasks for method in methods_for(task).values()]
    filters = [method for method in METHODS if method.engine]
    always = {"threads", "draws", "chains"}  # any method may have to sample free params
    read = always.union(*(method.options for method in methods + filters))
    names = ", ".join(dict.fromkeys(method.name for method in methods))
    made = []
    for name, row in request.table().items():
        if row.form is None or name in without:
            continue
        spelling = f"{flag(name)}/{flag('no_' + name)}" if row.form == "yes or no" else flag(name)
        help = f"One of auto (the default), {names}." if name == "method" else row.help
        hidden = name in Tuning.table() and name not in read
        shown: dict[str, Any] = {"metavar": row.metavar, "help": help, "hidden": hidden}
        made.append(click.option(spelling, **shown, **_FORMS[row.form]))
    return together(*made)


reading = of(Reading, without=("inputs", "inputs_time"))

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
