"""Tell dates that are written as numbers, such as 202112 or 1700000000, from plain times.

The digits alone cannot tell. The column's name or the model's unit must, or else they stay numbers.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.wording import quoted
from driftline.data.cells import to_number
from driftline.data.time.names import period_named, says_date, says_stamp
from driftline.inference.core.series import Floats

_YEAR, _MONTH, _DAY = r"(?:1[6-9]|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_HOUR, _SIXTIETH = r"(?:[01]\d|2[0-4])", r"[0-5]\d"


class Numeral(NamedTuple):
    """A way to write a date in digits, and the `form` of `--dates` that reads it.

    No plain time is so large in these `units`.
    """

    meaning: str
    form: str
    units: Sequence[str]
    pattern: str = ""


_LONG_UNITS = ("day", "week", "month", "year")
_MONTHS = Numeral("a year and a month", "%Y%m", ("week", "month"), _YEAR + _MONTH)
_WEEKS = Numeral("a year and a week", "iso-weeks", ("week",), _YEAR + r"(?:0[1-9]|[1-4]\d|5[0-3])")
_QUARTERS = Numeral("a year and a quarter", "year-first", (), _YEAR + "0?[1-4]")
_DAYS = Numeral("a date", "%Y%m%d", ("hour", *_LONG_UNITS), _YEAR + _MONTH + _DAY)
_HOURS = Numeral(
    "a date and an hour",
    "%Y%m%d%H",
    ("minute", "hour", *_LONG_UNITS),
    rf"(?:19|20)\d\d{_MONTH}{_DAY}{_HOUR}",  # 17… is a count of seconds in 2024
)
_CLOCKS = Numeral(
    "a date and a time of day",
    "year-first",
    ("second", "minute", "hour", *_LONG_UNITS),
    f"{_DAYS.pattern}{_HOUR}(?:{_SIXTIETH}){{1,2}}",
)
# Counted in seconds they are plain times already, and geologists count as many years.
SECONDS = Numeral("seconds since 1970", "unix", ("minute", "hour", "day", "week", "month"))
_FINER = Numeral("a count of parts of a second since 1970", "unix", _CLOCKS.units)


def numeral(header: str, cells: Sequence[str], unit: str | None) -> Numeral | None:
    """The way of writing dates that all these cells keep to, if there is one."""
    period = period_named(header)
    if period == "week" or (period is None and unit == "week" and not says_date(header)):
        kinds = [_WEEKS]
    else:
        kinds = [_QUARTERS, _MONTHS] if period == "quarter" else [_MONTHS]
    for kind in (*kinds, _DAYS, _HOURS, _CLOCKS):
        if all(map(re.compile(kind.pattern).fullmatch, cells)):
            return kind
    # From 1973 to 2128 if the name speaks of a date, and otherwise from 1995 to 2039.
    least, most = (1e8, 5e9) if says_stamp(header) else (8e8, 2.2e9)
    ends = [to_number(cells[0]) or 0, to_number(cells[-1]) or 0]
    for scale in (1, 1e3, 1e6, 1e9):
        if all(least * scale <= count < most * scale for count in ends):
            return SECONDS if scale == 1 else _FINER
    return None


def is_date(kind: Numeral, header: str, unit: str | None) -> bool:
    """Whether the name or the unit shows that such numbers are dates."""
    if kind.form == "unix":
        return unit in kind.units or (unit == "year" and says_stamp(header))
    return unit in kind.units or says_date(header)


def doubt(kind: Numeral, cells: Sequence[str], unit: str | None, place: str) -> list[Concern]:
    """A warning about such numbers, read as plain times, unless the unit speaks for that."""
    rolls_over = cells[0][:-2] != cells[-1][:-2]
    if kind is SECONDS or (unit in ("second", "minute", "hour") and not rolls_over):
        return []
    and_unit = "" if unit else ', and give the model a unit, as in `time unit="day"`'
    message = (
        f"The time {quoted(cells[0])} at {place} could be {kind.meaning}, "
        "but it is read as a plain number."
    )
    remedy = f"If it is a date, add --dates {kind.form}{and_unit}. If not, add --dates number."
    return [Concern("ambiguous-time", message, remedy)]


def dotted_months(t: Floats, header: str) -> list[Concern]:
    """A warning about plain times such as 1871.12 and 1872.01, which are likely a month apart."""
    if not 1600 <= t[0] < 2100:
        return []
    years, months = np.divmod(np.round(100 * t, 6), 100)
    if years[0] == years[-1] or not np.isin(months, np.arange(1, 13)).all() or not np.ptp(months):
        return []
    message = (
        f"The times in {quoted(header)}, such as {t[0]:.2f}, could be years and months, "
        "but they are read as plain numbers."
    )
    remedy = (
        "If they are, give each month two digits and add --dates %Y.%m. If not, add --dates number."
    )
    return [Concern("ambiguous-time", message, remedy)]
