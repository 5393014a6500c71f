"""Time zones, and the hour that clocks skip or repeat."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.data.time.date_text import HOUR, MINUTE, as_datetime
from driftline.inference.core.series import Integers

_QUARTER = 15 * MINUTE  # clocks change on a quarter of an hour
_NAME_THE_ZONE = (
    "name the clock's zone, as in --timezone Europe/Madrid, "
    "or add --timezone UTC if it keeps no daylight saving"
)


@lru_cache(maxsize=256)
def _offsets(zone: str, quarter: int) -> tuple[int, int]:
    """The offsets before and after any change of the clocks that touches this local time."""
    moment = as_datetime(quarter * _QUARTER).replace(tzinfo=ZoneInfo(zone))
    before, after = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return before // timedelta(microseconds=1), after // timedelta(microseconds=1)


@lru_cache(maxsize=256)
def _offset_at(zone: str, quarter: int) -> int:
    moment = as_datetime(quarter * _QUARTER).replace(tzinfo=UTC).astimezone(ZoneInfo(zone))
    return (moment.utcoffset() or timedelta()) // timedelta(microseconds=1)


def offset_at(zone: str, instant: int) -> int:
    return _offset_at(zone, instant // _QUARTER)


def offsets_at(zone: str, instants: Integers) -> Integers:
    quarters, where = np.unique(instants // _QUARTER, return_inverse=True)
    return np.array([_offset_at(zone, quarter) for quarter in quarters.tolist()])[where]


def offset_of(zone: str, local: int, last: int | None, gap: int, place: Callable[[], str]) -> int:
    """The offset of a local time, given the instant of the row before and the `gap` before that.

    A repeated hour is on its second round once the clock has gone back, or in hourly rows once it
    has stood still.
    """
    before, after = _offsets(zone, local // _QUARTER)
    if before < after:
        raise DataError(
            f"{place()} holds a time that the clocks skipped in {zone}",
            hint="check the zone; for a clock that keeps no daylight saving, use --timezone UTC",
        )
    if before == after or last is None:
        return before
    stood_still = local - before == last and gap >= before - after
    return after if local - before < last or stood_still else before


def offsets_of(zone: str, local: Integers, place: Callable[[int], str]) -> Integers:
    """The offset of each local time, in rows that run oldest first or newest first."""
    if local[0] > local[-1] and np.sum(np.diff(local) < 0) > np.sum(np.diff(local) > 0):
        return offsets_of(zone, local[::-1], lambda row: place(len(local) - 1 - row))[::-1]
    quarters, where = np.unique(local // _QUARTER, return_inverse=True)
    offsets, after = np.array([_offsets(zone, quarter) for quarter in quarters.tolist()])[where].T
    for row in np.flatnonzero(offsets != after).tolist():
        earlier = (local[max(row - 2, 0) : row] - offsets[max(row - 2, 0) : row]).tolist()
        last, gap = (earlier[-1], earlier[-1] - earlier[0]) if earlier else (None, 0)
        offsets[row] = offset_of(zone, int(local[row]), last, gap, lambda: place(row))  # noqa: B023
    return offsets


def _clocks_may_change(local: int) -> bool:
    """Whether this is early on a Sunday in the months when most zones change their clocks."""
    moment = as_datetime(local)
    return moment.weekday() == 6 and moment.month in (3, 4, 9, 10, 11) and 1 <= moment.hour <= 4


def went_back_an_hour(last: int, local: int) -> bool:
    return 0 < last - local <= HOUR and _clocks_may_change(local)


def repeated_hour(place: str) -> DataError:
    return DataError(
        f"time goes back at {place}, as it does when daylight saving ends and an hour is repeated",
        hint=_NAME_THE_ZONE,
    )


def clock_change(local: int, gap: int, usual: int, place: Callable[[], str]) -> list[Concern]:
    """A warning if a gap is an hour off the one before, just when clocks change."""
    if not (0 < usual <= HOUR and abs(gap - usual) == HOUR and _clocks_may_change(local)):
        return []
    what = "skips an hour" if gap > usual else "repeats an hour"
    message = f"The clock {what} at {place()}, as it does for daylight saving."
    return [Concern("clock-change", message, f"To count the true time, {_NAME_THE_ZONE}.")]
