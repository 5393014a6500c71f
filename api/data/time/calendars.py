"""Numbered weeks, working days and leap seconds."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from driftline.common.concerns import Concern
from driftline.data.time.date_text import (
    DAY,
    HOUR,
    ISO_WEEKS,
    MINUTE,
    MMWR_WEEKS,
    SECOND,
    as_datetime,
    week_start,
)
from driftline.inference.core.series import Flags, Integers

MONDAY_TO_FRIDAY = [True] * 5 + [False] * 2

_SIXTIETH_SECOND = re.compile(r"(?::\d\d:|T\d{4})60(?:[.,](\d+))?")


def doubtful_weeks(last: int, local: int, place: Callable[[], str]) -> list[Concern]:
    """A warning if two rows, read as ISO weeks for want of a sign, leave out a possible week 53."""
    weeks = (local - last) // (7 * DAY)
    if weeks <= 1:
        return []
    years = [as_datetime(time).isocalendar().year for time in (last, local)]
    lead = [week_start(y, 1, ISO_WEEKS) - week_start(y, 1, MMWR_WEEKS) for y in years]
    if lead[0] == lead[1]:
        return []
    message = (
        f"The week at {place()} comes {weeks} weeks after the one before if they are ISO weeks, "
        f"as they are taken to be, but {weeks + (lead[0] - lead[1]).days // 7} if they are "
        "epidemiological (MMWR) weeks, which have their week 53 in other years."
    )
    return [Concern("ambiguous-time", message, f"Add --dates {ISO_WEEKS} or --dates {MMWR_WEEKS}.")]


def is_next_working_day(last: int, local: int) -> bool:
    """From Monday to Friday, at the same time of day."""
    weekday = as_datetime(last).weekday()
    return weekday < 5 and local - last == (3 if weekday == 4 else 1) * DAY


def working_week(stamps: Sequence[str]) -> list[bool] | None:
    """The days of the week, from Monday, that daily rows keep to. None if they keep to none."""
    if any(stamp[10:19] != stamps[0][10:19] for stamp in stamps):
        return None
    weeks, weekdays = np.divmod(_days(stamps).astype(int) + 3, 7)  # 1970 began on a Thursday
    seen, weekends = set(weekdays.tolist()), weeks[-1] - weeks[0]
    if max(seen) < 5 and weekends:
        week = MONDAY_TO_FRIDAY
    elif len(seen) in (5, 6) and weekends >= 3:  # sooner, holes could look like that
        week = [weekday in seen for weekday in range(7)]
    else:
        return None
    gaps = working_gaps(stamps, week)
    return week if len(gaps) > 1 and 2 * np.sum(gaps == 1) > len(gaps) else None


def working_gaps(stamps: Sequence[str], week: Sequence[bool]) -> Integers:
    days = _days(stamps)
    return np.busday_count(days[:-1], days[1:], weekmask=week)


def working_days_after(stamp: str, count: int, week: Sequence[bool]) -> list[str]:
    days = np.busday_offset(_days([stamp]), np.arange(1, count + 1), weekmask=week)
    return [day + stamp[10:] for day in np.datetime_as_string(days).tolist()]


def _days(stamps: Sequence[str]) -> np.ndarray:
    return np.unique(np.array([stamp[:10] for stamp in stamps], "datetime64[D]"))


def may_follow_leap_second(times: Integers) -> Flags:
    """Whether a clock in some zone shows this at the start of January or July in UTC."""
    found = times % (15 * MINUTE) == 0
    days = (times[found] + 14 * HOUR).astype("datetime64[us]").astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    found[found] = (months.astype(int) % 6 == 0) & ((days - months).astype(int) <= 1)
    return found


def into_leap_second(cells: Sequence[str], local: int) -> int | None:
    """How far into a leap second a row is, if it is in one. Its date is that second's end."""
    text = " ".join(cells)
    match = _SIXTIETH_SECOND.search(text) if "60" in text else None
    if match is None or not may_follow_leap_second(np.array([local]))[0]:
        return None
    return round(float(f"0.{match[1] or 0}") * SECOND)
