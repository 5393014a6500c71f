"""Time zones, and the hour that clocks skip or repeat."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, timedelta
from functools import lru_cache, partial
from zoneinfo import ZoneInfo

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.data.time.date_text import DAY, HOUR, MINUTE, as_datetime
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


def in_zone(
    zone: str, local: int, offset: int | None, last: int | None, gap: int, place: Callable[[], str]
) -> tuple[int, int]:
    """A row's time and offset in the zone, given the `last` instant and the `gap` before that.

    A repeated hour is on its second round once the clock has gone back, or in hourly rows once it
    has stood still.
    """
    if offset is not None:
        own = _offset_at(zone, (local - offset) // _QUARTER)
        return local - offset + own, own
    before, after = _offsets(zone, local // _QUARTER)
    if before < after:
        raise DataError(
            f"{place()} holds a time that the clocks skipped in {zone}",
            hint="check the zone; for a clock that keeps no daylight saving, use --timezone UTC",
        )
    if before == after or last is None:
        return local, before
    stood_still = local - before == last and gap >= before - after
    return local, after if local - before < last or stood_still else before


def all_in_zone(
    zone: str, local: Integers, offsets: Integers | None, place: Callable[[int], str]
) -> tuple[Integers, Integers]:
    """`in_zone` for rows that run oldest first or newest first, asked only where clocks change."""
    if offsets is not None:
        own = _by_quarter(_offset_at, zone, local - offsets)
        return local - offsets + own, own
    if local[0] > local[-1] and np.sum(np.diff(local) < 0) > np.sum(np.diff(local) > 0):
        _, own = all_in_zone(zone, local[::-1], None, lambda row: place(len(local) - 1 - row))
        return local, own[::-1]
    own, after = _by_quarter(_offsets, zone, local).T
    for row in np.flatnonzero(own != after).tolist():
        earlier = (local[max(row - 2, 0) : row] - own[max(row - 2, 0) : row]).tolist()
        last, gap = (earlier[-1], earlier[-1] - earlier[0]) if earlier else (None, 0)
        _, own[row] = in_zone(zone, int(local[row]), None, last, gap, partial(place, row))
    return local, own


def _by_quarter(find: Callable[[str, int], object], zone: str, times: Integers) -> Integers:
    quarters, where = np.unique(times // _QUARTER, return_inverse=True)
    return np.array([find(zone, quarter) for quarter in quarters.tolist()])[where]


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


def refuse_repeated_hour(local: Integers, gaps: Integers, place: Callable[[int], str]) -> None:
    """Sorting a table would shuffle the two rounds of such an hour together, so it is no remedy."""
    back, forth = np.flatnonzero(gaps < 0), np.flatnonzero(gaps > 0)
    against = min(back, forth, key=len).tolist()
    pairs = (sorted(local[row - 1 : row + 1].tolist(), reverse=True) for row in against)
    if against and all(went_back_an_hour(*pair) for pair in pairs):
        days = local[against] // DAY
        if len(np.unique(days)) == len(days):
            raise repeated_hour(place(against[0]))


def first_clock_change(local: Integers, place: Callable[[int], str]) -> list[Concern]:
    """`clock_change` for a whole table, asked only where a gap is an hour off the one before."""
    gaps = np.diff(local)
    # Rows that often share a time say nothing by sharing one more.
    often = 100 * (np.sum(gaps == 0) - 1) > len(gaps)
    for at in np.flatnonzero((np.abs(np.diff(gaps)) == HOUR) & ((gaps[1:] > 0) | (not often))):
        time, gap, usual = int(local[at + 2]), int(gaps[at + 1]), int(gaps[at])
        if found := clock_change(time, gap, usual, partial(place, int(at) + 2)):
            return found
    return []


def clock_change(local: int, gap: int, usual: int, place: Callable[[], str]) -> list[Concern]:
    """A warning if a gap is an hour off the one before, just when clocks change."""
    if not (0 < usual <= HOUR and abs(gap - usual) == HOUR and _clocks_may_change(local)):
        return []
    what = "skips an hour" if gap > usual else "repeats an hour"
    message = f"The clock {what} at {place()}, as it does for daylight saving."
    return [Concern("clock-change", message, f"To count the true time, {_NAME_THE_ZONE}.")]
