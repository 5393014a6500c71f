"""The table of options. Each row gives a Python keyword, its type, its check and its flag.

The rows come in groups, from which `driftline.requests` makes up each command's signature.
"""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import field
from typing import Any
from zoneinfo import ZoneInfo

from numpy.typing import ArrayLike

from driftline.common.option_groups import OptionGroup, Rule, a_dict, option, whole
from driftline.common.progress import Progress

RESAMPLING = ("systematic", "stratified", "residual", "multinomial")
DATE_FORMS = (
    "day-first",
    "month-first",
    "year-first",
    "iso-weeks",
    "mmwr-weeks",
    "excel",
    "excel-1904",
    "unix",
    "number",
)
_MARKS = {"point": ".", "comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}

Data = Any  # a path, a data frame, a dict of arrays or a result of `simulate`
Settings = Mapping[str, ArrayLike]


def _mark(value: Any) -> Any:
    return _MARKS.get(str(value), value)


def _codes(value: Any) -> tuple[str, ...]:
    codes = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return tuple(str(code).strip() for code in codes)


def _tables(value: Any) -> tuple[Data, ...]:
    """A list is several tables, unless its items are the rows of one."""
    if not isinstance(value, list | tuple):
        return (value,)
    cells = value[0].values() if value and isinstance(value[0], Mapping) else ()
    are_rows = any(not isinstance(cell, Sized) or isinstance(cell, str) for cell in cells)
    return (list(value),) if are_rows else tuple(value)


def _is_zone(name: Any) -> bool:
    try:
        ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        return False
    return True


def _is_encoding(name: Any) -> bool:
    try:
        b"text".decode(name, "replace")
    except (LookupError, TypeError, ValueError):
        return False
    return True


class Fixing(OptionGroup):
    set: Settings | None = option(
        "Fix a param or override a const. Repeatable; write arrays as [1,2], and for one series "
        "NAME[LABEL]=VALUE.",
        "named arrays",
        "NAME=VALUE",
        default=None,
        rule=a_dict('set={"level_sd": 38.3}'),
    )


class Reading(OptionGroup):
    """What the user has said about a table. Whatever is None is found from the table itself."""

    time: str | Sequence[str] | None = option(
        "The time column. A,B joins columns.", "text", "COLUMN", default=None
    )
    column: Mapping[str, str | Sequence[str]] | None = option(
        "Read an obs or input from another column. Repeatable.",
        "named texts",
        "NAME=COLUMN",
        default=None,
        rule=a_dict('column={"volume": "Flow"}'),
    )
    inputs: Data = option(
        "Inputs from a table with its own times. Repeatable.",
        "tables",
        "FILE",
        default=(),
        rule=Rule(lambda _: True, "", _tables),
    )
    inputs_time: str | Sequence[str] | None = option(
        "The time column of those tables.", "text", "COLUMN", default=None
    )
    sort: bool = option("Put the rows in time order.", "switch", default=False)
    missing: Sequence[str] = option(
        "A number or word that stands for no value, such as -999. Repeatable.",
        "texts",
        "CODE",
        default=(),
        rule=Rule(lambda _: True, "", _codes),
    )
    decimal: str | None = option(
        "The decimal mark: point or comma.",
        "text",
        "MARK",
        default=None,
        rule=Rule(lambda mark: mark in (".", ","), "write point or comma", _mark),
    )
    dates: str | None = option(
        f"{', '.join(DATE_FORMS)}, or a format like %d%m%Y.",
        "text",
        "FORM",
        default=None,
        rule=Rule(
            lambda form: isinstance(form, str) and (form in DATE_FORMS or "%" in form),
            f"write {', '.join(DATE_FORMS)} or a format such as %d%m%Y",
        ),
    )
    timezone: str | None = option(
        "The clock's zone, such as Europe/Madrid.",
        "text",
        "ZONE",
        default=None,
        rule=Rule(_is_zone, "give a name such as Europe/Madrid, America/New_York or UTC"),
    )
    separator: str | None = option(
        "comma, semicolon, tab, space or another.",
        "text",
        "MARK",
        default=None,
        rule=Rule(
            lambda mark: isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n',
            "write comma, semicolon, tab, space or one character",
            _mark,
        ),
    )
    header: int | None = option(
        "The line of column names; 0: none.",
        "whole",
        "LINE",
        default=None,
        rule=whole(0, 2**31 - 1)._replace(
            remedy="give the number of the line with the column names, or 0 if there is none"
        ),
    )
    sheet: str | int | None = option(
        "A workbook's sheet, by name or number.", "text", "NAME", default=None
    )
    encoding: str | None = option(
        "The text's encoding, such as cp1251.",
        "text",
        "NAME",
        default=None,
        rule=Rule(_is_encoding, "give a name such as utf-8, cp1252, cp1251 or shift_jis"),
    )


class Seeding(OptionGroup):
    seed: int | None = option(
        "Same seed, same numbers. Default: a new one.",
        "whole",
        default=None,
        rule=whole(0, 2**63 - 1),
    )


class Tuning(OptionGroup):
    """The methods' own options. None leaves the choice to the method."""

    filter: str = option(
        "The filter that runs inside a method for params.", "text", "NAME", default="auto"
    )
    particles: int | None = option(
        "Particles in each filter; for enkf, its members.",
        "whole",
        default=None,
        rule=whole(1, 2**31 - 1),
    )
    replicates: int | None = option(
        "Independent filters, for a standard error.", "whole", default=None, rule=whole(1, 100_000)
    )
    resample: str = option(
        f"One of {', '.join(RESAMPLING)}.",
        "text",
        "SCHEME",
        default="systematic",
        rule=Rule(lambda name: name in RESAMPLING, f"choose one of {', '.join(RESAMPLING)}"),
    )
    ess_threshold: float = option(
        "Resample when the ESS is under this share of the particles. 1: at every row.",
        "number",
        "F",
        default=0.5,
        rule=Rule(
            lambda share: isinstance(share, numbers.Real) and 0 <= float(share) <= 1,
            "give a share from 0 (never resample) to 1 (resample at every row)",
        ),
    )
    moves: int = option(
        "MCMC moves of each particle after resampling.", "whole", default=0, rule=whole(0, 1000)
    )
    draws: int | None = option(
        "Draws of the free params in each chain.", "whole", default=None, rule=whole(10, 10**7)
    )
    chains: int | None = option("Independent chains.", "whole", default=None, rule=whole(1, 1024))
    guess: Settings | None = option(
        "For mle: start a search here. Repeatable; NAME may be an element, as phi[0].",
        "named arrays",
        "NAME=VALUE",
        default=None,
        rule=a_dict('guess={"level_sd": 40}'),
    )
    starts: int | None = option(
        "For mle: the number of searches.", "whole", default=None, rule=whole(1, 10_000)
    )
    passes: int | None = option(
        "For mle with particles: the passes of iterated filtering.",
        "whole",
        default=None,
        rule=whole(5, 100_000),
    )
    cooling: float = option(
        "For mle with particles: the share of the perturbations' size left at the last pass.",
        "number",
        "F",
        default=0.2,
        rule=Rule(
            lambda share: isinstance(share, numbers.Real) and 0 < float(share) <= 1,
            "give a share above 0, and at most 1 (no cooling)",
        ),
    )
    order: int | None = option(
        "For wide-sense: the order of its polynomials.", "whole", default=None, rule=whole(1, 100)
    )
    coordinates: Mapping[str, str] | None = option(
        "For enkf: the const that gives the place of each element of a state. Repeatable.",
        "named consts",
        "STATE=CONST",
        default=None,
        rule=Rule(
            lambda names: (
                isinstance(names, Mapping) and all(isinstance(n, str) for n in names.values())
            ),
            'give a const\'s name for each state, as in coordinates={"x": "places"}',
        ),
    )
    self_check: bool = option(
        "For ekf, ukf, enkf and wide-sense: check the answer against a small particle filter.",
        "yes or no",
        default=True,
        recorded=False,
    )
    max_states: int | None = option(
        "For odsa: the states kept at each step.", "whole", default=None, rule=whole(1, 2**31 - 1)
    )
    # In these two, a mapping's key "" stands for all the rest.
    gate: float | Mapping[str, float] | None = option(
        "For odsa: the width within which states merge. Repeatable.",
        "each or all numbers",
        "[STATE=]G",
        default=None,
    )
    levels: int | Mapping[str, int] | None = option(
        "For odsa: the values that stand for a continuous draw. Repeatable.",
        "each or all wholes",
        "[DRAW=]N",
        default=None,
    )
    threads: int | None = option(
        "Default: all cores.", "whole", default=None, rule=whole(1, 1024), recorded=False
    )


class Reporting(OptionGroup):
    truth: Data = option(
        "Report RMSE and coverage against known states.", "table", "FILE", default=None
    )
    all_steps: bool = option("Report the steps between rows too.", "switch", default=False)
    residuals: bool | None = option(
        "Check the one-step residuals. Default: for filter, fit and reports, but not with --by.",
        "yes or no",
        default=None,
        recorded=False,
    )


def _as_typed(given: Any) -> tuple[str, ...]:
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(dict.fromkeys(part.strip() for item in items for part in str(item).split(",")))


def _are_shares(texts: Sequence[str]) -> bool:
    try:
        return len(texts) <= 1000 and all(1e-9 <= float(text) <= 1 - 1e-9 for text in texts)
    except ValueError:
        return False


class Detailing(OptionGroup):
    quantiles: str | float | Sequence[str | float] | None = option(
        "Add these quantiles to each summary, such as 0.025,0.975.",
        "text",
        "P,P",
        default=None,
        rule=Rule(_are_shares, "give up to 1,000 numbers between 0 and 1: 0.025,0.975", _as_typed),
    )

    @property
    def shares(self) -> dict[str, float]:
        """The quantiles' levels, by the number as typed."""
        return {text: float(text) for text in _as_typed(self.quantiles or ())}


class Sampling(OptionGroup):
    paths: int | None = option(
        "Add this many joint sample paths.", "whole", default=None, rule=whole(1, 10**7)
    )


class Relating(OptionGroup):
    covariance: bool = option(
        "Add the covariance between the states at each row.", "switch", default=False
    )


class Reusing(OptionGroup):
    params: Any = option(
        "Take the params from a saved fit: its draws (.nc), or the estimate of mle.",
        "text",
        "FILE",
        default=None,
        rule=Rule(
            lambda fit: isinstance(fit, str | os.PathLike) or hasattr(fit, "record"),
            "give a result of fit, or the file that it was saved as; for values, use set",
        ),
    )


class Splitting(OptionGroup):
    by: str | None = option(
        "One run for each series that this column names.",
        "text",
        "COLUMN",
        default=None,
        rule=Rule(lambda _: True, "", str),
    )


class Executing(OptionGroup):
    scheduler: Any = option(
        "Run on this Dask cluster.", "text", "ADDRESS", default=None, recorded=False
    )
    time_limit: float | None = option(
        "Stop by then, with the best answer so far.",
        "number",
        "SECONDS",
        default=None,
        rule=Rule(
            lambda value: (
                isinstance(value, numbers.Real) and value is not True and float(value) > 0
            ),
            "give a number of seconds above 0",
        ),
        recorded=False,
    )
    client: Any = option("Run through this Dask client.", None, default=None, recorded=False)
    progress: bool | Progress = option(
        "Show bars, or call this as f(task, done, total).", None, default=False, recorded=False
    )


class Resuming(OptionGroup):
    checkpoint: str | os.PathLike[str] | None = option(
        "Save as the run goes, and resume if the file exists.",
        "text",
        "FILE",
        default=None,
        rule=Rule(
            lambda path: isinstance(path, str | os.PathLike),
            'give a file\'s name, such as "run.checkpoint"',
        ),
        recorded=False,
    )


class Options(Relating, Sampling, Detailing, Tuning):
    """What a method is given: its options, and a seed that is settled."""

    seed: int = field(kw_only=False)
    path_moments: bool = False  # for a verdict: see `Run`

    @property
    def workers(self) -> int:
        """Threads to use. More than the cores would only wait for each other."""
        if self.threads == 1:
            return 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(self.threads or cores or 1, cores or 1)
