"""What each command can be asked: its arguments, and the groups of options that it takes.

A request's fields are at once the signature of the Python method and the command's flags.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import Any, Concatenate, ParamSpec, TypeVar

from driftline.common.errors import UsageError
from driftline.common.option_groups import OptionGroup, Rule, flag, option, whole
from driftline.common.options import (
    Data,
    Detailing,
    Executing,
    Fixing,
    Reading,
    Relating,
    Reporting,
    Resuming,
    Reusing,
    Sampling,
    Seeding,
    Splitting,
    Tuning,
)
from driftline.common.supervision import supervised

Fields = ParamSpec("Fields")
Subject = TypeVar("Subject")
Request = TypeVar("Request", bound=OptionGroup)
Answer = TypeVar("Answer")


class OnData(Splitting, Reading, Fixing):
    """A request that reads a table."""


class Running(Executing, Tuning, Seeding, OnData):
    """A request that runs methods."""


class Choosing(OptionGroup):
    method: str = option("The default, auto, chooses one.", "text", "NAME", default="auto")


class Check(OnData):
    data: Data = field(default=None, kw_only=False)


class PriorPredictive(Seeding, Reading, Fixing):
    data: Data = field(kw_only=False)


class Likelihood(Tuning, Seeding, Reading, Fixing):
    data: Data = field(kw_only=False)


class ToPymc(Reading, Fixing):
    data: Data = field(kw_only=False)
    states: bool = option("With False, a filter integrates them out.", None, default=True)
    filter: str = option("That filter.", None, default="auto")


class Compile(Choosing, Fixing):
    target: str | None = option(
        "Default: numba, or pymc for nuts.", "text", "[numba|pymc]", default=None, kw_only=False
    )


class Simulate(Reusing, Executing, Seeding, OnData):
    steps: int | None = option(
        "Give this many rows, one step apart.", "whole", default=None, kw_only=False
    )
    series: int | None = option(
        "With --steps, give this many series.", "whole", default=None, rule=whole(1, 1_000_000)
    )
    paths: int | None = option(
        "Give this many data sets.", "whole", default=None, rule=whole(1, 10**6)
    )
    like: Data = option("Use this table's times and inputs.", "table", "DATA", default=None)


class Estimating(Detailing, Reporting, Running, Choosing):
    data: Data = field(kw_only=False)


class Smooth(Relating, Sampling, Reusing, Estimating):
    csv: str | None = option(
        "What a .csv file holds: states, parameters, paths, or for a forecast hub.",
        "text",
        "NAME",
        default=None,
        rule=Rule(
            lambda name: name in ("states", "parameters", "paths", "hub"),
            "choose states, parameters, paths or hub",
        ),
    )


class Estimate(Resuming, Estimating):
    """For `filter` and `fit`, which can carry on from a checkpoint."""


class Filter(Relating, Reusing, Estimate):
    pass


class Forecast(Smooth):
    steps: int | None = option("Forecast this many rows.", "whole", default=None, kw_only=False)
    future: Data = option(
        "Forecast at this table's times and inputs.", "table", "FILE", default=None
    )


class Backtest(Reusing, Running, Choosing):
    data: Data = field(kw_only=False)
    steps: int = option(
        "Forecast up to this many rows ahead. Default: 1.",
        "whole",
        default=1,
        rule=whole(1, 1_000_000),
        kw_only=False,
    )
    first: int | None = option(
        "Make the first forecast from this many rows. Default: half of them.",
        "whole",
        default=None,
        rule=whole(1, 1_000_000_000),
    )


def _names(given: Any) -> Any:
    return tuple(given) if isinstance(given, list | tuple) else (given,)


class Profile(Resuming, Running):
    data: Data = field(kw_only=False)
    param: str | Sequence[str] = option(
        "A param, a derived param, or an element such as phi[0]. Repeatable.",
        "texts",
        "NAME",
        default=(),
        rule=Rule(lambda names: all(isinstance(n, str) for n in names), "give names", _names),
        kw_only=False,
    )
    range: Any = option(
        "Give the profile at evenly spaced values in this range. Repeatable.",
        "texts",
        "[NAME=]LOW,HIGH",
        default=(),
    )
    points: int | None = option(
        "How many values. Default: about 20.", "whole", default=None, rule=whole(2, 1000)
    )


class Stream(Resuming, Tuning, Seeding, Reading, Fixing, Choosing):
    progress: Any = option("A stream has none to show.", None, default=False, recorded=False)


class Compare(Reporting, Running):
    data: Data = field(kw_only=False)
    methods: str | Sequence[str] | None = option(
        "Two or more of fit or smooth. Default: smc,nuts, or else smc,pmmh.",
        "text",
        "A,B",
        default=None,
    )


class Select(Running, Choosing):
    data: Data = field(kw_only=False)
    criterion: str | None = option(
        "Rank by evidence (the default), or by the aic of maximum-likelihood fits.",
        "text",
        "[evidence|aic]",
        default=None,
        rule=Rule(lambda name: name in ("evidence", "aic"), "choose evidence or aic"),
    )
    prior: Sequence[float] | Mapping[str, float] | None = option(
        "A model's prior probability. Repeatable; or list all in order, as 0.2,0.8.",
        "weights",
        "NAME=P",
        default=None,
    )
    each: bool = option(
        "Also rank the models on each observed column alone.", "switch", default=False
    )
    dic: bool = option("Add the deviance information criterion.", "switch", default=False)


_COMMON = Filter.table() | Smooth.table()


def takes(
    kind: Callable[Fields, Request],
) -> Callable[
    [Callable[[Subject, Request], Answer]], Callable[Concatenate[Subject, Fields], Answer]
]:
    """Give a function of (subject, request) the signature (subject, *the request's fields)."""
    group: Any = kind

    def decorate(
        command: Callable[[Subject, Request], Answer],
    ) -> Callable[Concatenate[Subject, Fields], Answer]:
        own = inspect.signature(command)
        first = next(iter(own.parameters.values()))

        @functools.wraps(command)
        def called(*arguments: Any, **keywords: Any) -> Answer:
            subject, *rest = arguments or [keywords.pop(first.name)]
            for name in (keywords.keys() & _COMMON.keys()) - group.fields().keys():
                if keywords.pop(name) is not None:
                    raise UsageError(
                        f"{command.__name__} takes no {flag(name)}", hint="leave it out"
                    )
            request: Any = group.of(*rest, **keywords)
            ask = functools.partial(command, subject, request)
            return supervised(ask, request.time_limit) if isinstance(request, Executing) else ask()

        fields = group.signature().parameters.values()
        vars(called)["__signature__"] = own.replace(parameters=[first, *fields])
        return called

    return decorate
